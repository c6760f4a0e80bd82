"""The parameters of a family: how they are declared, and what an instance holds of each."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ..engine.tracer.symbols import Symbol, kind_of
from .domains import POSITIVE, REAL_LINE, Domain, off, onto, require_domain
from .inputs import Array, Inputs

AnyFamily = TypeVar("AnyFamily")


@dataclass(frozen=True, eq=False)
class Setting:
    """What one family holds of one parameter.

    Attributes
    ----------
    value : float or ndarray
        With ``per``, a fit makes it an array with one value a slice.
    free : bool
        Whether a fit should estimate it.
    error : float, ndarray or None
        The standard error of an estimate. It is NaN at an end of the domain, and infinite if the
        data cannot identify the parameter.
    """

    value: Any
    domain: Domain
    per: Any = None
    free: bool = False
    error: Any = None

    @property
    def link(self) -> Array:
        """The value, mapped from its domain onto the real line."""
        return off(self.domain, np.asarray(self.value, dtype=float))

    def at(self, link: Array | float) -> Setting:
        """Return the setting that is held fixed at some :attr:`link`."""
        value = onto(self.domain, np.asarray(link, dtype=float))
        return Setting(value if value.ndim else float(value), self.domain, self.per)


class Parameter:
    """A parameter ``theta`` of a family, which a fit estimates unless it is given.

    Declare it in the class, and use it as an attribute in ``log_density``. The estimate maximises
    ``sum log p(y | eta, theta)`` over the inliers. Each residual is first enlarged by
    ``1 / sqrt(1 - h)``, for its leverage ``h``, to allow for the degrees of freedom of the fit.

    Parameters
    ----------
    value : float, optional
        A first value. By default it is 1 for a positive parameter, and else the middle of the
        domain.
    domain : tuple of float, optional
        The open interval in which it lies. By default, the real line.
    per : int or str, optional
        A mode. Each of its slices then gets a value of its own, which is shrunk towards their
        common value by empirical Bayes.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> from tucker_manifold import Family
    >>> class Laplace(Family):
    ...     scale = Parameter(1.0, domain=(0, np.inf))
    ...
    ...     def log_density(self, y, eta):
    ...         return -anp.abs(y - eta) / self.scale - anp.log(2 * self.scale)
    >>> estimated, fixed = Laplace(), Laplace(scale=0.5)
    >>> by_sensor = Laplace(scale=Parameter(per="sensor"))
    """

    name = "A parameter"

    def __init__(
        self,
        value: float | None = None,
        *,
        domain: Domain | None = None,
        per: int | str | None = None,
    ) -> None:
        if domain is not None:
            require_domain("The domain of a Parameter", domain)
        if not (per is None or isinstance(per, int | np.integer | str)):
            raise ValueError(f"per must be the number or the name of one mode, not {per!r}.")
        self.value, self.domain, self.per = value, domain, per

    def __repr__(self) -> str:
        options = [f"{k}={v!r}" for k, v in vars(self).items() if k != "name" and v is not None]
        return f"Parameter({', '.join(options)})"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, family: Any, owner: type | None = None) -> Any:
        return self if family is None else self.setting(family).value

    def __set__(self, family: Any, given: Any) -> None:
        if given is None or isinstance(given, Parameter):
            given = self._free(given or self)
        elif not isinstance(given, Setting):
            declared = self._free(self)
            _require_inside(self.name, given, declared.domain)
            given = Setting(given, declared.domain)
        vars(family)[self.name] = given

    def setting(self, family: Any) -> Setting:
        """Return what a family holds of this parameter."""
        return vars(family).get(self.name) or self._free(self)

    def _free(self, given: Parameter) -> Setting:
        """Return a free setting, with the declared options wherever those ``given`` are silent."""
        low, high = given.domain or self.domain or REAL_LINE
        domain, value = (float(low), float(high)), given.value
        if value is None and given.domain is None:
            value = self.value
        if value is None:
            value = float(onto(domain, np.zeros(())))
        _require_inside(self.name, value, domain)
        _require_inside(self.name, value, self.domain or REAL_LINE)
        return Setting(value, domain, self.per if given.per is None else given.per, free=True)


def _require_inside(name: str, value: Any, domain: Domain) -> None:
    if isinstance(value, int | float | np.number) and domain[0] < value < domain[1]:
        return
    wanted = f"lie between {domain[0]:g} and {domain[1]:g}"
    if tuple(domain) == POSITIVE:
        wanted = "be a positive, finite number"
    mend = " For one value a slice, pass Parameter(per=mode)." if np.ndim(value) else ""
    raise ValueError(f"{name} must {wanted}, not {value!r}.{mend}")


@cache
def declared(kind: type) -> dict[str, Parameter]:
    """Return the parameters of a class by name, with those of its parents first."""
    members = {name: own for parent in kind.__mro__[::-1] for name, own in vars(parent).items()}
    return {name: own for name, own in members.items() if isinstance(own, Parameter)}


def settings(family: Any) -> dict[str, Setting]:
    """Return what a family holds of each of its parameters."""
    kind: Any = type(family)
    return {name: own.setting(family) for name, own in declared(kind).items()}


def free_names(family: Any) -> list[str]:
    """Return the names of the parameters that are still to be estimated."""
    return [name for name, own in settings(family).items() if own.free]


def with_settings(family: AnyFamily, changed: Mapping[str, Setting]) -> AnyFamily:
    """Return a copy of a family with other settings of some parameters."""
    other = copy.copy(family)
    vars(other).update(changed)
    return other


def shown(setting: Setting) -> str:
    """Write a setting for a family's ``repr``. One that is free and plain is left out."""
    if setting.per is None:
        return "" if setting.free else f"{setting.value:.6g}"
    if setting.free:
        return f"Parameter(per={setting.per!r})"
    return f"<{np.min(setting.value):.3g} to {np.max(setting.value):.3g}, per {setting.per!r}>"


# A parameter with a value for each slice reaches a cell through an input, which numbers its slice.


def slice_input(name: str) -> str:
    """Return the name of that input."""
    return f"slice of {name}"


def by_slice(family: Any) -> dict[str, Setting]:
    """Return the settings that have a value for each slice."""
    return {name: own for name, own in settings(family).items() if own.per is not None}


def by_number(family: AnyFamily, labels: Any) -> AnyFamily:
    """Return a family that gives each such mode by its number among any labels."""
    named = by_slice(family).items() if labels else ()
    changed = {name: replace(own, per=labels.number(own.per)) for name, own in named}
    return with_settings(family, changed) if changed else family


def for_slices(family: AnyFamily, labels: Any) -> AnyFamily:
    """Return a family whose first values are repeated for each slice of some data."""
    changed = {}
    for name, own in by_slice(family).items():
        count = len(labels[labels.number(own.per)])
        if not np.ndim(own.value):
            changed[name] = replace(own, value=np.full(count, own.value, dtype=float))
        elif len(own.value) != count:
            raise ValueError(
                f"{name} has a value for each of {len(own.value)} slices, but mode {own.per!r} has "
                f"{count}. To estimate it anew, pass {name}=Parameter(per={own.per!r})."
            )
    return with_settings(family, changed) if changed else family


def _at_cells(setting: Setting, slices: Any) -> Any:
    if isinstance(slices, Symbol):  # In a recording, the input stands for the value itself.
        return slices
    return np.take(np.asarray(setting.value, float), np.asarray(slices, np.intp), mode="clip")


def with_slice_values(family: Any, inputs: Inputs) -> Inputs:
    """Return the inputs of a recorded formula: each slice's value in place of its number."""
    if not inputs:
        return inputs
    keys = {slice_input(name): own for name, own in by_slice(family).items()}
    return {key: _at_cells(keys[key], own) if key in keys else own for key, own in inputs.items()}


def input_kinds(family: Any, inputs: Inputs) -> dict[str, type]:
    """Return the kind of number that each input is in such a formula."""
    keys = set(map(slice_input, by_slice(family)))
    return {name: float if name in keys else kind_of(own) for name, own in inputs.items()}


def whole_slices(family: Any, *arrays: Any) -> dict[str, Array]:
    """Return the inputs that number the slices, for arrays that have the shape of the data."""
    inputs = {}
    for name, own in vars(family).items():
        if isinstance(own, Setting) and own.per is not None and np.ndim(own.value):
            shape = max(map(np.shape, arrays), key=len)
            shape, count = shape[: -1 if family.predictors else None], len(own.value)
            mode = own.per % len(shape) if shape and not isinstance(own.per, str) else None
            if mode is None or own.per >= len(shape) or shape[mode] != count:
                raise ValueError(
                    f"{name} has a value for each of {count} slices of mode {own.per!r}, which an "
                    f"eta of shape {shape} does not show. Give eta the data's shape and the mode "
                    f"by its number, or make a family with one value of {name}."
                )
            inputs[slice_input(name)] = np.arange(count).reshape(-1, *[1] * (len(shape) - mode - 1))
    return inputs


def at_cells(family: AnyFamily, inputs: Inputs) -> AnyFamily:
    """Return a family in which each such parameter is an array, with a value for each cell."""
    changed = {
        name: Setting(_at_cells(own, inputs[slice_input(name)]), own.domain)
        for name, own in by_slice(family).items()
        if slice_input(name) in inputs
    }
    return with_settings(family, changed) if changed else family


def common(setting: Setting) -> Setting:
    """Return a setting with one value for all slices: the median of theirs."""
    return Setting(float(np.median(setting.value)), setting.domain)
