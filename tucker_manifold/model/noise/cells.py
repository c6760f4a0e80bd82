"""Which cells tell of the noise, and how small it can be."""

from __future__ import annotations

import numpy as np

from ...engine.stores.blocks import CellBlock
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array

_PROBES = 100  # Cells at which the deviance of a rounding step is measured.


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
