"""A sum of one loss a response, where each response has several predictors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engine.stores.fibres import Fibres
from ..families.base import Family
from ..families.calibration import estimated
from ..families.predictors import AsFibres
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, constant, orthonormalize
from .fibres import FibreLoss


@dataclass(frozen=True, eq=False)
class PredictorLoss(FibreLoss):
    """The predictors of one response are a fibre along the last mode.

    A response's deviance is measured from its best first predictor, with the others as they are.
    For a mean and a spread that is the squared standardised residual.

    Attributes
    ----------
    constants : ndarray
        The constant predictors that fit best, each in its unit.
    """

    family: AsFibres
    constants: Array = field(kw_only=True)

    @classmethod
    def in_units(
        cls, fibres: Fibres, family: Family, constants: Array, units: Array
    ) -> PredictorLoss:
        """Return the loss of predictors that are divided by their units."""
        return cls(
            fibres.shape,
            replace(fibres, offset=fibres.offset / units),
            AsFibres(family, units),
            np.zeros(fibres.y.shape),
            np.zeros(len(fibres)),
            1,
            np.ones(len(fibres)),
            constants=constants / units,
        )

    @property
    def origin(self) -> TuckerPoint:
        return along_predictors(constant(self.shape[:-1], 1.0), self.constants)

    @property
    def with_effects(self) -> Array:
        return np.eye(self.shape[-1])[0]

    @cached_property
    def known_scale(self) -> float:
        return 1.0

    def profiled(self, array: Array) -> PredictorLoss:
        with np.errstate(all="ignore"):
            targets, least = self.family.least(
                self.fibres.y, self.predictors(array), self.fibres.inputs
            )
        return replace(self, targets=targets, least=np.nan_to_num(least, posinf=0.0))

    def deviances(self, array: Array) -> Array:
        return FibreLoss.deviances(self.profiled(array), array).clip(0.0)

    def with_family(self, family: Family) -> PredictorLoss:
        return self if family is self.family else replace(self, family=family)  # type: ignore[arg-type]

    def calibrated(
        self, family: Family, point: TuckerPoint, leverages: Array | float
    ) -> PredictorLoss:
        inliers = self.take(self.robustness > 0.5)
        y, inputs = responses_of(inliers.fibres)
        eta = inliers.predictors(point.to_dense()) * self.family.units
        found = estimated(family, self.family.family, y, eta, inputs)[0]
        return self.with_family(AsFibres(found, self.family.units))

    def _curvatures_along(self, own: Array) -> Array:
        return self.weights @ own


def responses_of(fibres: Fibres) -> tuple[Array, dict[str, Array]]:
    """Return the responses and the inputs, which each fibre repeats."""
    return fibres.y[:, 0], {name: own[:, 0] for name, own in fibres.inputs.items()}


def along_predictors(point: TuckerPoint, factors: Array) -> TuckerPoint:
    """Return the tensor in which each predictor is a point times its own factor."""
    return orthonormalize(TuckerPoint(point.core[..., None], [*point.factors, factors[:, None]]))
