"""The family that a solver evaluates: a user's, adapted to the size of the data.

A loss says nothing of the unit of its predictor, and may be undefined at predictors
that a step passes through. Both are settled here, from the loss and a sample of cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .base import Family, overrides
from .constant import best_constant, descend_to_constant, representatives
from .domains import REAL_LINE, Domain
from .inputs import Array, Inputs, flatten, select
from .mixed import Mixed
from .roots import CountTable

__all__ = ["Working", "WorkingMixed", "best_constant", "source_family", "working_family"]

_FADED = 20.0  # At the bound, an unreachable response's gradient has fallen by e to this power.
_CANCELLING = 1e-3  # A gradient that has fallen so far, and then rises, is rounding.
_COVER = 4.0  # The bound is at least this many times the typical finite target.
_MARGIN = 0.02  # The loss is continued from this share of the way from an edge to the data.
_ON_THE_EDGE = 1e-4  # Targets nearer than this share of the way say nothing of that distance.


@dataclass(frozen=True, eq=False, repr=False)
class Working(Family):
    """A family that is finite and smooth at every real predictor, with a bound in its unit.

    Attributes
    ----------
    family : Family
        The family that it stands for.
    size : float
        The bound.
    edges : tuple of float
        Between these the loss is the family's. Past them it goes on as a convex
        quadratic, whose least value lies at most halfway to the end of the domain.
    starts : tuple of float
        The initial predictors of responses whose targets are at the two ends of the domain.
    """

    family: Family
    size: float
    edges: Domain
    starts: Domain

    def __post_init__(self) -> None:
        object.__setattr__(self, "support", self.family.support)
        object.__setattr__(self, "quadratic", self.family.quadratic and self.edges == REAL_LINE)

    def __repr__(self) -> str:
        return repr(self.family)

    @property
    def loss_scale(self) -> float | None:
        return self.family.loss_scale

    @property
    def bound(self) -> float:
        return self.size

    @property
    def input_names(self) -> dict[str, bool]:
        return self.family.input_names

    @property
    def calibrates(self) -> bool:
        return self.family.calibrates

    def slice_inputs(self, labels: Any) -> dict[str, tuple[int, Array]]:
        return self.family.slice_inputs(labels)

    def calibrate(self, y: Array, eta: Array, **inputs: Any) -> Family:
        return self.family.calibrate(y, self.inside(eta), **inputs)

    def valid(self, y: Array, **inputs: Any) -> Array | bool:
        return self.family.valid(y, **inputs)

    def bounds(self, **inputs: Any) -> Array | float:
        return self.family.bounds(**inputs) if overrides(self.family, "bounds") else self.size

    def inside(self, eta: Array, **inputs: Any) -> Array:
        return eta if self.edges == REAL_LINE else np.clip(eta, *self.edges)

    def mean(self, eta: Array, **inputs: Any) -> Array:
        return self.family.mean(self.family.inside(eta, **inputs), **inputs)

    def response_at(
        self, score: float, eta: Array, dispersion: Array | float, **inputs: Any
    ) -> Array:
        eta = self.family.inside(eta, **inputs)
        return self.family.response_at(score, eta, dispersion, **inputs)

    def scalable(self, **inputs: Any) -> Array | bool:
        return self.family.scalable(**inputs)

    def _quadratics(self, y: Array, eta: Array, inputs: Inputs) -> tuple[Array, ...] | None:
        """Return which cells are past an edge; and their distance, slope there and curvature."""
        low, high = self.edges
        if self.edges == REAL_LINE or not ((eta < low) | (eta > high)).any():
            return None
        y, eta, *columns = np.broadcast_arrays(y, eta, *inputs.values())
        past = (eta < low) | (eta > high)
        y, eta = y[past], eta[past]
        own = select(dict(zip(inputs, columns, strict=True)), past)
        edge = self.inside(eta)
        room = np.where(eta < low, low - self.family.domain[0], self.family.domain[1] - high)
        slope = self.family.gradient(y, edge, **own)
        curvature = np.maximum(self.family.curvature(y, edge, **own), 2 * np.abs(slope) / room)
        return past, eta - edge, slope, curvature

    def _continued(self, y: Array, eta: Array, inputs: Inputs, **found: Array) -> list[Array]:
        """Continue the ``loss``, ``gradient`` or ``curvature``, as found at clipped predictors."""
        beyond = self._quadratics(y, eta, inputs)
        if beyond is None:
            return list(found.values())
        past, distance, slope, curvature = beyond
        rises = {
            "loss": distance * (slope + curvature * distance / 2),
            "gradient": curvature * distance,
        }
        for name, values in found.items():
            values = found[name] = np.full(past.shape, values, dtype=float)
            values[past] = curvature if name == "curvature" else values[past] + rises[name]
        return list(found.values())

    def loss(self, y: Any, eta: Any, **inputs: Any) -> Any:
        loss = self.family.loss(y, self.inside(eta), **inputs)
        return self._continued(y, eta, inputs, loss=loss)[0]

    def gradient(self, y: Array, eta: Array, **inputs: Any) -> Array:
        gradient = self.family.gradient(y, self.inside(eta), **inputs)
        return self._continued(y, eta, inputs, gradient=gradient)[0]

    def loss_and_gradient(self, y: Array, eta: Array, **inputs: Any) -> tuple[Array, Array]:
        loss, gradient = self.family.loss_and_gradient(y, self.inside(eta), **inputs)
        loss, gradient = self._continued(y, eta, inputs, loss=loss, gradient=gradient)
        return loss, gradient

    def curvature(self, y: Array, eta: Array, **inputs: Any) -> Array:
        curvature = self.family.curvature(y, self.inside(eta), **inputs)
        return self._continued(y, eta, inputs, curvature=curvature)[0]

    def target(self, y: Array, **inputs: Any) -> Array:
        target = self.family.target(y, **inputs)
        beyond = self._quadratics(y, target, inputs)
        if beyond is not None:
            past, _, slope, curvature = beyond
            target = np.array(np.broadcast_to(self.inside(target), past.shape))
            target[past] -= slope / np.where(curvature > 0, curvature, 1.0)
        return target

    @cached_property
    def _least_losses(self) -> CountTable:
        return CountTable()

    def saturated(self, y: Array, **inputs: Any) -> Array | float:
        if self.edges == REAL_LINE:
            if overrides(self.family, "saturated"):
                return self.family.saturated(y, **inputs)
            if inputs or not isinstance(y, np.ndarray):
                return super().saturated(y, **inputs)
            return self._least_losses.at(y, super().saturated)
        target = self.target(y, **inputs)
        eta = np.where(np.isinf(target), np.sign(target) * self.bounds(**inputs), target)
        return self.loss(y, eta, **inputs)

    def initial(self, y: Array, **inputs: Any) -> Array:
        own = overrides(self.family, "initial")
        eta = (self.family.initial if own else self.family.target)(y, **inputs)
        (low, high), (first, last) = self.edges, self.starts
        return np.where(eta <= low, first, np.where(eta >= high, last, eta))


@dataclass(frozen=True, repr=False, kw_only=True)
class WorkingMixed(Mixed):
    """A ``Mixed`` of working families, which knows the members that need no bound.

    Attributes
    ----------
    source : Mixed
        The family that it stands for.
    reachable : tuple of bool
        For each member, whether all its responses in the sample have finite targets.
    """

    source: Mixed
    reachable: tuple[bool, ...]

    def bounds(self, **inputs: Any) -> Array:
        return np.where(
            np.array(self.reachable)[self._members(inputs)], np.inf, super().bounds(**inputs)
        )

    def target(self, y: Array, **inputs: Any) -> Array:
        # The sample may have missed an unreachable response, which then has no bound to go to.
        target = super().target(y, **inputs)
        missed = np.isinf(target) & np.isinf(self.bounds(**inputs))
        return np.where(missed, np.sign(target) * super().bounds(**inputs), target)


def source_family(family: Family) -> Family:
    """Return the family that a working one stands for, with its guessed parameters."""
    if isinstance(family, WorkingMixed):
        return family.source
    return family.family if isinstance(family, Working) else family


def _fading(family: Family, y: Array, inputs: Inputs, start: float, side: int, by: float) -> float:
    """Return the predictor at which one response's gradient has fallen by ``exp(-by)``.

    If the formula cancels before that, it is where the rounding begins to show.
    """

    def size(distances: Array) -> Array:
        _, own, (ys, eta) = flatten(inputs, y, start + side * distances)
        return np.abs(family.gradient(ys, eta, **own))

    first_size = size(np.zeros(1))[0]
    level = math.exp(-by) * first_size
    distances = 2.0 ** np.arange(-100.0, 101.0)
    for _ in range(3):
        sizes = size(distances)
        faded = ~(sizes > level)
        faded[1:] |= (sizes[1:] > sizes[:-1]) & (sizes[:-1] < _CANCELLING * first_size)
        if not faded.any() or not level > 0:
            return math.nan
        first = int(faded.argmax())
        distances = np.linspace(distances[max(first - 1, 0)], distances[first], 33)
    return start + side * float(distances[-1])


def _adapt(family: Family, y: Array, inputs: Inputs, weights: Array) -> Family:
    if overrides(family, "bound") and tuple(family.domain) == REAL_LINE:
        return family
    few = representatives(y)
    y, inputs, weights = y[few], select(inputs, few), weights[few]
    target = family.target(y, **inputs)
    finite = target[np.isfinite(target)]
    interior = finite[(finite > family.domain[0]) & (finite < family.domain[1])]
    guesses = interior if len(interior) else family.inside(np.array([-1.0, 0.5, 1.0]))
    centre = float(np.median(guesses))
    if len(interior) or np.ptp(np.sign(target - centre)) > 0:  # Otherwise no constant is best.
        centre = descend_to_constant(family, y, inputs, weights, 0.0, guesses)
    sizes = [_COVER * math.sqrt(np.mean(finite**2))] if len(finite) else []
    edges, starts = [], []
    for side, end in zip((-1, 1), family.domain, strict=True):
        edge, start = float(end), side * float(np.max(side * interior, initial=side * centre))
        if math.isfinite(end):
            whole, distances = abs(centre - end), np.abs(interior - end)
            distances = distances[distances > _ON_THE_EDGE * whole]
            distance = min(whole, np.quantile(distances, 0.1)) if len(distances) else whole
            edge, start = end - side * _MARGIN * distance, end - side * distance / 2
        elif (target == end).any():
            unreachable = np.flatnonzero(target == end)
            one = unreachable[[len(unreachable) // 2]]
            cell = (family, y[one], select(inputs, one))
            sizes.append(abs(_fading(*cell, centre, side, _FADED)))
            start = side * float(np.fmax(side * _fading(*cell, start, side, 1.0), side * start))
        edges.append(float(edge))
        starts.append(float(start))
    sizes = [size for size in sizes if size > 0]
    size = family.bound if overrides(family, "bound") or not sizes else max(sizes)
    return Working(family, size, (edges[0], edges[1]), (starts[0], starts[1]))


def _adapt_members(family: Mixed, y: Array, inputs: Inputs, weights: Array) -> Mixed:
    members, reachable = [], []
    for member, cells, own in family.samples(inputs):
        if len(cells):
            member = _adapt(member, y[cells], own, weights[cells])
            few = representatives(y[cells])
            reachable.append(not np.isinf(member.target(y[cells][few], **select(own, few))).any())
        else:
            reachable.append(False)
        members.append(member)
    return WorkingMixed(
        family.mode,
        members,
        dispersions=family.dispersions,
        labels=family.labels,
        estimated=family.estimated,
        source=family,
        reachable=tuple(reachable),
    )


def working_family(
    family: Family, y: Array, inputs: Inputs, weights: Array | None = None
) -> Family:
    """Return the family for a solver to evaluate, given a sample of valid responses.

    Free parameters get a first guess. A family with a bound of its own and no edge to
    its domain needs nothing more, and any other is wrapped in :class:`Working`.
    """
    _, inputs, (y, weights) = flatten(inputs, y, 1.0 if weights is None else weights)
    with np.errstate(all="ignore"):
        family = source_family(family).guess_parameters(y, **inputs)
        if isinstance(family, Mixed):
            return _adapt_members(family, y, inputs, weights)
        return _adapt(family, y, inputs, weights)


def with_left_out_noise(
    family: Family, y: Array, eta: Array, inputs: Inputs, growth: Array | float
) -> Array:
    """Move predictors away from their responses, to restore the noise that a fit repeats.

    That takes the root of each residual's ``growth``. The step is linear, so it is kept short.
    """
    stretch = np.fmin(np.sqrt(growth), 2.0) - 1
    return family.inside(eta - stretch * (family.initial(y, **inputs) - eta), **inputs)
