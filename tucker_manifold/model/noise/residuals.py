"""Leave-one-out residuals, from which the noise and a family's free parameters are estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...engine.stores.blocks import CellBlock
from ...families.base import Family
from ...families.calibration import estimated
from ...families.parameters import by_slice
from ...families.working import source_family, with_left_out_noise
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, outer
from ...manifold.point import TuckerPoint
from .fences import fences
from .leverage import DegreesOfFreedom, Leverage
from .model import NoiseModel

_PROBES = 100  # Cells at which the deviance of a rounding step is measured.
_CELLS_A_SLICE = 2000  # They give a parameter of that slice to within some percent.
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


@dataclass(frozen=True)
class Inliers:
    """A sample of a fit's inliers, from which its family is estimated and checked.

    Attributes
    ----------
    moved : ndarray
        The predictors ``eta``, moved away from their responses to restore the noise that the fit
        repeats.
    """

    block: CellBlock
    eta: Array
    moved: Array

    @classmethod
    def of(
        cls,
        loss: EntrywiseLoss,
        point: TuckerPoint,
        noise: NoiseModel | None,
        freedom: DegreesOfFreedom,
    ) -> Inliers:
        """Take them from the usual sample. A parameter for each slice needs a larger one."""
        slices = max((np.size(own.value) for own in by_slice(loss.family).values()), default=0)
        sample = loss.store.sample
        if _CELLS_A_SLICE * slices > len(sample.y):
            listed = loss.store.listed
            some = listed.subsample(min(_CELLS_A_SLICE * slices / len(listed.y), 1.0), 0)
            sample = listed if some.all() else listed.part(np.flatnonzero(some))
        residuals = leave_one_out(loss, point, noise, freedom, sample)
        with np.errstate(all="ignore"):
            cells = residuals.cells
            inliers = noise.squares(cells) <= noise.tail.threshold**2 if noise else sample.seen()
            kept = np.flatnonzero(inliers)
            block, eta, growth = sample.part(kept), cells.eta[kept], residuals.growth[kept]
            return cls(
                block, eta, with_left_out_noise(loss.working, block.y, eta, block.inputs, growth)
            )


def level_of(point: TuckerPoint) -> TuckerPoint:
    """Return the tensor on a point's own factors that is nearest to a constant of 1."""
    rows = [np.linalg.lstsq(factor, np.ones(len(factor)))[0] for factor in point.factors]
    return TuckerPoint(outer(rows), point.factors)


def calibrated(
    family: Family,
    loss: EntrywiseLoss,
    point: TuckerPoint,
    noise: NoiseModel | None,
    freedom: DegreesOfFreedom,
    *,
    moves: bool = False,
) -> tuple[Family, TuckerPoint]:
    """Return a family with its free parameters estimated from a sample of the inliers.

    A parameter may shift the mean, as the shape of a gamma law does at a fixed scale. Turns between
    it and the point would then be tiny. So a point that ``moves`` has its level changed with it.
    """
    inliers, level = Inliers.of(loss, point, noise, freedom), level_of(point)
    block = inliers.block
    with np.errstate(all="ignore"):
        rises = block.rebuild(level) if moves else None
        if rises is not None and not np.mean(rises) > 0.5:  # The factors hold no level to change.
            rises = None
        found, step = estimated(
            family, loss.working, block.y, inliers.moved, block.inputs, rises, inliers.eta
        )
    return found, TuckerPoint(point.core + step * level.core, point.factors) if step else point
