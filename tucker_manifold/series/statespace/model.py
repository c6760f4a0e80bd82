"""Each series' own memory: a structural time series on the scale of the link.

The noise of an observation and the steps of the level have heavy tails. A cell or a step that is
far out gets a variance of its own, as in Harvey and Koopman's analysis of interventions.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...families.gaussian import Gaussian
from ...manifold.multilinear import Array
from .panel import Panel
from .seasons import Effects
from .statespace import Part, Smoothed, StateSpace

_ROUNDS = 4
_UPDATES = (2, 6)  # Of the variances in one round: the fewest and the most.
_WORK = 1e7  # Cells times squared states, in the passes that estimate the variances in one round.
_FEWEST_TIMES = 300  # That those passes see.
_OUTLYING, _JUMPING = 3.5, 4.5  # Robust deviations, from which a cell or a step is far out.
_FAINT = 1e-2  # The weight of an excluded cell in a table, which may be what it lacked.
_MOST_CORRECTIONS = 20  # Steps of Newton's method.
_RESOLUTION = 1e-6  # Noise below this share of a series' variation is rounding.
# The degrees of freedom at which a factor's own estimate counts for half.
_PRIOR_OF_SCALE, _PRIOR_OF_SLICE, _PRIOR_OF_SERIES = 1.0, 2.0, 8.0
_LARGEST_CHANGE = 20.0
_LEAST_SHARE = 1e-9


def _variance_of_steps(values: Array, seen: Array) -> Array:
    """Return half the mean squared step of each series, with its largest steps clipped."""
    order = np.argsort(~seen, axis=1, kind="stable")
    steps = np.diff(np.take_along_axis(values, order, axis=1), axis=1) ** 2
    counts = (seen.sum(axis=1) - 1).clip(0)
    steps = np.where(np.arange(steps.shape[1]) < counts[:, None], steps, 0.0)
    means = steps.sum(axis=1) / counts.clip(1)
    found = np.minimum(steps, 4 * means[:, None]).sum(axis=1) / counts.clip(1) / 2
    return np.where(counts > 0, found, np.median(found[counts > 0]) if counts.any() else 1.0)


def _robust_scores(errors: Array, informations: Array, seen: Array) -> Array:
    """Return ``errors / sqrt(informations)``, over each series' robust deviation if above 1."""
    scores = np.where(seen, errors / np.sqrt(informations.clip(1e-300)), 0.0)
    sizes = np.sort(np.abs(scores), axis=1)
    places = scores.shape[1] - 1 - seen.sum(axis=1) // 5
    return scores / np.maximum(sizes[np.arange(len(sizes)), places] / 1.28, 1.0)[:, None]


def plain_panel(values: Array, seen: Array) -> Panel:
    """Return values that need no link as a panel."""
    return Panel(np.where(seen, values, 0.0), seen * 1.0, np.zeros(values.shape), Gaussian())


class Memory:
    """The model of some series, as it is being fitted.

    Parameters
    ----------
    panel : Panel
        With one row a series.
    sides : sequence of int
        Those of the modes over which the series are laid out.
    periods : sequence of float
    effects : Effects
    slow : float
        If it is finite, the trend follows nothing that passes within about so many steps.

    Attributes
    ----------
    times : ndarray
        The first observed time, and the one after the last.
    excluded : ndarray
        The cells that are left out, besides the hidden ones.
    jumps, outlying : ndarray
        The further variance of each step of the level, and of each cell.
    smoothed : Smoothed
        The last pass over the whole record.
    """

    def __init__(
        self,
        panel: Panel,
        sides: Sequence[int],
        periods: Sequence[float] = (),
        effects: Effects | None = None,
        slow: float = math.inf,
    ) -> None:
        self.panel, self.sides, self.periods = panel, tuple(sides), list(periods)
        self.effects, self.slow, seen = effects or Effects(), slow, panel.seen
        self.times = np.flatnonzero(seen.any(axis=0))[[0, -1]] + [0, 1]
        self.space = StateSpace(int(np.ptp(self.times)), periods, slow)
        self.excluded = np.zeros(seen.shape, dtype=bool)
        self.fixed, self.jumps, self.outlying = np.zeros((3, *seen.shape))
        counts = seen.sum(axis=1)
        self.centres = np.sum(panel.initial, axis=1, where=seen) / counts.clip(1)
        self.centres[counts == 0] = np.median(self.centres[counts > 0])
        self._linearised = np.where(seen, panel.initial, self.centres[:, None])
        self._response, self._sampling = panel.working(self._linearised)
        spread = np.sum((self._linearised - self.centres[:, None]) ** 2, axis=1) / counts.clip(1)
        self._least = _RESOLUTION**2 * spread + (1e-12 * self.centres) ** 2 + 1e-100
        if panel.sampled:
            spread = spread + 1.0
        self._least = np.maximum(self._least, panel.rounding()[:, 0])
        self._diffuse = 1e3 * np.maximum(spread, self._least)
        self._weights = np.where(seen, panel.weights, np.median(panel.weights[seen]))
        self._weights = self._weights / np.median(self._weights, axis=1, keepdims=True) ** (
            not panel.sampled
        )
        scales = np.maximum(_variance_of_steps(self._linearised, seen), self._least)
        # The last two components are the white noise and the dispersion of the family's own law.
        guesses = np.array([*(own.guess for own in self.space.components), 0.5, 1.0])
        if panel.sampled:
            sampling = np.sum(self._sampling / self._weights, axis=1, where=seen) / counts.clip(1)
            scales = np.maximum(scales - sampling, 0.1 * scales + 1e-3 * sampling)
        self.variances = Variances(
            sides, scales, guesses, np.arange(len(guesses)) < len(guesses) - 1
        )
        if self.effects:
            self._update_effects(0.0, self.noise())
        self.smoothed = self.smooth()

    @property
    def seen(self) -> Array:
        """The cells that the model learns from."""
        return self.panel.seen & ~self.excluded

    @property
    def response(self) -> Array:
        """The working response, less the offset."""
        return self._response

    def dispersion(self) -> Array:
        """Return each series' multiple of the variance that its family's own law gives."""
        return self.variances.values[:, -1:] / np.median(self._weights, axis=1, keepdims=True)

    def sampling(self) -> Array:
        """Return the part of :meth:`noise` that the family's own law gives."""
        return self._noises()[1]

    @property
    def values(self) -> Array:
        """What the states and the noise add up to, at the cells that are seen."""
        return np.where(self.seen, self._response - self.centres[:, None] - self.fixed, 0.0)

    def _update_effects(self, season: Array | float, variances: Array) -> None:
        """Fit the fixed effects to what a running mean leaves.

        The trend would not serve, since it can follow a weekend as well as a table can.
        """
        weights = self.panel.seen * np.where(self.excluded, _FAINT, 1.0) / variances
        rest = (self._response - self.centres[:, None] - season) * self.panel.seen
        width = int(max([*(phases.max() + 1 for phases in self.effects.phases), 30]))
        even = np.minimum(weights, np.median(1 / variances, axis=1, keepdims=True))
        totals, masses = (
            ndimage.uniform_filter1d(own, width, axis=1, mode="constant")
            for own in (even * (rest - self.fixed), even)
        )
        level = totals / masses.clip(1e-9 * masses.max(axis=1, keepdims=True) + 1e-300)
        self.fixed = self.effects.fitted(rest - level, weights)

    def components(self) -> Array:
        """Return the variances of the states' components, one row a series."""
        values = self.variances.values
        found = values[:, :-2]
        if self.slow < math.inf:
            found = np.minimum(
                found,
                self.space.largest_slow(found, 1 / np.mean(1 / self.noise(), axis=1), self.slow),
            )
        return found

    def _noises(self) -> tuple[Array, Array]:
        white, dispersion = self.variances.values[:, -2:].T[:, :, None]
        white = white / (1.0 if self.panel.sampled else self._weights)
        return white, dispersion * self._sampling / self._weights

    def noise(self) -> Array:
        """Return the variance of each cell's own noise, if it is no outlier."""
        return np.maximum(sum(self._noises()), self._least[:, None])

    def passing(self) -> Array:
        """Return the mean square of each series' passing departures, as a column."""
        squares, seen = self.smoothed.parts[Part.PASSING] ** 2, self.seen
        return (np.sum(squares, axis=1, where=seen) / seen.sum(axis=1).clip(1))[:, None]

    def smooth(
        self,
        values: Array | None = None,
        noise: Array | None = None,
        *,
        times: slice = slice(None),
        whole: bool = False,
    ) -> Smoothed:
        """Run the smoother, by default on the cells that are seen."""
        values = self.values if values is None else values
        if noise is None:
            noise = np.where(self.seen, self.noise() + self.outlying, np.inf)
        arrays = (own[:, times] for own in (values, noise, self.jumps))
        return self.space.smooth(self.components(), self._diffuse, *arrays, whole=whole)

    def mean(self, *parts: Part) -> Array:
        """Return the predictor less the offset, from some parts or from all, with the effects."""
        return (
            self.centres[:, None]
            + self.fixed
            + self.smoothed.parts[list(parts or Part)].sum(axis=0)
        )

    def _update_variances(self) -> None:
        """Update them on the latest stretch of the record that is affordable."""
        (first, stop), cost = self.times, len(self.centres) * len(self.space.parts) ** 2
        count = min(stop - first, max(_FEWEST_TIMES, int(_WORK / _UPDATES[0] / cost)))
        times = slice(stop - count, stop)
        for _ in range(int(np.clip(_WORK / (cost * count), *_UPDATES))):
            found, values = self.smooth(times=times), self.components()
            sums = [
                values * (steps @ self.space.steps.T + first @ self.space.first.T)
                for steps, first in zip(found.sums[:2], found.sums[2:], strict=True)
            ]
            noises = [np.broadcast_to(own, self.seen.shape)[:, times] for own in self._noises()]
            cells = (found.errors**2, found.informations)
            self.variances.update(
                *(
                    np.column_stack(
                        [own, *(np.sum(noise * cell, axis=1) for noise in noises)]
                    ).clip(0)
                    for own, cell in zip(sums, cells, strict=True)
                )
            )

    def _update_tails(self, *, jumps: bool) -> None:
        """Give a variance of its own to each cell and step that best explains a far residual."""
        found, scores, sizes = self.smoothed, [], []
        later = self.seen & (np.cumsum(self.seen, axis=1) > 1)
        for errors, informations, given, seen, limit in (
            (found.errors, found.informations, self.outlying, self.seen, _OUTLYING),
            (found.jump_errors, found.jump_informations, self.jumps, later, _JUMPING),
        ):
            # This is how each would stand without the variance that it has been given.
            gain = 1 / (1 - given * informations).clip(1e-9)
            score = _robust_scores(errors * gain, informations * gain, seen) ** 2
            size = (errors / informations.clip(1e-150)) ** 2
            sizes.append(np.where(score > limit**2, size * (1 - limit**2 / score.clip(1e-9)), 0.0))
            scores.append(score)
        # At a series' last time the two look alike, and its larger kind of noise is taken.
        last = np.cumsum(self.seen[:, ::-1], axis=1)[:, ::-1] == 1
        white = np.sum(self.noise() * found.precisions, axis=1) > 0.25 * self.seen.sum(axis=1)
        scores = [scores[0], np.where(last, 2 * scores[0] * ~white[:, None], scores[1]) * jumps]
        best = ndimage.maximum_filter1d(np.maximum(*scores), 3, axis=1)
        self.outlying = sizes[0] * ((scores[0] >= best) | (self.outlying > 0))
        if jumps:
            self.jumps = sizes[1] * ((scores[1] >= best) | (self.jumps > 0))

    def refine(self, *, jumps: bool = True) -> None:
        """Update every part of the model once. Without ``jumps``, those that it has are kept."""
        self._update_variances()
        self.smoothed = self.smooth()
        self._update_tails(jumps=jumps)
        if self.effects:
            self._update_effects(self.smoothed.parts[Part.SEASON], self.noise() + self.passing())
        self.smoothed = self.smooth()
        if self.panel.sampled:
            modes = np.where(
                self.seen, self._response - self._noises()[1] * self.smoothed.errors, self.mean()
            )
            self._linearised = self.panel.moved(self._linearised, modes)
            self._response, self._sampling = self.panel.working(self._linearised)

    def without(self, hidden: Array) -> Memory:
        """Return the model with the same variances, as it would be without some cells."""
        other = copy.copy(self)
        other.excluded, other.jumps = self.excluded | hidden, self.jumps * ~hidden
        other.smoothed = other.smooth()
        return other

    def fit(self) -> Memory:
        """Refine the model until it has settled."""
        for _ in range(_ROUNDS):
            self.refine()
        self.smoothed = self.smooth()
        return self

    def correction(self, eta: Array, counted: Array) -> Array:
        """Return the shift of each series' predictor that makes its mean unbiased.

        Noise on the scale of a logarithm raises the mean above what the predictor says.
        """
        shift = np.zeros((len(eta), 1))
        for _ in range(_MOST_CORRECTIONS * self.panel.linked):
            pulls = self.panel.gradient(eta + shift), self.panel.information(eta + shift)
            slope, curvature = (
                np.sum(own * self.panel.weights, 1, where=counted)[:, None] for own in pulls
            )
            step = (slope / (curvature + 1e-9)).clip(-1, 0.5)
            shift -= step
            # The steps of a series of zeros stay at their limit, so they have no say.
            if step.min() > -1e-3 and not (step[step < 0.5] > 1e-3).any():
                break
        return shift


# The variances of the components of every series, shared among like series.
#
# A component's variance is a product of factors: its own, the series' scale, one for each slice
# that the series lies in, and one for the series. Each factor is drawn towards 1. The update is
# Fellner and Schall's, as for the priors on rows: a variance is multiplied by the squared score of
# its effects over the expectation of that.


class Variances:
    """The factors, for series laid out with the ``sides`` of the modes other than time.

    ``scaled`` tells which components grow with a series' scale.
    """

    def __init__(self, sides: Sequence[int], scales: Array, guesses: Array, scaled: Array) -> None:
        self.scales, self.common, self.scaled = scales, guesses.copy(), scaled
        self.own = np.ones(len(scales))
        places = [index.ravel() for index in np.indices(sides) if index.max() > 0]
        self.groups = [(index, _PRIOR_OF_SLICE) for index in places if len(places) > 1]
        self.groups += [(np.arange(len(scales)), _PRIOR_OF_SERIES)] * (len(scales) > 1)
        self.factors = [np.ones((index.max() + 1, len(guesses))) for index, _ in self.groups]

    @property
    def values(self) -> Array:
        """One row a series, and one column a component."""
        found = self.common * np.where(self.scaled, (self.scales * self.own)[:, None], 1.0)
        for (index, _), factor in zip(self.groups, self.factors, strict=True):
            found = found * factor[index]
        return found

    def update(self, squares: Array, freedom: Array) -> None:
        """Take one step, given each component's standardised squares and degrees of freedom."""

        def ratio(seen: Array, expected: Array, factor: Array | float, prior: float) -> Array:
            found = (seen + prior / factor + 1e-300) / (expected + prior + 1e-300)
            return found.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

        seen, expected = (own[:, self.scaled].sum(axis=1) for own in (squares, freedom))
        change = ratio(seen, expected, np.maximum(self.own, 1.0), _PRIOR_OF_SCALE)
        self.own *= change
        self.own = self.own.clip(_LEAST_SHARE)
        squares = squares / np.where(self.scaled, change[:, None], 1.0)
        change = ratio(squares.sum(axis=0), freedom.sum(axis=0), 1.0, 0.0)
        self.common, squares = (self.common * change).clip(_LEAST_SHARE), squares / change
        for (index, prior), factor in zip(self.groups, self.factors, strict=True):
            seen, expected = np.zeros((2, *factor.shape))
            np.add.at(seen, index, squares)
            np.add.at(expected, index, freedom)
            change = ratio(seen, expected, factor, prior)
            factor *= change
            squares = squares / change[index]
