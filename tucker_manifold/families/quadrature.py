"""The sums and integrals of many densities at once, each to about nine digits.

A *row* is one density. Its support is cut into *panels*, on each of which a polynomial through 16
nodes stands for it. A panel is halved until that polynomial fits, and panels are added outwards
until the tail is nothing. Whole numbers are summed in the same way: a panel of 16 is exact, and a
longer one sums its polynomial. Either end of the support may hold a point mass.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .inputs import Array

# From the numbers of some rows, and a matrix of responses with a line for each of them.
OfRows: TypeAlias = Callable[[Array, Array], Array]

_NODES = 16
_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-13
_MOST_ROUNDS = 50
_MOST_PANELS = 400  # For each row. Only a density that is mere rounding would need more.
_LARGEST_COUNT = 2.0**44  # Past this, a difference of log gamma functions is rounding.
_LARGEST_PLACE = 64.0
_LARGEST_LOG = 230.0
_DIVERGENT = 1e9  # Times the typical size. A mean that owes much to larger responses is infinite.
_POWERS = 4.0 ** np.arange(22)
_SIZES = np.unique(np.concatenate([2.0 ** np.arange(-40, 41), np.arange(1, 32) / 16, [3, 5, 6, 7]]))
_PROBES = np.concatenate([[-1e300], -_SIZES[::-1], [0.0], _SIZES, [1e300]])


class _Rule(NamedTuple):
    """For the panels of one length: where the nodes lie, and what follows from their values.

    Attributes
    ----------
    shares : ndarray
        The place of each node, from 0 to 1.
    cumulative : ndarray
        It takes the values at the nodes to the Chebyshev coefficients of their running mean.
    """

    shares: Array
    cumulative: Array


@cache
def _rule(length: float) -> _Rule:
    """Return the rule for so many whole numbers. An infinite length gives Clenshaw and Curtis's."""
    ranks = np.arange(_NODES)
    shares, basis = (1 - np.cos(np.pi * ranks / ranks[-1])) / 2, np.eye(_NODES + 1)
    if np.isfinite(length):
        shares = (ranks + np.round((length - _NODES) * shares)) / length
    if length < 2**16:
        ends = (chebyshev.chebval(2 * (shares + own / length) - 1, basis) for own in (1, 0))
        rises = length * np.subtract(*ends)
    else:
        rises = 2 * chebyshev.chebval(2 * (shares + 0.5 / length) - 1, chebyshev.chebder(basis))
    conditions = np.vstack([rises.T, chebyshev.chebval(-1.0, basis)])
    return _Rule(shares, np.linalg.inv(conditions)[:, :_NODES])


def support(valid: OfRows, hints: Array, *, discrete: bool) -> tuple[Array, Array]:
    """Return the least and the largest valid response of each row, or NaN if none is found."""
    rows = np.arange(len(hints))
    probes = np.sort(np.hstack([np.tile(_PROBES, (len(rows), 1)), hints]), axis=1)
    probes = np.round(probes) if discrete else probes
    allowed, ends = valid(rows, probes), []
    for side, line, known in ((-1, probes, allowed), (1, probes[:, ::-1], allowed[:, ::-1])):
        first = known.argmax(axis=1)
        inner, outer = line[rows, first], line[rows, (first - 1).clip(0)]
        beyond = inner + side if discrete else np.nextafter(inner, side * np.inf)
        unsure = np.flatnonzero((first > 0) & valid(rows, beyond[:, None])[:, 0])
        for _ in range(8 if len(unsure) else 0):
            trials = np.linspace(inner[unsure], outer[unsure], 129, axis=1)
            trials = np.round(trials) if discrete else trials
            last = (valid(unsure, trials)[:, :-1].sum(axis=1) - 1).clip(0)
            places = np.arange(len(unsure))
            inner[unsure], outer[unsure] = trials[places, last], trials[places, last + 1]
        inner = np.where(np.abs(inner) < 1e-25, 0.0, inner)
        ends.append(np.where(known.any(axis=1), np.where(first > 0, inner, side * np.inf), np.nan))
    return ends[0], ends[1]


class _Line:
    """Takes each row's responses from a real line ``x``, on which its density has no pole.

    That is a logarithm beside a finite end of the support, and a logit between two.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low[:, None], high[:, None]
        self.is_whole = np.isinf(low) & np.isinf(high)

    def responses(self, rows: Array, x: Array) -> tuple[Array, Array | float]:
        """Return them with their derivatives in ``x``."""
        if self.is_whole.all():
            return x, 1.0
        low, high = self.low[rows], self.high[rows]
        near = np.where(np.abs(x) < _LARGEST_LOG, x, np.nan)
        if np.isinf(self.high).all() and not self.is_whole.any():
            return low + np.exp(near), np.exp(near)
        both = np.isfinite(low) & np.isfinite(high)
        up = np.where(both, (high - low) * special.expit(near), np.exp(near))
        down = np.where(both, (high - low) * special.expit(-near), np.exp(-near))
        from_low = np.isinf(high) | (both & (x < 0))
        y = np.where(from_low, low + up, high - down)
        slopes = np.where(both, up * down / (high - low), np.where(from_low, up, down))
        whole = self.is_whole[rows, None]
        return np.where(whole, x, y), np.where(whole, 1.0, slopes)

    def places(self, rows: Array, y: Array) -> Array:
        """Invert :meth:`responses`."""
        low, high = self.low[rows], self.high[rows]
        above = np.where(np.isinf(low), 0.0, np.log((y - low).clip(0.0)))
        below = np.where(np.isinf(high), 0.0, np.log((high - y).clip(0.0)))
        return np.where(self.is_whole[rows, None], y, above - below)


def _peaks(height: OfRows, trials: Array, *, whole: bool) -> tuple[Array, Array]:
    """Return where each row's ``height`` is greatest, and a width within which it falls little."""
    rows = np.arange(len(trials))
    centres = trials[rows, height(rows, trials).argmax(axis=1)]
    widths = np.maximum(np.abs(centres), 1.0)
    for _ in range(_MOST_ROUNDS):
        trials = centres[rows, None] + widths[rows, None] * np.arange(-4, 5)
        trials = np.round(trials) if whole else trials
        heights, places = height(rows, trials), np.arange(len(rows))
        best = heights.argmax(axis=1)
        centres[rows] = trials[places, best]
        beside = heights[places, (best + np.array([[-1], [1]])).clip(0, 8)]
        falls = np.where(np.isinf(beside), -1.0, heights[places, best] - beside).max(axis=0)
        coarse = ((falls > 1) | (falls < 0)) & np.isfinite(heights[places, best])
        rows = rows[coarse & (widths[rows] > (1.0 if whole else 1e-14 * np.abs(centres[rows])))]
        if not len(rows):
            break
        widths[rows] /= 4
    return centres, widths


class _Panels(NamedTuple):
    """Each array has one line a panel. ``masses`` are the nodes' parts of its sum or integral."""

    rows: Array
    starts: Array
    lengths: Array
    y: Array
    masses: Array
    cumulative: Array

    def take(self, some: Array) -> _Panels:
        return _Panels(*(own[some] for own in self))


class Quadrature:
    """The laws of some rows, from their log densities.

    Parameters
    ----------
    log_density : callable
        It is minus infinity at a response that is not valid.
    ends : pair of ndarray
        Those of each row's support.
    hints : ndarray
        For each row, a few responses near which its mass may lie.
    discrete : bool
        Whether the responses are whole numbers.

    Attributes
    ----------
    totals : ndarray
        The sum or integral of each density. Every method divides by it.
    """

    def __init__(
        self, log_density: OfRows, ends: tuple[Array, Array], hints: Array, *, discrete: bool
    ) -> None:
        self._log_density, self._discrete, self._line = log_density, discrete, _Line(*ends)
        self._low, self._high = ends
        self._rows = rows = np.arange(len(hints))
        self._centres, self._widths = self._peaks(hints)
        self._panels = panels = self._refined()
        self._firsts = np.searchsorted(panels.rows, np.arange(len(rows) + 1))
        inside = self._sums(panels.masses)
        self._atoms = self._point_masses(inside)
        self.totals = inside + self._atoms.sum(axis=1)
        # Each panel's part of its row, and the parts before it, are kept apart for their digits.
        own = np.nan_to_num(panels.masses.sum(axis=1) / self.totals[panels.rows]).clip(0.0, 1.0)
        table = np.zeros((len(rows), np.diff(self._firsts).max() + 1))
        places = panels.rows, np.arange(len(own)) - self._firsts[panels.rows]
        table[places[0], places[1] + 1] = own
        table[:, 0] = self._atoms[:, 0] / self.totals
        self._before = table.cumsum(axis=1)[places]

    # A panel's coordinate is the response for whole numbers. Otherwise it is ``u``, for the place
    # ``x = centre + width sinh(u)`` on the line, under which a heavy tail falls exponentially.

    def _inside(self, rows: Array, y: Array) -> Array:
        """Return the log density, without the ends of the support."""
        within = (y > self._low[rows, None]) & (y < self._high[rows, None])
        return np.where(within, self._log_density(rows, np.where(within, y, np.nan)), -np.inf)

    def _peaks(self, hints: Array) -> tuple[Array, Array]:
        """Find the bulk of each density, on a logarithmic scale beside an end of its support."""
        rows, line = self._rows, self._line
        if self._discrete:
            origins = np.where(np.isfinite(self._low), self._low, 0.0)[:, None]
            moves = _POWERS if np.isfinite(self._low).all() else np.append(_POWERS, -_POWERS)
            trials = np.hstack([origins + np.append(moves, [0, 2]), np.round(hints)])

            def height(rows: Array, y: Array) -> Array:
                return self._inside(rows, y) + np.log(np.abs(y - origins[rows]) + 0.5)

            return _peaks(height, np.where(np.abs(trials) < _LARGEST_COUNT, trials, 0), whole=True)

        def on_the_line(rows: Array, x: Array) -> Array:
            y, slopes = line.responses(rows, x)
            return np.fmax(self._inside(rows, y) + np.log(slopes), -np.inf)

        powers = _POWERS if line.is_whole.any() else _POWERS[:4]
        trials = np.tile(np.concatenate([[0.0], powers, -powers]), (len(rows), 1))
        hinted = np.nan_to_num(line.places(rows, hints), posinf=0.0, neginf=0.0)
        return _peaks(on_the_line, np.hstack([trials, hinted]), whole=False)

    def _responses(self, rows: Array, places: Array) -> tuple[Array, Array | float]:
        """Return those at some coordinates, with their derivatives."""
        if self._discrete:
            return places, 1.0
        widths = self._widths[rows, None]
        y, slopes = self._line.responses(rows, self._centres[rows, None] + widths * np.sinh(places))
        return y, slopes * widths * np.cosh(places)

    def _evaluated(self, rows: Array, starts: Array, lengths: Array) -> tuple[_Panels, Array]:
        """Return some panels, and the errors of their polynomials in the mass and in the mean."""
        kinds, which = np.unique(np.where(self._discrete, lengths, np.inf), return_inverse=True)
        rules = [_rule(float(kind)) for kind in kinds]
        shares = np.array([rule.shares for rule in rules])[which]
        y, slopes = self._responses(rows, starts[:, None] + lengths[:, None] * shares)
        values = np.exp(self._inside(rows, y)) * slopes * lengths[:, None]
        known = np.isfinite(values) & (values > 0)
        values, y = np.where(known, values, 0.0), np.where(known, y, self._middles[rows, None])
        moments = values * (y - self._middles[rows, None])
        cumulative, errors = np.empty((len(rows), _NODES + 1)), np.zeros((2, len(rows)))
        for k, rule in enumerate(rules):
            own = which == k if len(rules) > 1 else slice(None)
            cumulative[own] = values[own] @ rule.cumulative.T
            if kinds[k] > _NODES:
                errors[0, own] = np.abs(cumulative[own, -3:]).sum(axis=1)
                errors[1, own] = np.abs(moments[own] @ rule.cumulative[-3:].T).sum(axis=1)
            values[own] *= rule.cumulative.sum(axis=0)
        return _Panels(rows, starts, lengths, y, values, cumulative), errors

    def _first_panels(self) -> tuple[Array, Array, Array, Array]:
        """Return the origin of each row's panels; and the rows, starts and lengths of the first."""
        rows, centres = self._rows, self._centres
        if not self._discrete:
            edges = np.array([-4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0])
            panels = np.tile(edges[:-1], len(rows)), np.tile(np.diff(edges), len(rows))
            return np.zeros(len(rows)), np.repeat(rows, len(edges) - 1), *panels
        origins = np.where(np.isfinite(self._low), self._low + 1, centres)
        reaches = (centres - origins + 4 * self._widths).clip(_NODES, _LARGEST_COUNT)
        doublings = np.arange(-1, np.log2(reaches.max() / _NODES))
        offsets, lengths = (_NODES * own(2.0**doublings) for own in (np.floor, np.ceil))
        rows, places = np.nonzero(offsets < reaches[:, None])
        both = np.flatnonzero(np.isinf(self._low))
        starts = np.append(origins[rows] + offsets[places], origins[both] - _NODES)
        return origins, np.append(rows, both), starts, np.append(lengths[places], 0 * both + _NODES)

    def _refined(self) -> _Panels:
        """Return the panels of all rows, in order."""
        count, centres = len(self._rows), self._centres * self._discrete
        self._middles = self._responses(self._rows, centres[:, None])[0][:, 0]
        origins, rows, starts, lengths = self._first_panels()
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        farthest = _LARGEST_COUNT if self._discrete else _LARGEST_PLACE
        done, sums = [], np.zeros((2, count))  # Of the mass, and of the distances from the middle.
        for attempt in range(_MOST_ROUNDS):
            panels, errors = self._evaluated(rows, starts, lengths)
            distances = np.abs(panels.y - self._middles[rows, None])
            own = np.abs([panels.masses.sum(axis=1), (panels.masses * distances).sum(axis=1)])
            scales = (sums + [np.bincount(rows, part, count) for part in own])[:, rows]
            rough = (errors > _TOLERANCE * scales).any(axis=0)
            if self._discrete:  # The nodes of a long panel may all miss a narrow peak.
                near = np.abs(starts + lengths / 2 - centres[rows]) < lengths
                rough |= near & (lengths > _NODES * self._widths[rows].clip(1.0))
            rough &= attempt + 1 < _MOST_ROUNDS and len(rows) < _MOST_PANELS * count
            done.append(panels.take(np.flatnonzero(~rough)))
            sums += [np.bincount(rows[~rough], part[~rough], count) for part in own]

            # A panel that has just become the outermost gets a neighbour, unless its tail is over.
            added, ends = [], starts + lengths
            for side, edges, outermost in ((-1, starts, lowest), (1, ends, highest)):
                before = outermost[rows]
                (np.maximum if side > 0 else np.minimum).at(outermost, rows, edges)
                node, reach = -(side > 0), np.abs(edges - origins[rows])
                last = np.abs(panels.masses[:, node] * [distances[:, node] ** k for k in (0, 1)])
                goes_on = (edges == outermost[rows]) & (edges != before) & (reach > 0)
                goes_on &= (last > _NEGLIGIBLE * scales).any(axis=0) & (reach < farthest)
                added.append([own[goes_on] for own in (rows, edges - (side < 0) * reach, reach)])
            half = lengths[rough] / 2
            added += [[rows[rough], starts[rough] + shift, half] for shift in (0.0, half)]
            rows, starts, lengths = (np.concatenate(own) for own in zip(*added, strict=True))
            if not len(rows):
                break
        panels = _Panels(*(np.concatenate(own) for own in zip(*done, strict=True)))
        return panels.take(np.lexsort([panels.starts, panels.rows]))

    def _point_masses(self, inside: Array) -> Array:
        """Return those at the two ends. A continuous law has them if they bring its total to 1."""
        ends = np.column_stack([self._low, self._high])
        masses = np.exp(self._log_density(self._rows, np.where(np.isinf(ends), np.nan, ends)))
        masses[self._low == self._high, 1] = 0.0
        if self._discrete:
            return masses
        options = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        masses = np.where(masses <= 1 + 1e-9, masses, 0.0)
        return masses * options[np.abs(inside[:, None] + masses @ options.T - 1).argmin(axis=1)]

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._panels.rows, values.sum(axis=1), len(self._rows))

    def expectations(self, function: OfRows) -> Array:
        """Return each row's expectation of a function of the response."""
        panels, ends = self._panels, np.column_stack([self._low, self._high])
        ends = np.where(self._atoms > 0, ends, self._middles[:, None])
        terms = np.where(panels.masses != 0, panels.masses * function(panels.rows, panels.y), 0.0)
        at_ends = np.where(self._atoms > 0, self._atoms * function(self._rows, ends), 0.0)
        return (self._sums(terms) + at_ends.sum(axis=1)) / self.totals

    def means(self) -> Array:
        """Return them. Where both tails are too heavy for one, the median stands in."""
        means, panels = self.expectations(lambda rows, y: y), self._panels
        sizes = np.abs(self._middles) + self._widths * (self._discrete | self._line.is_whole)
        far = np.abs(panels.y) > _DIVERGENT * sizes[panels.rows, None]
        moments = panels.masses * panels.y
        whole = self._sums(np.abs(moments))
        falls, rises = (self._sums(far * (s * moments).clip(0.0)) > 1e-3 * whole for s in (-1, 1))
        means[rises], means[falls] = np.inf, -np.inf
        both = np.flatnonzero(falls & rises)
        means[both] = self.quantiles(both, np.full(len(both), 0.5))
        return means

    def _panel_of(self, keys: Array, rows: Array, values: Array) -> Array:
        """Return the last panel of each row whose key is at most some value, or else its first."""
        low, high = self._firsts[rows], self._firsts[rows + 1]
        for _ in range(int(np.diff(self._firsts).max()).bit_length()):
            middle = (low + high) // 2
            beyond = keys[middle] > values
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return low

    def _running(self, panels: Array) -> Callable[[Array], Array]:
        """Return the distribution function, as one of the share of the way through some panels."""
        scale = self.totals[self._panels.rows[panels]]
        coefficients, before = self._panels.cumulative.T[:, panels] / scale, self._before[panels]
        return lambda shares: before + chebyshev.chebval(2 * shares - 1, coefficients, False)

    def chances(self, rows: Array, y: Array) -> Array:
        """Return ``P(Y < y)`` and ``P(Y <= y)``, each for its own row."""
        places, ends = np.ceil(y), np.floor(y) + 1
        if not self._discrete:
            x = self._line.places(rows, y[:, None])[:, 0]
            places = np.arcsinh((x - self._centres[rows]) / self._widths[rows])
        panels = self._panel_of(self._panels.starts, rows, places)
        running, starts = self._running(panels), self._panels.starts[panels]
        found = [
            running(((own - starts) / self._panels.lengths[panels]).clip(0.0, 1.0))
            for own in ([places, ends] if self._discrete else [places])
        ]
        below = np.where(y <= self._low[rows], 0.0, np.where(y > self._high[rows], 1.0, found[0]))
        up_to = np.where(y < self._low[rows], 0.0, np.where(y >= self._high[rows], 1.0, found[-1]))
        return np.clip([below, up_to], 0.0, 1.0)

    def quantiles(self, rows: Array, chances: Array) -> Array:
        """Return the least ``y`` with ``P(Y <= y) >= chance``, each for its own row."""
        chances = chances - 1e-13 * self._discrete  # A sum may fall short by its rounding.
        panels = self._panel_of(self._before, rows, chances)
        running, lengths = self._running(panels), self._panels.lengths[panels]
        shares, width = np.zeros(len(rows)), np.ones(len(rows))
        for _ in range(int(np.log2(lengths.max(initial=1.0))) if self._discrete else 14):
            width = np.maximum(width / 2, self._discrete / lengths)
            ahead = shares + width
            shares = np.where((running(ahead) < chances) & (ahead < 1), ahead, shares)
        if not self._discrete:
            low, high = running(shares), running(shares + width)
            shares += width * np.nan_to_num((chances - low) / (high - low)).clip(0.0, 1.0)
        places = self._panels.starts[panels] + lengths * shares
        y, ends = self._responses(rows, places[:, None])[0][:, 0], self._atoms[rows].T
        y = np.where(chances <= ends[0] / self.totals[rows], self._low[rows], y)
        y = np.where(chances > 1 - ends[1] / self.totals[rows], self._high[rows], y)
        return y.clip(self._low[rows], self._high[rows])
