"""Lay time out as one even axis of whole cycles, with the terms that foretell a cycle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..geometry.multilinear import Array
from ..priors.periods import find_periods, harmonics
from ..priors.smoothing import Term, affordable_width
from ..priors.structure import InOrder, Structure, ordered_terms
from ..time.axis import TimeAxis
from .residuals import Panel
from .usual import Cycles, first_guess, leading_rows

FEWEST_TIMES = 8
_FEWEST_CYCLES = 6  # With fewer, each is no guide to the others, and the next time mode joins it.
_SHORTEST_CYCLE = 12  # A shorter period is left to the seasonal terms.
_SLOWEST_SLICES = 24  # The usual level varies with a wavelength of at least so many cycles,
_SLOW_SHARE = 1 / 16  # and of this share of the whole or of four periods, whichever is less.
_SPARSEST = 50  # Steps of the calendar for each label.
_NOTABLE = 0.2  # Of the variance of the steps from one cycle to the next.
_HARMONICS = 12


def _faint(rows: Array, found: Sequence[float], known: Sequence[float]) -> list[float]:
    """Return the found periods that explain little, beyond chance and the periods before them."""
    steps, faint = np.diff(rows, axis=0), []
    steps, spare = steps - steps.mean(axis=0), len(steps) - 1
    for period in (*known, *found):
        columns = harmonics(np.arange(float(len(steps))), period, _HARMONICS)[0]
        fitted, _, used, _ = np.linalg.lstsq(columns, steps, rcond=1e-8)
        rest = steps - columns @ fitted
        # Steps of white noise crowd at short periods, which earn up to twice their number.
        if np.sum(rest**2) > (1 - _NOTABLE) * (1 - 2 * used / max(spare, 1)) * np.sum(steps**2):
            faint += [period] * (period in found)
        steps, spare = rest, spare - used
    return faint


@dataclass
class Timeline:
    """Where each time of the data lies on the even axis, and the cycles of that axis.

    Attributes
    ----------
    places : ndarray
        For each time of the data, in C order over the time modes.
    count : int
        The length of the axis.
    cycle : int
        The times in a cycle.
    periods : list of float
        The seasons, in cycles. Unless ``settled``, more are sought at the first fit.
    faint : sequence of float
        Those found that explain too little to be worth naming.
    """

    places: Array
    count: int
    cycle: int
    periods: list[float]
    settled: bool
    others: Sequence[Structure] = field(default_factory=tuple)
    faint: Sequence[float] = ()

    @classmethod
    def of(cls, axis: TimeAxis, finer: Sequence[int], known: Sequence[Structure]) -> Timeline:
        """Lay out the coarsest time mode's ``labels``, with the sides of the finer ones."""
        name = axis.modes[0]
        others = tuple(s for s in known if not isinstance(s, InOrder))
        given = next((s.given for s in known if isinstance(s, InOrder)), None)
        at = np.round(np.nan_to_num(axis.positions)).astype(int)
        if len(np.unique(at)) < 0.99 * len(at) or at.max() > _SPARSEST * len(at):
            raise ValueError(
                f"The times of {name!r} are not on an even calendar. Read them by parts, such as "
                f"'{name}:date' and '{name}:hour', or remove a stray date."
            )
        periods, cycles, cycle = (
            axis.periods if given is None else given,
            int(at.max()) + 1,
            math.prod(finer),
        )
        places = (at[:, None] * cycle + np.arange(cycle)).ravel()
        for side in finer:
            # Many short cycles teach more than a few long ones: days, say, and not weeks.
            if others or (cycles >= _FEWEST_CYCLES and cycle // side < _SHORTEST_CYCLE):
                break
            periods = [p * side for p in periods] + [side] * (cycles > 2)
            cycles, cycle = cycles * side, cycle // side
        return cls(places, cycles * cycle, cycle, list(periods), given is not None, others)

    def fold(self, panel: Panel) -> None:
        """Where there are no cycles yet, take the shortest long period of the data for one."""
        if self.cycle > 1 or self.others:
            return
        if not self.settled:
            values, weights = first_guess(panel)
            values = (values - values.mean(axis=0)) * np.sqrt(weights.max(axis=0))
            self._seek_periods(*leading_rows(values, np.sign(weights)))
        whole = [int(p) for p in self.periods if p == round(p)]
        parts = sorted({n for p in whole for n in range(_SHORTEST_CYCLE, p + 1) if p % n == 0})
        parts = [n for n in parts if n * _FEWEST_CYCLES <= self.count]
        if parts:
            self.cycle = cycle = next((n for n in parts if n in whole), parts[-1])
            self.count = cycle * -(-self.count // cycle)
            self.periods = [p / cycle for p in self.periods if p >= 2 * cycle]
            self.faint = [p / cycle for p in self.faint]

    def _seek_periods(self, rows: Array, precisions: Array) -> None:
        known, at = self.periods, np.arange(float(len(rows)))
        self.periods = find_periods(at, rows, precisions, known)
        self.faint = [*self.faint, *_faint(rows, self.periods[len(known) :], known)]

    def cycles(self) -> Cycles:
        """Return the cycles, with their terms."""
        return Cycles(self.cycle, self._terms)

    def _terms(self, rows: Array, precisions: Array) -> list[Term]:
        at = np.arange(float(len(rows)))
        if not self.settled:
            self._seek_periods(rows, precisions)
            self.settled = True
        slow = min(_SLOW_SHARE * len(at), 4 * max(self.periods, default=_SLOW_SHARE * len(at) / 8))
        width = affordable_width(*rows.shape)
        smooth = min(int(2 * len(at) / max(_SLOWEST_SLICES, slow)) + 1, width)
        terms, labelled = (
            ordered_terms(at, self.periods, smooth, width // 2),
            self.places[:: self.cycle] // self.cycle,
        )
        # Cosines are flat at both ends, where a trend may still be bending.
        terms.append(Term(((at[:, None] - at.mean()) / len(at)) ** 2, np.ones((1, 1))))
        for structure in self.others:
            for term in structure.terms(labelled, rows[labelled], precisions[labelled], width):
                columns = np.zeros((len(at), term.columns.shape[1]))
                columns[labelled] = term.columns
                terms.append(Term(columns, term.shapes))
        return terms
