"""The paths of a fit to cells, as sequences of stretches."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from ...families.mixed import Mixed
from ...families.overdispersed import narrowed
from ...manifold.multilinear import Shape
from ...manifold.ranks import feasible_rank
from ..estimate import Estimate
from ..path import Path, higher_ranks, lower_ranks
from .additive import additive_effects
from .priors import weaker_priors

SMALL_RANK = 4  # Past this, shrinkage finds the rank sooner than adding components does.


def plain_rank(estimate: Estimate) -> Shape:
    """Return a fit's rank, or a small one if only shrinkage made it high."""
    most = SMALL_RANK if estimate.prior.shrinkage else max(estimate.rank)
    return feasible_rank(estimate.loss.shape, [min(own, most) for own in estimate.rank])


def _plain_ranks(path: Path, *, most: float) -> None:
    """Add components under one variance for all cells, and then let the noise weigh them."""
    most = most if path.holdout.usable else math.inf
    higher_ranks(path, most=most)
    found = path.choice
    if found.task.family.calibrates:
        found = found.with_noise()
    cells = found.loss.sampled(found.point)
    family = narrowed(found.task.family, found.loss.family, cells.block.y, cells.eta)
    if family is None:
        path.restart(found.noise.weighed(found, misfit=max(found.rank) > most))
        return
    # The counts are not overdispersed after all, so the stretch goes on under plain Poisson.
    task, loss = replace(found.task, family=family), found.loss.varied(family=family)
    path.restart(replace(found, task=task, loss=loss, noise=type(found.noise)()))
    _plain_ranks(path, most=most)


def _refitted(path: Path) -> None:
    path.restart(path.choice.alternated())


def _for_skewed_noise(path: Path) -> None:
    """Choose among lower ranks again if the noise is skewed.

    A fit to the mode of such noise has a component for its distance from the mean. A fit to the
    mean does not need that one, and would spend it on a few cells of the tail.
    """
    robust = path.choice
    estimate = robust if robust.prior.shrinkage else robust.noise.reconsidered(robust)
    if estimate is not robust:
        path.restart(estimate)
        lower_ranks(path)


def _concluded(path: Path) -> None:
    path.choice.prior.conclude(path)


def _for_quiet_variables(path: Path) -> None:
    """Look for further components of variables that have a dispersion each.

    A variable that has lost a component takes it for noise, and so weighs too little to show it
    beside the others. The held-out cells tell whether it belongs.
    """
    estimate = path.choice
    if isinstance(estimate.task.family, Mixed) and not estimate.prior.is_shrunk:
        higher_ranks(path)


def weights(path: Path) -> None:
    """Let the noise weigh the cells, unless the residuals are known to hold no misfit."""
    estimate = path.choice
    weighting = estimate.noise.weighting
    if not estimate.prior.holds_noise and (weighting.misfit or not weighting.heteroscedastic):
        path.restart(estimate.noise.weighed(estimate))


_UNDER_SHRINKAGE = (
    _for_quiet_variables,
    weaker_priors,
    lower_ranks,
    _concluded,
    _for_quiet_variables,
    additive_effects,
    weights,
    _for_skewed_noise,
)
SEARCH = partial(_plain_ranks, most=SMALL_RANK), *_UNDER_SHRINKAGE
WEIGHED_SEARCH = _refitted, *_UNDER_SHRINKAGE  # From a start whose noise is known to hold misfit.
UNSHRUNK_SEARCH = partial(_plain_ranks, most=math.inf), lower_ranks, weights
