"""The loss of the coefficient with the unpenalised effects profiled out, and Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ...engine.memory import require_memory
from ...families.base import Family
from ...families.constant import best_constant
from ...families.densities import has_density
from ...families.joint import Joint, JointInformation, OfParameters
from ...families.ordinal import OfCuts, Ordinal
from ...families.working import source_family
from ...losses.entrywise import EntrywiseLoss
from ...losses.readings import ResponseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, TuckerTangent
from ...manifold.ranks import dimension
from ...solvers.rules import StepRule, StepState
from .information import FreeParameter, Information, inverse_grams
from .samples import Samples

_INNER_STEPS, _HALVINGS = 30, 30


class _Profile(NamedTuple):
    """The best effects at a dense tensor. The cost and its gradient leave out the ridge."""

    array: Array
    effects: Array
    predictors: Array
    cost: float
    gradient: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileLoss(ResponseLoss):
    """``min over effects of sum w l(y, <X, T> + Z effects + offset) + ridge |T|^2 / 2``.

    Attributes
    ----------
    effects : ndarray
        Those of the last fit, with one column a response.
    last_information : list of Information
        At most one, which all copies share. A run ends at the point whose leverages come next.
    """

    samples: Samples
    effects: Array
    last_information: list[Information] = field(default_factory=list)
    _profiles: dict[str, _Profile] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, samples: Samples, responses: EntrywiseLoss) -> ProfileLoss:
        """Return the loss with a robust intercept for each response, and no slopes."""
        y, family = samples.y, responses.working
        effects = np.zeros((samples.z.shape[1], y.shape[1]))
        with np.errstate(all="ignore"):
            if responses.coarse:  # A median says little of discrete data.
                inputs = {name: own.ravel() for name, own in samples.inputs.items()}
                effects[0] = best_constant(family, y.ravel(), inputs, None, samples.offset.ravel())
            else:
                effects[0] = np.median(family.initial(y, **samples.inputs) - samples.offset, axis=0)
        return cls(
            samples=samples, responses=responses, effects=effects, robustness=np.ones(y.shape)
        )

    # What the estimator asks of it.

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.samples.shape

    @property
    def count(self) -> int:
        return super().count - self.effects.size

    def folds(self, share: float, seed: int) -> list[tuple[Samples, Samples]]:
        """Hold each sample out once, since samples are too few for one share to tell."""
        count = round(1 / share)
        mend = "Give the rank and the ridge, which then need no folds."
        require_memory([count + 1, *self.samples.x.shape], "Cross-validation on copies", mend)
        fold_of = np.random.default_rng([seed, count]).permutation(len(self.samples.y)) % count
        take = self.samples.take
        return [(take(fold_of != fold), take(fold_of == fold)) for fold in range(count)]

    def at(self, point: TuckerPoint) -> ProfileLoss:
        return replace(self, effects=self._profile(point.to_dense()).effects)

    def fitted(self, point: TuckerPoint, samples: Samples | None = None) -> Array:
        """Return the predictors of these samples or of others, with the effects as they stand."""
        return (samples or self.samples).predictors(point.to_dense(), self.effects)

    def information(self, point: TuckerPoint, eta: Array | None = None) -> Information:
        """Return the observed information of the inliers, at the fitted predictors or others."""
        return self.information_of(
            point, self.curvatures(self.fitted(point) if eta is None else eta)
        )

    def information_of(self, point: TuckerPoint, curvatures: Array) -> Information:
        """Return the information for any curvatures of the responses."""
        terms, last = (self.samples, point, curvatures, self.ridge), self.last_information
        if not (last and last[0].is_of(*terms)):
            last.clear()  # Two at once would take twice the memory.
            last.append(Information(*terms))
        return last[0]

    def leverages(self, point: TuckerPoint, parameters: float) -> Array | float:
        return self.information(point).leverages if point.core.any() else 0.0

    def joint(self, given: Family) -> Joint | None:
        """Return the likelihood of the family with the parameters that are free as ``given``."""
        family = source_family(self.family)
        if type(family) is Ordinal:  # A user's subclass may have another likelihood.
            return OfCuts(family, given.calibrates)
        return OfParameters.of(family, given) if has_density(family) else None

    def _calibrated_family(self, family: Family, point: TuckerPoint, leverages: Any) -> Family:
        joint, array = self.joint(family), point.to_dense()
        if joint is None or not array.any():
            return super()._calibrated_family(family, point, leverages)
        # At full rank and with no ridge this is an ordinary model, and gets maximum likelihood.
        is_ordinary = not self.ridge and dimension(point.shape, point.rank) == array.size
        found = super()._calibrated_family(family, point, 0.0 if is_ordinary else leverages)
        if not len(joint.values(found)):
            return found
        # Turns between the family and the point take steps so short that they would seem to be at
        # rest too early. So this one is carried on as far as it would go if the point followed it.
        with np.errstate(all="ignore"):
            information, fisher = self.joint_information(joint, point)
            if not all(np.isfinite(part).all() for part in information):
                return found
            free = FreeParameter(fisher, information, self.weights > 0)
            step = joint.values(found) - joint.values(source_family(self.family))
            return joint.beyond(found, free.further_step(step))

    def joint_information(
        self, joint: Joint, point: TuckerPoint
    ) -> tuple[JointInformation, Information]:
        """Return that of the inliers in C order, and the part of it that the predictors have."""
        samples, kept, eta = self.samples, self.weights > 0, self.fitted(point)
        inputs = {name: own[kept] for name, own in samples.inputs.items()}
        found = joint.information(samples.y[kept], eta[kept], self.weights[kept], inputs)
        fisher = self.information_of(point, found.by_response(kept))
        if fisher.is_definite:
            return found, fisher
        # Away from the maximum, responses at which the loss is concave can outweigh the others.
        found = JointInformation(np.abs(found.predictors), found.across, found.parameters)
        return found, self.information_of(point, found.by_response(kept))

    # What the standard errors ask of it.

    def bends(self, eta: Array) -> Array | None:
        """Return ``mean'' / mean'`` of each response, if that biases the coefficient.

        Under the identity it is 0, and under a log link it moves little but the intercept.
        """
        return None

    def chance_of_dispersion(self, low: float, high: float, degrees: float) -> float:
        """Return the chance of residuals that are as far from the known dispersion.

        ``low`` and ``high`` are two estimates of its ratio to them, and both must reject it. Only
        weights can make it too large, since their unit is arbitrary.
        """
        above = float(scipy.special.chdtrc(degrees, degrees * low))
        if np.isin(self.samples.weights, (0, 1)).all():
            return above
        return min(above, float(scipy.special.chdtr(degrees, degrees * high)))

    # As a function of the dense tensor.

    def predictors(self, array: Array) -> Array:
        """Return them at the best effects."""
        return self._profile(array).predictors

    def _profile(self, array: Array) -> _Profile:
        """Return the best effects at a tensor. The search begins at the best that were seen."""
        known = self._profiles
        if "last" not in known or not np.array_equal(array, known["last"].array):
            start = known["best"].effects if "best" in known else self.effects
            with np.errstate(all="ignore"):
                known["last"] = self._by_newton(array, start)
            if known["last"].cost < (known["best"].cost if "best" in known else np.inf):
                known["best"] = known["last"]
        return known["last"]

    def _by_newton(self, array: Array, effects: Array) -> _Profile:
        """Take damped Newton steps in the effects of every response."""
        z, eta = self.samples.z, self.samples.predictors(array, effects)
        costs = self.weighted("loss", eta).sum(axis=0)
        for _ in range(_INNER_STEPS if np.isfinite(costs).all() else 0):
            slopes, curvatures = z.T @ self.weighted("gradient", eta), self.curvatures(eta)
            step = np.einsum("kcd,dk->ck", inverse_grams(z, curvatures), slopes)
            slack = 1e-13 * np.abs(costs)
            for _ in range(_HALVINGS):
                tried = self.weighted("loss", eta - z @ step).sum(axis=0)
                worse = ~(tried <= costs + slack)
                if not worse.any():
                    break
                step[:, worse] /= 4
            step[:, worse] = 0.0
            effects, eta = effects - step, eta - z @ step
            gains, costs = costs - tried, np.where(worse, costs, tried)
            # The steps converge quadratically, so the next gain would be within the slack.
            if self.family.quadratic or not (gains > 1e6 * slack).any():
                break
        gradient = self.samples.x.T @ self.weighted("gradient", eta)
        return _Profile(array, effects, eta, float(costs.sum()), gradient.reshape(array.shape))

    def value(self, array: Array) -> float:
        return self._profile(array).cost + self.ridge * float(np.vdot(array, array)) / 2

    def euclidean_gradient(self, array: Array) -> Array:
        return self._profile(array).gradient + self.ridge * array

    def euclidean_hessian(self, array: Array, direction: Array) -> Array:
        x, z, curvatures = self.samples.x, self.samples.z, self.curvatures(self.predictors(array))
        change = x @ direction.reshape(x.shape[1], -1)
        inverses = inverse_grams(z, curvatures)
        change -= z @ np.einsum("kcd,dk->ck", inverses, z.T @ (curvatures * change))
        return (x.T @ (curvatures * change)).reshape(array.shape) + self.ridge * direction


class LabelLoss(ProfileLoss):
    """The loss of binary responses, whose mean gives their whole distribution."""

    def expected_curvatures(self, eta: Array) -> Array:
        family, inputs = self.family, self.samples.inputs
        low, high = (np.full(eta.shape, y) for y in self.responses.store.extremes)
        chances = ((family.mean(eta, **inputs) - low) / (high - low + 1e-300)).clip(0.0, 1.0)
        ends = [family.curvature(y, eta, **inputs) for y in (low, high)]
        return (1 - chances) * ends[0] + chances * ends[1]

    def bends(self, eta: Array) -> Array:
        step = 1e-3 * self.family.bound
        below, here, above = (
            self.family.mean(eta + move, **self.samples.inputs) for move in (-step, 0.0, step)
        )
        rises = np.where(above == below, np.inf, above - below)
        return 2 * (above - 2 * here + below) / (rises * step)

    def chance_of_dispersion(self, low: float, high: float, degrees: float) -> float:
        return 1.0  # Labels cannot be overdispersed.


@dataclass(frozen=True)
class Scoring(StepRule):
    """Gauss-Newton steps from the explicit information, which is small in a regression.

    It stops once a step would gain less than ``enough`` times the dispersion, as happens even
    where no optimum exists.
    """

    enough: float

    def step(self, state: StepState) -> TuckerTangent | None:
        (loss,), array = state.objective.terms[2], state.point.to_dense()
        assert isinstance(loss, ProfileLoss)
        eta, gradient = loss.predictors(array), loss.euclidean_gradient(array)
        information = loss.information(state.point, eta)
        damping = state.memory.get("damping", 0.0)
        for _ in range(_HALVINGS):
            dense = information.step(gradient, damping)
            promise = -float(np.vdot(gradient, dense))
            if promise < self.enough * loss.dispersion:
                return state.manifold.zero_vector(state.point)
            step = state.manifold.projection(state.point, dense)
            # Armijo's rule: a step that overshoots gains next to nothing, and would only zigzag.
            if state.cost_after(step) <= state.cost - promise / 20 + 1e-13 * abs(state.cost):
                state.memory["damping"] = damping / 10
                return step
            damping = state.memory["damping"] = max(10 * damping, 1e-3)
        return None
