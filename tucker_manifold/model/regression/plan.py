"""The plan of a regression: its ridge, and the reasons to doubt its result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...losses.entrywise import EntrywiseLoss
from ...losses.observed import SATURATED
from ...manifold.multilinear import Array, Shape
from ...manifold.ranks import dimension
from ...results.model import Specification
from ...solvers.descent import PrunedGradientDescent
from ...solvers.progress import Status
from ..estimate import ROUGH, Budget, Estimate, Prior, Task
from ..holdout import Division, Holdout
from ..loop import Plan, Verdict, fit
from ..path import Path, first_component, higher_ranks, lower_ranks, stretches_to
from ..reweighting import NoRejection, Rejection
from . import rivals
from .judge import SampleJudge
from .profile import LabelLoss, ProfileLoss, Scoring
from .rivals import Regressed
from .samples import Samples

_FOLDS = 5
_MOST_STEPS = 300
_FEWEST_TO_CHOOSE = 10  # Samples: two in each fold.
_PLENTY = 5  # Responses a parameter, from which a ridge has little to give.
_MOST_UNPENALISED = 0.64  # Parameters a response, so that a fold has at most 0.8.
_RIDGES = (4.0, 1.0, 0.25, 0.06, 0.015, 0.004, 0.001)  # Over the mean curvature of an entry.
_RUNAWAY = 10.0  # A predictor's standard error, over the family's bound, where it has no optimum.

# Gains, over the noise variance, that are not worth a step.
_COARSE = 0.1
_FINE = 1e-6  # It moves no estimate by much of its error.
_EXACT = 1e-13  # At full rank the steps converge quadratically, so this costs nothing.


def _scoring(enough: float, steps: int) -> PrunedGradientDescent:
    return PrunedGradientDescent(step=Scoring(enough), tolerance=1e-9, max_iterations=steps)


@dataclass(frozen=True)
class GivenRidge(Prior):
    """A normal prior of a given strength on every entry of the coefficient."""

    strength: float = 0.0

    def updated(self, estimate: Regressed) -> Regressed:
        return replace(estimate, loss=replace(estimate.loss, ridge=self.strength))

    def is_saturated(self, estimate: Regressed) -> bool:
        return not self.strength and super().is_saturated(estimate)

    def settled(self, estimate: Regressed) -> Regressed:
        return estimate.with_noise()  # The last run calibrates the family as it goes.


@dataclass(frozen=True, kw_only=True)
class ChosenRidge(GivenRidge):
    """A ridge whose strength the held-out samples choose, for each rank.

    Attributes
    ----------
    unit : float
        The mean curvature of an entry of the coefficient.
    responses : int
        Their number in all folds, less the unpenalised effects.
    """

    unit: float
    responses: int

    def is_saturated(self, estimate: Regressed) -> bool:
        return False

    def strengths(self, loss: ProfileLoss, rank: Shape) -> list[float]:
        """Return those that are worth trying at a rank, strongest first."""
        share = dimension(loss.shape, rank) / self.responses
        ridges = [self.unit * own for own in _RIDGES]
        if share * _PLENTY <= 1:
            return [0.0]
        return [*ridges, 0.0] if share < _MOST_UNPENALISED else ridges

    def tuned(self, estimate: Regressed, holdout: Holdout) -> Regressed:
        def ever_weaker(estimate: Regressed) -> Iterator[Regressed]:
            for strength in self.strengths(estimate.loss, estimate.rank):
                if strength != estimate.loss.ridge:
                    estimate = replace(estimate, prior=replace(self, strength=strength)).annealed()
                yield estimate

        candidates = ever_weaker(estimate)
        path = Path(holdout, next(candidates))
        path.follow(candidates, path.score(path.choice), smooth=True)
        return path.best


@dataclass(frozen=True, kw_only=True)
class RidgeForLabels(ChosenRidge):
    """Labels can be nearly separable however many they are, so they always get a ridge."""

    def strengths(self, loss: ProfileLoss, rank: Shape) -> list[float]:
        return [self.unit * own for own in _RIDGES]


class Outcome(NamedTuple):
    """A finished regression, its held-out skill if any, and the reasons to doubt it."""

    estimate: Regressed
    status: Status
    skill: float | None
    cautions: list[str]


def fit_samples(
    samples: Samples,
    responses: EntrywiseLoss,
    rank: Shape | None,
    ridge: float | None,
    *,
    prunes: bool,
    seed: int,
    names: Sequence[str],
) -> Outcome:
    """Fit a regression. A ``rank`` or ``ridge`` of None is automatic.

    ``names`` are those of the covariates.
    """
    if responses.binary:
        loss: ProfileLoss = LabelLoss.of(samples, responses)
        chosen: type[ChosenRidge] = RidgeForLabels
    else:
        loss, chosen = ProfileLoss.of(samples, responses), ChosenRidge
    noise = rivals.usual_noise(responses) if prunes else NoRejection()
    # An update of the noise costs as much as a step, so it waits until a run has converged.
    budget = Budget(_scoring(_COARSE, ROUGH.max_iterations), steps=_MOST_STEPS)
    task = Task(Specification(), loss.responses.family, seed=seed, budget=budget)
    blank = Estimate.blank(task, loss, noise, Prior())
    origin = _origin(blank)
    search = partial(_searched, rank=rank, ridge=ridge, chosen=chosen)
    estimate, verdict = search(origin)
    estimate, status = _finished(estimate, estimate.loss.ridge)
    has_rivals = type(blank.noise) is Rejection
    apart = rivals.without_a_crowd(estimate) if has_rivals else None
    if apart is not None:  # The rank and the ridge are chosen anew, from the sound responses.
        sound = blank.on(replace(samples, weights=apart.loss.weights))
        estimate, verdict = search(_origin(sound))
        estimate = replace(estimate.on(samples), noise=apart.noise)
        estimate, status = _finished(estimate, estimate.loss.ridge)
    screened = rivals.with_its_tail(estimate) if has_rivals else None
    if screened is not None:
        estimate, status = _finished(replace(estimate, noise=screened), estimate.loss.ridge)

    skill, cautions = None, []
    separating = _separating(origin, names)
    if separating:
        cautions.append(
            f"The responses are separable by the covariates {separating}, whose slopes and tests "
            "then mean nothing. Leave them out, or merge rare categories."
        )
    if verdict is not None:
        skill = verdict.validation.skill
        if skill <= 0 or not verdict.validation.beats_baseline:
            cautions.append(
                "The tensors predict held-out responses no better than the covariates alone: the "
                f"skill is {skill:.2f}. Do not interpret the coefficient."
            )
    is_free = not (separating or estimate.loss.ridge)
    if is_free and _is_separable(estimate):
        mend = "Leave ridge at 'auto'."
        if ridge is None:
            mend = "A ridge keeps the coefficient finite."
            weak = _weak_ridge(loss)
            estimate, status = _finished(_regrown(origin, estimate.rank, weak), weak)
        cautions.append(
            "The responses are separable, so the likelihood has no finite optimum, and standard "
            f"errors mean little. {mend}"
        )
    elif is_free and ridge is None and not _is_flat(estimate):
        estimate, status = _finished(estimate, _learnt_ridge(estimate))
    if status is not Status.CONVERGED:
        cautions.append("The fit did not converge. Lower the rank, or give a ridge.")
    return Outcome(estimate, status, skill, cautions)


def _plan_for_rank(blank: Regressed, rank: Shape) -> Plan:
    return Plan(blank, first_component, SampleJudge, stretches_to(rank))


def _plan(
    origin: Regressed, rank: Shape | None, ridge: float | None, chosen: type[ChosenRidge]
) -> Plan:
    """Return a plan that cross-validates, unless there is nothing to choose or too little data."""
    loss = origin.loss
    smallest = rank or (1,) * len(loss.shape)
    size, spare = dimension(loss.shape, smallest), loss.count
    is_wide = size > SATURATED * spare  # Then even a rough choice of the ridge is better than none.
    few = len(loss.samples.y) < (_FOLDS if is_wide and ridge is None else _FEWEST_TO_CHOOSE)
    if spare < 2 or (is_wide and (ridge == 0 or (few and ridge is None))):
        raise ValueError(
            f"The coefficient has {size} parameters, and only {max(spare, 0)} responses are left "
            "beside the covariates. Use more samples, a lower rank, or a ridge."
        )
    # At full rank the model is a plain generalised linear one, which its users expect unpenalised.
    flat = size == math.prod(loss.shape) and size < _MOST_UNPENALISED * spare
    prior = GivenRidge(ridge or 0.0)
    if few or (rank and (ridge is not None or flat or size * _PLENTY <= spare)):
        return _plan_for_rank(replace(origin, prior=prior), smallest)
    if ridge is None:
        curvatures = loss.curvatures(loss.fitted(origin.point)).mean(axis=1)
        unit = float(curvatures @ np.mean(loss.samples.x**2, axis=1))
        prior = chosen(unit=unit, responses=spare)
        prior = replace(prior, strength=prior.strengths(loss, smallest)[0])
    blank, division = replace(origin, prior=prior), Division(1 / _FOLDS, origin.task.seed)
    if rank:
        return replace(_plan_for_rank(blank, rank), division=division)
    return Plan(blank, first_component, SampleJudge, (higher_ranks, lower_ranks), division)


def _origin(blank: Regressed) -> Regressed:
    """Return the fit of the ordinary covariates alone."""
    origin = blank.with_noise()
    return replace(origin, loss=origin.loss.at(origin.point))


def _searched(
    origin: Regressed, rank: Shape | None, ridge: float | None, chosen: type[ChosenRidge]
) -> tuple[Regressed, Verdict | None]:
    """Follow the path. Its folds choose the rank and the ridge, and nothing else."""
    trained = fit(_plan(origin, rank, ridge, chosen))
    estimate = trained.estimate
    if trained.verdict is not None:
        estimate = _regrown(origin, estimate.rank, estimate.loss.ridge)
    return estimate, trained.verdict


def _regrown(origin: Regressed, rank: Shape, ridge: float) -> Regressed:
    """Reach a rank afresh, on all samples and under a ridge."""
    return fit(_plan_for_rank(replace(origin, prior=GivenRidge(ridge)), rank)).estimate


def _finished(estimate: Regressed, ridge: float) -> tuple[Regressed, Status]:
    """Make the last run under a ridge."""
    solver = _scoring(_EXACT if _is_flat(estimate) else _FINE, _MOST_STEPS)
    start = replace(estimate, prior=GivenRidge(ridge))
    found = fit(_plan_for_rank(start, start.rank).finishing(start, None), solver)
    assert found.run is not None
    return found.estimate, found.run.status


def _is_flat(estimate: Regressed) -> bool:
    """Tell whether the rank is full, so that the model is a plain generalised linear one."""
    shape = estimate.loss.shape
    return dimension(shape, estimate.rank) == math.prod(shape)


def _learnt_ridge(estimate: Regressed) -> float:
    """Return that of the normal prior whose variance the parameters show, by empirical Bayes."""
    assert estimate.noise.law is not None
    squares = float(np.sum(estimate.point.core**2)) or math.inf
    return estimate.noise.law.dispersion * estimate.freedom.total / squares


def _weak_ridge(loss: ProfileLoss) -> float:
    """Return that of the prior under which a typical predictor is a quarter of the bound."""
    squares = float(np.mean(np.sum(loss.samples.x**2, axis=1)))
    return loss.least_variance * squares / (loss.family.bound / 4) ** 2


def _runs_away(loss: ProfileLoss, variances: Array) -> Array:
    """Tell which variances are those of an estimate on its way to infinity."""
    return loss.least_variance * variances > (_RUNAWAY * loss.family.bound) ** 2


def _is_separable(estimate: Regressed) -> bool:
    loss = estimate.loss
    if not loss.responses.unbounded:
        return False
    variances = loss.information(estimate.point).predictor_variances
    return bool(_runs_away(loss, variances[loss.robustness > 0]).any())


def _separating(origin: Regressed, names: Sequence[str]) -> list[str]:
    """Name the covariates that separate the responses by themselves."""
    loss = origin.loss
    if not loss.responses.unbounded:
        return []
    covariances = loss.information(origin.point).effect_covariances
    variances = np.einsum("kcc->ck", covariances).max(axis=1)
    return [name for name, own in zip(names, _runs_away(loss, variances[1:]), strict=True) if own]
