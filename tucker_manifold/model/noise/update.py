"""Estimate the noise model between the runs of a fit."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...engine.stores.statistics import off_masses
from ...families.working import source_family
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from .factors import updated_factors
from .leverage import DegreesOfFreedom
from .model import QUIETEST, NoiseModel, Weighting
from .residuals import least_variance, leave_one_out, noise_masses, noise_sample, sound_range
from .scale import robust_variance
from .tail import Tail, fit_flips, highest_threshold

_FASTEST_FALL = 4.0  # A variance that fell faster than the fit would reject the cells that lag.
_AT_REST = 0.015  # A change in the logarithm of a scale.
_MOST_UPDATES = 50


def _with_scale(noise: NoiseModel, loss: EntrywiseLoss, squares: Array, free: Array) -> NoiseModel:
    """Fit the typical variance and the tail to deviances over their factors.

    Cells at a point mass may show a larger variance than the ``free`` ones, but not a smaller.
    """
    least, account = least_variance(loss), noise.weighting.account
    variance = robust_variance(free, least, account.gamma)
    if free is not squares:
        variance = robust_variance(squares, variance, account.gamma)
    tail = account.tail(squares, variance, loss.store.summary.count)
    return replace(noise, variance=variance, tail=tail, least=max(least, QUIETEST * variance))


def _fenced(noise: NoiseModel, loss: EntrywiseLoss, cells: Cells, squares: Array) -> NoiseModel:
    """Return the model under which all cells within the fences are noise, and count in full."""
    roots = np.copysign(np.sqrt(squares), -cells.gradient)
    low, high = sound_range(loss, cells, roots)
    variance = max(float(np.mean(squares[(roots >= low) & (roots <= high)])), noise.variance)
    tail = Tail.crossing_at(highest_threshold(loss.store.summary.count))
    edge = tail.threshold**2 * variance
    # A quantile's deviance is linear in the residual, so its fences may lie within the threshold.
    nearest = variance if source_family(loss.working).keeps_tail else edge
    sides = tuple(edge / max(end**2, nearest) for end in (low, high))
    return replace(noise, variance=variance, tail=tail, sides=sides)


def fenced_noise(loss: EntrywiseLoss, point: TuckerPoint) -> NoiseModel:
    """Return a first model, under which only the cells that stand apart are outliers."""
    with np.errstate(all="ignore"):
        cells = loss.sampled(point)
        plain = NoiseModel(least_variance(loss), Tail.crossing_at(math.inf))
        return _fenced(plain, loss, cells, np.fmin(cells.deviance(), 1e300))


def fit_noise(
    loss: EntrywiseLoss,
    point: TuckerPoint,
    old: NoiseModel | None,
    freedom: DegreesOfFreedom,
    weighting: Weighting,
) -> NoiseModel:
    """Return the noise model after one more update, at a point that was fitted under ``old``."""
    store, least = loss.store, least_variance(loss)
    with np.errstate(all="ignore"):
        if loss.binary:  # The mean gives the variance.
            ones = float(np.mean(store.sample.y == store.extremes[1]))
            scores = loss.sampled(point).deviance() / least
            return NoiseModel(least, fit_flips(scores, min(ones, 1 - ones), store.summary.count))
        free = noise_sample(loss, small=not weighting.heteroscedastic)
        whole = free if noise_sample(loss) is store.sample else store.sample
        residuals = leave_one_out(loss, point, old, freedom, free)
        noise = NoiseModel(least, Tail.crossing_at(math.inf))
        if weighting.skewed and old is not None:
            # The factors stay those of the robust fit. A long tail would pass for noisy slices.
            noise = replace(old, point=point)
        elif weighting.heteroscedastic:
            noise = updated_factors(loss, residuals, old or noise, weighting.account.gamma)
        if loss.coarse and not noise.tables:
            # The deviance of small counts varies with their mean, though they are no noisier.
            weighting = replace(weighting, power=0.0)
        noise = replace(noise, weighting=weighting, sides=())
        samples = [residuals]
        if free is not whole:
            samples.append(leave_one_out(loss, point, old, freedom, whole))
        squares = [own.deviances / noise.factors(own.cells.block, own.cells.eta) for own in samples]
        noise = _with_scale(noise, loss, squares[-1], squares[0])
        if weighting.skewed:
            noise = _fenced(noise, loss, samples[-1].cells, squares[-1])
    variance = max(noise.variance, old.variance / _FASTEST_FALL if old else 0.0)
    return replace(noise, variance=variance, leverage=samples[-1].leverage)


def at_rest(old: NoiseModel, new: NoiseModel, loss: EntrywiseLoss, updates: int) -> bool:
    """Tell whether an update moved the scales and the threshold by too little to matter.

    Ever larger moves are ignored as the ``updates`` add up, so that every fit comes to rest. Only
    the steep fall of the scale on the way to an exact fit always counts.
    """
    sample = noise_sample(loss)
    ratios = new.variance * new.factors(sample) / (old.variance * old.factors(sample))
    scales = float(np.mean(np.abs(np.log(ratios)))) / 2
    moved = max(scales, abs(math.log(new.tail.threshold / old.tail.threshold)))
    falling = new.variance < old.variance / 2
    return moved < _AT_REST * 1.2 ** min(updates, _MOST_UPDATES) and not falling


def settled_noise(
    loss: EntrywiseLoss, point: TuckerPoint, freedom: DegreesOfFreedom, weighting: Weighting
) -> NoiseModel:
    """Return the noise model once it has nothing more to learn from a point."""
    noise = fit_noise(loss, point, None, freedom, weighting)
    for updates in range(_MOST_UPDATES if weighting.heteroscedastic else 0):
        old, noise = noise, fit_noise(loss, point, noise, freedom, weighting)
        if at_rest(old, noise, loss, updates):
            break
    return noise


def rescaled(noise: NoiseModel, loss: EntrywiseLoss, held_out: Cells) -> NoiseModel:
    """Return the model with the typical variance and the tail that some held-out cells show.

    Where many responses are exact zeros among amounts, the approximate density of a cell rises with
    the variance. A worse fit would then score better, so all are scored at one variance.
    """
    if loss.binary or (loss.unbounded and source_family(loss.working).free_scale):
        return noise
    with np.errstate(all="ignore"):
        squares = np.fmin(held_out.deviance() / noise.factors(held_out.block), 1e300)
        free = off_masses(held_out.block.y, noise_masses(loss))
        return _with_scale(noise, loss, squares, squares if free.all() else squares[free])


def misfit_variance(loss: EntrywiseLoss, point: TuckerPoint) -> float:
    """Return how large a variance the misfit of a poor point may have.

    It is the mean deviance, but no more than half that of the point's own variation. Residuals
    that are far larger than that variation are outliers, and count as if they were not.
    """
    with np.errstate(all="ignore"):
        cells = loss.sampled(point, noise_sample(loss, small=True))
        values = cells.block.rebuild(point)
        curvature = np.median(cells.curvature())
        most = curvature * np.mean((values - np.median(values)) ** 2) / 2
        return float(np.fmin(np.mean(np.fmin(cells.deviance(), 20 * most)), most))
