"""What becomes of the methods that a family leaves unwritten: their sense, and their speed."""

from __future__ import annotations

import numpy as np

from .base import Family, overrides
from .constant import representatives
from .densities import DerivedLaw, has_density
from .formula import formula_of
from .inputs import Array, Inputs, flatten, select
from .tracing import trace_of
from .working import source_family, working_family

_PROBES = 12  # Cells, at each of whose predictors all responses are tried.
_RESPONSES = 50
_ROUNDING = 1e-6  # A gradient below this share of the largest has no sign.


def absurd_predictions(family: Family, y: Array, inputs: Inputs, *, made_up: bool = False) -> str:
    """Say why the derived mean or quantiles make no sense at some cells, or return "".

    Both rest on the response that a predictor fits best, so there must be exactly one.
    """
    lacking = [name for name in ("mean", "response_at") if not overrides(family, name)]
    if has_density(family) or not lacking or len(np.unique(y)) < 3:
        return ""
    # A made-up negative response may lie outside a support that the family has not declared.
    responses = np.linspace(max(y.min(), 0.0) if made_up else y.min(), y.max(), _RESPONSES)
    responses = np.union1d(
        responses, y[representatives(y)][:: len(y) // _RESPONSES + 1].clip(responses[0])
    )
    signatures = {"mean": "mean(eta)", "response_at": "response_at(score, eta, dispersion)"}
    name, mend = type(family).__name__, " and ".join(signatures[own] for own in lacking)
    with np.errstate(all="ignore"):
        places = np.unique(np.linspace(0, len(y) - 1, _PROBES).astype(int))
        cells = np.lexsort([y, *inputs.values()])[places]
        predictors = family.initial(y[cells], **select(inputs, cells))
        for cell, eta in zip(cells, predictors, strict=True):
            _, own, (ys, etas) = flatten(select(inputs, cell), responses, eta)
            valid = np.broadcast_to(family.valid(ys, **own), ys.shape)
            ys, etas, own = ys[valid], etas[valid], select(own, valid)
            slopes = np.nan_to_num(family.gradient(ys, etas, **own), posinf=0.0, neginf=0.0)
            signs = np.sign(slopes[np.abs(slopes) > _ROUNDING * np.abs(slopes).max(initial=0.0)])
            if np.count_nonzero(np.diff(signs)) > 1:
                return (
                    f"{name}: responses far apart all fit eta = {eta:g} as if it were theirs, as "
                    f"those of an angle do. So predictions cannot be derived. Write {mend}."
                )
            if inputs and len(ys) > 2 and abs(np.sum(np.sign(_ends(family, ys, own)))) == len(ys):
                shown = ", ".join(f"{key} = {values[0]:g}" for key, values in own.items())
                return (
                    f"{name}: no predictor fits any response where {shown}, as for a censored "
                    f"cell. So predictions cannot be derived there. Write {mend}, for the "
                    "uncensored response."
                )
    return ""


def _ends(family: Family, y: Array, inputs: Inputs) -> Array:
    """Return the targets that are infinite, and 0 in place of the others."""
    target = family.target(y, **inputs)
    return np.where(np.isinf(target), target, 0.0)


def path_of(family: Family, y: Array, inputs: Inputs) -> str:
    """Say how a fit evaluates a family."""
    if formula_of(working_family(family, y, inputs), inputs) is not None:
        return "Its loss is traced, and large data gets the compiled pass."
    if overrides(family, "gradient"):
        return "It runs on NumPy with its own gradient, and is not compiled."
    if trace_of(family, inputs) is not None:
        return (
            "Its loss is traced, and runs on NumPy. The compiled pass needs the whole real line as "
            "the domain, and elementary functions."
        )
    return (
        "Its loss cannot be traced, so autograd differentiates it at each call, which is several "
        "times slower. Tracing needs operations on single cells, with anp.where for indexing."
    )


def has_derived_law(family: Family) -> bool:
    """Tell whether a family's quantiles, and so its intervals, come from its log density."""
    return has_density(family) and not overrides(family, "response_at")


def information(family: Family, eta: Array, inputs: Inputs) -> Array:
    """Return about the deviance of a unit error in the predictor."""
    if family.quadratic:
        return np.ones(len(eta))
    if has_derived_law(source_family(family)):
        found = DerivedLaw(
            source_family(family), family.inside(eta, **inputs), inputs
        ).information()
        return np.nan_to_num(found, posinf=0.0)
    with np.errstate(all="ignore"):
        y = np.array(family.mean(eta, **inputs), dtype=float)
        # A mean between whole responses, such as a probability, gives way to the median.
        invalid = ~np.broadcast_to(family.valid(y, **inputs), y.shape).astype(bool)
        if invalid.any():
            y[invalid] = family.response_at(0.0, eta, 1.0, **inputs)[invalid]
        return np.nan_to_num(np.abs(family.curvature(y, eta, **inputs)), posinf=0.0)
