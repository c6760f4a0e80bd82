"""The priors of a shrunk fit, on its core and its rows, as one quadratic term of the cost.

They are learnt in *whitened* coordinates, where each slice is scaled by the root of its
curvature, so that all entries of the core are about equally noisy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...engine.stores.blocks import Block, lookup_all
from ...engine.stores.store import Store
from ...engine.stores.tables import Totals, slice_table
from ...losses.entrywise import EntrywiseLoss
from ...losses.evaluation import Evaluation
from ...losses.passes import Prune
from ...losses.penalties import Penalty
from ...losses.ridge import Ridge
from ...manifold.charts import Chart
from ...manifold.multilinear import (
    Array,
    left_singular,
    mode_product,
    multiply,
    outer,
    triangle,
    unfold,
)
from ...manifold.point import TuckerPoint, spectrum, spread
from .core import CorePrior, slice_sums
from .information import Rows
from .learnt import LearntRows
from .rows import RowPrior, learn_rows
from .structure import Structure

Evaluate: TypeAlias = Callable[[TuckerPoint], Evaluation]
Covariances: TypeAlias = Sequence[Array]  # For each mode, a root of that of its slices.

_BACKTRACKS = 8
_HELD = 0.85  # A prior that keeps less of a change in the level does not hold it in place.


def _baseline(core: Array) -> tuple[list[Array], float]:
    """Return the first term of a core's HOSVD, as far as it exceeds the rest in norm.

    It is the outer product of the vectors. The share of that term which it leaves out follows.
    """
    first, *others = (left_singular(unfold(core, k), 1)[0][:, 0] for k in range(core.ndim))
    size = multiply(core, [v[None] for v in (first, *others)]).item()
    rest = float(np.linalg.norm(core - outer([size * first, *others])))
    left_out = rest / abs(size) if rest < abs(size) else 1.0
    return [(1 - left_out) * size * first, *others], left_out


def _under_core_prior(
    state: Evaluation, roots: Sequence[Array], noise: float, evaluate: Evaluate, known: Covariances
) -> tuple[CorePrior, Array, Evaluation]:
    """Return the core's prior, its centre, and a proximal step to a point in its own directions.

    Unless it is ``known``, it is learnt from a Newton step, which undoes any earlier shrinkage.
    It is centred on the baseline, so that one of any size leaves it as it is.
    """
    point = state.point
    maps = [triangle(u * root) for u, root in zip(point.factors, roots, strict=True)]
    inverses = [np.linalg.inv(matrix) for matrix in maps]
    baseline, left_out = _baseline(point.core)
    core, slope = point.core - outer(baseline), state.parts[0]
    if known:
        parts = zip(maps, point.factors, known, strict=True)
        prior = CorePrior.given([matrix @ (u.T @ root) for matrix, u, root in parts], noise)
    else:
        noisy = multiply(core, maps) - multiply(slope, [matrix.T for matrix in inverses])
        prior = CorePrior.learnt(noisy, noise)
    maps = [q.T @ matrix for q, matrix in zip(prior.rotations, maps, strict=True)]
    inverses = list(map(np.matmul, inverses, prior.rotations))
    core, slope = multiply(core, maps), multiply(slope, [matrix.T for matrix in inverses])
    centre = outer(list(map(np.matmul, maps, baseline)))
    # The prior of a weak signal shrinks what the baseline leaves out, so each round would draw the
    # level further towards zero. The centre then takes up that part.
    if np.vdot(centre, centre * prior.shrinkage_factors) < _HELD * np.vdot(centre, centre):
        centre, core = centre * (1 + left_out), core - centre * left_out
    factors = list(map(np.matmul, point.factors, inverses))
    for length in (*0.4 ** np.arange(_BACKTRACKS), 0.0):
        moved = (core - length * slope) / (1 + length * prior.ridges)
        reached, step = evaluate(TuckerPoint(centre + moved, factors)), moved - core
        if not length or reached.cost <= state.cost + np.vdot(step, slope + step / length):
            break
    return prior, centre, reached


@dataclass(frozen=True)
class _Mode:
    """One mode's prior on rows, expanded to second order about the chart's origin.

    Attributes
    ----------
    loadings, inverse : ndarray
        The matrix that turns the factor into rows, and its inverse.
    slope, curvature : ndarray
        Applied to this mode of the core, they give the gradient and the curvature there.
    gradient, stiffness : ndarray
        The gradient and the curvature in the whitened rows.
    """

    prior: RowPrior
    loadings: Array
    inverse: Array
    slope: Array
    curvature: Array
    gradient: Array
    stiffness: Array

    @classmethod
    def learnt(
        cls,
        state: Evaluation,
        mode: int,
        root: Array,
        charges: Array,
        noise: float,
        store: Store,
        structures: Sequence[Structure],
    ) -> _Mode:
        """Learn it at a whitened point, given what the core's prior charges each direction.

        A factor that moves off its span grows longer, and is charged as if the core had grown.
        """
        factor, (vectors, values) = state.point.factors[mode], spectrum(state.point, mode)
        values = np.maximum(values, max(1e-13 * values[0], 1e-7 * math.sqrt(noise)))
        counts = store.summary.slice_counts[mode][:, None]
        weights = root**2 * (counts > 0)
        rows = Rows(
            mode,
            np.eye(len(values)),
            factor @ vectors * values,
            state.parts[mode + 1] @ vectors / values,
            np.broadcast_to(weights, factor.shape),
        )
        prior = learn_rows(rows, noise, structures, store.layout.names(store.shape)[mode], True)
        assert prior is not None
        rotation, ridges = prior.rows.basis.T, prior.ridges
        inverse, own = (vectors / values @ rotation).T, vectors @ rotation
        residuals = prior.rows.values - prior.mean
        residuals -= np.sum(ridges * residuals, axis=0) / ridges.sum(axis=0).clip(1e-300)
        # The core's curvature is modelled by each direction's own. A stiffer direction may gradient
        # on it only in proportion, or the step would overshoot where no cell holds it back.
        columns = factor @ own
        curvatures = columns.T**2 @ ridges
        scale = np.minimum(curvatures.diagonal()[:, None] / curvatures.clip(1e-300), 1.0)
        # A slice with fewer cells than directions has all its curvature in that many of them. An
        # undamped step would overshoot there, until its cells were pruned and held it no longer.
        damping = (len(values) / counts.clip(1) - 1).clip(0.0) * (counts > 0)
        return cls(
            prior,
            vectors * values @ rotation,
            inverse,
            own @ (scale * (columns.T @ (ridges * residuals))) @ inverse,
            own * curvatures.diagonal() @ own.T,
            ridges * residuals / root,
            ridges / root**2 + inverse**2 @ charges + damping,
        )


class ShrunkPenalty(Penalty):
    """The cost of both priors, in a chart about the point at which they were learnt.

    Parameters
    ----------
    state : Evaluation
        The rest of the cost at a point of the manifold, with its curvature.
    evaluate : callable
        Gives that cost at a point with any factors.
    """

    def __init__(
        self,
        state: Evaluation,
        evaluate: Evaluate,
        noise: float,
        store: Store,
        structure: Mapping[int, Sequence[Structure]],
        known: Covariances = (),
    ) -> None:
        roots = [np.sqrt(w)[:, None] for w in state.curvature or map(np.ones, store.shape)]
        self.core, self._centre, reached = _under_core_prior(state, roots, noise, evaluate, known)
        z, ridges = reached.point.core, self.core.ridges
        self._modes = modes = [
            _Mode.learnt(reached, k, roots[k], charges, noise, store, structure.get(k, ()))
            for k, charges in enumerate(slice_sums(ridges * (z - self._centre) ** 2))
        ]
        self.rows = LearntRows(reached.point, noise, tuple(mode.prior for mode in modes))
        self._slope = sum(mode_product(z, mode.slope, k) for k, mode in enumerate(modes))
        curvatures = (
            slice_table(mode.curvature.diagonal(), k, z.ndim) for k, mode in enumerate(modes)
        )
        self.chart = Chart(
            reached.point,
            roots,
            [mode.loadings for mode in modes],
            [mode.inverse for mode in modes],
            [ridges + sum(curvatures, 1.0), *(1 + mode.stiffness for mode in modes)],
            spread(state.point) * math.prod(float(root.mean()) for root in roots),
        )

    @property
    def covariances(self) -> Covariances:
        """The core's prior, in a form that holds for any bases."""
        factors = self.chart.origin.factors
        unit = self.rows.noise ** (1 / len(factors))
        return [v * np.sqrt(unit * own) for v, own in zip(factors, self.core.spectra, strict=True)]

    def value(self, point: Any) -> float:
        return self.evaluate_at(point).cost

    def evaluate_at(self, point: TuckerPoint, *, curvature: bool = False) -> Evaluation:
        chart, origin = self.chart, self.chart.origin
        with np.errstate(all="ignore"):
            off = point.core - self._centre
            change, gradient = (
                point.core - origin.core,
                self.core.ridges * off,
            )
            cost = np.vdot(gradient, off) / 2 + np.vdot(self._slope, change)
            gradient += self._slope
            parts = [gradient]
            moves = chart.rows(list(map(np.subtract, point.factors, origin.factors)))
            for k, (mode, move) in enumerate(zip(self._modes, moves, strict=True)):
                if point is not origin:
                    product = mode_product(change, mode.curvature, k)
                    gradient += product
                    cost += np.vdot(product, change) / 2
                force = mode.stiffness * move
                cost += np.vdot(mode.gradient + force / 2, move)
                parts.append((mode.gradient + force) * chart.roots[k] @ mode.loadings.T)
        return Evaluation(point, float(cost), parts, chart=chart)


# Bound the step that any one cell asks for, as GLM solvers bound their working residuals.
#
# A cell's gradient over its modelled curvature is the change in its predictor that a Newton step
# aims at. A large count among slices of zeros asks for millions, far past where that model holds.


def with_bounded_residuals(
    state: Evaluation, loss: EntrywiseLoss, prune: Prune | None
) -> Evaluation:
    """Return an evaluation in whose gradient no cell asks for over half the family's bound."""
    if loss.working.quadratic or state.curvature is None:
        return state
    point, family = state.point, loss.working
    tables = [slice_table(w, k, len(loss.shape)) for k, w in enumerate(state.curvature)]
    derivatives, contract = loss.derivatives(point, prune, "gradient"), loss.contraction

    def visit(block: Block, totals: Totals) -> None:
        (gradient,) = derivatives(block)
        most = lookup_all(block, tables, 0.5) * family.bounds(**block.inputs)
        contract(block, gradient.clip(-most, most) - gradient, point.factors, totals)
        totals.add("value", 0.0)

    totals = loss.store.map_reduce(visit, core_size=point.core.size)
    return state + loss.varied(ridge=Ridge()).conclude(point, totals, False)
