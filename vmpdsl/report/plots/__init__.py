"""`fit.plot`."""

from vmpdsl.report.plots.checks import CheckPlots
from vmpdsl.report.plots.curves import CurvePlots
from vmpdsl.report.plots.functions import FunctionPlots
from vmpdsl.report.plots.scores import ScorePlots


class Plots(CurvePlots, FunctionPlots, ScorePlots, CheckPlots):
    """A fit's pictures, which `Fit.plot` gives. Each method returns its axes, so that you can add to them.

    Examples:
        >>> axes = fit.plot.mean()
        >>> axes.set_title("The average year").get_text()
        'The average year'
    """
