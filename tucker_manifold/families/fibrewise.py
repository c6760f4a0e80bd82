"""What a family over fibres needs beside its loss, derived wherever it is not written.

Here ``y`` and ``eta`` have one row a fibre. The input ``trials`` is each fibre's total.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .base import Family, overrides
from .densities import has_density
from .inputs import Array, Inputs, select
from .laws import Law, NamedLaw

_DIFFERENCE = 1e-5
_SINGULAR = 1e-7  # Of the largest curvature. A softmax has none along a fibre of ones.
_NEWTON_STEPS = 40
_FRESH_HESSIANS = 2  # Steps. Each Hessian takes as many gradients as a fibre has cells, twice over.
_AT_THE_LEAST = 1e-4  # A gain in the loss.
_MEND = (
    "A family with `along` gets whole fibres on the last axis. Return one value a fibre, as "
    "anp.sum(..., -1) does, and write it with `import autograd.numpy as anp`."
)


def jacobians(function: Callable[[Array], Array], x: Array) -> Array:
    """Return each row's matrix of derivatives, by central differences."""
    steps = _DIFFERENCE * np.maximum(np.abs(x).max(axis=-1, keepdims=True), 1.0)
    units = np.eye(x.shape[-1])
    columns = [(function(x + steps * u) - function(x - steps * u)) / (2 * steps) for u in units]
    return np.nan_to_num(np.stack(columns, axis=-1), posinf=0.0, neginf=0.0)


def hessians(family: Family, y: Array, eta: Array, inputs: Inputs) -> Array:
    """Return each fibre's matrix of second derivatives in its predictors."""
    matrices = jacobians(lambda at: family.gradient(y, at, **inputs), eta)
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def curvatures(family: Family, y: Array, eta: Array, inputs: Inputs) -> Array:
    """Return the diagonals of those matrices."""
    if overrides(family, "curvature"):
        return np.broadcast_to(family.curvature(y, eta, **inputs), y.shape)
    return np.einsum("nkk->nk", hessians(family, y, eta, inputs))


def degrees_of_freedom(family: Family, y: Array, inputs: Inputs) -> int:
    """Return the number of directions in which the loss of a fibre is curved."""
    sizes = np.abs(np.linalg.eigvalsh(hessians(family, y, 0 * y, inputs)))
    return max(int((sizes > _SINGULAR * sizes.max(axis=-1, keepdims=True)).sum(axis=-1).max()), 1)


def best_predictors(family: Family, y: Array, inputs: Inputs, start: Array | None = None) -> Array:
    """Return the predictors that fit each fibre best, by damped Newton steps."""
    if overrides(family, "target"):
        return family.target(y, **inputs)
    best = np.zeros(y.shape) if start is None else np.array(start)
    rows, lengths = np.arange(len(y)), np.ones((len(y), 1))
    for step in range(_NEWTON_STEPS):
        eta, own = best[rows], select(inputs, rows)
        if step % _FRESH_HESSIANS == 0:
            values, vectors = np.linalg.eigh(hessians(family, y[rows], eta, own))
            values = np.abs(values)
            sizes = (values > _SINGULAR * values.max(axis=-1, keepdims=True)) / (values + 1e-300)
            inverses = (vectors * sizes[:, None]) @ vectors.swapaxes(1, 2)
        loss, slopes = family.loss_and_gradient(y[rows], eta, **own)
        trial = eta - lengths * np.einsum("nkj,nj->nk", inverses, slopes)
        gains = loss - family.loss(y[rows], trial, **own)
        best[rows[gains > 0]] = trial[gains > 0]
        lengths = np.where(gains[:, None] > 0, np.minimum(2 * lengths, 1.0), lengths / 4)
        going = ~(np.abs(gains) < _AT_THE_LEAST)
        rows, lengths, inverses = rows[going], lengths[going], inverses[going]
        if not len(rows):
            break
    return best


def least_losses(family: Family, y: Array, targets: Array, inputs: Inputs) -> Array:
    """Return each fibre's least loss, given its best predictors."""
    if overrides(family, "saturated"):
        return family.saturated(y, **inputs) + np.zeros(len(y))
    return family.loss(y, targets, **inputs)


def _response_moves(family: Family, y: Array, eta: Array, inputs: Inputs) -> Array:
    """Return the group inverse of the gradient's derivative in the responses.

    Unlike the pseudo-inverse, it keeps whatever the loss takes as given, such as a total.
    """
    slopes = jacobians(lambda at: family.gradient(at, eta, **inputs), y)
    return slopes @ np.linalg.pinv(slopes @ slopes @ slopes, rcond=1e-9) @ slopes


def fibre_mean(family: Family, eta: Array, inputs: Inputs) -> Array:
    """Return the responses that ``eta`` fits best, with the given total if the loss takes that."""
    if overrides(family, "mean"):
        return family.mean(eta, **inputs)
    y = inputs["trials"] * np.ones(eta.shape) / eta.shape[-1]
    for _ in range(_NEWTON_STEPS):
        moves = _response_moves(family, y, eta, inputs)
        step = np.einsum("nkj,nj->nk", moves, family.gradient(y, eta, **inputs))
        y = y - step
        if not np.abs(step).max(initial=0.0) > 1e-8 * np.abs(y).max(initial=0.0):
            break
    return y


def _covariances(family: Family, mean: Array, eta: Array, inputs: Inputs) -> Array:
    """Return those of each fibre's responses, as the information implies them."""
    moves = _response_moves(family, mean, eta, inputs)
    return moves @ hessians(family, mean, eta, inputs) @ moves.swapaxes(1, 2)


class _NormalFibres(NamedLaw):
    """The normal law that stands in for that of a fibre. Only a log density is exact."""

    def __init__(self, family: Family, eta: Array, dispersion: float, inputs: Inputs) -> None:
        self._family, self._eta, self._inputs = family, eta, inputs
        mean = fibre_mean(family, eta, inputs)
        self._covariances = dispersion * _covariances(family, mean, eta, inputs)
        deviations = np.sqrt(np.einsum("nkk->nk", self._covariances).clip(1e-300))
        super().__init__("norm", mean, deviations)

    def log_density(self, y: Array) -> Array:
        if not has_density(self._family):
            raise ValueError(
                f"The loss of {type(self._family).__name__} may lack some terms of its likelihood. "
                "Write log_density, with every term in it, in place of loss."
            )
        return self._family.log_density(y, self._eta, **self._inputs)

    def draw(self, generator: np.random.Generator) -> Array:
        sizes, axes = np.linalg.eigh(self._covariances)
        noise = np.sqrt(sizes.clip(0.0)) * generator.standard_normal(self.shape)
        y = self.mean() + np.einsum("nkj,nj->nk", axes, noise)
        if not self._family.discrete:
            return y
        # Rounding the running sum keeps a total.
        totals, y = y.sum(axis=1, keepdims=True), y.clip(0.0) + 1e-300
        running = np.cumsum(y, axis=1) * totals / y.sum(axis=1, keepdims=True)
        return np.diff(np.round(running), axis=1, prepend=0.0)


def fibre_law(family: Family, eta: Array, dispersion: float, inputs: Inputs) -> Law:
    """Return the law of some fibres."""
    if overrides(family, "law"):
        return family.law(eta, dispersion, **inputs)
    return _NormalFibres(family, eta, dispersion, inputs)


def fibre_quantile(
    family: Family, score: float, dispersion: float, eta: Array, inputs: Inputs
) -> Array:
    """Return each cell's quantile, by default from a normal law with the information's variance."""
    if overrides(family, "response_at"):
        return family.response_at(score, eta, dispersion, **inputs)
    if overrides(family, "law"):
        return family.law(eta, **inputs).quantile(special.ndtr(score))
    mean = fibre_mean(family, eta, inputs)
    variances = np.einsum("nkk->nk", _covariances(family, mean, eta, inputs))
    shift = score * np.sqrt(dispersion * variances.clip(0.0))
    if degrees_of_freedom(family, mean, inputs) == eta.shape[-1] or (mean < 0).any():
        return mean + shift
    # The parts of a total are not negative, and their square roots are nearer to normal.
    return (np.sqrt(mean) + shift / (2 * np.sqrt(mean) + 1e-300)).clip(0.0) ** 2


def absurd_means(family: Family, y: Array, eta: Array, inputs: Inputs) -> str:
    """Say why the derived means of some fibres make no sense, or return ""."""
    if overrides(family, "mean"):
        return ""
    with np.errstate(all="ignore"):
        totals, observed = fibre_mean(family, eta, inputs).sum(axis=-1), y.sum(axis=-1)
    fixed = len(y) > 1 and np.allclose(observed, observed[0], rtol=1e-6)
    if np.isfinite(totals).all() and not (
        fixed and np.abs(totals - observed).max() > 1e-3 * np.abs(y).max()
    ):
        return ""
    return (
        f"{type(family).__name__}: the responses that a predictor fits best are not finite, or "
        "lack the total that all fibres have. So predictions cannot be derived. Write mean(eta) "
        "and response_at(score, eta, dispersion)."
    )


def check_fibres(family: Family, y: Array, inputs: Inputs) -> None:
    """Refuse a loss that is not one finite value a fibre, or a gradient that is not its own."""
    name, eta = type(family).__name__, np.sin(np.arange(y.size)).reshape(y.shape) / 2

    def call(method: str, at: Array, shape: tuple[int, ...]) -> Any:
        try:
            values = getattr(family, method)(y, at, **inputs)
        except Exception as error:
            raise ValueError(f"{name}.{method} fails on fibres ({error!r}). {_MEND}") from error
        if np.shape(values) != shape:
            raise ValueError(
                f"{name}.{method} gives shape {np.shape(values)} for fibres of shape {y.shape}, "
                f"and must give {shape}. {_MEND}"
            )
        if not np.isfinite(values).all():
            raise ValueError(
                f"{name}.{method} is not finite near eta = 0. Use a link under which every real "
                "eta is valid, and define valid(y) if some responses are impossible."
            )
        return values

    with np.errstate(all="ignore"):
        ahead, behind = (call("loss", (1 + move) * eta, y.shape[:-1]) for move in (1e-5, -1e-5))
        terms = call("gradient", eta, y.shape) * eta
    slack = 1e-4 * np.abs(terms).sum(axis=-1) + 1e-9 * np.abs(ahead)
    if (np.abs((ahead - behind) / 2e-5 - terms.sum(axis=-1)) > slack).any():
        raise ValueError(
            f"{name}.gradient is not the derivative of its loss, fibre by fibre. Remove it to have "
            f"it derived, and let no fibre's loss depend on another. {_MEND}"
        )
