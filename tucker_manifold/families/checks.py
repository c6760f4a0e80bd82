"""Catch a faulty family before it is fitted."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Family, overrides, robust_scale
from .densities import has_density
from .derived import absurd_predictions, path_of
from .domains import onto, require_domain
from .fibrewise import absurd_means, check_fibres
from .inputs import Array, Inputs, flatten, select
from .mixed import Mixed
from .parameters import free_names
from .predictors import check_predictors
from .recognition import check_total
from .registry import as_family, is_built_in
from .working import source_family, working_family

_PROBES = (0.0, 1.0, 2.0, 5.0, 0.3, 2.6, -0.7)
_FIBRES = ((1.0, 2.0, 5.0), (4.0, 3.0, 1.0))
_LONGEST_STEP = 0.01  # Of a difference, in that step size.
_MOVES = (-1.13, -0.29, 0.41, 1.37)  # From each response's initial predictor, in its step size.
_AUTOGRAD = (
    "Write loss with `import autograd.numpy as anp`, not with plain numpy, scipy or math, "
    "and use anp.where in place of `if`; or define gradient yourself."
)
_CELLWISE = (
    "A family is given a few cells at a time, in any shape, so it cannot close over a whole "
    "array or work along an axis. For an array with a value a cell, add a parameter to loss "
    "and pass inputs={name: array}. For a loss that couples cells, such as a softmax, set "
    "`along` to the mode of its fibres, or use AutogradLoss."
)
_DOMAIN = "If the loss holds only for some predictors, say so, as in `domain = (0, np.inf)`."
_SHAPE_ERROR = re.compile("broadcast|reshape|axis|mismatch|too many indices|not aligned")


@dataclass(frozen=True)
class _Sample:
    """A family with flat responses and their inputs."""

    family: Family
    y: Array
    inputs: Inputs

    @property
    def name(self) -> str:
        return type(source_family(self.family)).__name__

    def take(self, cells: Any) -> _Sample:
        return _Sample(self.family, self.y[cells], select(self.inputs, cells))

    def anywhere(self) -> Array:
        """Return unequal predictors in the domain."""
        return onto(self.family.domain, np.linspace(0.37, 0.73, len(self.y)))

    def call(self, method: str, *eta: Array) -> Array:
        """Return a method's values, or raise with the likely cause of its failure."""
        name, arguments = f"{self.name}.{method}", eta if method == "mean" else (self.y, *eta)
        try:
            values = np.asarray(getattr(self.family, method)(*arguments, **self.inputs), float)
        except Exception as error:
            mend = _CELLWISE if _SHAPE_ERROR.search(str(error)) else _AUTOGRAD
            if (
                isinstance(error, IndexError)
                and "out of bounds" in str(error)
                and not hasattr(error, "axis")
            ):
                mend = "If some responses are impossible, define valid(y). " + _CELLWISE
            raise ValueError(f"{name} fails on arrays ({error!r}). {mend}") from error
        if method in ("valid", "saturated") and not values.ndim:
            return np.broadcast_to(values, self.y.shape)
        if values.shape != (2,) * (method == "loss_and_gradient") + self.y.shape:
            raise ValueError(
                f"{name} must return one value a cell, with no sum, but gives shape "
                f"{values.shape} for {len(self.y)} cells. {_CELLWISE}"
            )
        return values


def check_family(
    family: Family,
    responses: ArrayLike | None = None,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    quiet: bool = False,
) -> bool:
    """Test a family's methods against its loss, raise on the first fault, and print its path.

    A log density must sum or integrate to 1, at its parameters and at others nearby.
    The loss must work cell by cell on arrays, be finite in its domain and have a least
    value. The gradient and curvature must match finite differences, the target must
    minimise the loss, and predictions must be finite. A derived mean must be the one response
    that a predictor fits best. Every fit runs these checks on a sample of its observed responses,
    and gives a warning where only the last fails.

    The *path* is how a fit evaluates the family: compiled, traced, or through autograd.

    Parameters
    ----------
    family : Family
        The family to test.
    responses : array_like, optional
        Valid responses, with any fibres on the last axis. By default, a few small numbers that the
        family accepts.
    inputs : mapping, optional
        The family's inputs by name. Each broadcasts against ``responses``.
    quiet : bool
        Whether to print nothing.

    Returns
    -------
    bool
        True.

    Raises
    ------
    ValueError
        With the fault and its mend.
    """
    family = as_family(family)
    if family.predictors:
        y = np.ravel(np.array(_PROBES if responses is None else responses, dtype=float))
        check_predictors(
            family, y, {k: np.broadcast_to(v, y.shape) for k, v in (inputs or {}).items()}
        )
        if not quiet:
            print(
                f"{type(family).__name__} passes. It runs on NumPy, with its predictors together."
            )
        return True
    if family.along is not None:
        y = np.atleast_2d(np.array(_FIBRES if responses is None else responses, dtype=float))
        given = {"trials": y.sum(axis=-1, keepdims=True), **(inputs or {})}
        given = {name: np.broadcast_to(values, y.shape) for name, values in given.items()}
        check_fibres(family, y, given)
        fault = absurd_means(family, y, np.zeros(y.shape), given)
        if fault:
            raise ValueError(fault)
        if not quiet:
            print(f"{type(family).__name__} passes. It runs on NumPy, on whole fibres.")
        return True
    for sample in checked_samples(family, responses, inputs):
        made_up = responses is None
        fault = absurd_predictions(sample.family, sample.y, sample.inputs, made_up=made_up)
        if fault:
            raise ValueError(fault)
        if not quiet:
            print(f"{sample.name} passes. {path_of(sample.family, sample.y, sample.inputs)}")
    return True


def checked_samples(
    family: Family, responses: ArrayLike | None, inputs: Mapping[str, ArrayLike] | None
) -> list[_Sample]:
    """Make the checks without which no fit can run. Return the cells that each member passed on."""
    family, given = source_family(family), dict(inputs or {})
    _check_declarations(family, given)
    if isinstance(family, Mixed):
        return _check_members(family, responses, given)
    if responses is None:
        given = {name: np.expand_dims(values, -1) for name, values in given.items()}
    _, flat, (y,) = flatten(given, _PROBES if responses is None else responses)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sample = _Sample(family, y, flat).take(np.isfinite(y))
        sample = sample.take(sample.call("valid") > 0)
        if not len(sample.y):
            raise ValueError(
                f"{sample.name}.valid accepts none of {y[:7].tolist()}. Pass some that it does."
            )
        if free_names(family):  # A faulty formula would fail in the guess, with no word of why.
            sample.call("gradient", sample.anywhere())
        sample = _Sample(
            family.guess_parameters(sample.y, **sample.inputs), sample.y, sample.inputs
        )
        _check_cellwise(sample)
        if responses is None:
            sample = _plausible(sample)
        _check(sample)
    return [sample]


def _check_declarations(family: Family, inputs: Inputs) -> None:
    name = type(family).__name__
    require_domain(f"{name}.domain", family.domain)
    estimated = free_names(family)
    if estimated and not (overrides(family, "log_density") or overrides(family, "calibrate")):
        raise ValueError(
            f"{name} has only a loss, but its parameter {estimated[0]!r} is estimated by maximum "
            f"likelihood. Write log_density, with every term in it, or give {estimated[0]} a value."
        )
    for key, required in family.input_names.items():
        if required and key not in inputs:
            raise ValueError(
                f"{name}.loss takes the input {key!r}. Pass inputs={{{key!r}: array}}."
            )


def _check_members(family: Mixed, responses: ArrayLike | None, inputs: Inputs) -> list[_Sample]:
    if responses is None or "member" not in inputs:
        return [s for member in family.families for s in checked_samples(member, responses, inputs)]
    _, flat, (y,) = flatten(inputs, responses)
    samples = []
    for member, cells, own in family.samples(flat):
        if len(cells) and not is_built_in(member):
            samples += checked_samples(member, y[cells], own)
    return samples


def _check_cellwise(sample: _Sample) -> None:
    """Require that a cell's loss is the same whichever cells come with it."""
    sample = sample.take(np.tile(np.arange(len(sample.y)), 3))
    eta, some = sample.anywhere(), slice(len(sample.y) // 2, 0, -1)
    together, apart = sample.call("loss", eta)[some], sample.take(some).call("loss", eta[some])
    rounding = 1e-12 * np.abs(together[np.isfinite(together)]).max(initial=0.0)
    if not np.allclose(together, apart, rtol=1e-9, atol=rounding, equal_nan=True):
        raise ValueError(
            f"{sample.name}.loss couples cells: its value at one depends on the others. {_CELLWISE}"
        )
    sample.call("gradient", eta)


def _endless(sample: _Sample, target: Array, initial: Array) -> Array:
    """Tell which responses have a loss that falls without end."""
    far = np.where(np.isinf(target), 1.5 * np.sign(target) * sample.family.bound, initial)
    there, here = (-np.sign(target) * sample.call("gradient", eta) for eta in (far, initial))
    return np.isinf(target) & (there > 0) & (there >= here / 2)


def _working(sample: _Sample) -> _Sample:
    sample.call("target")
    return _Sample(working_family(sample.family, sample.y, sample.inputs), sample.y, sample.inputs)


def _plausible(sample: _Sample) -> _Sample:
    """Drop made-up responses that seem to lie outside the family's range, unless all do."""
    finite = np.isfinite(sample.call("loss", sample.anywhere()))
    if finite.any():
        sample = sample.take(finite)
    working = _working(sample)
    target = working.call("target")
    outside = _endless(working, target, working.call("initial"))
    outside |= (sample.y < 0) & (sample.call("target") != target)
    return sample if outside.all() else sample.take(~outside)


def _probes(sample: _Sample, initial: Array) -> tuple[_Sample, Array, Array]:
    """Return each response several times, predictors near its initial one, and their step size."""
    cells = np.tile(np.arange(len(initial)), len(_MOVES))
    moves, spread = np.repeat(_MOVES, len(initial)), robust_scale(initial - np.median(initial))
    sample, initial, (low, high) = sample.take(cells), initial[cells], sample.family.domain
    size = np.maximum(spread / 2, 1e-6 * np.abs(initial))
    size = np.minimum(size, np.minimum(initial - low, high - initial) / 2)
    for _ in range(4):  # The loss may be far narrower than the data, and overflow.
        wide = initial + 1.1 * size * moves
        total = sum(sample.call(method, wide) for method in ("loss", "gradient", "curvature"))
        size = np.where(np.isfinite(total), size, size / 10)
    return sample, initial + size * moves, size


def _matches(
    derivative: Array, function: Callable[[Array], Array], eta: Array, size: Array
) -> bool:
    """Tell whether some step's difference confirms the derivative at nearly all cells."""
    confirmed = np.zeros(eta.shape, dtype=bool)
    # Terms that cancel leave more rounding than the size of the result suggests.
    nearby = [function(eta + 1e-9 * k * size) for k in range(5)]
    noise = 2 * np.abs(np.diff(nearby, 2, axis=0)).max(axis=0)
    for step in size * 10.0 ** -np.arange(2.0, 9.0, 2)[:, None]:
        ahead, behind = function(eta + step), function(eta - step)
        rounding = 1e-14 * (np.abs(ahead) + np.abs(behind) + np.abs(derivative * eta)) / step
        error = np.abs((ahead - behind) / (2 * step) - derivative)
        slack = 1e-3 * np.abs(derivative) + 1e-9 * np.median(np.abs(derivative))
        confirmed |= error <= slack + rounding + noise / (_LONGEST_STEP * size)
    return bool(confirmed.mean() >= 0.95)  # A loss may have kinks.


def _check_derivatives(sample: _Sample, eta: Array, size: Array) -> None:
    values = {}
    for method in ("loss", "gradient", "curvature"):
        values[method] = sample.call(method, eta)
        bad = np.flatnonzero(~np.isfinite(values[method]))
        if len(bad):
            raise ValueError(
                f"{sample.name}.{method} is {values[method][bad[0]]} (NaN or infinite) at "
                f"y = {sample.y[bad[0]]:g}, eta = {eta[bad[0]]:g}. {_DOMAIN} Otherwise make it "
                "finite for every real eta: use a link such as anp.exp, and guard both branches "
                "of anp.where, sqrt and log. If that response is impossible, define valid(y)."
            )
    for method, parent in (("gradient", "loss"), ("curvature", "gradient")):
        if not _matches(values[method], partial(sample.call, parent), eta, size):
            raise ValueError(
                f"{sample.name}.{method} is not the derivative of {parent} in eta. Correct it, "
                f"or remove it to have it derived. {_AUTOGRAD}"
            )
    fused = sample.call("loss_and_gradient", eta)
    for found, expected in zip(fused, (values["loss"], values["gradient"]), strict=True):
        if not np.allclose(found, expected, rtol=1e-6, atol=1e-8 * np.abs(expected).max()):
            raise ValueError(
                f"{sample.name}.loss_and_gradient disagrees with loss and gradient. Override all."
            )


def _check_least_loss(sample: _Sample, eta: Array) -> None:
    target, least, loss = sample.call("target"), sample.call("saturated"), sample.call("loss", eta)
    reached = sample.call("loss", np.where(np.isfinite(target), target, eta))
    slack = 1e-6 * np.abs(least) + 1e-3 * np.abs(loss - least).mean()
    wrong = ~(least <= loss + slack) | (np.isfinite(target) & (np.abs(reached - least) > slack))
    wrong |= _endless(sample, target, sample.call("initial"))
    if wrong.any():
        raise ValueError(
            f"{sample.name}: target and saturated do not give the least loss at "
            f"y = {sample.y[wrong][0]:g}. Check the loss's sign, that this response is valid, "
            f"and any closed forms. {_DOMAIN}"
        )


def _check(sample: _Sample) -> None:
    working = _working(sample)
    initial = working.call("initial")
    initial = np.where(np.isfinite(initial), initial, sample.anywhere())
    probes, eta, size = _probes(sample, initial)
    _check_derivatives(probes, eta, size)
    _check_least_loss(_Sample(working.family, probes.y, probes.inputs), eta)
    if has_density(sample.family):
        check_total(sample.family, initial, sample.inputs)
        return
    bad = ~np.isfinite(probes.call("mean", eta))
    if bad.any() and not overrides(sample.family, "mean"):
        raise ValueError(
            f"{sample.name}: no response fits eta = {eta[bad][0]:g} best, so there is nothing to "
            "predict. Define mean(eta), or valid(y) if some responses are impossible."
        )
