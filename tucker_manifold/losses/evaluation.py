"""What a loss reports at one point."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..engine.stores.tables import Totals
from ..manifold.charts import Chart, StiffDirection, StiffFrame
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint, TuckerTangent, orthonormalize, spread
from ..manifold.tangent import Frame
from ..manifold.tied import UNTIED, TiedModes
from .ridge import Ridge

Precondition: TypeAlias = Callable[[TuckerPoint, TuckerTangent], Any]

NOT_FINITE = (
    "The cost or its gradient is not finite at the start. Either the data inside the loss holds "
    "NaN or infinite values, which must be masked before any arithmetic (EntrywiseLoss does so), "
    "or the loss is not defined at this start, and needs another."
)
_STIFFEST = 3  # Times the median slice: a few very stiff ones must not make the others look soft.
_SOFTEST = 0.05  # Of the typical slice, so that a step in a slice with little data stays short.


@dataclass(frozen=True)
class Evaluation:
    """A cost and its derivatives at one point. Those of two losses add.

    Attributes
    ----------
    parts : list of ndarray
        The gradient with respect to the core and each factor.
    pruned : int
        The number of cells in the sparse part.
    curvature : list of ndarray or None
        One weight a slice, whose product over modes models each cell's curvature.
    noise : float or None
        The cost that noise adds for each fitted parameter, times two.
    stiffness : tuple
        Pairs of a mode and a sparse matrix that acts on its fibres, as further curvature.
    chart : Chart or None
        The coordinates that the cost is stated in, if it is not a function of the tensor alone.
        The point's factors are then not orthonormal.
    stiff : StiffDirection or None
        A tensor along which the cost is far steeper than along any other.
    tied : TiedModes
        Those of the manifold on which the gradient is taken.
    preconditioner : callable or None
        The user's model of the inverse Hessian, which replaces ``curvature`` and ``stiff``.
    jump : float
        By how much the cost may rise along a good step, as cells enter and leave the sparse
        part, or by rounding in single precision.
    """

    point: TuckerPoint
    cost: float
    parts: Sequence[Array]
    pruned: int = 0
    curvature: list[Array] | None = None
    noise: float | None = None
    stiffness: tuple[tuple[int, Any], ...] = ()
    chart: Chart | None = None
    stiff: StiffDirection | None = None
    tied: TiedModes = UNTIED
    preconditioner: Precondition | None = None
    jump: float = 0.0

    def __post_init__(self) -> None:
        # Line searches accept a NaN cost, but never an infinite one.
        if not np.isfinite(np.concatenate([self.cost, *self.parts], axis=None)).all():
            object.__setattr__(self, "cost", math.inf)

    def __add__(self, other: Evaluation) -> Evaluation:
        with np.errstate(all="ignore"):
            parts = [a + b for a, b in zip(self.parts, other.parts, strict=True)]
        if self.preconditioner and other.preconditioner:
            raise ValueError("The loss has two preconditioners. Give one, for the whole sum.")
        preconditioner = self.preconditioner or other.preconditioner
        chart = self.chart or other.chart
        if preconditioner and chart:
            raise ValueError(
                "A preconditioner cannot be used with a learnt prior, whose steps are not "
                "tangents. Leave out the preconditioner, or pass ridge=0."
            )
        return replace(
            self if self.curvature or not other.curvature else other,
            cost=self.cost + other.cost,
            parts=parts,
            pruned=self.pruned + other.pruned,
            stiffness=self.stiffness + other.stiffness,
            chart=chart,
            stiff=None if preconditioner else self.stiff or other.stiff,
            preconditioner=preconditioner,
            jump=self.jump + other.jump,
        )

    def times(self, factor: float) -> Evaluation:
        """Return the evaluation of a multiple of the loss. A negative one has no curvature."""
        if factor == 1:
            return self
        with np.errstate(all="ignore"):
            parts = [factor * part for part in self.parts]
        cost = math.inf if math.isinf(self.cost) else factor * self.cost
        if factor <= 0:
            return Evaluation(self.point, cost, parts, preconditioner=self.preconditioner)
        each = factor ** (1 / len(self.point.shape))
        return replace(
            self,
            cost=cost,
            parts=parts,
            curvature=self.curvature and [each * weights for weights in self.curvature],
            noise=self.noise and factor * self.noise,
            stiffness=tuple((mode, factor * matrix) for mode, matrix in self.stiffness),
            stiff=self.stiff and StiffDirection(self.stiff.tensor, factor * self.stiff.curvature),
            jump=factor * self.jump,
        )

    def on(self, tied: TiedModes) -> Evaluation:
        """Return a fresh evaluation as one on the manifold with some tied modes."""
        if not tied:
            return self
        twin = copy.copy(self)
        vars(twin).update(tied=tied, stiff=None)
        return twin

    def precondition(self, vector: Array) -> Array:
        """Apply the user's preconditioner in the frame's coordinates, and check its answer."""
        assert self.preconditioner is not None
        frame = self.frame
        tangent = frame.tangent(vector.copy())
        vector = frame.coordinates(tangent)
        size = float(np.linalg.norm(vector))
        if not 0 < size < math.inf:
            return vector
        answer = _as_tangent(self.preconditioner(self.point, tangent), self.point)
        solved = frame.coordinates(frame.tangent(frame.coordinates(answer)))
        if not (vector / size) @ solved > 0:
            raise ValueError(
                "The preconditioner gives no direction of descent: the inner product of a tangent "
                "with its result is not positive. It must approximate the inverse of the Hessian, "
                "with no minus sign, and be positive definite."
            )
        return solved

    @cached_property
    def gradient(self) -> TuckerTangent:
        """The Riemannian gradient."""
        return self.tied.gradient(self.point, self.parts)

    @cached_property
    def frame(self) -> Chart | Frame:
        """The coordinates in which a step from here is taken."""
        if self.stiff and not self.chart:
            return StiffFrame(self.point, self.stiff.tensor)
        return self.chart or self.tied.frame(self.point)

    @cached_property
    def slope(self) -> Array:
        """The gradient in those coordinates."""
        with np.errstate(over="ignore"):
            if self.chart:
                return self.chart.slope(self.parts)
            if isinstance(self.frame, StiffFrame):
                return self.frame.slope(self.gradient)
            return self.frame.coordinates(self.gradient)

    @cached_property
    def gradient_norm(self) -> float:
        """The norm of the Riemannian gradient."""
        with np.errstate(over="ignore"):
            if isinstance(self.frame, StiffFrame):
                return float(np.linalg.norm(Frame(self.point).coordinates(self.gradient)))
            return float(np.linalg.norm(self.slope))

    @cached_property
    def spread(self) -> float:
        """The length that a step is measured against."""
        return self.chart.spread if self.chart else spread(self.point)

    @cached_property
    def on_manifold(self) -> TuckerPoint:
        """The point with orthonormal factors."""
        return orthonormalize(self.point) if self.chart else self.point


def _as_tangent(answer: Any, point: TuckerPoint) -> TuckerTangent:
    """Return what a preconditioner gave as a tangent at a point, or refuse it."""
    wanted = [part.shape for part in point]
    listed = isinstance(answer, tuple | list) and not isinstance(answer, TuckerPoint)
    found = [np.shape(part) for part in answer] if listed else type(answer).__name__
    if found != wanted:
        raise ValueError(
            f"The preconditioner must return a TuckerTangent with parts of shapes {wanted}, not "
            f"{found}. For a tensor, return manifold.projection(point, tensor)."
        )
    if not all(np.isfinite(part).all() for part in answer):
        raise ValueError(
            "The preconditioner returned NaN or infinite values. If it divides by a matrix that "
            "can be singular, add a small multiple of the identity to that matrix."
        )
    return TuckerTangent(*answer)


# A model of each cell's curvature, as a product of one weight for each of its slices.


def _median(values: Array) -> float:
    """Do ``np.median``, whose own checks take longer than sorting a mode's slices."""
    values, count = np.sort(values), len(values)
    return (values[(count - 1) // 2] + values[count // 2]) / 2 if count else np.nan


def curvature_model(
    totals: Totals, shape: Shape, ridge: Ridge
) -> tuple[list[Array] | None, float | None]:
    """Return the weights from the sums of a pass, and the noise that its gradient shows.

    A pass that summed no curvature was one of plain least squares.
    """
    size, order = float(math.prod(shape)), len(shape)
    if "squares" in totals:
        sums, squares = [totals["curvature", k] for k in range(order)], totals["squares"]
    else:
        sums, squares = [np.full(d, size / d) for d in shape], 2 * totals["value"]
    total = float(sums[0].sum())
    if not 0 < total < np.inf:
        return None, None
    means = [s.clip(0) * (len(s) / size) + ridge.slice_means(k) for k, s in enumerate(sums)]
    # A stiff slice raises every mean of the other modes, so only the least one is a typical cell's.
    typical, *raised = sorted(min(m.mean(), _STIFFEST * _median(m[m > 0])) for m in means)
    unit = math.prod(level ** (1 / order) for level in raised)
    weights = [np.maximum(m, _SOFTEST * typical) / unit for m in means]
    return weights, float(squares) / total
