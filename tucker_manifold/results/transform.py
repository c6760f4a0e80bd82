"""Fit factor rows for new slices, with the core and the other factors held fixed."""

from __future__ import annotations

import numpy as np

from ..engine.stores.totals import Totals
from ..engine.stores.units import Units
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array, mode_product, multiply, pseudo_inverse, unfold
from ..manifold.point import TuckerPoint, canonical, orthonormalize
from ..solvers.pruning.mixture_rule import MixtureRule
from .model import Model
from .slice_noise import SliceNoise

_STEPS = 100


def _with_rows(point: TuckerPoint, mode: int, rows: Array) -> TuckerPoint:
    return TuckerPoint(point.core, [rows if k == mode else u for k, u in enumerate(point.factors)])


def _costs(loss: EntrywiseLoss, rule: MixtureRule | None, point: TuckerPoint, mode: int) -> Array:
    def visit(cells: Cells, totals: Totals) -> None:
        costs = rule.costs(cells)[0] if rule else cells.deviance() / 2
        cells.block.add_slice_sums(costs, totals, "cost")

    return loss.over_cells(point, visit)["cost", mode]


def _derivatives(
    loss: EntrywiseLoss, rule: MixtureRule | None, point: TuckerPoint, mode: int
) -> tuple[Array, Array]:
    """Return each row's gradient, and its Hessian after reweighting."""

    def visit(cells: Cells, totals: Totals) -> None:
        if rule is not None:
            rule(cells, totals)
        cells.block.contract(cells.gradient, point.factors, totals)
        cells.block.add_row_grams(cells.curvature().clip(0.0), point, mode, totals)

    totals = loss.over_cells(point, visit)
    return totals["contraction", mode] @ unfold(point.core, mode).T, totals["grams", mode]


def _row_prior(fit: Model, mode: int) -> tuple[TuckerPoint, Array, Array]:
    """Return the fit in directions that the prior holds independent, with its mean and ridges."""
    known = fit.uncertainty
    point, units = (known.point, known.units) if known else (fit.low_rank, Units())
    # A fit that had no prior, like the paper's, gives new rows none. Nor can one in a new unit.
    own = known.modes.get(mode) if known and known.holds_rows else None
    if own is not None and own.ridges.any() and mode not in units.scales:
        core = mode_product(point.core, own.normaliser, mode)
        rows = point.factors[mode] @ pseudo_inverse(own.normaliser, 1e-13)
        rotated = _with_rows(TuckerPoint(core, point.factors), mode, rows)
        return units.scaled_factors(rotated), own.centre, own.ridges
    point = canonical(orthonormalize(point))
    zeros = np.zeros(point.rank[mode])
    # Without a posterior, the strength of the core's prior is all that is known of the rows.
    ridge = 0.0 if known else fit.shrinkage * fit.shape[mode]
    return units.scaled_factors(point), zeros, zeros + ridge


def fit_rows(loss: EntrywiseLoss, fit: Model, mode: int) -> Array:
    """Return the robust rows for the slices in ``loss``, in the terms of the fit's factor."""
    model, centre, ridges = _row_prior(fit, mode)
    if fit.uncertainty is not None and loss.working.quadratic:
        others = Units({k: s for k, s in fit.uncertainty.units.scales.items() if k != mode})
        loss, own = (
            loss.varied(store=others.divide_data(loss.store)),
            others.scaled_factors(model, -1),
        )
    else:
        own = model
    rows = _solve(loss, fit, own, mode, centre, ridges)
    overlaps = [u.T @ v for u, v in zip(fit.low_rank.factors, model.factors, strict=True)]
    slices = unfold(multiply(model.core, overlaps, skip=mode), mode)
    rows = rows @ slices @ pseudo_inverse(unfold(fit.low_rank.core, mode), 1e-14)
    return np.where(loss.store.summary.slice_counts[mode][:, None] > 0, rows, np.nan)


def _solve(
    loss: EntrywiseLoss, fit: Model, model: TuckerPoint, mode: int, centre: Array, ridges: Array
) -> Array:
    """Minimise each slice's pruned loss plus the prior and the ridge, by damped Newton steps."""
    rows = np.tile(model.factors[mode].mean(axis=0), (loss.shape[mode], 1))
    sizes = np.linalg.norm(unfold(model.core, mode), axis=1)
    penalty = ridges + fit.ridge * sizes**2
    centre = centre * ridges / np.where(penalty > 0, penalty, 1.0)
    sizes[sizes == 0] = 1.0
    noise = SliceNoise.of(fit, loss, mode)
    rule, settled = None, True

    def cost(rows: Array) -> Array:
        own = _costs(loss, rule, _with_rows(model, mode, rows), mode)
        return own + (rows - centre) ** 2 @ penalty / 2

    for _ in range(_STEPS):
        point = _with_rows(model, mode, rows)
        if noise is not None:
            rule, settled = noise.updated_rule(point)
        gradient, hessian = _derivatives(loss, rule, point, mode)
        scaled = (hessian + np.diag(penalty)) / np.outer(sizes, sizes)
        slope = ((gradient + penalty * (rows - centre)) / sizes)[..., None]
        step = (np.linalg.pinv(scaled, 1e-12, hermitian=True) @ slope)[..., 0] / sizes
        before = cost(rows)
        for _ in range(20):
            worse = ~(cost(rows - step) <= before + 1e-9 * np.abs(before))
            if not worse.any():
                break
            step[worse] /= 4
        rows = np.where(worse[:, None], rows, rows - step)
        lengths = (np.linalg.norm(part * sizes, axis=1) for part in (step, 1e-8 * rows))
        if settled and np.less_equal(*lengths).all():
            break
    return rows
