"""From an estimate of the final rank to the last run: weights, the family and the prior on rows."""

from __future__ import annotations

import copy
from dataclasses import replace

from ..engine.stores.units import Units
from ..families.state import alike
from ..manifold.point import distance, orthonormalize, singular_values
from ..solvers.curvature import lists_cells
from ..solvers.descent import PrunedGradientDescent, Run
from ..solvers.gauss_newton import GaussNewton
from ..solvers.stages import Pruning
from .estimate import Estimate
from .growth import higher_rank
from .noise.model import NoiseModel
from .reinitialisation import reinitialised

_MOST_ROUNDS = 8
_SHRUNK_ROUNDS = 2  # The search has nearly settled its prior.
_SHARP = 1e-3  # Far below the share at which the prior counts as worthwhile.
_AT_REST = 0.1  # A round's squared move, over the squared error that the fit expects.


def _is_plain(noise: NoiseModel) -> bool:
    """Tell whether the loss is the same with misfit and without, to a percent."""
    return noise.homoscedastic and noise.widening < 1.01


def with_weights(estimate: Estimate, *, checked: bool = False, misfit: bool = False) -> Estimate:
    """Let the noise weigh the cells, and decide whether the residuals hold misfit.

    They do under shrinkage, wherever a further component would be significant, and if the caller
    expects ``misfit``. Slices that are rejected whole are reinitialised, unless that has been
    ``checked``.
    """
    if estimate.shrinkage:
        return estimate
    if not estimate.prunes:
        return estimate.weighted(misfit=False)
    if not estimate.weighting.heteroscedastic:
        estimate = estimate.weighted(misfit=True).with_noise()
        estimate = estimate if _is_plain(estimate.noise_model()) else estimate.refined()
        estimate = estimate if checked else reinitialised(estimate)
    if _is_plain(noise := estimate.noise_model()):
        estimate = estimate.weighted(misfit=False)
        return replace(estimate, noise=replace(noise, weighting=estimate.weighting))
    if misfit:
        return estimate
    efficient = estimate.weighted(misfit=False).with_noise()
    return efficient.refined() if higher_rank(efficient, likely=False) is None else estimate


def _calibrated(estimate: Estimate) -> Estimate:
    """Refit until the family's parameters come to rest."""
    free = estimate.task.family.calibrates and not estimate.shrinkage
    for attempt in range(_MOST_ROUNDS if free else 0):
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
        moved, evaluate = orthonormalize(learnt.posterior_point()), estimate.objective.evaluate
        rise = evaluate(moved).cost - evaluate(estimate.point).cost
        # The loss is only near quadratic, so a step that costs more than noise could is refused.
        if rise < 2 * learnt.noise * estimate.freedom.total:
            estimate = estimate.at(moved)
    return estimate


def _rows_are_sharp(estimate: Estimate) -> bool:
    """Tell, with no pass over the data, that the rows are known too well for a prior to matter.

    A prior removes about the share of a direction's error that the error has of its energy.
    """
    store, noise = estimate.loss.store, estimate.noise
    even = (
        store.summary.count == store.size and not store.weighted and estimate.loss.working.quadratic
    )
    if not even or noise is None or not noise.homoscedastic or estimate.task.structure:
        return False
    pairs = zip(store.shape, singular_values(estimate.point), strict=True)
    return all(side * noise.variance < _SHARP * values[-1] ** 2 for side, values in pairs)


def under_row_prior(estimate: Estimate) -> Estimate:
    """Learn the prior on rows, with the modes' structures, and refit under it if it matters."""
    if not estimate.task.specification.row_prior:
        return estimate
    estimate = replace(estimate, structured=True)
    if estimate.shrinkage and not estimate.task.structure:
        return estimate.refined()
    estimate = estimate.with_noise()
    if not estimate.shrinkage and (_rows_are_sharp(estimate) or not estimate.learnt_rows().matter):
        return estimate
    estimate = replace(estimate, row_prior=True)
    for _ in range(_SHRUNK_ROUNDS if estimate.shrinkage else _MOST_ROUNDS):
        before, estimate = estimate.point, _at_posterior_rows(estimate).refined()
        assert estimate.prior is not None
        if distance(before, estimate.point) ** 2 < _AT_REST * estimate.prior.rows.errors[1]:
            break
    return _at_posterior_rows(estimate)


def _in_units(solver: PrunedGradientDescent, units: Units) -> PrunedGradientDescent:
    """Return a solver whose callback sees points at the data's own scale."""
    if not units or (callback := solver.callback) is None:
        return solver
    solver = copy.copy(solver)
    solver.callback = lambda iterate: callback(replace(iterate, point=units.restore(iterate.point)))
    return solver


def _with_quickest_step(solver: PrunedGradientDescent, estimate: Estimate) -> PrunedGradientDescent:
    """Let an automatic step be Gauss-Newton's where that is quicker: least squares on few cells."""
    loss, smooth = estimate.loss, estimate.task.sparse.as_searched and not estimate.shrinkage
    if (
        solver.step == "auto"
        and smooth
        and not estimate.task.pilot
        and loss.working.quadratic
        and lists_cells(loss, estimate.point)
    ):
        solver = copy.copy(solver)
        solver.step = GaussNewton()
    return solver


def finish(estimate: Estimate, solver: PrunedGradientDescent) -> tuple[Estimate, Run[Pruning]]:
    """Estimate everything anew on all cells, and make the last run with the caller's solver."""
    estimate = under_row_prior(_calibrated(estimate.shrunk(estimate.shrinkage)))
    # A round under shrinkage ends with an update of the noise.
    ready = estimate if estimate.shrinkage and estimate.prior else estimate.with_noise()
    solver = _with_quickest_step(_in_units(solver, estimate.units), estimate)
    estimate, run = ready.with_prior().run(solver, final=True)
    if estimate.shrinkage and estimate.noise and estimate.task.sparse.as_searched:
        # The noise was held during the run, and the outliers are judged by that at its end.
        estimate = replace(estimate, noise=estimate.with_noise().noise)
        run = replace(run, stage=replace(run.stage, noise=estimate.noise))
    return estimate, run
