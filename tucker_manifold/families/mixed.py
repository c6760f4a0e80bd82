"""A family for each slice of a mode.

Each cell carries the input ``member``: the place of its slice in ``families``. Slices
with equal families are evaluated together, and then divided by their own dispersions.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from .base import Family, require_positive, robust_scale
from .constant import representatives
from .inputs import Array, Inputs, flatten, select
from .laws import JoinedLaw, Law
from .overdispersed import widened
from .parameters import by_slice
from .poisson import Poisson
from .registry import as_family

_FEWEST_CELLS = 5  # With fewer, a slice borrows the cells of all slices of its family.
_RESOLUTION = 1e-3  # No slice's noise is taken to be below this share of its variation.


def _plain_label(label: Any) -> Any:
    """Return a label in a form that can be saved."""
    if isinstance(label, datetime.date) and getattr(label, "tzinfo", None) is None:
        return np.datetime64(label)
    return label if isinstance(label, int | float | np.generic) else str(label)


def _cells_of_each(groups: Array) -> Iterator[tuple[int, Array]]:
    """Yield each value of a flat array of small whole numbers, with its positions."""
    counts = np.bincount(groups)
    order = np.argsort(groups.astype(np.min_scalar_type(len(counts))), kind="stable")
    ends = np.cumsum(counts)
    for group in np.flatnonzero(counts):
        yield int(group), order[ends[group] - counts[group] : ends[group]]


def _may_be_dispersed(family: Family) -> bool:
    """Tell whether a family leaves the size of its noise open, as Poisson does for large counts."""
    return family.loss_scale is None or type(family) is Poisson


def _dispersion(family: Family, y: Array, eta: Array, inputs: Inputs) -> float:
    """Return the robust variance of a slice's deviance residuals."""
    few = representatives(y)
    if np.isinf(family.target(y[few], **select(inputs, few))).any():
        return 1.0  # A response that no predictor reaches shows a discrete likelihood.
    centre = np.full(y.shape, np.median(family.initial(y[few], **select(inputs, few))))
    if np.ptp(y) == 0:  # A constant slice has only its size to give it a unit.
        centre = family.inside(2 * centre, **inputs)
    least = family.saturated(y, **inputs)
    noise, variation = (
        np.sqrt(2 * np.abs(family.loss(y, at, **inputs) - least)) for at in (eta, centre)
    )
    floor = _RESOLUTION * robust_scale(variation)
    return max(robust_scale(noise) if noise.any() else 0.0, floor) ** 2


@dataclass(frozen=True, repr=False)
class Mixed(Family):
    """One family for each slice ``s`` of a mode: ``l = l_s(y, eta) / phi_s``.

    ``phi_s`` is the ``loss_scale`` of the slice's family. Where that is unknown, as for
    a Gaussian, ``decompose`` estimates it for each slice, so slices may differ in their
    units and noise. It estimates each family's free parameters for each slice too,
    and an overdispersion for a Poisson slice whose counts reach 1,000.

    Parameters
    ----------
    mode : int or str
        The mode whose slices differ.
    families : sequence or mapping
        A family, or its name, for each slice in order; or for each slice's label.
    dispersions : sequence of float, optional
        ``phi_s`` in the order of ``families``, to fix them. A family's own
        ``loss_scale`` comes first.
    labels : sequence, optional
        The label of each family's slice. A mapping sets it.
    estimated : bool
        Whether ``dispersions`` came from the data, and not from the user. A fit sets it.

    Examples
    --------
    >>> family = Mixed("variable", {"height": "gaussian", "smokes": "bernoulli"})
    """

    mode: int | str
    families: Any
    _: KW_ONLY
    dispersions: Sequence[float] | None = None
    labels: Sequence[Any] | None = None
    estimated: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        families, labels = self.families, self.labels
        if isinstance(families, Mapping):
            families, labels = list(families.values()), list(families)
        families = () if isinstance(families, str | Family) else tuple(families)
        if not families:
            raise ValueError(
                "families must be a list with one family a slice, or a mapping from each "
                f"slice's label to its family, not {self.families!r}."
            )
        families = tuple(map(as_family, families))
        if any(isinstance(family, Mixed) for family in families):
            raise ValueError("A Mixed family cannot hold another. Give each slice a plain family.")
        if any(by_slice(own) or own.predictors or own.along is not None for own in families):
            raise ValueError(
                "Mixed takes families of single cells with one predictor, and estimates their "
                "parameters for each of its own slices. Leave out any per=."
            )
        for name, values in (("labels", labels), ("dispersions", self.dispersions)):
            if values is not None and len(values) != len(families):
                raise ValueError(f"{name} has {len(values)} values for {len(families)} families.")
        object.__setattr__(self, "families", families)
        if labels is not None:
            object.__setattr__(self, "labels", tuple(map(_plain_label, labels)))
        if self.dispersions is not None:
            for dispersion in self.dispersions:
                require_positive("Each dispersion", dispersion)
            object.__setattr__(self, "dispersions", tuple(map(float, self.dispersions)))

    def __repr__(self) -> str:
        shown = [repr(family) for family in self.families[:6]] + ["..."] * (len(self.families) > 6)
        return f"Mixed({self.mode!r}, [{', '.join(shown)}])"

    @cached_property
    def _kinds(self) -> Array:
        """For each member, the first member with an equal family."""
        first: dict[Any, int] = {}
        kinds = []
        for member, family in enumerate(self.families):
            try:
                kinds.append(first.setdefault(family, member))
            except TypeError:  # It cannot be hashed.
                kinds.append(first.setdefault(id(family), member))
        return np.array(kinds)

    @cached_property
    def _precisions(self) -> Array:
        fitted = self.dispersions or [1.0] * len(self.families)
        pairs = zip(self.families, fitted, strict=True)
        return np.array([1 / (family.loss_scale or dispersion) for family, dispersion in pairs])

    def _distinct(self) -> tuple[list[Family], tuple[Array, Array]]:
        """Return the distinct families; and each member's place among them, and its precision."""
        first, places = np.unique(self._kinds, return_inverse=True)
        return [self.families[k] for k in first], (places.astype(float), self._precisions)

    @cached_property
    def _names(self) -> dict[int, dict[str, bool]]:
        return {int(kind): self.families[kind].input_names for kind in np.unique(self._kinds)}

    @property
    def support(self) -> str:  # type: ignore[override]
        parts = []
        for support in dict.fromkeys(family.support for family in self.families):
            members = [k for k, family in enumerate(self.families) if family.support == support]
            names = [str(self.labels[k] if self.labels else k) for k in members]
            kind = type(self.families[members[0]]).__name__
            parts.append(
                f"{support} in slices {', '.join(names[:5] + ['...'] * (len(names) > 5))} ({kind})"
            )
        return f"{'; '.join(parts)} of mode {self.mode!r}"

    @property
    def loss_scale(self) -> float:
        return 1.0

    @property
    def bound(self) -> float:
        return max(family.bound for family in self.families)

    @property
    def input_names(self) -> dict[str, bool]:
        names = {"member": False}
        for own in self._names.values():
            names |= {name: required or names.get(name, False) for name, required in own.items()}
        return names

    def slice_inputs(self, labels: Any) -> dict[str, tuple[int, Array]]:
        mode = labels.number(self.mode)
        count = len(labels[mode])
        members = np.arange(count)
        if self.labels is not None:
            members[:] = -1
            for member, label in enumerate(self.labels):
                members[labels.position(self.mode, label)] = member
            if (members < 0).any():
                missing = [str(label) for label in labels[mode][members < 0][:5]]
                raise ValueError(
                    f"Mixed has no family for {missing} of mode {self.mode!r}. "
                    "Give one for every label."
                )
        if count != len(self.families):
            raise ValueError(
                f"Mixed has {len(self.families)} families, but mode {self.mode!r} has {count} "
                "slices. Give one family a slice."
            )
        made: dict[str, tuple[int, Array]] = {}
        for kind in self._names:
            made |= self.families[kind].slice_inputs(labels)
        return made | {"member": (mode, members)}

    def _members(self, inputs: Inputs) -> Array:
        if "member" not in inputs:
            raise ValueError(
                "A Mixed family must know each cell's slice. Use it in decompose or "
                "EntrywiseLoss, or pass member=, the place of each cell's family in its list."
            )
        return np.asarray(inputs["member"]).astype(np.intp, copy=False)

    def _own(self, member: int, inputs: Inputs, cells: Array) -> dict[str, Array]:
        names = self._names[self._kinds[member]]
        return {name: values[cells] for name, values in inputs.items() if name in names}

    def _each(
        self,
        method: str,
        inputs: Inputs,
        *arrays: Any,
        outputs: int = 1,
        first: tuple[float, ...] = (),
    ) -> Array:
        """Return a method's results from each cell's own family, stacked on a first axis.

        The method takes the numbers in ``first`` before the arrays.
        """
        kinds = self._kinds[self._members(inputs)]
        shape, flat, columns = flatten({**inputs, "member": kinds}, *arrays)
        results = np.empty((outputs, len(flat["member"])))
        for kind, cells in _cells_of_each(flat["member"]):
            own = self._own(kind, flat, cells)
            results[:, cells] = getattr(self.families[kind], method)(
                *first, *(column[cells] for column in columns), **own
            )
        return results.reshape(outputs, *shape)

    def _scaled(self, method: str, inputs: Inputs, *arrays: Any, outputs: int = 1) -> Array:
        results = self._each(method, inputs, *arrays, outputs=outputs)
        results *= self._precisions[self._members(inputs)]
        return results

    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        members = self._members(inputs)
        shape, flat, (y, zeros) = flatten(
            {**inputs, "member": self._kinds[members]}, y, np.zeros(anp.shape(eta))
        )
        if not len(y):
            return np.zeros(shape)
        eta = anp.ravel(eta + zeros.reshape(shape))  # Autograd must be able to follow eta.
        groups = list(_cells_of_each(flat["member"]))
        parts = [self.families[k].loss(y[c], eta[c], **self._own(k, flat, c)) for k, c in groups]
        back = np.empty(len(y), dtype=np.intp)
        back[np.concatenate([cells for _, cells in groups])] = np.arange(len(y))
        return anp.reshape(anp.concatenate(parts)[back], shape) * self._precisions[members]

    def gradient(self, y: Array, eta: Array, **inputs: Any) -> Array:
        return self._scaled("gradient", inputs, y, eta)[0]

    def curvature(self, y: Array, eta: Array, **inputs: Any) -> Array:
        return self._scaled("curvature", inputs, y, eta)[0]

    def loss_and_gradient(self, y: Array, eta: Array, **inputs: Any) -> tuple[Array, Array]:
        loss, gradient = self._scaled("loss_and_gradient", inputs, y, eta, outputs=2)
        return loss, gradient

    def saturated(self, y: Array, **inputs: Any) -> Array:
        return self._scaled("saturated", inputs, y)[0]

    def target(self, y: Array, **inputs: Any) -> Array:
        return self._each("target", inputs, y)[0]

    def initial(self, y: Array, **inputs: Any) -> Array:
        return self._each("initial", inputs, y)[0]

    def inside(self, eta: Array, **inputs: Any) -> Array:
        return self._each("inside", inputs, eta)[0]

    def mean(self, eta: Array, **inputs: Any) -> Array:
        return self._each("mean", inputs, eta)[0]

    def valid(self, y: Array, **inputs: Any) -> Array:
        return self._each("valid", inputs, y)[0].astype(bool)

    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, **inputs: Any
    ) -> Array:
        own = dispersion / self._precisions[self._members(inputs)]
        return self._each("response_at", inputs, eta, own, first=(score,))[0]

    def law(self, eta: Array, dispersion: Array | float = 1.0, **inputs: Any) -> Law:
        members = self._members(inputs)
        own = dispersion / self._precisions[members]
        shape, flat, (eta, own) = flatten({**inputs, "member": self._kinds[members]}, eta, own)
        parts = [
            (cells, self.families[kind].law(eta[cells], own[cells], **self._own(kind, flat, cells)))
            for kind, cells in _cells_of_each(flat["member"])
        ]
        return JoinedLaw(shape, parts)

    def scalable(self, **inputs: Any) -> Array:
        free = self.dispersions is None or self.estimated
        return self._each("scalable", inputs)[0].astype(bool) & free

    def bounds(self, **inputs: Any) -> Array:
        return np.array([family.bound for family in self.families])[self._members(inputs)]

    def samples(self, inputs: Inputs) -> Iterator[tuple[Family, Array, dict[str, Array]]]:
        """Yield each member, the cells of a flat sample that speak for it, and their inputs."""
        members = self._members(inputs)
        own, pooled = dict(_cells_of_each(members)), dict(_cells_of_each(self._kinds[members]))
        for member, family in enumerate(self.families):
            cells = own.get(member, members[:0])
            if len(cells) < _FEWEST_CELLS:
                cells = pooled.get(self._kinds[member], cells)
            yield family, cells, self._own(member, inputs, cells)

    @property
    def calibrates(self) -> bool:
        if self.dispersions is None and any(map(_may_be_dispersed, self.families)):
            return True
        return any(family.calibrates for family in self.families)

    def guess_parameters(self, y: Array, **inputs: Any) -> Mixed:
        if not self.calibrates:
            return self
        if self.dispersions is None:
            return self._estimated(y, None, inputs)
        # It may be calibrated already, and a fit at a constant would undo that.
        _, inputs, (y,) = flatten(inputs, y)
        families = [
            family.guess_parameters(y[cells], **own) if len(cells) else family
            for family, cells, own in self.samples(inputs)
        ]
        return replace(self, families=families)

    def calibrate(self, y: Array, eta: Array, **inputs: Any) -> Mixed:
        return self._estimated(y, eta, inputs)

    def _estimated(self, y: Array, eta: Array | None, inputs: Inputs) -> Mixed:
        """Fit each slice's parameters at ``eta``, or with none at the slice's own median."""
        _, inputs, (y, fitted) = flatten(inputs, y, 0.0 if eta is None else eta)
        families, dispersions = [], []
        for family, cells, own in self.samples(inputs):
            dispersion = 1.0
            if len(cells):
                at = fitted[cells]
                if self.dispersions is None:  # Large counts would outweigh all other slices.
                    family = widened(family, y[cells].max)
                if eta is None:
                    family = family.guess_parameters(y[cells], **own)
                    few = representatives(y[cells])
                    at[:] = np.median(family.initial(y[cells][few], **select(own, few)))
                if family.calibrates:
                    family = family.calibrate(y[cells], at, **own)
                if family.loss_scale is None:
                    dispersion = _dispersion(family, y[cells], at, own)
            families.append(family)
            dispersions.append(family.loss_scale or dispersion)
        if self.dispersions is not None:
            return replace(self, families=families)
        return replace(self, families=families, dispersions=dispersions, estimated=True)
