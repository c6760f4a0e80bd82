"""The whole fit of a regression: choose the rank and the ridge, fit all samples, and check it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ...manifold.ranks import dimension
from ..estimate import SATURATED
from .candidate import Candidate
from .choice import MOST_UNPENALISED, PLENTY, CrossValidation, spare_responses

_FINE = 1e-6  # A gain, over the noise variance, that moves no estimate by much of its error.
_EXACT = 1e-13  # At full rank the steps converge quadratically, so this costs nothing.
_FEWEST_TO_CHOOSE = 10  # Samples: two in each fold.
_RUNAWAY = 10.0  # A predictor's standard error, over the family's bound, where it has no optimum.


def _is_flat(point: TuckerPoint) -> bool:
    """Tell whether the rank is full, so that the model is a plain generalised linear one."""
    return dimension(point.shape, point.rank) == math.prod(point.shape)


def _finished(blank: Candidate, rank: Shape, ridge: float) -> Candidate:
    found = replace(blank, ridge=ridge).grown_to(rank)
    return found.refined(_EXACT if _is_flat(found.point) else _FINE)


def _learnt_ridge(found: Candidate) -> float:
    """Return that of the normal prior whose variance the parameters show, by empirical Bayes."""
    point = found.point
    return (
        found.variance
        * dimension(point.shape, point.rank)
        / (float(np.sum(point.core**2)) or np.inf)
    )


def _runs_away(found: Candidate, variances: Array) -> Array:
    """Tell which variances are those of an estimate on its way to infinity."""
    limit = _RUNAWAY * found.responses.working.bound if found.responses.unbounded else np.inf
    return variances > limit**2


def _separating(blank: Candidate, names: Sequence[str]) -> list[str]:
    """Name the covariates that separate the responses by themselves."""
    variances = np.einsum("kcc->ck", blank.information.effect_covariances).max(axis=1)
    return [name for name, own in zip(names, _runs_away(blank, variances[1:]), strict=True) if own]


def _weak_ridge(blank: Candidate) -> float:
    """Return that of the prior under which a typical predictor is a quarter of the bound."""
    squares = float(np.mean(np.sum(blank.samples.x**2, axis=1)))
    return blank.responses.least_variance * squares / (blank.responses.working.bound / 4) ** 2


def fitted(
    blank: Candidate, rank: Shape | None, ridge: float | None, seed: int, names: Sequence[str]
) -> tuple[Candidate, float | None, list[str]]:
    """Return the fit, its held-out skill if samples were held out, and any reasons to doubt it.

    A ``rank`` or ``ridge`` of None is automatic. ``names`` are those of the covariates.
    """
    shape, spare = blank.samples.shape, spare_responses(blank.samples)
    size = dimension(shape, rank or [1] * len(shape))
    few = len(blank.samples.y) < _FEWEST_TO_CHOOSE
    if spare < 2 or (size > SATURATED * spare and (ridge == 0 or (few and ridge is None))):
        raise ValueError(
            f"The coefficient has {size} parameters, and only {max(spare, 0)} responses are left "
            "beside the covariates. Use more samples, a lower rank, or a ridge."
        )
    cautions, found, skill = [], None, None
    if separating := _separating(blank, names):
        cautions.append(
            f"The responses are separable by the covariates {separating}, whose slopes and tests "
            "then mean nothing. Leave them out, or merge rare categories."
        )

    # At full rank the model is a plain generalised linear one, which its users expect unpenalised.
    plain = size * PLENTY <= spare or (size == np.prod(shape) and size < MOST_UNPENALISED * spare)
    if few or (rank and (ridge is not None or plain)):
        found = _finished(blank, rank := rank or (1,) * len(shape), ridge or 0.0)
    else:
        folds = CrossValidation(blank, ridge, seed)
        folds.add(rank) if rank else folds.search()
        skill, clear = folds.skill(choice := folds.choice)
        found = _finished(blank, rank := choice.rank, choice.ridge)
        if not clear:
            cautions.append(
                "The tensors predict held-out responses no better than the covariates alone: the "
                f"skill is {skill:.2f}. Do not interpret the coefficient."
            )

    if (
        not (separating or found.ridge)
        and _runs_away(found, found.information.predictor_variances[found.kept]).any()
    ):
        mend = (
            "A ridge keeps the coefficient finite." if ridge is None else "Leave ridge at 'auto'."
        )
        cautions.append(
            "The responses are separable, so the likelihood has no finite optimum, and standard "
            f"errors mean little. {mend}"
        )
        if ridge is None:
            found = _finished(blank, rank, _weak_ridge(blank))
    elif ridge is None and not (found.ridge or separating or _is_flat(found.point)):
        found = replace(found, ridge=_learnt_ridge(found)).refined(_FINE)
    if not (found.result and found.result.converged):
        cautions.append("The fit did not converge. Lower the rank, or give a ridge.")
    return found, skill, cautions
