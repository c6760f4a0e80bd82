"""From the scores of a scan to events: each significant seed grows into the box that fits best."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...manifold.multilinear import Array
from .scan import Kind, Scan

_MOST_SEEDS = 3000  # Of each kind.
_MOST_EVENTS = 500
_REACH = 3  # Lengths by which a box may grow at either end in one step.
_STEPS = 6
_COMPACT = 2.5  # The most cells that a joined box may have, for each cell of its parts.
_COMPARABLE = 1 / 3  # Of an event's score.
_PRICE_OF_LENGTH = 0.05  # A span of twice the length needs a statistic that is 3.5% larger.


@dataclass(frozen=True, eq=False)
class Box:
    """The times ``start`` to before ``stop``, for some slices of each other mode.

    ``score`` is signed: positive above the usual.
    """

    start: int
    stop: int
    members: tuple[Array, ...]
    score: float

    @property
    def size(self) -> int:
        """The number of its cells."""
        return (self.stop - self.start) * math.prod(map(len, self.members))

    @property
    def index(self) -> tuple[Array, ...]:
        """The box as an index of an array with time first."""
        return np.ix_(np.arange(self.start, self.stop), *self.members)

    def share_in(self, other: Box) -> float:
        """Return the share of its series that another box has too."""
        pairs = zip(self.members, other.members, strict=True)
        return math.prod(np.isin(own, theirs).mean() for own, theirs in pairs)

    def touches(self, other: Box) -> bool:
        """Tell whether two boxes are parts of one happening.

        They are if they share series and nearly meet in time, or if they are of the same time
        and their series lie side by side.
        """
        gap = max(self.start, other.start) - min(self.stop, other.stop)
        shorter, longer = sorted((self.stop - self.start, other.stop - other.start))
        if self.score * other.score < 0 or gap > shorter // 2:
            return False
        reach = [-1, 0, 1] if -2 * gap > longer > 1 else [0]
        pairs = zip(self.members, other.members, strict=True)
        return all(np.isin(a[:, None] + reach, b).any() for a, b in pairs)


def _seeds(kind: Kind, sides: tuple[int, ...]) -> list[tuple[float, Box]]:
    """Return the significant boxes that beat their neighbours in time, with their threshold."""
    sizes = np.abs(kind.scores)
    peaks = sizes > kind.threshold
    peaks[1:] &= sizes[1:] > sizes[:-1]
    peaks[:-1] &= sizes[:-1] >= sizes[1:]
    found = np.argwhere(peaks)[np.argsort(-sizes[peaks], kind="stable")[:_MOST_SEEDS]]
    seeds = []
    for start, *at in found.tolist():
        parts = zip(at, kind.pooled, sides, strict=True)
        members = tuple(np.arange(d) if whole else np.array([i]) for i, whole, d in parts)
        seeds.append(
            (kind.threshold, Box(start, start + kind.length, members, kind.scores[start, *at]))
        )
    return seeds


def _choices(side: int, count: Array) -> Array:
    """Return twice the log of the number of subsets up to a size: what a choice gains by chance."""
    count = np.minimum(count, side / 2)
    return 2 * (special.gammaln(side + 1) - special.gammaln([count + 1, side - count + 1]).sum(0))


def best_slices(signal: Array, mass: Array, variance: float) -> Array:
    """Return the subset with the largest ``sum(signal)^2 / sum(mass)``, less the price of choice.

    Only those with the largest ratios are tried (Neill's linear-time subset scan).
    """
    order = np.argsort(
        -np.where(mass > 0, signal / np.maximum(mass, 1e-300), -np.inf), kind="stable"
    )
    gains = signal[order].cumsum() / np.sqrt(np.maximum(mass[order].cumsum(), 1e-300))
    count = np.arange(1, max(int(np.count_nonzero(mass)), 1) + 1)
    worth = (gains * np.abs(gains))[: len(count)] - variance * _choices(len(count), count)
    return np.sort(order[: int(worth.argmax()) + 1])


def _best_span(signal: Array, mass: Array, start: int, stop: int) -> tuple[int, int]:
    """Move each end of a span in turn to where the statistic, less the price of length, is largest.

    Without that price a span would take in any stretch whose cells have next to no weight.
    """
    sums, masses = np.append(0, signal.cumsum()), np.append(0, mass.cumsum())

    def worth(first: Array | int, after: Array | int) -> Array:
        roots = np.sqrt((masses[after] - masses[first]).clip(1e-300))
        return (sums[after] - sums[first]) / roots / (after - first) ** _PRICE_OF_LENGTH

    for _ in range(2):
        start = int(worth(np.arange(stop), stop).argmax())
        stop = start + 1 + int(worth(start, np.arange(start + 1, len(sums))).argmax())
    return start, stop


def _grown(box: Box, signal: Array, scan: Scan) -> Box:
    """Improve the span and each mode's slices in turn. This is least squares for one shift."""
    sign, order, mass = np.sign(box.score), signal.ndim, scan.mass
    for _ in range(_STEPS):
        before, reach = box, _REACH * (box.stop - box.start)
        wide = replace(
            box, start=max(0, box.start - reach), stop=min(len(signal), box.stop + reach)
        )
        sums = [a[wide.index].sum(axis=tuple(range(1, order))) for a in (signal, mass)]
        start, stop = _best_span(
            sign * sums[0], sums[1], box.start - wide.start, box.stop - wide.start
        )
        box = replace(box, start=wide.start + start, stop=wide.start + stop)
        for k, side in enumerate(signal.shape[1:]):
            members = (*box.members[:k], np.arange(side), *box.members[k + 1 :])
            others, whole = (
                tuple(j for j in range(order) if j != k + 1),
                replace(box, members=members),
            )
            one = (*members[:k], box.members[k][:1], *members[k + 1 :])
            sums = [a[whole.index].sum(others) for a in (signal, mass)]
            chosen = best_slices(sign * sums[0], sums[1], scan.spread(stop - start, one) ** 2)
            box = replace(box, members=(*members[:k], chosen, *members[k + 1 :]))
        if all(map(np.array_equal, before.index, box.index)):
            break
    return box


def box_score(scan: Scan, box: Box, signal: Array) -> float:
    """Return a box's sum of some signal, in robust deviations of boxes like it."""
    spread = scan.spread(box.stop - box.start, box.members)
    return float(signal[box.index].sum() / np.sqrt(scan.mass[box.index].sum() + 1e-300) / spread)


def _hull(event: Box, part: Box) -> Box:
    members = tuple(map(np.union1d, event.members, part.members))
    return Box(min(event.start, part.start), max(event.stop, part.stop), members, event.score)


def _joined(event: Box, part: Box) -> Box:
    """Return an event with a weaker part of it, which widens it only if it is comparable."""
    comparable = abs(part.score) >= _COMPARABLE * abs(event.score)
    return _hull(event, part) if comparable and _are_alike(event, part) else event


def _are_alike(first: Box, second: Box) -> bool:
    """Tell whether one box describes both without drowning either in quiet cells."""
    hull = _hull(first, second)
    series = [box.size / (box.stop - box.start) for box in (first, second, hull)]
    return hull.size <= _COMPACT * (first.size + second.size) and series[2] <= _COMPACT * series[0]


def _belongs(part: Box, event: Box) -> bool:
    """Tell whether a box is more of an event: alike, or mostly within its series."""
    return event.touches(part) and (_are_alike(event, part) or part.share_in(event) > 0.5)


def _with_part(events: list[Box], part: Box) -> list[Box]:
    """Return the events with one more box. An event that it widens may then reach a further one."""
    for event in events:
        if _belongs(part, event):
            stronger, weaker = sorted([event, part], key=lambda box: -abs(box.score))
            whole, others = _joined(stronger, weaker), [own for own in events if own is not event]
            if whole is event:
                return events
            return _with_part(others, whole)
    return [*events, part]


def find_boxes(scan: Scan, strictness: float = 1.0) -> tuple[list[Box], Array]:
    """Return the events, strongest first, and which cells any part of one covers.

    ``strictness`` multiplies the least of the thresholds.
    """
    seeds = [seed for kind in scan.kinds() for seed in _seeds(kind, scan.signal.shape[1:])]
    left, taken, events = scan.signal.copy(), np.zeros(scan.signal.shape, dtype=bool), list[Box]()
    normal_left = scan.normal_signal.copy()
    left[: scan.since] = 0.0
    for threshold, seed in sorted(seeds, key=lambda pair: -abs(pair[1].score)):
        # What stronger events have explained no longer counts.
        strength = np.sign(seed.score) * box_score(scan, seed, left)
        normal = np.sign(seed.score) * box_score(scan, seed, normal_left)
        if min(strength, normal) < max(threshold, strictness * scan.least_threshold):
            continue
        box = _grown(seed, left, scan)
        box = replace(
            box, score=np.sign(seed.score) * max(strength, abs(box_score(scan, box, left)))
        )
        left[box.index], normal_left[box.index], taken[box.index] = 0.0, 0.0, True
        events = _with_part(events, box)
        if len(events) >= _MOST_EVENTS:
            break
    return sorted(events, key=lambda box: -abs(box.score)), taken
