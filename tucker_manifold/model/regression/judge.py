"""How held-out samples judge a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.stores.blocks import CellBlock
from ...families.base import Family
from ...losses.cells import Cells
from ...losses.entrywise import EntrywiseLoss
from ...losses.readings import Readings
from ...manifold.multilinear import Array
from ...manifold.point import constant
from ..cells.judge import ResponseJudge
from ..estimate import Estimate
from ..holdout import Prediction
from ..noise.model import NoiseModel
from ..noise.tail import Tail, highest_threshold


class SampleJudge(ResponseJudge):
    """Scores the responses of all folds as cells, and sums them by sample.

    The baseline has the ordinary covariates alone.
    """

    def __init__(self, first: Estimate, held_out: Sequence[Readings]) -> None:
        self._held, self._responses = held_out, first.loss.responses
        weights = np.concatenate([own.weights for own in held_out])
        self._seen = weights > 0
        indices = np.nonzero(self._seen)
        y = self._listed([own.y for own in held_out])
        inputs = {
            name: self._listed([own.inputs[name] for own in held_out])
            for name in held_out[0].inputs
        }
        self._block = CellBlock(weights.shape, indices, y, weights[indices], None, inputs)
        self.values, self.least_variance = len(y), first.loss.least_variance
        self.noise = NoiseModel(self.least_variance, Tail.crossing_at(highest_threshold(len(y))))

    def _listed(self, folds: Sequence[Array]) -> Array:
        return np.concatenate(folds)[self._seen]

    def held_out(
        self, fits: Sequence[Estimate], family: Family | None = None
    ) -> tuple[EntrywiseLoss, Cells]:
        working = self._responses.varied(family=family).working if family else fits[0].loss.family
        pairs = zip(fits, self._held, strict=True)
        eta = self._listed([own.loss.fitted(own.point, held) for own, held in pairs])
        with np.errstate(all="ignore"):
            return self._responses, Cells(self._block, working, fits[0].point, eta=eta)

    def baselines(self, fits: Sequence[Estimate]) -> list[Prediction]:
        zero = constant(fits[0].loss.shape, 0.0)
        return [self.predict([replace(own, point=zero, loss=own.loss.at(zero)) for own in fits])]

    def own_deviances(self, estimate: Estimate) -> Array:
        loss = estimate.loss
        return loss.deviances(loss.fitted(estimate.point))[loss.samples.weights > 0]

    def by_observation(self, values: Array) -> Array:
        return np.bincount(self._block.indices[0], values, len(self._seen))[self._seen.any(axis=1)]
