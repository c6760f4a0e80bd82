"""Estimate a family's parameters from the inliers of a fit, and say how well they are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .base import Family, overrides
from .inputs import Array, Inputs
from .likelihood import Likelihood, maximised, variances_of, with_errors
from .parameters import free_names, settings
from .registry import is_built_in
from .state import alike
from .working import source_family

_UNCHANGED = 0.003


def _moves_the_mean(likelihood: Likelihood) -> bool:
    """Tell whether a user's parameter does, so that the level of the predictors must follow it."""
    if is_built_in(likelihood.family):
        return False
    one = likelihood.part([len(likelihood.y) // 2])
    other = one.moved(0.1 / np.arange(1, len(one.names) + 1))
    before, after = (own.family.mean(one.eta, **one.inputs) for own in (one, other))
    return not np.allclose(before, after, rtol=1e-7, atol=1e-9 * np.abs(one.y))


def estimated(
    given: Family,
    present: Family,
    y: Array,
    eta: Array,
    inputs: Inputs,
    level: Array | None = None,
    fitted: Array | None = None,
) -> tuple[Family, float]:
    """Return the family as it was ``given``, with its free parameters estimated.

    The search starts from their ``present`` values. It may move the ``fitted`` predictors along a
    ``level``, by the multiple that is returned too. A family's own ``calibrate`` is called as it
    is.
    """
    names, present = free_names(given), source_family(present)
    if overrides(given, "calibrate") or not names or type(present) is not type(given):
        return given.calibrate(y, eta, **inputs), 0.0
    likelihood = Likelihood(present, names, y, eta, inputs, fitted=fitted)
    if level is not None and len(y) and _moves_the_mean(likelihood):
        likelihood = replace(likelihood, directions=(level,))
    family, moves = maximised(likelihood, given)
    if level is not None and not free_names(present) and alike(family, present, _UNCHANGED):
        return present, 0.0  # All that has been worked out under it still holds.
    return family, float(moves.sum())


def with_standard_errors(
    given: Family, fitted: Family, y: Array, eta: Array, inputs: Inputs, directions: Sequence[Array]
) -> Family:
    """Give a fit's estimates their standard errors, allowing for some changes of the predictors."""
    names = free_names(given)
    if overrides(given, "calibrate") or not names or type(fitted) is not type(given) or not len(y):
        return fitted
    return with_errors(fitted, variances_of(Likelihood(fitted, names, y, eta, inputs, directions)))


def unidentified(family: Family) -> list[str]:
    """Say of each such parameter that the data cannot determine it."""
    return [
        f"The data cannot identify the parameter {name!r} of {type(family).__name__}. Either "
        "log_density does not depend on it here, or a change in it is undone by one in another "
        "parameter or in the predictor, or it moves an end of the support, where maximum "
        f"likelihood fails. Its estimate means nothing: hold it fixed, as in "
        f"{type(family).__name__}({name}={np.median(own.value):.3g})."
        for name, own in settings(family).items()
        if own.error is not None and np.isinf(own.error).all()
    ]
