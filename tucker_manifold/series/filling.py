"""Missing cells of series in time, predicted from their neighbours as well as by the low-rank part.

The serial model and the low-rank fit each give a cell an interval that held-out cells have
calibrated. The two are averaged, with most of the weight on the narrower. So a smooth series is
filled from its neighbours, and a noisy one from the patterns that it shares.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..data.labelled import Labels
from ..data.time.axis import TimeAxis
from ..data.time.grid import Grid
from ..families.poisson import Poisson
from ..manifold.multilinear import Array
from ..model.priors.structure import InOrder, Structure
from .statespace.model import Memory, plain_panel
from .statespace.panel import Panel
from .statespace.prediction import predict
from .statespace.seasons import Effects, periods_of

SCORES = special.ndtri([0.005, 0.05, 0.25, 0.75, 0.95, 0.995])  # Of the quantiles that are kept.
MOST_CELLS = 5 * 10**6
_PROBES = 2000
_FEWEST_TIMES = 6
_FEWEST_CELLS = 2  # Of a series, for it to have a memory.
_UNSHARED = 0.1  # The most of the lesser error that is not noise common to both predictions.


@dataclass(frozen=True)
class Filled:
    """The serial model's view of the missing cells of some data.

    Attributes
    ----------
    digest : str
        Of that data.
    cells : ndarray
        Their numbers in C order, rising.
    values : ndarray
        One column a cell: its mean, and then its quantiles at ``SCORES``.
    probes, widths : ndarray
        The numbers of some observed cells, and the widths of their leave-one-out 90% intervals.
    """

    digest: str
    cells: Array
    values: Array
    probes: Array
    widths: Array

    def quantile(self, score: float, places: Array) -> Array:
        """Return a quantile of some of the cells, between or beyond those that are kept."""
        k = int(np.clip(np.searchsorted(SCORES, score), 1, len(SCORES) - 1))
        low, high = self.values[k : k + 2, places]
        return low + (high - low) * (score - SCORES[k - 1]) / (SCORES[k] - SCORES[k - 1])

    def weights(
        self, places: Array, means: Array, ends: Array, probed: Array
    ) -> tuple[Array, Array]:
        """Return the weight of this prediction, and the widening of the other's interval.

        ``means`` and ``ends`` are those of the low-rank part, and ``probed`` the widths of its
        intervals at the probes. All intervals are of 90%.

        The weight minimises the variance of the average, for errors that are mostly the same noise.
        Where single cells are predicted as well by their neighbours, the low-rank part has left
        lasting departures. Then it is no surer than this model, and its disagreement counts too.
        Where they are predicted far worse, this model is not believed to be the surer.
        """
        lasting = min(1.0, float(np.median(probed**2 / (self.widths**2 + 1e-300))))
        claimed = (ends[1] - ends[0]) ** 2
        own = (self.values[-2, places] - self.values[2, places]) ** 2
        own = own + (1 - lasting) * claimed
        disagreement = (SCORES[-2] * (means - self.values[0, places])) ** 2
        other = np.maximum(claimed, lasting**2 * own) + lasting**2 * disagreement
        shared = (1 - _UNSHARED * lasting) * np.minimum(own, other)
        weights = np.nan_to_num((other - shared) / (own + other - 2 * shared), nan=0.5)
        return weights, np.sqrt(np.divide(other, claimed, out=np.ones(len(own)), where=claimed > 0))


def digest_of(values: Array) -> str:
    """Return a digest of an array whose missing cells are NaN."""
    return hashlib.sha256(np.where(np.isnan(values), np.inf, values).tobytes()).hexdigest()


@dataclass(frozen=True)
class InTime:
    """The time of a fit. Its serial model is estimated when it is first needed.

    Attributes
    ----------
    modes : tuple of int
        The time modes, from coarse to fine.
    periods : tuple of float, or None
        Those that the user gave.
    data : ndarray or None
        A copy of the data, if it has missing cells. It is not saved.
    memo : dict
        ``"own"`` holds what was found of the fit's own data.
    """

    modes: tuple[int, ...]
    periods: tuple[float, ...] | None
    data: Array | None = None
    memo: dict[str, Filled] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Labels, structure: Mapping[int, Sequence[Structure]]) -> InTime | None:
        """Return the calendar if it is ordered, and otherwise the longest ordered mode."""
        ordered = {
            k: own for k, known in structure.items() for own in known if isinstance(own, InOrder)
        }
        if not ordered:
            return None
        axis = TimeAxis.of(labels)
        if axis and axis.moments is not None and axis.numbers[0] in ordered:
            modes = tuple(axis.numbers)
        else:
            modes = (max(ordered, key=lambda k: len(labels[k])),)
        return cls(modes, ordered[modes[0]].given)

    def own(self, labels: Labels, offset: Array | None) -> Filled | None:
        """Return the view of the fit's own data."""
        if "own" not in self.memo and self.data is not None:
            self.memo["own"] = _filled(self, self.data, labels, offset)
        return self.memo.get("own")

    def of_data(self, values: Array, labels: Labels, offset: Array | None) -> Filled:
        """Return the view of any data of the fit's shape."""
        mine = (
            self.memo["own"].digest if self.memo else self.data is not None and digest_of(self.data)
        )
        known = self.own(labels, offset) if mine == digest_of(values) else None
        return known or _filled(self, values, labels, offset)


def _scale(values: Array, offset: Array | None) -> tuple[Panel, Array, Callable[[Array], Array]]:
    """Return rows as a panel, which of them are on a relative scale, and the way back from it.

    Counts and amounts with an ``offset`` are Poisson's. Other series that are never negative are
    taken as logarithms, with half of their least positive value added if they have zeros.
    """
    seen = ~np.isnan(values)
    known, least = (
        np.where(seen, values, 0.0),
        np.min(values, 1, where=seen, initial=np.inf)[:, None],
    )
    if offset is not None or (least.min() >= 0 and not (known % 1).any()):
        offset = np.zeros(seen.shape) if offset is None else offset
        return Panel(known, seen * 1.0, offset, Poisson(), 1.0, True), least[:, 0] >= 0, np.asarray
    positive = np.min(known, axis=1, where=known > 0, initial=np.inf)[:, None]
    logged = (least >= 0) & np.isfinite(positive)
    added = np.where(logged & (least == 0), positive / 2, 0.0)

    def back(eta: Array) -> Array:
        return np.where(logged, np.maximum(np.exp(eta * logged) - added, 0.0), eta)

    return plain_panel(np.where(logged, np.log(known + added), known), seen), logged[:, 0], back


def _filled(time: InTime, values: Array, labels: Labels, offset: Array | None) -> Filled:
    """Fit the serial model. ``offset`` is the logarithm of an exposure."""
    nothing = Filled(
        digest_of(values),
        np.zeros(0, dtype=int),
        np.zeros((1 + len(SCORES), 0)),
        np.zeros(1, dtype=int),
        np.ones(1),
    )
    axis = TimeAxis.of(labels, time.modes, ~np.isnan(values))
    assert axis is not None
    try:
        grid = Grid.of(axis)
    except ValueError:  # Uneven times have no steps to remember by.
        return nothing
    rows = grid.rows(values, np.nan)
    counts = np.sum(~np.isnan(rows), axis=1)
    if counts.max() < _FEWEST_TIMES:
        return nothing
    with np.errstate(all="ignore"):
        if offset is not None:
            offset = grid.rows(np.broadcast_to(offset, values.shape))
        panel, relative, back = _scale(rows, offset)
        usable = np.isfinite(panel.offset) & (counts >= _FEWEST_CELLS)[:, None]
        panel = replace(panel, offset=np.where(np.isfinite(panel.offset), panel.offset, 0.0))
        periods = periods_of(grid, panel.initial, panel.seen, time.periods)
        effects = Effects.of(grid, periods, panel.seen, None)
        law = predict(Memory(panel, grid.sides, periods, effects).fit(), relative)
        cells = np.flatnonzero(np.isnan(values) & grid.tensor(usable & np.isnan(rows)))
        probes = np.flatnonzero(~np.isnan(values) & grid.tensor(usable & panel.seen))
        probes = probes[:: len(probes) // _PROBES + 1]
        places = grid.tensor(np.arange(rows.size).reshape(rows.shape)).ravel()[
            np.append(cells, probes)
        ]
        found = np.array(
            [back(own).ravel()[places] for own in (law.mean(), *map(law.quantile, SCORES))]
        )
        widths = np.nan_to_num(found[-2] - found[2], nan=np.inf)[len(cells) :]
    sound = np.flatnonzero(np.isfinite(found[:, : len(cells)]).all(axis=0))
    return Filled(nothing.digest, cells[sound], found[:, sound], probes, widths)
