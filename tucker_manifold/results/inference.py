"""Confidence intervals for the means of cells, for contrasts and for loadings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy import special

from ..data.alignment import by_name
from ..data.labelled import unlabel
from ..data.observations import Observations
from ..doubts import FitWarning
from ..manifold.cell_lists import contract_entries
from ..manifold.multilinear import Array, contract, outer
from ..manifold.tangent import factor_gradient, off_span
from ..solvers.progress import Status
from .covariance import Covariance
from .model import Model

_WEAK = 0.1  # The expected squared error of a column of length 1.
_WORK = 2**22  # Entries of an array of errors.


@dataclass(frozen=True)
class Contrast:
    """A weighted sum ``<W, T>`` of the low-rank tensor, with its confidence interval.

    Attributes
    ----------
    estimate, standard_error : float
    low, high : float
        The estimate less and plus a quantile times the standard error. The quantile is normal, or
        Student's where a regression has estimated its dispersion.
    """

    estimate: float
    standard_error: float
    low: float
    high: float

    @classmethod
    def of(
        cls, estimate: float, variance: float, level: float, degrees: float | None = None
    ) -> Contrast:
        """Return the contrast with its interval, given its variance's ``degrees`` of freedom."""
        error, score = float(np.sqrt(variance)), critical_value(level, degrees)
        return cls(estimate, error, estimate - score * error, estimate + score * error)


def normal_score(level: Any) -> float:
    """Return the normal quantile at the upper end of an interval."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def critical_value(level: Any, degrees: float | None) -> float:
    """Return the same for Student's t, or for the normal law if there are no ``degrees``."""
    score = normal_score(level)
    return score if degrees is None else float(special.stdtrit(degrees, (1 + level) / 2))


def _obstacle(fit: Model) -> str | None:
    if fit.shrinkage:
        return (
            "it is shrunk, and so biased by an unknown amount. Give decompose a small rank, or use "
            "interval for new observations"
        )
    if fit.uncertainty is not None and fit.uncertainty.units.series:
        return "its rank is raised by the sizes of its series. Give decompose a small rank"
    if fit.validation is not None and fit.validation.failed:
        return "it has failed on held-out cells. Lower the rank, or observe more cells"
    if fit.status not in (Status.CONVERGED, Status.GIVEN):
        return "it has not converged. Go on with start=fit"
    if fit.design is None:
        return (
            "it does not record which cells were observed, since its file is from an earlier "
            "release, or its mask has over a billion cells. Fit again, on a part if need be"
        )
    return None


def weak_components(errors: list[Array]) -> str:
    """Say so if the errors of some loadings are too large for the tangent space to hold."""
    if all(np.sum(np.minimum(own, 1.0) ** 2, axis=0).max() < _WEAK for own in errors):
        return ""
    return (
        "Some component is hardly above the noise, or rests on too few observations. "
        "Standard errors may then be too small. Leave that component out, or get more data."
    )


def covariance_of(fit: Model) -> Covariance:
    """Return a fit's covariance, or say why it cannot support one."""
    obstacle = _obstacle(fit)
    if obstacle:
        raise ValueError(f"This fit cannot support standard errors: {obstacle}.")
    if fit.uncertainty is not None and fit.uncertainty.lacks_component:
        advice = "Raise the rank."
        if fit.uncertainty.autocorrelations:
            advice = "Raise the rank, unless it is only the lasting noise, which they allow for."
        warnings.warn(
            "A further component would be significant. So these standard errors hold for the best "
            f"tensor of rank {fit.rank}, and omit its distance from the true mean. {advice}",
            FitWarning,
            stacklevel=3,
        )
    if "covariance" not in fit.memo:
        own = fit.memo["covariance"] = Covariance(fit)
        modes = [k for k in range(len(fit.shape)) if own.exact and k not in fit.specification.whole]
        fit.memo["weak"] = weak_components([loading_errors(fit, own, k) for k in modes])
    if fit.memo["weak"]:
        warnings.warn(fit.memo["weak"], FitWarning, stacklevel=3)
    return fit.memo["covariance"]


def confidence(fit: Model, covariance: Covariance, level: float, indices: list[Array]) -> Array:
    """Return the lower and the upper ends for the means of some cells, stacked."""
    score, ends = normal_score(level), np.empty((2, len(indices[0])))
    observations = fit.observations
    step = _WORK // (covariance.root.shape[1] * observations.length) + 1
    for start in range(0, ends.shape[1], step):
        some = [index[start : start + step] for index in indices]
        with np.errstate(all="ignore"):
            ends[:, start : start + step] = observations.mean_ends(
                covariance.cell_errors, score, some
            )
    return ends


def _is_one_vector_a_mode(weights: Any, shape: tuple[int, ...]) -> bool:
    """Tell vectors from a table. A nested list that broadcasts to the tensor is a table."""
    if not isinstance(weights, tuple | list) or len(weights) != len(shape):
        return False
    if any(np.ndim(own) != 1 for own in weights):
        return False
    is_table = shape[-2] == len(weights) and all(len(own) in (1, shape[-1]) for own in weights)
    return isinstance(weights, tuple) or not is_table


def _contractions(fit: Model, weights: Any, factors: list[Array]) -> list[Array]:
    """Contract weights of any accepted form with some factors."""
    shape = fit.low_rank.shape
    if _is_one_vector_a_mode(weights, shape):
        if tuple(map(len, weights)) != shape:
            raise ValueError(f"weights needs one vector a mode, of the lengths {shape}.")
        sums = [np.asarray(w, float) @ u for w, u in zip(weights, factors, strict=True)]
        others = (outer([*sums[:k], *sums[k + 1 :]]).ravel() for k in range(len(sums)))
        return [np.outer(w, rest) for w, rest in zip(weights, others, strict=True)]
    values = unlabel(by_name(weights, fit.labels and fit.tensor_names, "weights"))[0]
    if scipy.sparse.issparse(values) or isinstance(values, Observations):
        if values.shape != shape:
            raise ValueError(f"weights has shape {values.shape}, but the fit has {shape}.")
        if isinstance(values, Observations):
            return contract_entries(values.values.astype(float), factors, values.indices)
        cells = values.tocoo()
        return contract_entries(cells.data.astype(float), factors, cells.coords)
    table = np.array(values, dtype=float, copy=None, ndmin=len(factors))
    if fit.family.predictors and (np.ndim(values) < len(shape) or table.shape[-1] != shape[-1]):
        raise ValueError(
            f"weights needs a last axis with an entry for each of {fit.family.predictors}. For the "
            "first alone, give the others 0."
        )
    sides = zip(table.shape, shape, strict=False)
    if table.ndim > len(factors) or any(have not in (1, want) for have, want in sides):
        raise ValueError(f"weights has shape {table.shape}, which must broadcast to {shape}.")
    pairs = zip(factors, table.shape, strict=True)
    parts = contract(table, [u if side > 1 else u.sum(axis=0, keepdims=True) for u, side in pairs])
    return [np.broadcast_to(p, (d, p.shape[1])) for p, d in zip(parts, shape, strict=True)]


def contrast(fit: Model, covariance: Covariance, weights: Any, level: float) -> Contrast:
    """Return ``<weights, T>`` with its interval."""
    assert fit.uncertainty is not None
    point, units = fit.uncertainty.point, fit.uncertainty.units
    parts = _contractions(fit, weights, list(units.scaled_factors(point).factors))
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("weights holds NaN or infinite values. Give 0 to the cells left out.")
    parts = [p * units.scales[k][:, None] if k in units.scales else p for k, p in enumerate(parts)]
    gradient = factor_gradient(point, parts)
    variance = covariance.variance(covariance.parameters.vector(gradient))
    return Contrast.of(float(np.vdot(gradient[0], point.core)), variance, level)


def loading_errors(fit: Model, covariance: Covariance, mode: int) -> Array:
    """Return the standard errors of a factor's entries, under Procrustes rotation to the fit's."""
    assert fit.uncertainty is not None
    if mode in fit.specification.whole:
        raise ValueError(f"Mode {mode} was left whole, so it has no loadings. Give it a rank.")
    known, factor = fit.uncertainty, fit.low_rank.factors[mode]
    scales = known.units.scales.get(mode, np.ones(len(factor)))[:, None]
    to_factor = np.linalg.lstsq(scales * known.point.factors[mode], factor)[0]
    errors = covariance.root[covariance.parameters.places[mode]].reshape(*factor.shape, -1)
    errors = np.einsum("iap,ab->ibp", errors, to_factor).reshape(len(factor), -1) * scales
    if fit.observations.ignores_level_along(mode):
        errors = errors - errors.mean(axis=0)
    return np.linalg.norm(off_span(factor, errors).reshape(*factor.shape, -1), axis=2)
