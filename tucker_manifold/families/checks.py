"""Catch a faulty family before it is fitted."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .base import Family
from .roots import Array

_PROBES = (0.0, 1.0, 2.0, 5.0, 0.3, 2.6, -0.7)
_AUTOGRAD = (
    "Write loss with `import autograd.numpy as anp`, not with plain numpy, scipy or math, "
    "and use anp.where in place of `if`; or define gradient yourself."
)


def _call(family: Family, method: str, y: Array, *eta: Array) -> Array:
    name = f"{type(family).__name__}.{method}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = np.asarray(getattr(family, method)(y, *eta), dtype=float)
    except Exception as error:
        raise ValueError(f"{name} fails on arrays ({error!r}). {_AUTOGRAD}") from error
    if values.shape[-1:] != y.shape:
        raise ValueError(f"{name} must return one value a cell, not shape {values.shape}: no sum.")
    return values


def _require_finite(family: Family, method: str, values: Array, y: Array, eta: Array) -> None:
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise ValueError(
            f"{type(family).__name__}.{method} is {values[bad[0]]} (NaN or infinite) at "
            f"y = {y[bad[0]]:g}, eta = {eta[bad[0]]:g}. Make it finite for every real eta: use "
            "a link such as anp.exp, and guard both branches of anp.where, sqrt and log."
        )


def _matches(
    derivative: Array, function: Callable[[Array], Array], eta: Array, size: Array
) -> bool:
    """Tell whether some step's difference confirms the derivative at nearly all cells."""
    confirmed = np.zeros(eta.shape, dtype=bool)
    for step in size * 10.0 ** -np.arange(2.0, 9.0, 2)[:, None]:
        ahead, behind = function(eta + step), function(eta - step)
        rounding = 1e-14 * (np.abs(ahead) + np.abs(behind) + np.abs(derivative * eta)) / step
        error = np.abs((ahead - behind) / (2 * step) - derivative)
        confirmed |= error <= 1e-3 * np.abs(derivative) + rounding + 1e-12
    return bool(confirmed.mean() >= 0.95)  # A loss may have kinks.


def _own_responses(family: Family) -> Array:
    y = np.array(_PROBES)
    finite = np.isfinite(_call(family, "loss", y, np.full(y.shape, 0.37)))
    y = y[finite & family.valid(y)] if finite.any() else y
    # A response whose loss falls without end is outside the family's range.
    far = [_call(family, "loss", y, np.full(y.shape, eta)) for eta in (-30.0, -15.0, 15.0, 30.0)]
    endless = (far[0] < far[1] - 1) | (far[3] < far[2] - 1)
    return y if endless.all() else y[~endless]


def check_family(family: Family, responses: ArrayLike | None = None) -> bool:
    """Test a family's methods against its loss, and raise on the first fault.

    The loss must work on arrays, be finite and have a least value. The gradient and
    curvature must match finite differences, and the target must minimise the loss.
    Every fit runs this check on a few of its observed responses.

    Parameters
    ----------
    family : Family
        The family to test.
    responses : array_like, optional
        Valid responses. By default, a few small numbers that the family accepts.

    Returns
    -------
    bool
        True.

    Raises
    ------
    ValueError
        With the fault and its mend.
    """
    with np.errstate(all="ignore"):
        y = _own_responses(family) if responses is None else np.ravel(responses).astype(float)
        _check(family, y)
    return True


def _check(family: Family, responses: Array) -> None:
    name = type(family).__name__
    for method in ("loss", "gradient"):
        _call(family, method, responses, np.full(responses.shape, 0.37))
    initial = _call(family, "initial", responses)
    y = np.tile(responses, 4)
    size = np.tile(np.maximum(1e-3 * np.abs(initial), min(1.0, family.bound / 20)), 4)
    eta = np.tile(np.nan_to_num(initial), 4)
    eta += np.nan_to_num(size, nan=1.0) * np.repeat([-1.13, -0.29, 0.41, 1.37], len(responses))
    values = {}
    for method in ("loss", "gradient", "curvature"):
        values[method] = _call(family, method, y, eta)
        _require_finite(family, method, values[method], y, eta)
    for method, parent in (("gradient", "loss"), ("curvature", "gradient")):
        if not _matches(values[method], partial(getattr(family, parent), y), eta, size):
            raise ValueError(
                f"{name}.{method} is not the derivative of {parent} in eta. Correct it, or "
                f"remove it to have it derived. {_AUTOGRAD}"
            )
    fused = _call(family, "loss_and_gradient", y, eta)
    if not np.allclose(fused, [values["loss"], values["gradient"]], rtol=1e-8):
        raise ValueError(
            f"{name}.loss_and_gradient disagrees with loss and gradient. Override all."
        )
    target = _call(family, "target", y)
    least = np.broadcast_to(family.saturated(y), y.shape)
    beyond = family.loss(
        y, np.where(np.isinf(target), 1.5 * np.sign(target) * family.bound, target)
    )
    slack = 1e-6 * (np.abs(least) + 1)
    wrong = ~(least <= values["loss"] + slack) | (
        np.isfinite(target) & (abs(beyond - least) > slack)
    )
    wrong |= np.isfinite(beyond) & (beyond < least - 1)
    if wrong.any():
        raise ValueError(
            f"{name}: target and saturated do not give the least loss at y = {y[wrong][0]:g}. "
            "Check the loss's sign, that this response is valid, and any closed forms."
        )
