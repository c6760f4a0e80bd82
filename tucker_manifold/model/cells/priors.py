"""The priors of a fit to cells: flat, on each mode's rows, or on the core too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...losses.base import Loss
from ...losses.penalties import OnAnyFactors
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint, distance, orthonormalize, singular_values
from ...manifold.ranks import feasible_rank
from ...results.uncertainty import Uncertainty
from ...solvers.descent import PrunedGradientDescent
from ..estimate import MOST_ROUNDS, THIN, Budget, Prior
from ..growth import NewtonStep, best_rank, with_room
from ..noise.leverage import DegreesOfFreedom
from ..noise.residuals import known_scale
from ..path import SLIGHT, Path
from ..priors.learnt import LearntRows
from ..priors.prior import LearntPrior
from ..priors.shrunk import with_bounded_residuals
from ..priors.structure import Structure
from .noise import CellEstimate
from .remainder import can_hide_components, has_missed_components

# A run under a prior is brief, since the prior is then learnt anew.
_BRIEF = PrunedGradientDescent(max_iterations=6, tolerance=1e-4)
_SHRUNK_ROUNDS = 2  # The path has nearly settled its prior.
_SHARP = 1e-3  # Far below the share at which the prior on rows counts as worthwhile.
_AT_REST = 0.1  # A round's squared move, over the squared error that the fit expects.
_STRONGEST = 4.0  # The first strength of shrinkage, over the variance of a held-out cell.
_IDLE = 0.005  # The energy a parameter, over the strength, of a direction that is shrunk away.
_WORTH_WIDENING = 1.25  # The least growth of a core that repays a search for new directions.
_RICH = 0.1  # Parameters a cell, from which a fit's own cells say too little of its errors.
_SURE = 0.9  # The skill that a false minimum seldom reaches.
_NEARLY_WHOLE = 0.975  # The skill of a fit that misses a sixth of the signal.


@dataclass(frozen=True, kw_only=True)
class CellPrior(Prior):
    """The flat prior of a fit to cells, and the base of the others.

    Attributes
    ----------
    learnt : LearntPrior or None
        As last learnt, at or near the estimate's point.
    shrinkage : float
        The strength of the prior on the core, or 0 if the core has none.
    left_to_ridge : float
        The share of the parameters that the automatic ridge must keep finite.
    holds_noise : bool
        Whether the prior was learnt for one noise model, which must then stay through a run.
    last_roughness : float
        That of the last run.
    """

    learnt: LearntPrior | None = None
    shrinkage: float = 0.0
    left_to_ridge: ClassVar[float] = 1.0
    holds_noise: ClassVar[bool] = False
    last_roughness: ClassVar[float] = 1.0

    @property
    def penalties(self) -> tuple[Loss, ...]:
        return (self.learnt.penalty,) if self.learnt else ()

    @property
    def is_shrunk(self) -> bool:
        """Whether the prior narrows the spread of all predictors."""
        return bool(self.shrinkage)

    def freedom(self, estimate: CellEstimate) -> DegreesOfFreedom:
        return self.learnt.freedom if self.learnt else super().freedom(estimate)

    def adapted(self, penalties: Sequence[Loss]) -> Sequence[Loss]:
        """Return the user's penalties in the coordinates that this prior is stated in."""
        return penalties

    def conclude(self, path: Path) -> None:
        """End a path on which this prior has been chosen."""

    def is_rich(self, estimate: CellEstimate) -> bool:
        """Tell whether only held-out cells can show the size of a fit's errors."""
        return estimate.freedom.total > _RICH * estimate.loss.count

    def is_unstable(self, estimate: CellEstimate, trained: TuckerPoint, skill: float) -> bool:
        """Tell whether the cells are too few to determine a fit."""
        if estimate.task.structure:
            return False
        is_short = skill < _NEARLY_WHOLE and has_missed_components(estimate)
        return is_short or self.is_overstretched(estimate, trained, skill)

    def is_overstretched(self, estimate: CellEstimate, trained: TuckerPoint, skill: float) -> bool:
        """Tell whether a fit has so many parameters that it may be in a false minimum.

        The held-out cells move such a fit far from the point that was ``trained`` without them.
        """
        cells = estimate.loss.count / estimate.freedom.total
        # Among few and scattered cells, a false minimum leaves residuals that pass for noise.
        scattered = cells < THIN + 1 and can_hide_components(estimate.loss)
        return estimate.is_undetermined(trained) or bool(scattered and skill < _SURE)

    def resumed_uncertainty(self, measured: Uncertainty, earlier: Uncertainty) -> Uncertainty:
        """Return that of a fit which went on from an earlier one, and so held no cells out."""
        return measured


@dataclass(frozen=True, kw_only=True)
class FreeRows(CellPrior):
    """The flat prior, which gives way to :class:`PriorOnRows` where that would matter."""

    def helped(self, estimate: CellEstimate) -> CellEstimate | None:
        if _rows_are_sharp(estimate) or not learnt_rows(estimate).matter:
            return None
        return _with_rows_at_rest(replace(estimate, prior=PriorOnRows()), MOST_ROUNDS)


@dataclass(frozen=True, kw_only=True)
class PriorOnRows(CellPrior):
    """A normal prior on each mode's rows, around what the mode's structure predicts."""

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        learnt = LearntPrior.on_rows(learnt_rows(estimate))
        return replace(estimate, point=learnt.rows.point, prior=replace(self, learnt=learnt))

    def solver(self, budget: Budget) -> PrunedGradientDescent:
        return _BRIEF


@dataclass(frozen=True, kw_only=True)
class Shrinkage(PriorOnRows):
    """A normal prior on the core as well as on the rows, for a spectrum with no gap.

    Attributes
    ----------
    plain : CellPrior
        The prior that the fit would have without shrinkage.
    last_freedom : DegreesOfFreedom
        It serves until the prior is first learnt.
    structure : mapping
        What the prior uses of the modes' structures. The path leaves them out, to save time.
    """

    plain: CellPrior
    last_freedom: DegreesOfFreedom
    structure: Mapping[int, Sequence[Structure]] = field(default_factory=dict)

    handicap: ClassVar[float] = SLIGHT
    left_to_ridge: ClassVar[float] = 1 / 8
    holds_noise: ClassVar[bool] = True
    last_roughness: ClassVar[float] = 50.0  # The prior is itself a rough estimate.

    @property
    def unshrunk(self) -> Prior:
        return self.plain

    def freedom(self, estimate: CellEstimate) -> DegreesOfFreedom:
        return self.learnt.freedom if self.learnt else self.last_freedom

    def adapted(self, penalties: Sequence[Loss]) -> Sequence[Loss]:
        return tuple(map(OnAnyFactors, penalties))

    def updated(self, estimate: CellEstimate) -> CellEstimate:
        """Learn the prior, and move the point into its coordinates."""
        loss, evaluate = estimate.loss, partial(estimate.objective.evaluate, curvature=True)
        rule = estimate.noise.rule(estimate)
        state = with_bounded_residuals(evaluate(estimate.point), loss, rule)
        learnt = LearntPrior.on_all(
            state, evaluate, self.shrinkage, loss.store, self.structure, self.learnt
        )
        return replace(estimate, point=learnt.rows.point, prior=replace(self, learnt=learnt))

    def at_strength(self, shrinkage: float) -> Shrinkage:
        """Return the prior under a strength, with the core's covariances to be learnt anew."""
        return replace(self, shrinkage=shrinkage, learnt=self.learnt and self.learnt.forgotten())

    def conclude(self, path: Path) -> None:
        """Take the best strength, and drop what that has shrunk to nothing."""
        best = max((own for own in path.candidates if own.prior.shrinkage), key=path.score)
        step = NewtonStep.at(best)
        rank = best_rank(step.point, _IDLE * best.prior.shrinkage, noisy=True)
        path.restart(best.at(step.truncated(rank)))

    def is_rich(self, estimate: CellEstimate) -> bool:
        return True

    def is_overstretched(self, estimate: CellEstimate, trained: TuckerPoint, skill: float) -> bool:
        return False

    def resumed_uncertainty(self, measured: Uncertainty, earlier: Uncertainty) -> Uncertainty:
        return replace(measured, quantiles=earlier.quantiles)

    def settled(self, estimate: CellEstimate) -> CellEstimate:
        structure = estimate.task.structure
        prior = replace(self.at_strength(self.shrinkage), structure=structure)
        estimate = replace(estimate, prior=prior)
        if structure:
            estimate = _with_rows_at_rest(estimate.with_noise(), _SHRUNK_ROUNDS)
        elif estimate.task.specification.row_prior:
            estimate = estimate.with_prior().run(_BRIEF)[0]
        return estimate.with_noise()


def learnt_rows(
    estimate: CellEstimate, modes: Sequence[int] | None = None, *, careful: bool = False
) -> LearntRows:
    """Learn the priors on the rows of some modes, or all, at an estimate's point."""
    return LearntRows.at(
        estimate.loss,
        estimate.noise.rule(estimate),
        estimate.point,
        estimate.task.structure,
        noise=estimate.prior.shrinkage or None,
        modes=modes,
        careful=careful,
    )


def _rows_are_sharp(estimate: CellEstimate) -> bool:
    """Tell, with no pass over the data, that the rows are known too well for a prior to matter.

    A prior removes about the share of a direction's error that the error has of its energy.
    """
    loss, model = estimate.loss, estimate.noise.model
    even = loss.store.plain and loss.working.quadratic
    if not even or model is None or not model.homoscedastic or estimate.task.structure:
        return False
    pairs = zip(loss.shape, singular_values(estimate.point), strict=True)
    return all(side * model.variance < _SHARP * values[-1] ** 2 for side, values in pairs)


def _at_posterior_rows(estimate: CellEstimate) -> CellEstimate:
    """Solve for each mode's rows in turn. Gradient steps are slow where the data says little."""
    for mode in range(len(estimate.rank)):
        learnt = learnt_rows(estimate, [mode])
        if not learnt.exact:
            break
        moved, evaluate = orthonormalize(learnt.posterior_point()), estimate.objective.evaluate
        rise = evaluate(moved).cost - evaluate(estimate.point).cost
        # The loss is only near quadratic, so a step that costs more than noise could is refused.
        if rise < 2 * learnt.noise * estimate.freedom.total:
            estimate = estimate.at(moved)
    return estimate


def _with_rows_at_rest(estimate: CellEstimate, rounds: int) -> CellEstimate:
    """Refit under a prior on rows, until a round moves the point far less than its own error."""
    for _ in range(rounds):
        before = estimate.point
        estimate = _at_posterior_rows(estimate).alternated()
        assert estimate.prior.learnt is not None
        if distance(before, estimate.point) ** 2 < _AT_REST * estimate.prior.learnt.rows.errors[1]:
            break
    return _at_posterior_rows(estimate)


def _wanted_rank(estimate: CellEstimate, largest_core: float) -> Shape:
    """Return an affordable rank with room for three times the rank in use.

    That is the present rank while it has room for twice as much, or would hardly grow.
    """
    point, learnt = estimate.point, estimate.prior.learnt
    in_use = learnt.core.rank if learnt and learnt.core else point.rank
    sides = zip(in_use, point.rank, point.shape, strict=True)
    if all(width >= min(2 * used, side) for used, width, side in sides):
        return point.rank
    for growth in np.linspace(3, 1, 9):
        wanted = np.maximum(point.rank, (growth * np.array(in_use)).astype(int) + 1)
        widths = feasible_rank(point.shape, wanted.tolist())
        if math.prod(widths) <= 4 * largest_core:
            break
    worthwhile = min(_WORTH_WIDENING * point.core.size, math.prod(point.shape))
    return widths if math.prod(widths) >= worthwhile else point.rank


def _ever_weaker(estimate: CellEstimate, strength: float) -> Iterator[CellEstimate]:
    """Yield estimates under shrinkage that is halved at each step, with room for their rank."""
    largest_core = min(estimate.loss.store.largest_core, estimate.task.budget.largest_core)
    estimate = estimate.noise.heteroscedastic(estimate, misfit=True).with_noise()
    prior = Shrinkage(shrinkage=strength, plain=estimate.prior, last_freedom=estimate.freedom)
    may_widen = True
    while True:
        estimate = replace(estimate, prior=prior)
        widths = _wanted_rank(estimate, largest_core)
        if may_widen and widths != estimate.rank:
            # The largest core is shared out among the modes only once.
            may_widen = math.prod(widths) <= largest_core
            estimate = with_room(estimate, widths, largest_core)
        # The noise comes last here, since the next widening must see it at the new point.
        estimate = estimate.with_prior().run(_BRIEF)[0].with_noise()
        if estimate.saturated:  # It may predict well, but says nothing of outliers.
            return
        yield estimate
        assert isinstance(estimate.prior, Shrinkage)
        prior = estimate.prior.at_strength(prior.shrinkage / 2)


def weaker_priors(path: Path) -> None:
    """Go on under shrinkage. Real spectra have no gap, so no rank parts signal from noise."""
    if not path.holdout.usable:
        return
    plain = path.choice
    variance = path.judge.predict([plain]).variance
    is_exact = not known_scale(plain.loss) and variance <= 100 * plain.loss.least_variance
    if not is_exact:
        path.follow(_ever_weaker(plain, _STRONGEST * variance), smooth=True)
