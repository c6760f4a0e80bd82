"""Check a fit's family against data: residuals, the log-likelihood, and simulated responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..data.alignment import turned_with
from ..data.labelled import as_dense, unlabel
from ..data.observations import Observations
from ..engine.memory import require_memory
from ..engine.stores.inputs import as_table
from ..engine.stores.mirrors import sorted_indices
from ..engine.stores.tables import table_at
from ..families.laws import Law
from ..manifold.manifold import Seed
from ..manifold.multilinear import Array
from .model import Model

KINDS = ("quantile", "deviance", "pearson")
_CELLS = 2**20  # At a time.
# The draws within jumps must share no random numbers with data that was drawn from the same seed.
OF_RESIDUALS, OF_SIMULATION = 977, 978


def generator_of(random_state: Seed, stream: int) -> np.random.Generator:
    """Return a generator. A seed starts one of this module's own streams."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31, dtype=np.int64))
    if isinstance(random_state, int | np.integer):
        return np.random.default_rng([int(random_state), stream])
    return np.random.default_rng(random_state)


def hidden_cells(fit: Model, data: Any, values: Array, mask: Any) -> Array:
    """Tell which of some data's dense values are missing, or are left out by a mask."""
    hidden = np.isnan(values)
    if mask is not None:
        own = unlabel(data)[1]
        mask, labels = turned_with(mask, own, fit.labels), fit.labels or own
        hidden |= np.asarray(as_table(mask, "mask", fit.shape, labels)) == 0
    return hidden


def _batches(fit: Model, indices: list[Array]) -> Iterator[tuple[slice, list[Array]]]:
    """Yield the cells of the observations that begin at some cells, and their places."""
    step = _CELLS // fit.observations.length
    for start in range(0, len(indices[0]), step):
        some = slice(start, start + step)
        yield some, fit.observations.cells_of([index[some] for index in indices])


class Responses:
    """The observed cells of some data, under a fit."""

    def __init__(self, fit: Model, data: Any, mask: Any) -> None:
        self._fit, values = fit, fit.aligned(data)
        self._listed: Observations | None = None
        if isinstance(values, Observations) and fit.family.along is None:
            table = as_table(mask, "mask", fit.shape, fit.labels)
            kept = slice(None) if table is None else table_at(table, values.indices) != 0
            self._firsts = [np.asarray(index[kept], np.intp) for index in values.indices]
            self._listed = Observations(tuple(self._firsts), values.values[kept], fit.shape)
        else:
            require_memory(
                fit.shape, "Dense residuals", "Pass Observations of some cells.", itemsize=64
            )
            values = as_dense(values).astype(float, copy=False)
            self._dense = np.where(hidden_cells(fit, data, values, mask), np.nan, values)
            self._firsts = fit.observations.firsts(~np.isnan(self._dense))
        if not len(self._firsts[0]):
            raise ValueError("The data has no observed cell: all are missing or masked.")

    def _each(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield the cells of some observations, with their responses."""
        family = self._fit.family
        for some, cells in _batches(self._fit, self._firsts):
            y = self._dense[tuple(cells)] if self._listed is None else self._listed.values[some]
            y = np.asarray(y, dtype=float)
            valid = np.broadcast_to(
                family.valid(y, **self._fit.observations.inputs(cells, y)), y.shape
            )
            if not (valid.all() and np.isfinite(y).all()):
                place = np.argmin(valid & np.isfinite(y))
                cell = tuple(int(index.flat[place]) for index in cells)
                raise ValueError(
                    f"The {type(family).__name__} family takes {family.support}, but cell {cell} "
                    f"holds {y.flat[place]:g}. Correct or mask it. The fit's own offset and inputs "
                    "are used, so they must be known there."
                )
            yield cells, y

    def log_likelihood(self) -> float:
        """Return the sum of the log densities."""
        laws = self._fit.observations.law
        with np.errstate(all="ignore"):
            return sum(float(laws(cells, y).log_density(y).sum()) for cells, y in self._each())

    def residuals(self, kind: str, generator: np.random.Generator) -> Any:
        """Return them as ``Observations`` for such data, and else with NaN at the missing cells."""
        observations = self._fit.observations

        def pearson(law: Law, y: Array) -> Array:
            return (y - law.mean()) / np.sqrt(law.variance() + 1e-300)

        functions: dict[str, Callable[[list[Array], Array], Array]] = {
            "quantile": lambda cells, y: observations.law(cells, y).scores(y, generator),
            "deviance": observations.deviance_residuals,
            "pearson": lambda cells, y: pearson(observations.law(cells, y), y),
        }
        with np.errstate(all="ignore"):
            found = [(cells, functions[kind](cells, y)) for cells, y in self._each()]
        if self._listed is not None:
            values = np.concatenate([own for _, own in found])
            return Observations(self._listed.indices, values, self._fit.shape)
        whole = np.full(self._fit.shape, np.nan)
        for cells, own in found:
            whole[tuple(cells)] = own
        return self._fit.layout.like_data(whole)


def simulated(fit: Model, generator: np.random.Generator) -> Array:
    """Return a random response for every cell, or NaN where its offset or an input is unknown."""
    require_memory(fit.shape, "Simulated data", "Simulate from a fit to a part.", itemsize=64)
    known = np.isfinite(np.asarray(fit.observations.means(lazy=False)))
    whole = np.full(fit.shape, np.nan)
    with np.errstate(all="ignore"):
        for _, cells in _batches(fit, fit.observations.firsts(known)):
            whole[tuple(cells)] = fit.observations.law(cells).draw(generator)
    if not fit.specification.tied.symmetric:
        return whole
    # A cell and its mirrors are one observation.
    every = list(np.indices(fit.shape).reshape(len(fit.shape), -1))
    return whole[tuple(sorted_indices(every, fit.specification.tied.symmetric))].reshape(fit.shape)
