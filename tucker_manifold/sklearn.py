"""Estimators for scikit-learn's pipelines. Samples are on axis 0, and each may be a tensor."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .extras import require
from .families.registry import as_family
from .manifold.multilinear import Array, Shape
from .manifold.point import to_dense
from .manifold.ranks import feasible_rank, is_integer
from .model.decompose import decompose
from .model.regression.regress import regress
from .model.regression.samples import by_sample
from .results.observations import response_mean

require("sklearn", "tucker_manifold.sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["TuckerClassifier", "TuckerImputer", "TuckerRegressor", "TuckerTransformer"]


class _Estimator(base.BaseEstimator):
    rank: Any
    _takes_nan = False

    def _checked(
        self, X: Any, y: Any = "no_validation", *, reset: bool = False, **options: Any
    ) -> Any:
        """Validate samples. Unless they are the training ones, they must have the same shape."""
        if not reset:
            check_is_fitted(self)
        finite = "allow-nan" if self._takes_nan else True
        options |= {"allow_nd": True, "dtype": float, "ensure_all_finite": finite}
        checked = validate_data(
            self, X, y, reset=reset, ensure_min_samples=2 if reset else 1, **options
        )
        shape = (checked[0] if isinstance(checked, tuple) else checked).shape[1:]
        if reset:
            self.sample_shape_ = shape
        elif shape != self.sample_shape_:
            raise ValueError(f"Each sample must have shape {self.sample_shape_}, not {shape}.")
        return checked

    def _rank(self, shape: Shape) -> Any:
        """Lower one number for all modes to what each can have, so that a grid can be searched."""
        return (
            feasible_rank(shape, [self.rank] * len(shape)) if is_integer(self.rank) else self.rank
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.three_d_array = self._takes_nan, True
        return tags


class _Decomposer(base.TransformerMixin, _Estimator):
    _takes_nan = True

    def __init__(
        self,
        rank: Any = "auto",
        *,
        family: Any = "gaussian",
        sparsity: Any = "auto",
        random_state: Any = 0,
    ) -> None:
        self.rank, self.family = rank, family
        self.sparsity, self.random_state = sparsity, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the stacked samples. NaN means missing."""
        X = self._checked(X, reset=True)
        options = {name: own for name, own in self.get_params(deep=False).items() if name != "rank"}
        self.decomposition_ = decompose(X, self._rank(X.shape), progress=False, **options)
        return self

    def _means(self, rows: Array) -> Array:
        """Return the mean of each cell, in the samples with these rows of the first factor."""
        fit = self.decomposition_
        eta = to_dense(fit.low_rank.core, rows, *fit.low_rank.factors[1:])
        return response_mean(fit.family, eta, dict(fit.layout.inputs))

    def _rows(self, X: Array) -> Array:
        """Return each sample's row of the first factor. One with no cell gets the mean row."""
        fit, seen = self.decomposition_, ~np.isnan(X).reshape(len(X), -1).all(axis=1)
        rows = np.tile(fit.low_rank.factors[0].mean(axis=0), (len(X), 1))
        if seen.any():
            rows[seen] = fit.transform(X[seen], 0)
        return rows


class TuckerTransformer(base.ClassNamePrefixFeaturesOutMixin, _Decomposer):
    """Reduce each sample to its row of the first factor, times the singular values.

    The samples are not centred, as in ``TruncatedSVD``. So a common level takes one feature.

    Parameters
    ----------
    rank : "auto", int or sequence of int
        That of the stacked samples. Its first entry is the number of features.
    family, sparsity, random_state
        As in :func:`decompose`.

    Attributes
    ----------
    decomposition_ : Decomposition
    """

    @property
    def _n_features_out(self) -> int:
        return self.decomposition_.rank[0]

    @property
    def _sizes(self) -> Array:
        core = self.decomposition_.low_rank.core
        return np.linalg.norm(core.reshape(len(core), -1), axis=1)

    def transform(self, X: Any) -> Array:
        """Return the features of each sample, fitted robustly to its own observed cells."""
        return self._rows(self._checked(X)) * self._sizes

    def inverse_transform(self, X: Any) -> Array:
        """Return the expected cells of the samples that have these features."""
        check_is_fitted(self)
        features, sizes = check_array(X, dtype=float), self._sizes
        if features.shape[1] != len(sizes):
            raise ValueError(f"X must have {len(sizes)} features, not {features.shape[1]}.")
        return self._means(features / np.where(sizes > 0, sizes, 1.0))


class _VectorImputer(base.OneToOneFeatureMixin, _Decomposer):
    def transform(self, X: Any) -> Any:
        return self._filled(X)  # scikit-learn wraps this in the frame that set_output asks for.

    def _filled(self, X: Any) -> Array:
        filled = self._checked(X).copy()
        lacking = np.isnan(filled).reshape(len(filled), -1).any(axis=1)
        own = filled[lacking]
        if len(own):
            filled[lacking] = np.where(np.isnan(own), self._means(self._rows(own)), own)
        return filled


class _UnwrappedTensors:
    """No frame holds tensors. scikit-learn wraps only the methods of its own subclasses."""

    def transform(self: Any, X: Any) -> Any:
        """Return a copy with each NaN replaced by the mean that the sample's own row predicts."""
        check_is_fitted(self)
        if len(self.sample_shape_) > 1:
            return self._filled(X)
        return _VectorImputer.transform(self, X)

    def fit_transform(self: Any, X: Any, y: Any = None) -> Any:
        """Decompose the samples, and fill them."""
        return self.fit(X).transform(X)


class TuckerImputer(_UnwrappedTensors, _VectorImputer):
    """Fill the missing cells of each sample from its own observed cells.

    ``set_output`` applies to samples that are vectors. Tensors stay arrays.

    Parameters
    ----------
    rank : "auto", int or sequence of int
        That of the stacked samples.
    family, sparsity, random_state
        As in :func:`decompose`.

    Attributes
    ----------
    decomposition_ : Decomposition
    """


def _distinct(X: Array, y: Array, sample_weight: Any) -> tuple[Array, Array | None]:
    """Return the numbers of the samples to fit, in an order of their own, and their weights.

    Copies of a sample are one sample with the sum of their weights. In different folds they would
    reward a fit that overfits. But if some equal tensors differ in their responses, equal samples
    are replicates, and all are kept.
    """
    if not (sample_weight is None or np.isscalar(sample_weight)):
        sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
    given = by_sample(sample_weight, "sample_weight", y.shape)
    weights = np.ones(y.shape) if given is None else given
    if weights.min() < 0 or not weights.any():  # The regression says what is wrong with them.
        return np.arange(len(X)), weights
    rows = np.flatnonzero(weights.reshape(len(X), -1).any(axis=1))
    tensors = X.reshape(len(X), -1)[rows]
    _, first, groups = np.unique(tensors, axis=0, return_index=True, return_inverse=True)
    groups = groups.ravel()
    if (y[rows] == y[rows[first[groups]]]).all():
        sums = np.zeros((len(first), *y.shape[1:]))
        np.add.at(sums, groups, weights[rows])
        rows, weights = rows[first], sums
    else:
        weights = weights[rows]
    return rows, None if (weights == 1).all() else weights


class _Regression(_Estimator):
    def _regress(self, X: Array, y: Array, family: Any, rows: Array, weights: Any) -> Any:
        """Fit some of the samples. The outliers keep their numbers among all."""
        shape = (*X.shape[1:], *y.shape[1:], 1)[: max(X.ndim + y.ndim - 2, 2)]
        options = {name: getattr(self, name) for name in ("sparsity", "ridge", "random_state")}
        rank, family = self._rank(shape), as_family(family)
        found = regress(X[rows], y[rows], rank, family=family, weights=weights, **options)
        flagged = found.flagged.copy()
        flagged[:, 0] = rows[flagged[:, 0].astype(int)]
        return replace(found, flagged=flagged)


class TuckerRegressor(base.RegressorMixin, _Regression):
    """Predict a response from each sample's tensor, by :func:`regress`.

    Parameters
    ----------
    rank : "auto", int or sequence of int
        That of the coefficient.
    family, sparsity, ridge, random_state
        As in :func:`regress`.

    Attributes
    ----------
    regression_ : Regression
    coef_ : ndarray
        The dense coefficient. With several targets, they are on the first axis.
    intercept_ : float or ndarray
    """

    def __init__(
        self,
        rank: Any = "auto",
        *,
        family: Any = "gaussian",
        sparsity: Any = "auto",
        ridge: Any = "auto",
        random_state: Any = 0,
    ) -> None:
        self.rank, self.family, self.sparsity = rank, family, sparsity
        self.ridge, self.random_state = ridge, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the regression. ``y`` has a number or a vector for each sample.

        ``sample_weight`` multiplies each sample's loss, as ``weights`` does in :func:`regress`.
        Copies of a sample count as one, with the sum of their weights.
        """
        X, y = self._checked(X, y, reset=True, multi_output=True, y_numeric=True)
        self.regression_ = self._regress(X, y, self.family, *_distinct(X, y, sample_weight))
        dense = self.regression_.coefficient.to_dense().reshape(X.shape[1:] + y.shape[1:])
        self.coef_ = np.moveaxis(dense, -1, 0) if y.ndim > 1 else dense
        self.intercept_ = self.regression_.intercept
        return self

    def predict(self, X: Any) -> Array:
        """Return the mean response of each sample."""
        X = self._checked(X)
        return self.regression_.predict(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class TuckerClassifier(base.ClassifierMixin, _Regression):
    """Logistic regression on each sample's tensor. Of several classes, each faces all the others.

    Parameters
    ----------
    rank : "auto", int or sequence of int
        That of each coefficient.
    sparsity, ridge, random_state
        As in :func:`regress`.

    Attributes
    ----------
    classes_ : ndarray
    regressions_ : list of Regression
        One for the second of two classes, or else one a class.
    coef_, intercept_ : ndarray
        Theirs, stacked on the first axis.
    """

    def __init__(
        self,
        rank: Any = "auto",
        *,
        sparsity: Any = "auto",
        ridge: Any = "auto",
        random_state: Any = 0,
    ) -> None:
        self.rank, self.sparsity = rank, sparsity
        self.ridge, self.random_state = ridge, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the regressions. ``sample_weight`` multiplies each sample's loss."""
        X, y = self._checked(X, y, reset=True)
        check_classification_targets(y)
        rows, weights = _distinct(X, y, sample_weight)
        self.classes_ = np.unique(y[rows])
        if len(self.classes_) < 2:
            raise ValueError("y has only one class. Give samples of two or more.")
        targets = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.regressions_ = [
            self._regress(X, y == own, "bernoulli", rows, weights) for own in targets
        ]
        self.coef_ = np.array(
            [own.coefficient.to_dense().reshape(X.shape[1:]) for own in self.regressions_]
        )
        self.intercept_ = np.array([own.intercept for own in self.regressions_])
        return self

    def decision_function(self, X: Any) -> Array:
        """Return each sample's logit: of the second of two classes, or else of each class."""
        X = self._checked(X)
        logits = X.reshape(len(X), -1) @ self.coef_.reshape(len(self.coef_), -1).T + self.intercept_
        return logits[:, 0] if len(self.coef_) == 1 else logits

    def predict_proba(self, X: Any) -> Array:
        """Return each sample's probability of each class."""
        logits = self.decision_function(X)
        logs = -np.logaddexp(0, -(np.c_[-logits, logits] if logits.ndim == 1 else logits))
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Return each sample's likeliest class."""
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(axis=1)]
