"""Leave-one-out residuals, from which the noise and a family's free parameters are estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engine.stores.blocks import CellBlock
from ...families.base import Family
from ...families.working import source_family, with_left_out_noise
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array
from ...manifold.point import TuckerPoint
from .fences import fences
from .leverage import DegreesOfFreedom, Leverage
from .model import NoiseModel

_PROBES = 100  # Cells at which the deviance of a rounding step is measured.
_MARGIN = 1.2  # From the outermost sound cell of a sample to a fence, as a ratio of their scores.


def known_scale(loss: EntrywiseLoss) -> bool:
    """Tell whether the family gives the least variance of the noise, as for counts."""
    return bool(loss.working.loss_scale or loss.unbounded)


def noise_masses(loss: EntrywiseLoss) -> Array:
    """Return the point masses, such as a detection limit, that would draw the variance to zero."""
    store = loss.store
    return np.zeros(0) if known_scale(loss) or store.noise_sample is None else store.masses


def noise_sample(loss: EntrywiseLoss, *, small: bool = False) -> CellBlock:
    """Return a fixed sample of the cells that hold no such value.

    A ``small`` one may be only enough to estimate one variance for all cells.
    """
    store = loss.store
    sample = store.continuous_sample if len(noise_masses(loss)) else store.sample
    return store.small_sample if small and sample is store.sample else sample


def least_variance(loss: EntrywiseLoss) -> float:
    """Return the family's least variance, or the deviance of half the data's rounding step.

    Timetabled whole numbers can be fitted exactly, and a miss by one is still no outlier.
    """
    store, family, sample = loss.store, loss.working, noise_sample(loss)
    if known_scale(loss) or not store.rounding_step:
        return loss.least_variance

    def compute() -> float:
        some = np.arange(0, len(sample.y), len(sample.y) // _PROBES + 1)
        y, inputs = sample.y[some], sample.inputs_at(some)
        with np.errstate(all="ignore"):
            moved = y + store.rounding_step / 2
            eta = family.initial(np.where(family.valid(moved, **inputs), moved, y), **inputs)
            deviance = float(np.median(family.deviance(y, eta, **inputs)))
        return deviance * store.summary.weight / store.summary.count

    return max(loss.least_variance, sample.remember("rounding", family, compute))


@dataclass(frozen=True)
class Residuals:
    """A sample of the cells of a fit.

    Attributes
    ----------
    growth : ndarray
        The factor by which each residual would grow, were its cell left out of the fit.
    deviances : ndarray
        The weighted deviances that the cells would then have.
    """

    point: TuckerPoint
    freedom: DegreesOfFreedom
    leverage: Leverage
    cells: Cells
    growth: Array
    deviances: Array


def leave_one_out(
    loss: EntrywiseLoss,
    point: TuckerPoint,
    noise: NoiseModel | None,
    freedom: DegreesOfFreedom,
    sample: CellBlock | None = None,
) -> Residuals:
    """Return the residuals of a point that was fitted under a noise model, or under none."""
    sample, counts = sample or noise_sample(loss), loss.store.summary.slice_counts
    with np.errstate(all="ignore"):
        cells = loss.sampled(point, sample)
        if noise is None:
            curvature, kept = np.fmin(cells.curvature().clip(0.0), 1e150), np.ones(())
        else:
            curvature, kept = noise.curvature(cells), noise.robustness_weights(noise.squares(cells))
        leverage = Leverage.estimated(freedom, point, counts, sample, curvature)
        growth = leverage.growth(sample, curvature, kept)
        deviances = np.fmin(cells.deviance() * growth**2, 1e300)
    return Residuals(point, freedom, leverage, cells, growth, deviances)


def sound_range(loss: EntrywiseLoss, cells: Cells, roots: Array) -> tuple[float, float]:
    """Return the fences of some cells' deviance residuals, which are given as signed ``roots``."""
    count = loss.store.summary.count
    if not source_family(loss.working).keeps_tail:
        return fences(roots, least_variance(loss), count)
    # A quantile's loss is far steeper on one side, so its tail shows only in the plain residuals.
    residuals = cells.family.initial(cells.block.y, **cells.block.inputs) - cells.eta
    residuals -= np.median(residuals)
    low, high = fences(residuals, 1e-200, count)
    # As many of the deviance residuals then count as outliers on each side.
    sound = np.sort(roots)[np.count_nonzero(residuals < low) : np.count_nonzero(residuals <= high)]
    return _MARGIN * float(sound.min(initial=0.0)), _MARGIN * float(sound.max(initial=0.0))


def calibrated(
    family: Family,
    loss: EntrywiseLoss,
    point: TuckerPoint,
    noise: NoiseModel | None,
    freedom: DegreesOfFreedom,
) -> Family:
    """Return a family with its free parameters estimated from a sample of the inliers."""
    sample, working = loss.store.sample, loss.working
    residuals = leave_one_out(loss, point, noise, freedom, sample)
    with np.errstate(all="ignore"):
        cells = residuals.cells
        inliers = noise.squares(cells) <= noise.tail.threshold**2 if noise else sample.seen()
        kept = np.flatnonzero(inliers)
        y, eta, inputs = sample.y[kept], cells.eta[kept], sample.inputs_at(kept)
        moved = with_left_out_noise(working, y, eta, inputs, residuals.growth[kept])
        return family.calibrate(y, moved, **inputs)
