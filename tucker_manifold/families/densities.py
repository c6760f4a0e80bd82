"""The law that follows from a family's log density, by sums or quadrature over its support."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .inputs import Array, Inputs, select
from .laws import Law, require_whole
from .parameters import whole_slices
from .quadrature import Quadrature, support
from .roots import distinct
from .tabulation import tabulated

if TYPE_CHECKING:
    from .base import Family

# From some laws, the row of each cell, and a value for each cell.
_Query: TypeAlias = Callable[[Quadrature, Array, Array], Array]

RESOLVED = 6.5  # The normal score up to which a tail's chance is known.
_PRECISE, _ROUGH = 1e-8, 1e-3
_ROWS = 4096  # At a time. Each takes some thousands of bytes.
_MOST_CHANCES = 100  # Each has a table of quantiles of its own.
_SPACING = 0.06  # Of the knots, in standard errors of one response's predictor.
_INFINITE = 40.0  # The predictor that stands for an infinite one.


def has_density(family: Family) -> bool:
    """Tell whether a family's law is known, and not only its loss."""
    return family._has_density


def density_of(family: Family) -> Callable[..., Array]:
    """Return the log density. A new loss replaces one that a parent class wrote."""
    if type(family)._has_density:
        return family.log_density
    return lambda y, eta, **inputs: -family.loss(y, eta, **inputs)


class DerivedLaw(Law):
    """The law whose log density a family gives, divided by its total.

    The work is done on a matrix with a line for each cell: its predictors, and then its inputs.
    """

    def __init__(self, family: Family, eta: Array, inputs: Inputs) -> None:
        self._family, self._count = family, len(family.predictors) or 1
        inputs = inputs or whole_slices(family, eta)
        self._kinds = {n: np.asarray(inputs[n]).dtype for n in family.input_names if n in inputs}
        eta = np.asarray(eta, dtype=float)
        if np.isinf(eta).any():
            eta = np.nan_to_num(eta, nan=np.nan, posinf=_INFINITE, neginf=-_INFINITE)
        predictors = np.moveaxis(eta, -1, 0) if family.predictors else [eta]
        self._columns = np.broadcast_arrays(*predictors, *(inputs[name] for name in self._kinds))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._columns[0].shape

    def _over_cells(self, function: Callable[..., Array], *values: Array | float) -> Array:
        """Apply a function to the lines of the cells, and to some values. NaN gives NaN."""
        arrays = np.broadcast_arrays(*self._columns, *values)
        shape, width = arrays[0].shape, len(self._columns)
        table = np.array(arrays, dtype=float).reshape(len(arrays), -1)
        known = np.isfinite(table[:width]).all(axis=0) & ~np.isnan(table[width:]).any(axis=0)
        if not known.any():
            return np.full(shape, np.nan)
        table = table if known.all() else table[:, known]
        with np.errstate(all="ignore"):
            found = function(table[:width].T, *table[width:])
        if not known.all():
            whole = np.full((*found.shape[:-1], len(known)), np.nan)
            whole[..., known], found = found, whole
        return found.reshape((*found.shape[:-1], *shape))

    def _arguments(self, lines: Array, y: Array) -> tuple[Array, dict[str, Array]]:
        """Return the predictors and the inputs of some lines, in the shape of their responses."""
        columns = np.broadcast_to(lines.T[:, :, None], (lines.shape[1], *y.shape))
        eta = np.moveaxis(columns[: self._count], 0, -1) if self._family.predictors else columns[0]
        kinds = zip(self._kinds.items(), columns[self._count :], strict=True)
        return eta, {name: own.astype(kind, copy=False) for (name, kind), own in kinds}

    def _valid(self, lines: Array, rows: Array, y: Array) -> Array:
        inputs = self._arguments(lines[rows], y)[1]
        return np.broadcast_to(self._family.valid(y, **inputs), y.shape) & ~np.isnan(y)

    def _log_density(self, lines: Array, rows: Array, y: Array) -> Array:
        """Return it, with minus infinity at an invalid response or where the formula fails."""
        valid, (eta, inputs) = self._valid(lines, rows, y), self._arguments(lines[rows], y)
        logs = np.full(y.shape, -np.inf)
        if valid.all():
            logs[:] = density_of(self._family)(y, eta, **inputs)
        elif valid.any():
            logs[valid] = density_of(self._family)(y[valid], eta[valid], **select(inputs, valid))
        return np.where(logs < np.inf, logs, -np.inf)

    def _quadrature(self, lines: Array) -> Quadrature:
        first, discrete = lines[:, :1], self._family.discrete
        hints = np.hstack([first, np.exp(first.clip(-200, 200)), lines[:, self._count :]])
        # The support rests on the inputs alone, which few lines differ in.
        some, inverse = distinct([np.zeros(len(lines)), *lines.T[self._count :]])
        ends = support(partial(self._valid, lines[some]), hints[some], discrete=discrete)
        low, high = (end[inverse] for end in ends)
        return Quadrature(partial(self._log_density, lines), (low, high), hints, discrete=discrete)

    def _each(self, function: Callable[[Quadrature, Array], Array], lines: Array) -> Array:
        """Return one number for each line, from the laws of a batch and its lines."""
        batches = (lines[start : start + _ROWS] for start in range(0, len(lines), _ROWS))
        return np.concatenate([np.zeros(0), *(function(self._quadrature(b), b) for b in batches)])

    def _tabulated(
        self, function: Callable[[Quadrature, Array], Array], tolerance: float | None
    ) -> Array:
        costly = partial(self._each, function)
        return self._over_cells(lambda lines: tabulated(costly, lines, tolerance))

    def _asked(self, query: _Query, lines: Array, values: Array) -> Array:
        """Put a question with a value of its own to each line. Equal lines share their law."""
        if not len(lines):
            return values
        some, inverse = distinct(list(lines.T))
        order = np.argsort(inverse // _ROWS, kind="stable")
        batches = np.split(order, np.cumsum(np.bincount(inverse // _ROWS))[:-1])
        found = []
        for k, cells in enumerate(batches):
            laws = self._quadrature(lines[some[k * _ROWS : (k + 1) * _ROWS]])
            for part in np.array_split(cells, len(cells) // 2**14 + 1):
                found.append(query(laws, inverse[part] - k * _ROWS, values[part]))
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]

    def _knots(self, lines: Array) -> tuple[Array, Array, float] | None:
        """Return each line at the knot below its predictor, its share of the way on, and the step.

        The laws at neighbouring knots differ little. With too many knots, the answer is None.
        """
        if len(lines) < _ROWS // 2:
            return None
        probes = lines[np.argsort(lines[:, 0])[np.linspace(0, len(lines) - 1, 30).astype(int)]]
        step = _SPACING / np.sqrt(np.nanmax(self._each(self._information, probes)) + 1.0)
        low, high = self._family.domain
        places, snapped = lines[:, 0] / step, lines.copy()
        snapped[:, 0] = np.floor(places)
        inside = low + 3 * step < lines[:, 0].min() and lines[:, 0].max() < high - 3 * step
        if not inside or 4 * len(distinct(list(snapped.T))[0]) > len(lines):
            return None
        return snapped, places - snapped[:, 0], step

    def _information(self, laws: Quadrature, lines: Array, pair: tuple[int, int] = (0, 0)) -> Array:
        def squares(rows: Array, y: Array) -> Array:
            eta, inputs = self._arguments(lines[rows], y)
            slopes = self._family.gradient(y, eta, **inputs)
            products = slopes[..., pair].prod(axis=-1) if self._family.predictors else slopes**2
            return np.nan_to_num(products, posinf=0.0, neginf=0.0)

        return laws.expectations(squares)

    def totals(self) -> Array:
        """Return the sum or the integral of the density, which should be 1."""
        return self._tabulated(lambda laws, _: laws.totals, _PRECISE)

    def information(self, pair: tuple[int, int] = (0, 0)) -> Array:
        """Return Fisher's information on the predictor, or on a pair of them, to three digits."""
        return self._tabulated(partial(self._information, pair=pair), _ROUGH)

    def mean(self) -> Array:
        return self._tabulated(lambda laws, _: laws.means(), _PRECISE)

    def variance(self) -> Array:
        def variances(laws: Quadrature, _: Array) -> Array:
            means = laws.means()
            return laws.expectations(lambda rows, y: (y - means[rows, None]) ** 2)

        return self._tabulated(variances, _PRECISE)

    def log_density(self, y: Array) -> Array:
        def of_lines(lines: Array, y: Array) -> Array:
            return self._log_density(lines, np.arange(len(y)), y[:, None])[:, 0]

        logs = self._over_cells(of_lines, self._checked(y))
        return logs if type(self._family)._has_density else logs - np.log(self.totals())

    def _checked(self, y: Array) -> Array:
        name = f"The law of {type(self._family).__name__}"
        return require_whole(y, name) if self._family.discrete else y

    def quantile(self, chance: Array | float) -> Array:
        def at_chances(lines: Array) -> Array:
            return self._asked(Quadrature.quantiles, lines[:, :-1], lines[:, -1])

        def quantiles(lines: Array, chances: Array) -> Array:
            cells = np.vstack([lines.T, chances]).T
            if len(np.unique(chances[:: len(chances) // _ROWS + 1])) > _MOST_CHANCES:
                return at_chances(cells)
            return tabulated(at_chances, cells, None if self._family.discrete else _PRECISE)

        return self._over_cells(quantiles, chance)

    def tails(self, y: Array) -> tuple[Array, Array]:
        def chances(lines: Array, y: Array) -> Array:
            knots = self._knots(lines)
            if knots is None:
                return self._asked(Quadrature.chances, lines, y)
            snapped, t, step = knots
            near = np.tile(snapped, (4, 1))
            near[:, 0] = step * (near[:, 0] + np.repeat([-1, 0, 1, 2], len(y)))
            found = self._asked(Quadrature.chances, near, np.tile(y, 4)).reshape(2, 4, -1)
            ends, middle = t * (t - 1) / 6, (t + 1) * (t - 2) / 2  # Lagrange's cubic.
            weights = [ends * (2 - t), middle * (t - 1), -middle * t, ends * (t + 1)]
            return np.sum(found * weights, axis=1)

        found = self._over_cells(chances, self._checked(y))
        below, up_to = np.broadcast_to(found, (2, *np.broadcast_shapes(self.shape, np.shape(y))))
        return below.clip(1e-12, 1.0), (1 - up_to).clip(1e-12, 1.0)

    def draw(self, generator: np.random.Generator) -> Array:
        def drawn(lines: Array) -> Array:
            knots = self._knots(lines)
            if knots is not None:  # Each cell takes one of its two knots, the nearer more often.
                lines, shares, step = knots
                lines[:, 0] = step * (lines[:, 0] + (generator.random(len(lines)) < shares))
            return self._asked(Quadrature.quantiles, lines, generator.random(len(lines)))

        return self._over_cells(drawn)
