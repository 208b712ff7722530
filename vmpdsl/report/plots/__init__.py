"""`fit.plot`."""

from vmpdsl.report.plots.checks import CheckPlots
from vmpdsl.report.plots.curves import CurvePlots
from vmpdsl.report.plots.functions import FunctionPlots
from vmpdsl.report.plots.scores import ScorePlots


class Plots(CurvePlots, FunctionPlots, ScorePlots, CheckPlots):
    """Each method draws on `ax`, or on a new figure, and returns those axes.

    Where a model has several observed columns, `variable` names one; by default it is the first.
    `term` is an FPC term's place or name, and `component` counts from 1.
    """
