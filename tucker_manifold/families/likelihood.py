"""Maximum likelihood for a family's parameters, at given predictors.

Each parameter is mapped from its domain onto the real line, and found there by Newton's method.
The derivatives are finite differences, so that a density may use its parameters in any way.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from .domains import REAL_LINE
from .inputs import Array, Inputs, select
from .parameters import Setting, settings, slice_input, with_settings

if TYPE_CHECKING:
    from .base import Family

_STEP = 0.005  # Of a difference in a parameter, on the real line.
_NOISE_STEP = 0.05  # Of one in the predictors, in deviations of the noise.
_LONGEST = 2.0  # Newton's step.
_SHORT = 0.05  # After a step as short as this, the next would be about its square.
_MOST_STEPS = 15
_NO_GAIN = 0.02  # In the log-likelihood: the gain of a step of a fifth of a standard error.
_FAR = np.array([3.0, 6.0, 10.0, 15.0, 22.0])  # The moves by which a first value is doubted.
_MUCH_BETTER = 2.0  # In a typical log density: a scale that is wrong by a factor of 7 or so.
_STIFFENING = 1.003  # So a step is at most 300 times as long as it would be at fixed predictors.
_AT_REST = 0.1  # A mean score over its deviation. Past it, the predictors are not at rest.
_CONFOUNDED = 5e-3  # The share of a parameter's scores that other changes cannot imitate.
_FARTHEST = 50.0  # Times the median deviance: almost five deviations of normal noise.
_UNLIKELY = 3.0  # In a log density, below that of a typical response.
_FEW, _ENOUGH = 1000, 4000  # Responses: for a median, and for a second derivative.
_VAGUE = 3.0  # A standard error on the real line, from which an estimate is at an end.


@dataclass(frozen=True)
class Likelihood:
    """The log densities of some responses, as a function of a move.

    A move has one entry for each of ``names``, and then one for each of ``directions``.

    Attributes
    ----------
    directions : sequence of ndarray
        Changes of the predictors that the fit can make.
    fitted : ndarray, optional
        The fit's own predictors, if ``eta`` is moved from them to allow for its degrees of freedom.
    """

    family: Family
    names: Sequence[str]
    y: Array
    eta: Array
    inputs: Inputs
    directions: Sequence[Array] = ()
    weights: Array | float = 1.0
    fitted: Array | None = None

    def moved(self, move: Sequence[Array | float] | Array) -> Likelihood:
        """Return the likelihood about other parameters and predictors."""
        known, eta = settings(self.family), self.eta
        pairs = zip(self.names, move, strict=False)
        changed = {name: known[name].at(known[name].link + step) for name, step in pairs}
        for direction, step in zip(self.directions, move[len(self.names) :], strict=False):
            eta = eta + step * direction if step else eta
        return replace(self, family=with_settings(self.family, changed), eta=eta)

    def part(self, some: Any) -> Likelihood:
        """Return that of some of the responses, which all have one weight."""
        directions, inputs = [own[some] for own in self.directions], select(self.inputs, some)
        fitted = None if self.fitted is None else self.fitted[some]
        y, eta = self.y[some], self.eta[some]
        return replace(self, y=y, eta=eta, inputs=inputs, directions=directions, fitted=fitted)

    def slopes(self) -> Array:
        """Return the derivatives of the mean log density in the parameters."""
        steps = replace(self, directions=()).steps()
        rises = [self.moved(move).total() - self.moved(-move).total() for move in np.diag(steps)]
        return np.array(rises) / (2 * steps * len(self.y))

    def terms(self) -> Array:
        """Return the weighted log density of each response."""
        eta = self.family.inside(self.eta, **self.inputs)
        return self.weights * np.asarray(self.family.log_density(self.y, eta, **self.inputs), float)

    def total(self) -> float:
        """Return the log-likelihood, or minus infinity if it is not finite."""
        total = float(self.terms().sum())
        return total if np.isfinite(total) else -np.inf

    def steps(self) -> Array:
        """Return that of a finite difference in each entry of a move."""
        known, steps = settings(self.family), []
        for name in self.names:
            size = np.abs(known[name].link).max() if known[name].domain == REAL_LINE else 1.0
            steps.append(_STEP * max(size, 1.0))
        slopes = self.family.gradient(self.y, self.eta, **self.inputs) if self.directions else 0.0
        for direction in self.directions:
            steps.append(_NOISE_STEP / (np.sqrt(np.mean((slopes * direction) ** 2)) + 1e-150))
        return np.array(steps)

    def derivatives(self) -> Derivatives:
        """Return those in a move, by central differences."""
        steps, here = self.steps(), self.terms()
        moves = np.diag(steps)
        ahead, behind = (np.array([self.moved(s * m).terms() for m in moves]) for s in (1, -1))
        bends = (ahead + behind - 2 * here).sum(axis=1)
        second = np.diag(bends)
        for i, j in itertools.combinations(range(len(steps)), 2):
            both = sum(self.moved(side * (moves[i] + moves[j])).terms() for side in (1, -1))
            second[i, j] = second[j, i] = ((both - 2 * here).sum() - bends[i] - bends[j]) / 2
        scores = (ahead - behind) / (2 * steps[:, None])
        return Derivatives(float(here.sum()), scores, -second / np.outer(steps, steps))


class Derivatives(NamedTuple):
    """A log-likelihood, its scores with a column for each response, and its information."""

    total: float
    scores: Array
    information: Array


def _solved(information: Array, slope: Array) -> Array:
    """Return Newton's step. It goes uphill, even where the likelihood is not concave."""
    sizes = np.sqrt(np.abs(information.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    inverses = np.where(np.abs(values) > 1e-4, 1 / (np.abs(values) + 1e-300), 0.0)
    return vectors @ (inverses * (vectors.T @ (slope / sizes))) / sizes


def _unexplained(own: Array, others: Array) -> float:
    """Return the share of the length of some scores that no sum of the rows of ``others`` has."""
    rows = others / (np.linalg.norm(others, axis=1, keepdims=True) + 1e-300)
    fitted = np.linalg.lstsq(rows @ rows.T, rows @ own, rcond=1e-12)[0] @ rows
    return float(np.linalg.norm(own - fitted) / (np.linalg.norm(own) + 1e-300))


def _only_moves_predictors(likelihood: Likelihood, scores: Array) -> bool:
    """Tell whether some parameter is a shift or a factor of them. It would run away with them."""
    slopes = likelihood.family.gradient(likelihood.y, likelihood.eta, **likelihood.inputs)
    changes = np.nan_to_num([slopes, slopes * likelihood.eta], posinf=0.0, neginf=0.0)
    return any(own.any() and _unexplained(own, changes) < _CONFOUNDED for own in scores)


def _slopes_at_rest(likelihood: Likelihood, scores: Array) -> Array:
    """Return the slope from which that along each direction is counted, given their scores.

    A fit's predictors are at rest under its priors and its pruning, and not under this likelihood.
    So it is the slope at those predictors, if that is small.
    """
    if likelihood.fitted is not None and len(scores):
        scores = replace(likelihood, names=(), eta=likelihood.fitted).derivatives().scores
    slopes = scores.sum(axis=1)
    is_small = slopes**2 < _AT_REST**2 * len(likelihood.y) * np.sum(scores**2, axis=1)
    return np.where(is_small, slopes, 0.0)


def _ascent(likelihood: Likelihood, slopes: Array | None = None) -> Array:
    """Return the move to the maximum. The first ``slopes`` may be those of more responses."""
    count = len(likelihood.names)
    whole = np.zeros(count + len(likelihood.directions))
    tilt, units = np.zeros(len(whole)), likelihood.steps()[:count] / _STEP
    for attempt in range(_MOST_STEPS):
        here = likelihood.moved(whole)
        total, scores, information = here.derivatives()
        if not (np.isfinite(information).all() and np.isfinite(scores).all()):
            break
        if not attempt and likelihood.directions and _only_moves_predictors(here, scores[:count]):
            return np.append(_ascent(replace(here, directions=()), slopes), whole[count:])
        if not attempt:
            tilt = scores.sum(axis=1)
            tilt[count:] = _slopes_at_rest(here, scores[count:])
            tilt[:count] -= tilt[:count] if slopes is None else slopes * len(here.y)
        information[count:, count:] *= _STIFFENING
        slope = scores.sum(axis=1) - tilt
        # Where a parameter nears an end of its domain, ever more steps would gain ever less.
        idle = np.abs(slope[:count] * units) < _NO_GAIN
        idle &= np.abs(information.diagonal()[:count]) * units**2 < 1
        moving = np.append(~idle, np.ones(len(whole) - count, dtype=bool))
        if idle.all():
            break
        step = np.zeros(len(whole))
        step[moving] = _solved(information[np.ix_(moving, moving)], slope[moving])
        length = np.abs(step[:count] / units).max()
        if length < _SHORT:
            return whole + step
        whole += _uphill(here, step * min(1.0, _LONGEST / length), total, tilt)
    return whole


def _uphill(likelihood: Likelihood, step: Array, total: float, tilt: Array) -> Array:
    """Shorten a step until it raises the tilted log-likelihood above some ``total``."""
    for share in 0.4 ** np.arange(8):
        if likelihood.moved(share * step).total() - share * step @ tilt > total:
            return share * step
    return 0 * step


def _shrunk(estimates: Array, variances: Array) -> tuple[Array, Array]:
    """Return the posterior means and variances of normal estimates, by empirical Bayes."""

    def common(spread: float) -> float:
        return float(np.average(estimates, weights=1 / (variances + spread)))

    def cost(log_spread: float) -> float:  # The restricted likelihood of the prior's variance.
        totals = variances + np.exp(log_spread)
        squares = (estimates - common(np.exp(log_spread))) ** 2 / totals
        return float(np.sum(squares + np.log(totals)) + np.log(np.sum(1 / totals)))

    least = np.log(variances.min()) - 5
    bounds = least, max(least, np.log(np.ptp(estimates) ** 2 + 1e-300)) + 1
    spread = np.exp(scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 0.02}).x)
    own, centre = spread / (spread + variances), common(spread)
    of_centre = 1 / np.sum(1 / (variances + spread))
    return centre + own * (estimates - centre), own * variances + (1 - own) ** 2 * of_centre


def _slice_posterior(likelihood: Likelihood, name: str) -> tuple[Array, Array]:
    """Return the move of each slice's value to its posterior mean, and its variance there."""
    alone = replace(likelihood, names=[name], directions=())
    links, (step,) = settings(alone.family)[name].link, alone.steps()
    slices = np.reshape(alone.inputs[slice_input(name)], (len(alone.y), -1))[:, 0]
    behind, here, ahead = (alone.moved([side * step]).terms() for side in (-1, 0, 1))
    scores, bends = (ahead - behind) / (2 * step), (2 * here - ahead - behind) / step**2
    slope, observed, squares = (
        np.bincount(slices, np.nan_to_num(own, posinf=0.0, neginf=0.0), len(links))
        for own in (scores, bends, scores**2)
    )
    # Far from its maximum, a slice's likelihood need not be concave.
    information = np.maximum(np.maximum(observed, np.abs(slope) * step / _STEP / _LONGEST), 1e-6)
    information = np.where(observed > 0, information, np.maximum(information, squares))
    means, variances = _shrunk(links + slope / information, 1 / information)
    return means - links, variances


def _by_slice(likelihood: Likelihood, name: str) -> Likelihood:
    """Move a parameter's value in each slice to its posterior mode."""
    for _ in range(_MOST_STEPS):
        move = _slice_posterior(likelihood, name)[0].clip(-_LONGEST, _LONGEST)
        family = replace(likelihood, names=[name], directions=()).moved([move]).family
        likelihood = replace(likelihood, family=family)
        if np.abs(move).max() < _SHORT:
            break
    return likelihood


def _recalled(likelihood: Likelihood, first: Family) -> Likelihood:
    """Go back to the ``first`` value of each parameter for which that is likelier.

    An earlier estimate may lie at an end of the domain, where the likelihood is too flat to climb.
    """
    for name in likelihood.names:
        given, known = settings(first)[name], settings(likelihood.family)[name]
        if np.abs(np.median(known.link - given.link)) > _FAR[1]:
            moves = (given.link - known.link) * np.linspace(0, 1, 4)[:, None]
            alone = replace(likelihood, names=[name], directions=())
            options = [alone.moved([move.reshape(known.link.shape)]) for move in moves]
            likelihood = replace(likelihood, family=max(options, key=Likelihood.total).family)
    return likelihood


def _without_far(likelihood: Likelihood) -> Likelihood:
    """Leave out measurements that are far beyond all others, whatever the present scale.

    Outliers that entered the scale would hide behind it, and never be pruned.
    """
    family, y, eta, inputs = likelihood.family, likelihood.y, likelihood.eta, likelihood.inputs
    if family.discrete or family.along is not None or family.predictors or not len(y):
        return likelihood

    def deviances(own: Likelihood) -> Array:
        return family.deviance(own.y, family.inside(own.eta, **own.inputs), **own.inputs)

    some = slice(None, None, len(y) // _FEW + 1)
    few = likelihood.part(some)
    # A response that no predictor reaches, such as a censored one, may have next to no deviance.
    typical = deviances(few)[np.isfinite(family.target(few.y, **few.inputs))]
    # A deviance takes a search, so the candidates are those that pull hard, or are unlikely.
    pulls = np.abs(family.gradient(y, family.inside(eta, **inputs), **inputs))
    terms = np.nan_to_num(likelihood.terms())
    far = ~(pulls <= 3 * np.median(pulls[some])) | (terms < np.median(terms[some]) - _UNLIKELY)
    if not (far.any() and (typical > 0).any()):
        return likelihood
    far[far] = deviances(likelihood.part(far)) > _FARTHEST * np.median(typical[typical > 0])
    return likelihood.part(~far) if far.any() else likelihood


def _shared_move(likelihood: Likelihood) -> Array:
    """Do :func:`_ascent`. Of many responses it takes only the slopes, and the rest from a part."""
    stride = len(likelihood.y) // _ENOUGH
    if stride < 2:
        return _ascent(likelihood)
    some = np.random.default_rng(0).random(len(likelihood.y)) < 1 / stride
    whole, count = (
        np.zeros(len(likelihood.names) + len(likelihood.directions)),
        len(likelihood.names),
    )
    for _ in range(_MOST_STEPS):
        here = likelihood.moved(whole)
        slopes = here.slopes()
        move = _ascent(here.part(some), slopes if np.isfinite(slopes).all() else None)
        whole += move
        if likelihood.directions or np.abs(move[:count]).max() < _SHORT:  # A fit comes back anyway.
            break
    return whole


def maximised(likelihood: Likelihood, first: Family) -> tuple[Family, Array]:
    """Return the family at the maximum, and how far the predictors move along each direction.

    The search starts from the likelihood's own family. ``first`` is the family as it was given.
    """
    with np.errstate(all="ignore"):
        likelihood = _recalled(_without_far(likelihood), first)
        for name in likelihood.names:
            if settings(first)[name].per is not None:
                likelihood = _by_slice(likelihood, name)
        shared = [name for name in likelihood.names if settings(first)[name].per is None]
        likelihood = replace(likelihood, names=shared)
        move = _shared_move(likelihood) if shared else np.zeros(len(likelihood.directions))
    return likelihood.moved(move).family, move[len(shared) :]


def with_better_guess(likelihood: Likelihood, centred: Callable[[Family], Array]) -> Family:
    """Replace each first value that is wrong by orders of magnitude, as in another unit.

    For measurements, go on to the maximum at a constant predictor, so that the unit leaves no
    trace. The function ``centred`` gives the predictors that are typical under some parameters.
    """

    def typical(own: Likelihood) -> float:
        terms = np.sort(np.nan_to_num(own.terms(), nan=-np.inf, posinf=-np.inf, neginf=-np.inf))
        return float(terms[len(terms) // 4 :].mean())

    family = likelihood.family
    with np.errstate(all="ignore"):
        for name in likelihood.names:
            alone = replace(likelihood, family=family, names=[name], eta=centred(family))
            options = [alone.moved([move]) for move in (*-_FAR, *_FAR)]
            best = max(options, key=typical)
            if typical(best) > typical(alone) + _MUCH_BETTER:
                guess = replace(settings(best.family)[name], free=True)
                family = with_settings(family, {name: guess})
        for _ in range(0 if family.discrete else 2):  # The constant rests on the parameters too.
            here = _without_far(replace(likelihood, family=family, eta=centred(family)))
            family = here.moved(_ascent(here)).family
    return family


def with_errors(family: Family, variances: dict[str, Array]) -> Family:
    """Give estimates their standard errors, from their variances on the real line."""
    changed: dict[str, Setting] = {}
    for name, variance in variances.items():
        own = settings(family)[name]
        slope = (own.at(own.link + 1e-5).value - own.at(own.link - 1e-5).value) / 2e-5
        known = (variance > 0) & ((variance < _VAGUE**2) | (own.domain == REAL_LINE))
        error = slope * np.sqrt(np.where(known, variance, np.nan))
        error = np.where(np.isinf(variance), np.inf, error)
        changed[name] = replace(own, error=error if np.ndim(error) else float(error))
    return with_settings(family, changed)


def variances_of(likelihood: Likelihood) -> dict[str, Array]:
    """Return those of the estimates on the real line, with the directions profiled out.

    The variance is infinite for a parameter whose every effect some other change can imitate. It
    is NaN at an end of the domain, where the scores vanish.
    """
    known = settings(likelihood.family)
    with np.errstate(all="ignore"):
        _, scores, information = likelihood.derivatives()
        scores, information = np.nan_to_num(scores), np.nan_to_num(information)
        rounding = 1e-13 * np.linalg.norm(likelihood.terms()) / likelihood.steps()
        sizes = np.linalg.norm(scores, axis=1)
        found = {}
        for k, name in enumerate(likelihood.names):
            own = _unexplained(scores[k], np.delete(scores, k, axis=0))
            if sizes[k] <= rounding[k] or own < _CONFOUNDED:
                found[name] = np.array(np.inf)
            elif sizes[k] < 1 / _VAGUE and known[name].domain != REAL_LINE:
                found[name] = np.array(np.nan)
            elif known[name].per is not None:
                found[name] = _slice_posterior(likelihood, name)[1]
            else:
                found[name] = _solved(information, np.eye(len(scores))[k])[k]
    return found
