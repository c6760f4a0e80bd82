"""Whether a family's law is known, and whether its derived mean can be trusted.

A loss may leave out terms that do not depend on the predictor. The fit does not need them, but the
mean does. Only in an exponential family is the mean the response that a predictor fits best.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .base import Family, overrides
from .densities import DerivedLaw, has_density
from .derived import absurd_predictions
from .fibrewise import absurd_means, fibre_mean
from .inputs import Array, Inputs, select
from .likelihood import Likelihood
from .mixed import Mixed
from .parameters import settings
from .registry import is_built_in
from .roots import is_linear_in_the_response

_PROBES = 9
_EXACT = 1e-4  # The difference of two totals that is no more than rounding.
_SUMS_TO_ONE = 1e-3
_ASIDE = -0.3  # A move of a parameter on the real line.
_FIBRE_CELLS = 5000
_GROUPS = 4
_BIASED = 0.2  # In deviations of the residuals. The mode of Gumbel's law is off by 0.45.
_OFF_TOTAL = 0.03
_BEYOND_CHANCE = 25.0  # A chi-squared variable of four degrees is larger once in 20,000 times.


class Recognised(NamedTuple):
    """A family with all that is known of its law, and why it has no mean, if it has none."""

    family: Family
    refusal: str = ""


def as_law(family: Family, *, discrete: bool, whole: bool = True) -> Family:
    """Return a copy whose loss is taken for minus a log density, if it is ``whole``."""
    other = copy.copy(family)
    object.__setattr__(other, "discrete", discrete)
    object.__setattr__(other, "_has_density", whole)
    return other


def disagrees(y: Array, means: Array) -> bool:
    """Tell whether some means miss their responses by more than chance, and by enough to matter."""
    if not np.isfinite(means).all():
        return True
    if len(y) < 10 * _GROUPS:
        return False
    groups = np.array_split((y - means)[np.argsort(means, kind="stable")], _GROUPS)
    biases, variances, counts = np.array([(g.mean(), g.var(), len(g)) for g in groups]).T
    squares = biases**2 / (variances + 1e-300)
    if counts @ squares < _BEYOND_CHANCE or np.allclose(y, means, rtol=1e-4, atol=0):
        return False
    off_total = y.min() >= 0 and abs(means.sum() - y.sum()) > _OFF_TOTAL * y.sum()
    return bool(off_total or squares.mean() > _BIASED**2)


def refusal(family: Family, y: Array, means: Array) -> str:
    """Say that a derived mean is wrong, and what to write."""
    return (
        f"The loss of {type(family).__name__} does not fix its mean. The responses that it fits "
        f"best average {means.mean():.4g}, and disagree with the data, which averages "
        f"{y.mean():.4g}. Write log_density, with every term in it, in place of loss; or write "
        "mean(eta). If the predictor is itself the prediction, as for a quantile, return eta."
    )


def _normalisable(
    family: Family, y: Array, eta: Array, inputs: Inputs
) -> tuple[Family, float] | None:
    """Return the law ``exp(-loss)`` with its total, if that is the same at all predictors."""
    some = np.argsort(eta, kind="stable")[np.linspace(0, len(eta) - 1, _PROBES).astype(int)]
    # These reach beyond the fit, where a sum and an integral may differ.
    probes = family.inside(eta[some] + np.linspace(-1, 1, _PROBES) * np.std(eta))
    for discrete in (True, False) if not (y % 1).any() else (False,):
        law = as_law(family, discrete=discrete)
        try:
            totals = DerivedLaw(law, probes, select(inputs, some)).totals()
        except Exception:  # It was not written for all responses, and may fail in any way.
            return None
        if totals.min() > 0 and np.ptp(totals) < _EXACT * totals.min():
            return law, float(totals.mean())
    return None


def recognised(family: Family, y: Array, eta: Array, inputs: Inputs) -> Recognised:
    """Find out what a user's loss says of the law, given some inliers and their predictors."""
    if isinstance(family, Mixed):
        return _of_members(family, y, eta, inputs)
    if has_density(family) or is_built_in(family) or family.keeps_tail or not len(y):
        return Recognised(family)
    with np.errstate(all="ignore"):
        eta = family.inside(eta, **inputs)
        law, total = _normalisable(family, y, eta, inputs) or (None, np.nan)
        if law is not None and abs(total - 1) < _EXACT:
            return Recognised(law)
        if not (y % 1).any() and np.isinf(family.target(y, **inputs)).any():
            family = as_law(family, discrete=True, whole=False)
        absurd = absurd_predictions(family, y, inputs)
        if absurd:
            return Recognised(family, absurd)
        if overrides(family, "mean") or is_linear_in_the_response(family.gradient, y, eta, inputs):
            return Recognised(family)
        means = family.mean(eta, **inputs)
        if not disagrees(y, means):
            return Recognised(family)
        if law is not None:
            of_law = law.mean(eta, **inputs)
            if np.allclose(of_law, means, rtol=0, atol=1e-3 * np.std(y - means)):
                return Recognised(family)  # A symmetric loss estimates the centre, as Huber's does.
            if not disagrees(y, of_law):
                return Recognised(law)
    return Recognised(family, refusal(family, y, means))


def _of_members(family: Mixed, y: Array, eta: Array, inputs: Inputs) -> Recognised:
    if is_built_in(family):
        return Recognised(family)
    found = [recognised(own, y[k], eta[k], given) for own, k, given in family.samples(inputs)]
    refusals = [own.refusal for own in found if own.refusal]
    return Recognised(
        replace(family, families=[own.family for own in found]), "".join(refusals[:1])
    )


def _total(family: Family, eta: Array, inputs: Inputs) -> float:
    """Return the total of a density at the predictor where it is second farthest from 1.

    One predictor may lie so far out that the formula fails there.
    """
    totals = np.nan_to_num(DerivedLaw(family, eta, inputs).totals())
    return float(totals[np.argsort(np.abs(totals - 1))[-2:][0]])


def check_total(family: Family, eta: Array, inputs: Inputs) -> None:
    """Refuse a log density that does not sum to 1 at some predictors, or under other parameters."""
    name, nothing = type(family).__name__, np.zeros(0)
    variants = {"": family}
    for key in settings(family):  # A term such as -log(scale) is not missed at a scale of 1.
        other = Likelihood(family, [key], nothing, nothing, {}).moved([_ASIDE]).family
        variants[f" at {key} = {np.median(getattr(other, key)):.3g}"] = other
    for where, variant in variants.items():
        total = _total(variant, eta, inputs)
        if abs(total - 1) < _SUMS_TO_ONE:
            continue
        mend = (
            "Write every term of it, also those without eta, and give its support in valid(y). If "
            "it is no law, name the method loss."
        )
        if (
            abs(_total(as_law(variant, discrete=not family.discrete), eta, inputs) - 1)
            < _SUMS_TO_ONE
        ):
            mend = f"It does if you set `discrete = {not family.discrete}` in the class."
        verb = "sums" if family.discrete else "integrates"
        raise ValueError(f"{name}.log_density {verb} to {total:.4g}{where}, and not to 1. {mend}")


def refusal_of_fibres(family: Family, y: Array, eta: Array, inputs: Inputs) -> str:
    """Say why the derived means of a fit's fibres are wrong, or return ""."""
    if overrides(family, "mean"):
        return ""
    some = slice(None, None, y.size // _FIBRE_CELLS + 1)
    y, eta, inputs = y[some], eta[some], select(inputs, some)
    with np.errstate(all="ignore"):
        means = fibre_mean(family, eta, inputs)
        wrong = (y.min() >= 0 > means.min() + np.std(y - means)) or disagrees(
            y.ravel(), means.ravel()
        )
    absurd = absurd_means(family, y, eta, inputs)
    if absurd or not wrong:
        return absurd
    return (
        f"The mean of {type(family).__name__} cannot be derived: the responses that its fibres fit "
        "best disagree with the data. Write mean(eta, trials), where trials is the fibre's total."
    )
