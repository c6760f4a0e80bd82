"""What a family of several predictors needs beside its log density.

Here ``y`` has one entry a response, and ``eta`` has a row for each, with a column a predictor.
"""

from __future__ import annotations

from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy

from ..engine.tracer.symbols import Symbol
from .base import Family
from .densities import has_density
from .inputs import Array, Inputs, select
from .recognition import check_total

_SAMPLE = 1000  # Responses, from which the best constants are found.
_POWERS = 2.0 ** np.arange(-3, 6)
_SEARCHES = 40
_MEND = (
    "eta has a last axis with one entry a predictor, as in eta[..., 0]. Return one value a "
    "response, and write it with `import autograd.numpy as anp`."
)


def _losses(family: Family, y: Array, eta: Array, inputs: Inputs) -> Array:
    return np.nan_to_num(family.loss(y, eta, **inputs), nan=np.inf, posinf=np.inf, neginf=np.inf)


def best_constants(
    family: Family, y: Array, inputs: Inputs, offset: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return the constant predictors that fit best, and the standard error of one response in each.

    An ``offset`` is added to the first. The worst responses are left out, so that outliers have no
    say. The search begins with values in the data's own unit, and with their logarithms.
    """
    some = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _SAMPLE)).astype(int)]
    count = len(family.predictors)
    offset = np.outer(np.broadcast_to(offset, y.shape)[some], np.eye(count)[0])
    y, inputs = y[some], select(inputs, some)

    def cost(constants: Array) -> float:
        losses = _losses(family, y, offset + constants, inputs)
        return float(np.sort(losses)[: len(y) - len(y) // 20].mean())

    def units(constants: Array) -> Array:
        squares = family.gradient(y, offset + constants, **inputs) ** 2
        typical = np.mean(np.fmin(squares, np.nanquantile(squares, 0.95, axis=0)), axis=0)
        return np.where(typical > 0, typical, 1.0) ** -0.5

    with np.errstate(all="ignore"):
        misses = np.abs(y - offset[:, 0] - np.median(y - offset[:, 0]))
        sizes = np.array([np.median(y), np.median(misses) or np.std(y) or 1.0])
        logs = np.log(np.abs(sizes) + 1e-300)
        trials = np.concatenate([[0.0], sizes, logs, 2 * logs, -logs, -2 * logs, _POWERS, -_POWERS])
        pairs = np.reshape(np.meshgrid(trials[:5], trials[:11]), (2, -1)).T
        found = min(np.pad(pairs, [(0, 0), (0, count - 2)]), key=cost)
        for k in 2 * list(range(count)):
            options = np.where(np.arange(count) == k, trials[:, None], found)
            found = min([found, *options], key=cost)
        if not np.isfinite(cost(found)):
            raise ValueError(
                f"{type(family).__name__}.log_density is not finite at any constant predictors. "
                "Use links under which every real eta is valid, and define valid(y)."
            )
        scales, simplex = units(found), np.vstack([np.zeros(count), np.eye(count) / 2])
        settings = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-3, "maxfev": 100 * count}
        best = scipy.optimize.minimize(
            lambda x: cost(found + scales * x), simplex[0], method="Nelder-Mead", options=settings
        )
        # Leaving responses out can send the chance of a rare kind of them to nothing.
        found = found + scales * best.x.clip(-3, 3)
        return found, units(found)


def check_predictors(family: Family, y: Array, inputs: Inputs) -> None:
    """Refuse a family whose predictors are not declared or used as they must be."""
    name, names = type(family).__name__, family.predictors
    if isinstance(names, str) or len(set(names)) != len(names) or len(names) < 2:
        raise ValueError(f"{name}.predictors must be two or more distinct names, not {names!r}.")
    if family.along is not None or not has_density(family):
        raise ValueError(f"{name} has several predictors, so it needs log_density, and no along.")
    kept = np.broadcast_to(family.valid(y, **inputs), y.shape) & ~(family.discrete & (y % 1 > 0))
    y, inputs = y[kept], select(inputs, kept)
    for method, shape in (("log_density", y.shape), ("gradient", (len(y), len(names)))):
        try:
            with np.errstate(all="ignore"):
                values = getattr(family, method)(y, np.full((len(y), len(names)), 0.1), **inputs)
        except Exception as error:
            raise ValueError(f"{name}.{method} fails on arrays ({error!r}). {_MEND}") from error
        if np.shape(values) != shape:
            raise ValueError(
                f"{name}.{method} gives shape {np.shape(values)}, not {shape}. {_MEND}"
            )
    constants, units = best_constants(family, y, inputs)
    moves = np.vstack([np.zeros(len(names)), np.eye(len(names)) / 2, -np.eye(len(names)) / 2])
    eta, first = constants + moves * units, select(inputs, np.zeros(len(moves), dtype=int))
    check_total(family, eta, first)
    slopes = family.gradient(y, np.tile(eta[1], (len(y), 1)), **inputs)
    for unused in np.array(names)[~slopes.any(axis=0)]:
        raise ValueError(f"{name}.log_density does not use the predictor '{unused}'. {_MEND}")


def best_first(
    family: Family, y: Array, eta: Array, inputs: Inputs, unit: float
) -> tuple[Array, Array]:
    """Return the first predictor that fits each response best, given the others, and its loss.

    The search takes steps that double while the loss falls, and ends at a parabola's vertex.
    """
    eta, steps = eta.copy(), np.full(len(y), unit)
    least, cells = _losses(family, y, eta, inputs), np.arange(len(y))
    for _ in range(_SEARCHES):
        here, step, own = least[cells], steps[cells], select(inputs, cells)
        move = np.zeros((len(cells), eta.shape[1]))
        move[:, 0] = step
        below, above = (_losses(family, y[cells], eta[cells] + s * move, own) for s in (-1, 1))
        side, lower = np.where(above < below, 1.0, -1.0), np.minimum(below, above)
        falls, bends = lower < here - 1e-3, below + above - 2 * here
        gains = np.where(bends > 0, (above - below) ** 2 / (8 * bends), 0.0)
        ends = ~falls & ((gains < 0.05) | ~np.isfinite(here))
        shares = np.where(bends > 0, (below - above) / (2 * bends), 0.0).clip(-1, 1)
        eta[cells, 0] += step * np.where(falls, side, np.nan_to_num(shares) * ends)
        least[cells] = np.where(falls, lower, here - np.nan_to_num(gains) * ends)
        steps[cells], cells = np.where(falls, 2 * step, step / 4), cells[~ends]
        if not len(cells):
            break
    return eta[:, 0], least


class _Columns:
    """Stands for ``eta`` in a recording, which has no axes. It answers only ``eta[..., k]``."""

    def __init__(self, columns: list[Any]) -> None:
        self._columns = columns

    def __getitem__(self, index: Any) -> Any:
        leading, k = index
        if leading is not Ellipsis:
            raise TypeError("A symbol has no axes.")
        return self._columns[k]


class FirstPredictor(Family):
    """The loss of a family's first predictor, with the others held at some constants."""

    def __init__(self, family: Family, others: Array) -> None:
        self.family, self.others = family, others.tolist()

    @property
    def input_names(self) -> dict[str, bool]:
        return self.family.input_names

    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        if isinstance(eta, Symbol):
            return self.family.loss(y, _Columns([eta, *self.others]), **inputs)
        whole = anp.stack([eta, *(np.full(anp.shape(eta), own) for own in self.others)], axis=-1)
        return self.family.loss(y, whole, **inputs)

    def valid(self, y: Array, **inputs: Any) -> Array | bool:
        return self.family.valid(y, **inputs)


class AsFibres(Family):
    """A family of several predictors, as one over fibres in which each response is repeated.

    Each predictor is divided by its unit, so that all are about equally well known.
    """

    along = -1

    def __init__(self, family: Family, units: Array) -> None:
        self.family, self.units = family, units

    def _own(self, y: Array, eta: Array, inputs: Inputs) -> tuple[Array, Array, dict[str, Array]]:
        return y[:, 0], eta * self.units, {name: own[:, 0] for name, own in inputs.items()}

    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        y, eta, own = self._own(y, eta, inputs)
        return self.family.loss(y, eta, **own)

    def loss_and_gradient(self, y: Array, eta: Array, **inputs: Any) -> tuple[Array, Array]:
        y, eta, own = self._own(y, eta, inputs)
        loss, gradient = self.family.loss_and_gradient(y, eta, **own)
        return loss, gradient * self.units

    def gradient(self, y: Array, eta: Array, **inputs: Any) -> Array:
        return self.loss_and_gradient(y, eta, **inputs)[1]

    def curvature(self, y: Array, eta: Array, **inputs: Any) -> Array:
        """Return the squared gradients, whose expectations are Fisher's information."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.gradient(y, eta, **inputs) ** 2, posinf=0.0)

    def least(self, y: Array, eta: Array, inputs: Inputs) -> tuple[Array, Array]:
        """Do :func:`best_first`, and return all the predictors."""
        y, best, own = self._own(y, eta, inputs)
        best[:, 0], least = best_first(self.family, y, best, own, self.units[0] / 2)
        return best / self.units, least

    @property
    def loss_scale(self) -> float:
        return 1.0

    @property
    def bound(self) -> float:
        return self.family.bound / self.units.min()
