"""From a start of the right rank to the end: noise weights, priors, and the last run."""

from __future__ import annotations

from dataclasses import replace

from ..families.state import alike
from ..geometry.point import distance, orthonormalize
from ..pruning.sparse import SparseComponent
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.objective import Pruned
from .estimate import MISFIT_POWER, Estimate
from .growth import grow, strict_penalty

_CALIBRATIONS = 8
_SHRUNK_ROUNDS = 2
_MOST_ROUNDS = 8
_AT_REST = 0.1  # A round's squared move, over the squared error that the fit expects.


def weighted(estimate: Estimate) -> Estimate:
    """Let the noise levels weigh the cells: in full once no direction stands clear of them."""
    if estimate.shrinkage or estimate.power:
        return estimate
    estimate = replace(estimate, power=MISFIT_POWER).surveyed()
    if (rule := estimate.rule.surprise) is None or not (rule.levels and rule.power):
        return estimate
    estimate, shape = estimate.refined(), estimate.loss.shape
    if grow(estimate, strict_penalty(len(shape)), shape, likely=False) is None:
        return replace(estimate, power=1.0).refined()
    return estimate


def _calibrated(estimate: Estimate) -> Estimate:
    """Refit until the family's parameters come to rest."""
    free = estimate.settings.family.calibrates and not estimate.shrinkage
    for attempt in range(_CALIBRATIONS if free else 0):
        before, estimate = estimate.loss.family, estimate.refined()
        if attempt and alike(before, estimate.loss.family):
            break
    return estimate


def _at_posterior_rows(estimate: Estimate) -> Estimate:
    """Solve for each mode's rows in turn. Gradient steps are slow where the data says little."""
    for mode in range(len(estimate.rank)):
        learnt = estimate.learnt_rows([mode])
        if not learnt.exact:
            break
        moved, plain = orthonormalize(learnt.posterior_point()), estimate.at(estimate.point)
        # The loss is only near quadratic, so a step that costs more than noise could is refused.
        if plain.cost(moved) - plain.cost(estimate.point) < 2 * learnt.noise * plain.parameters:
            estimate = estimate.at(moved)
    return estimate


def _under_priors(estimate: Estimate) -> Estimate:
    """Learn the priors on rows and refit under them in turn, if they matter."""
    estimate = replace(estimate, covariances=())  # The search learnt them without some cells.
    if estimate.shrinkage and not estimate.settings.structure:
        return estimate.refined()
    estimate = replace(estimate, structured=True).surveyed()
    if not (estimate.shrinkage or estimate.learnt_rows().matter):
        return estimate
    estimate = replace(estimate, holds_rows=True)
    for _ in range(_SHRUNK_ROUNDS if estimate.shrinkage else _MOST_ROUNDS):
        before, estimate = estimate.point, _at_posterior_rows(estimate).refined()
        assert estimate.prior is not None
        if distance(before, estimate.point) ** 2 < _AT_REST * estimate.prior.rows.errors[1]:
            break
    return _at_posterior_rows(estimate)


def finish(
    estimate: Estimate, sparse: SparseComponent, solver: PrunedGradientDescent, *, priors: bool
) -> tuple[Estimate, Run[Pruned]]:
    """Make the final run under the rule that ``sparse`` asks for.

    The estimate that is returned keeps the rule of the search, which models the noise.
    """
    estimate = _calibrated(estimate)
    ready = (_under_priors(estimate) if priors else estimate).ready(final=True)
    rule = sparse.rule(ready.loss, ready.rule)
    objective = (
        ready.objective if rule is ready.rule else replace(ready.objective, rule=rule, adapts=True)
    )
    run = solver.minimize(objective, ready.point, lambda: ready.settings.tick(ready.rank))
    searched = run.objective.rule if rule is ready.rule else ready.rule
    return replace(ready, point=run.point, rule=searched), run
