"""A small probabilistic language for Bayesian functional PCA by variational message passing."""

from vmpdsl.errors import Error, FitWarning
from vmpdsl.model import Model, compile, load
from vmpdsl.results.fit import Fit

__version__ = "0.1.0"
__all__ = ["Error", "Fit", "FitWarning", "Model", "compile", "load"]
