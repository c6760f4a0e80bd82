"""Choose the rank and the ridge by cross-validation, with the one rule of choice.

Samples are too few for a single held-out tenth to tell, so each is held out once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.ranks import dimension, feasible_rank
from ..holdout import choose
from .candidate import Candidate, fitted_noise
from .samples import Samples

PLENTY = 5  # Responses a parameter, from which a ridge has little to give.
MOST_UNPENALISED = 0.64  # Parameters a response, so that a fold has at most 0.8.
_FOLDS = 5
# Over the mean curvature of an entry.
_RIDGES: tuple[float, ...] = (4.0, 1.0, 0.25, 0.06, 0.015, 0.004, 0.001)
_PATIENCE = 2


@dataclass(frozen=True)
class Choice:
    """A rank and a ridge, with the predictors that they give each sample when it is held out."""

    rank: Shape
    ridge: float
    predictors: Array


def spare_responses(samples: Samples) -> int:
    """Return the number of responses, less the unpenalised effects."""
    return int(np.count_nonzero(samples.weights) - samples.z.shape[1] * samples.y.shape[1])


class CrossValidation:
    """The candidates so far, and each fold's fit of the last."""

    def __init__(self, blank: Candidate, ridge: float | None, seed: int) -> None:
        self._samples, self._ridge = blank.samples, ridge
        order = np.random.default_rng([seed, _FOLDS]).permutation(len(blank.samples.y))
        self._held = [order % _FOLDS == fold for fold in range(_FOLDS)]
        self._folds = [
            Candidate.blank(self._samples.take(~held), blank.responses, prunes=blank.prunes)
            for held in self._held
        ]
        curvatures = blank.loss.curvatures(blank.predictors(self._samples)).mean(axis=1)
        self._unit = float(curvatures @ np.mean(self._samples.x**2, axis=1))
        self._baseline, self._tried = self._predictors(self._folds), list[Choice]()

    def _predictors(self, folds: list[Candidate]) -> Array:
        predictors = np.empty(self._samples.y.shape)
        for fold, held in zip(folds, self._held, strict=True):
            predictors[held] = fold.predictors(self._samples.take(held))
        return predictors

    @property
    def _responses(self) -> EntrywiseLoss:
        """All candidates are scored under one estimate of the family."""
        return self._folds[0].responses

    def _deviances(self, predictors: Array) -> Array:
        samples = self._samples
        with np.errstate(all="ignore"):
            own = self._responses.working.deviance(samples.y, predictors, **samples.inputs)
        return np.fmin(samples.weights * own, 1e300)

    def _scores(self, predictors: Array) -> Array:
        """Return each sample's log density, up to a term that all candidates share."""
        deviances, seen = self._deviances(predictors), self._samples.weights > 0
        variance, tail = fitted_noise(self._responses, deviances[seen])
        return np.sum(
            (tail.log_density(deviances / variance) - np.log(variance) / 2) * seen, axis=1
        )

    def add(self, rank: Shape) -> float:
        """Try a rank with ever weaker ridges, and return the best mean score."""
        share = dimension(self._samples.shape, rank) / spare_responses(self._samples)
        if self._responses.binary:  # Labels can be nearly separable however many they are.
            relative = _RIDGES
        elif share * PLENTY > 1:
            relative = _RIDGES + (0.0,) * (share < MOST_UNPENALISED)
        else:
            relative = (0.0,)
        ridges = [self._unit * own for own in relative]
        found: list[tuple[float, Choice, list[Candidate]]] = []
        for ridge in ridges if self._ridge is None else [self._ridge]:
            if found:
                folds = [replace(fold, ridge=ridge).refined() for fold in found[-1][2]]
            else:
                folds = [replace(fold, ridge=ridge).at_rank(rank) for fold in self._folds]
            choice = Choice(rank, ridge, self._predictors(folds))
            found.append((float(self._scores(choice.predictors).mean()), choice, folds))
            if len(found) - np.argmax([own[0] for own in found]) > _PATIENCE:
                break
        score, choice, self._folds = max(found, key=lambda own: own[0])
        self._tried.append(choice)
        return score

    @property
    def choice(self) -> Choice:
        """The candidate that the rule of choice takes."""
        tried = sorted(self._tried, key=lambda own: dimension(self._samples.shape, own.rank))
        return tried[choose([self._scores(own.predictors) for own in tried])]

    def search(self) -> None:
        """Raise the rank of all modes until it stops gaining, and then lower single modes."""
        shape, scores = self._samples.shape, list[float]()
        for rank in dict.fromkeys(
            feasible_rank(shape, [r] * len(shape)) for r in range(1, max(shape) + 1)
        ):
            scores.append(self.add(rank))
            if len(scores) - np.argmax(scores) > _PATIENCE:
                break
        for mode in range(len(shape)):
            while (rank := self.choice.rank)[mode] > 1:
                lower = feasible_rank(shape, [r - (k == mode) for k, r in enumerate(rank)])
                if any(own.rank == lower for own in self._tried):
                    break
                self.add(lower)

    def skill(self, choice: Choice) -> tuple[float, bool]:
        """Return the held-out skill over the covariates alone, and whether it is clear."""
        ours, null = (self._deviances(own) for own in (choice.predictors, self._baseline))
        variance, tail = fitted_noise(self._responses, null[self._samples.weights > 0])
        limit = variance * tail.threshold**2
        counted = np.minimum(ours, null) <= limit  # An outlier to both says nothing.
        ours, null = (np.sum(np.minimum(own, limit) * counted, axis=1) for own in (ours, null))
        return float(1 - ours.sum() / max(null.sum(), 1e-300)), choose([-null, -ours]) == 1
