"""Functional PCA as a scikit-learn transformer. It needs the extra: pip install 'vmpdsl[sklearn]'."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import vmpdsl
from vmpdsl.arrays import Floats
from vmpdsl.process import ignoring

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    error.add_note("This needs scikit-learn 1.6 or later. Install it with: pip install 'vmpdsl[sklearn]'")
    raise

__all__ = ["FPCA"]


class FPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Functional PCA of a matrix in which each row is a curve, each column is a time, and NaN is missing.

    Args:
        n_components: A number of components, a share of variance below 1, or None to choose from the data.
        n_knots: The size K of the splines, or None to choose it from the data.
        grid: The columns' times. By default they are even on [0, 1].
        model: A library model or a file, for one level of curves with no covariates.

    Attributes:
        fit_: The whole vmpdsl fit.
        grid_: The columns' times.
        mean_: The mean at those times.
        components_: The eigenfunctions at those times, one in each row.
        explained_variance_: The eigenvalues.
        explained_variance_ratio_: Each component's share of all the variance in the matrix, the noise included.
            Behind a link it is the share of the variance in the components.
        n_components_: The number of components.

    Examples:
        >>> from vmpdsl.sklearn import FPCA
        >>> X = sea["temperature"].to_numpy().reshape(61, 12)
        >>> FPCA(2).fit_transform(X).shape
        (61, 2)
    """

    def __init__(
        self, n_components: float | None = None, *, n_knots: int | None = None, grid: Any = None, model: str = "fpca"
    ) -> None:
        self.n_components, self.n_knots, self.grid, self.model = n_components, n_knots, grid, model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> FPCA:
        """Fits the model.

        Args:
            X: The curves, one in each row.
            y: It is ignored.

        Returns:
            This transformer.

        Examples:
            >>> from vmpdsl.sklearn import FPCA
            >>> X = sea["temperature"].to_numpy().reshape(61, 12)
            >>> FPCA(2).fit(X).components_.shape
            (2, 12)
        """
        X = validate_data(
            self, X, dtype=float, ensure_all_finite="allow-nan", ensure_min_samples=3, ensure_min_features=2
        )
        grid = np.linspace(0, 1, X.shape[1]) if self.grid is None else np.asarray(self.grid, dtype=float)
        share = self.n_components if self.n_components is not None and 0 < self.n_components < 1 else None
        self._fit(X, grid, None if share else self.n_components)
        if share:
            fewest = int(np.searchsorted(np.cumsum(self.explained_variance_ratio_), share, "right")) + 1
            if fewest < self.n_components_:
                self._fit(X, grid, fewest)
        if not self.fit_.converged:
            message = f"the fit had not converged after {self.fit_.sweeps} sweeps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _fit(self, X: Floats, grid: Floats, length: float | None) -> None:
        constants = {name: value for name, value in {"L": length, "K": self.n_knots}.items() if value is not None}
        try:
            with ignoring(vmpdsl.FitWarning, module=__name__):  # they stay in `fit_.warnings`
                fit = vmpdsl.load(self.model, **constants).fit(X, time=grid)
        except vmpdsl.Error as error:
            raise _Refused(str(error)) from None
        if fit.eigenfunctions is None or fit.mean is None or fit.classes is not None:
            raise _Refused(
                f"the model '{self.model}' has no single mean and FPC term. Name one that has, such as fpca."
            )
        self.fit_, self.grid_, self.n_components_ = fit, grid, len(fit.eigenvalues)
        functions = np.vstack(
            [fit.mean["value"], fit.eigenfunctions["value"].to_numpy().reshape(self.n_components_, -1)]
        )
        at_grid = CubicSpline(fit.mean["t"], functions, axis=1)(grid)
        self.mean_, self.components_, self._n_features_out = at_grid[0], at_grid[1:], self.n_components_
        self.explained_variance_ = fit.eigenvalues
        is_linked = any(fit.origin.links)
        self.explained_variance_ratio_ = fit.explained if is_linked else _shares(X, fit.eigenvalues, self.components_)

    def transform(self, X: Any) -> Floats:
        """Scores curves, which may be new and may have gaps.

        Args:
            X: The curves, one in each row.

        Returns:
            Their scores, with a column for each component.

        Examples:
            >>> from vmpdsl.sklearn import FPCA
            >>> X = sea["temperature"].to_numpy().reshape(61, 12)
            >>> FPCA(2).fit(X).transform(X[:3]).shape
            (3, 2)
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan", reset=False)
        with ignoring(vmpdsl.FitWarning, module=__name__):
            scores = self.fit_.predict(X, time=self.grid_).scores
        assert scores is not None
        return scores.iloc[:, 1 : 1 + self.n_components_].to_numpy(copy=True)

    def inverse_transform(self, X: Any) -> Floats:
        """Gives the curves that some scores stand for.

        Args:
            X: The scores, with a row for each curve.

        Returns:
            The curves at the grid, on the predictor's scale.

        Examples:
            >>> from vmpdsl.sklearn import FPCA
            >>> X = sea["temperature"].to_numpy().reshape(61, 12)
            >>> FPCA(2).fit(X).inverse_transform([[1.0, 0.0]]).shape
            (1, 12)
        """
        check_is_fitted(self)
        return self.mean_ + check_array(X) @ self.components_


def _shares(X: Floats, eigenvalues: Floats, components: Floats) -> Floats:
    """Each component's variance over that of the data, both summed over the columns that have two values or more."""
    is_seen = np.count_nonzero(~np.isnan(X), axis=0) > 1
    variances = eigenvalues * (components[:, is_seen] ** 2).sum(axis=1)
    return variances / (max(np.nanvar(X[:, is_seen], axis=0, ddof=1).sum(), variances.sum()) or 1.0)


class _Refused(vmpdsl.Error, ValueError):
    """scikit-learn expects a ValueError."""
