"""The one score, the log predictive density of held-out cells, and the one rule of choice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.stores.blocks import CellBlock
from ..engine.stores.store import SAMPLE_CELLS, Split, Store
from ..families.base import Family
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint
from .noise.density import log_density
from .noise.model import NoiseModel
from .noise.update import rescaled

FEWEST_HELD_OUT = 20  # With fewer, a standard error means little.
_STANDARD_ERRORS = 1.5  # The best of several candidates had several chances, so 1 is too few.


def standard_error(values: Array) -> float:
    """Return that of a mean over held-out cells."""
    return float(np.std(values)) / math.sqrt(len(values))


def choose(scores: Sequence[Array], negligible: float = 0.0) -> int:
    """Return the place of the simplest candidate that the best does not clearly beat.

    The candidates come in order of complexity, each with a score for every held-out cell. A gain
    is clear if it exceeds 1.5 standard errors of the paired differences, one cell's worth, and
    whatever else is ``negligible``.
    """
    best = max(scores, key=np.mean)
    for place, own in enumerate(scores):
        margin = max(_STANDARD_ERRORS * standard_error(best - own), 1 / len(own), negligible)
        if np.mean(best - own) <= margin:
            return place
    return 0  # No score is finite.


@dataclass(frozen=True)
class Prediction:
    """The held-out cells at a point, and a noise model at the scale that they show."""

    cells: Cells
    noise: NoiseModel

    @property
    def variances(self) -> Array:
        """Those of the cells' weighted deviance residuals."""
        return self.noise.variance * self.noise.factors(self.cells.block)

    @property
    def scores(self) -> Array:
        """Each cell's log density."""
        return log_density(self.cells, self.variances, self.noise.tail)

    def calibrated(self, family: Family) -> Family:
        """Return a family with its free parameters estimated from the inliers among the cells."""
        block, eta = self.cells.block, self.cells.eta
        with np.errstate(all="ignore"):
            kept = np.flatnonzero(self.noise.squares(self.cells) <= self.noise.tail.threshold**2)
            inputs = block.inputs_at(kept)
            inside = self.cells.family.inside(eta[kept], **inputs)
            return family.calibrate(block.y[kept], inside, **inputs)


class Holdout:
    """A random division of a store's cells into training cells and held-out ones.

    Attributes
    ----------
    training : Store
        If too few cells would be held out to be ``usable``, it has them all.
    """

    def __init__(self, store: Store, share: float, seed: int) -> None:
        share = min(share, SAMPLE_CELLS / store.summary.count)
        self._held, training = (store.split(Split(share, seed, side)) for side in (True, False))
        self.usable = self._held.summary.count >= FEWEST_HELD_OUT and training.summary.count > 0
        self.training = training if self.usable else store

    @property
    def cells(self) -> CellBlock:
        """The held-out cells."""
        return self._held.sample

    def predict(self, loss: EntrywiseLoss, point: TuckerPoint, noise: NoiseModel) -> Prediction:
        """Predict the held-out cells. Only the variance factors of ``noise`` are kept."""
        cells = loss.sampled(point, self.cells)
        return Prediction(cells, rescaled(noise, loss, cells))
