"""A small probabilistic language for Bayesian functional PCA by variational message passing."""

from vmpdsl.errors import Error, FitWarning
from vmpdsl.fit import Fit, load_fit
from vmpdsl.model import Model, compile, load

__version__ = "0.1.0"
__all__ = ["Error", "Fit", "FitWarning", "Model", "compile", "load", "load_fit"]


def load_ipython_extension(shell: object) -> None:
    """Called by `%load_ext vmpdsl`, which gives a notebook the `%%vmp` cell."""
    from vmpdsl.teaching.magic import register

    register(shell, compile)
