"""Any family, observed through a linear operator."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.labelled import Labels
from ..doubts import FitWarning
from ..engine.stores.blocks import as_input
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..families.base import Family
from ..manifold.charts import StiffDirection
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import validate_shape
from ..manifold.tangent import factor_gradient, factor_hessian, tucker_form
from .base import Loss, require_shape
from .entrywise import EntrywiseLoss
from .evaluation import Evaluation, curvature_model
from .level import Level, common_level
from .observed import SATURATED
from .operators import Operator, as_operator
from .readings import Readings, ResponseLoss
from .ridge import Ridge, require_ridge

_ENOUGH_HELD_OUT = 500  # Fewer cannot show a weak component, so more folds are held out in turn.
_MOST_FOLDS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingLoss(ResponseLoss):
    """The loss of an operator's readings, as the estimator sees it. The predictors are ``A T``.

    Attributes
    ----------
    level : Level or None
        The mean row of the operator, if that rules its curvature.
    """

    operator: Operator
    level: Level | None

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.operator.shape

    def _predictors(self, tensor: TuckerPoint | Array) -> Array:
        return self.operator.forward(self.operator.cells(tensor)) + self.samples.offset

    def fitted(self, point: TuckerPoint, samples: Any = None) -> Array:
        return self._predictors(point)

    def folds(self, share: float, seed: int) -> list[tuple[Readings, Readings]]:
        """Hide readings by their weights, since a ``LinearOperator`` has no rows to take."""
        samples, parts = self.samples, round(1 / share)
        fold_of = np.random.default_rng([seed, parts]).permutation(len(samples.y))[:, None] % parts

        def only(kept: Array) -> Readings:
            return replace(samples, weights=samples.weights * kept)

        folds = min(math.ceil(_ENOUGH_HELD_OUT * parts / self.count), _MOST_FOLDS)
        return [(only(fold_of != fold), only(fold_of == fold)) for fold in range(folds)]

    def leverages(self, point: TuckerPoint, parameters: float) -> float:
        return min(parameters / self.count, SATURATED) if point.core.any() else 0.0

    def _back(self, method: str, eta: Array, times: Array | float = 1.0) -> Array:
        """Return ``A'`` times a derivative of each reading's loss, as a vector of cells."""
        return self.operator.backward(self.weighted(method, eta) * times)

    def descent(self, point: TuckerPoint, scales: Sequence[Array]) -> Store:
        if self.level is not None:
            return super().descent(point, scales)
        with np.errstate(all="ignore"):
            slopes = self._back("gradient", self._predictors(point))
        return self.operator.store(-np.nan_to_num(slopes, posinf=0.0, neginf=0.0), scales)

    # As a function of the dense tensor.

    def value(self, array: Array) -> float:
        with np.errstate(all="ignore"):
            total = self.weighted("loss", self._predictors(array)).sum()
        total += self.ridge * np.vdot(array, array) / 2
        return float(total) if np.isfinite(total) else math.inf

    def euclidean_gradient(self, array: Array) -> Array:
        slopes = self._back("gradient", self._predictors(array))
        return self.operator.to_dense(slopes) + self.ridge * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        change = self.operator.forward(self.operator.cells(direction))
        product = self._back("curvature", self._predictors(array), change)
        return self.operator.to_dense(product) + self.ridge * direction

    # As a function of the core and factors. The ridge is one of the core alone.

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):
            eta = self._predictors(point)
            contractions = self.operator.contractions(self._back("gradient", eta), point.factors)
            core, *factors = factor_gradient(point, contractions)
            cost = self.weighted("loss", eta).sum() + self.ridge * np.sum(point.core**2) / 2
            state = Evaluation(point, float(cost), [core + self.ridge * point.core, *factors])
            if math.isinf(state.cost):
                return state
            if self.level is not None:
                typical = self.level.variance * float(self.curvatures(eta).sum()) + self.ridge
                return replace(state, stiff=StiffDirection(self.level.tensor, typical))
            return self._with_curvature(state, eta) if curvature else state

    def _with_curvature(self, state: Evaluation, eta: Array) -> Evaluation:
        """Add the model of the curvature, from the diagonal of ``A' W A`` summed over slices.

        The square of ``A' z``, for random signs ``z``, estimates that diagonal, as in Hutchinson's
        method. A slice has many cells, so one draw is enough.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], eta.shape)
        diagonal = self.operator.backward(signs * np.sqrt(self.curvatures(eta))) ** 2
        noise = self._back("gradient", eta, signs)
        totals = Totals(squares=noise @ noise)
        for mode, sums in enumerate(self.operator.slice_sums(diagonal)):
            totals["curvature", mode] = sums
        weights, variance = curvature_model(totals, self.shape, Ridge(self.ridge))
        return replace(state, curvature=weights, noise=variance)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        operator, direction = self.operator, tucker_form(point, tangent)
        eta, change = self._predictors(point), operator.forward(operator.cells(direction))
        along = operator.contractions(self._back("curvature", eta, change), point.factors)
        across = operator.contractions(self._back("gradient", eta), direction.factors)
        core, *factors = factor_hessian(point, direction, along, across)
        return [core + self.ridge * tangent[0], *factors]


def _column(values: Any, name: str, count: int) -> Any:
    if values is None or (np.ndim(values) == 0 and name != "responses"):
        return values
    if np.shape(values) != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one for each row of the operator or each sample, "
            f"not {np.shape(values)}."
        )
    return np.asanyarray(values)[:, None]


def _readings(responses: EntrywiseLoss) -> Readings:
    """Lay the responses out in full. A missing one has no weight, and an observed one's values."""
    count, store = responses.shape[0], responses.store
    seen = store.summary.slice_counts[0] > 0
    rows = np.where(seen, np.arange(count), seen.argmax())

    def column(table: Any, absent: float = 0.0) -> Array:
        return np.broadcast_to(absent if table is None else table, (count, 1))[rows]

    def visit(block: Any, totals: Totals) -> None:
        block.add_into(totals.table("y", (count, 1)), block.y)

    layout = store.layout
    return Readings(
        y=column(store.map_reduce(visit)["y"]),
        weights=column(layout.weights, 1.0) * seen[:, None],
        offset=column(layout.offset),
        inputs={name: as_input(column(table)) for name, table in layout.inputs.items()},
    )


class OperatorLoss(Loss):
    """The loss ``sum_i w_i l(y_i, (A T)_i + o_i) + ridge |T|^2 / 2`` of readings ``y``.

    The operator ``A`` acts on the cells of ``T`` in C order, as ``A @ T.ravel()``.
    :func:`minimize` holds readings out, and prunes the faulty ones.

    Parameters
    ----------
    operator : ndarray, SciPy sparse matrix or LinearOperator
        ``A``, with one row a reading. A sparse matrix costs its non-zeros, and no dense tensor
        is formed. A ``LinearOperator`` needs ``matvec`` and ``rmatvec``.
    y : array_like
        One reading a row. NaN means missing.
    shape : sequence of int
        That of ``T``.
    family : Family or str
        The loss ``l`` of one reading.
    weights, offset : array_like, optional
        ``w`` and ``o``: a number, or one value a reading.
    ridge : float
        The strength of the penalty.
    inputs : mapping, optional
        The family's own inputs by name, each a number or one value a reading.

    Attributes
    ----------
    family : Family
    shape : tuple of int
    ridge : float
    """

    def __init__(
        self,
        operator: Any,
        y: Any,
        shape: Sequence[int],
        family: Family | str = "gaussian",
        *,
        weights: Any = None,
        offset: Any = None,
        ridge: float = 0.0,
        inputs: Mapping[str, Any] | None = None,
    ) -> None:
        self.shape, self.ridge = validate_shape(shape), require_ridge(ridge)
        checked = as_operator(operator, self.shape)
        count = checked.matrix.shape[0]
        responses = EntrywiseLoss(
            _column(y, "responses", count),
            family,
            weights=_column(weights, "weights", count),
            offset=_column(offset, "offset", count),
            inputs={name: _column(own, name, count) for name, own in (inputs or {}).items()},
        )
        self.family, samples = responses.family, _readings(responses)
        self._readings = ReadingLoss(
            samples=samples,
            responses=responses,
            robustness=np.ones((count, 1)),
            ridge=self.ridge,
            operator=checked,
            level=common_level(checked.matrix, samples.weights[:, 0] > 0, self.shape),
        )

    def observed(self) -> ReadingLoss:
        return self._readings

    def for_tensor(self, shape: Shape, labels: Labels) -> Loss:
        require_shape(self.shape, shape)
        if self.family.calibrates:
            warnings.warn(
                f"A solver does not estimate the free parameter of {self.family!r}, and takes its "
                "default. Give it a value, or use minimize or regress, which estimate it.",
                FitWarning,
                stacklevel=3,
            )
        return self

    def value(self, array: Array) -> float:
        return self._readings.value(array)

    def euclidean_gradient(self, array: Array) -> Array:
        return self._readings.euclidean_gradient(array)

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        return self._readings.euclidean_hessian(array, direction)

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        return self._readings.evaluate_at(point, curvature=curvature)

    def hessian_at(self, point: TuckerPoint, tangent: Sequence[Array]) -> list[Array]:
        return self._readings.hessian_at(point, tangent)
