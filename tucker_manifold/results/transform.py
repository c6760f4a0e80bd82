"""Fit factor rows for new slices, with the core and the other factors held fixed.

Their noise is the fit's own model, with a variance factor for each new slice. Each factor rests on
its own slice alone, so a slice gets the same row in any batch.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.alignment import by_name, turned_with
from ..data.labelled import Labelled, Labels, unlabel
from ..engine.stores.tables import Totals, slice_table
from ..engine.stores.units import Units
from ..families.parameters import by_slice, common, settings, slice_input, with_settings
from ..losses.cells import Cells
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array, mode_product, multiply, pseudo_inverse, unfold
from ..manifold.point import TuckerPoint, canonical, orthonormalize
from ..model.noise.model import NoiseModel
from ..model.noise.scale import scale_terms
from ..model.noise.tail import Tail
from ..solvers.pruning.mixture_rule import MixtureRule
from .model import Model
from .panel_rows import rows_of_panel

_STEPS = 100
_FASTEST_FALL = 4.0  # Of a slice's variance in one step, so that its row can follow.
_PRIOR_CELLS = 4.0  # Each slice is given so many more cells, with the fit's own variance.
_USUAL_THRESHOLD = 4.0  # For a file of version 1 that names none.


def _labels(fit: Model, own: Labels | None, mode: int, count: int) -> Labels | None:
    """Return the labels of ``count`` new slices, whose ``own`` labels may be in any order."""
    known, whole = fit.labels, own is not None and len(own) == len(fit.shape)
    if known is None and (whole or own is None):
        return own
    pairs = list((known or own or {}).items())
    name = pairs.pop(mode)[0] if known else "new slice"
    fresh = [pair for pair in (own or {}).items() if whole and pair[0] not in dict(pairs)]
    pairs.insert(mode, fresh[0] if fresh else (name, np.arange(count)))
    return Labels(dict(pairs))


def loss_of_new_slices(
    fit: Model, new: Any, mode: int | str, tables: Mapping[str, Any], inputs: Mapping[str, Any]
) -> EntrywiseLoss:
    """Return the loss of new slices of a mode. ``tables`` has their mask, weights and offset."""
    k, own = fit.names.number(mode), unlabel(new)[1]
    values, order = fit.aligned(new, k), len(fit.shape)
    single = len(np.shape(new)) == order - 1
    labels = _labels(fit, own, k, np.shape(values)[k])
    free = [list(labels)[k]] if labels and (single or own is None) else []

    def laid_out(table: Any, name: str) -> Any:
        table = by_name(turned_with(table, own, labels), labels, name, free=free)
        return np.expand_dims(table, k) if single and np.ndim(table) == order - 1 else table

    tables = {name: laid_out(table, name) for name, table in tables.items()}
    inputs = {name: laid_out(table, f"The input {name!r}") for name, table in inputs.items()}
    # A parameter that has a value for each slice of this mode gives the new ones a typical value.
    by_mode = {name: fit.names.number(own.per) for name, own in by_slice(fit.family).items()}
    typical = {name: common(settings(fit.family)[name]) for name in by_mode if by_mode[name] == k}
    family = with_settings(fit.family, typical) if typical else fit.family
    kept = {n: own for n, own in fit.layout.inputs.items() if n not in map(slice_input, by_mode)}
    for name, table in {"offset": fit.layout.offset, **kept}.items():
        given = tables if name == "offset" else inputs
        if table is not None and given.get(name) is None:
            if table.shape[k] > 1:
                option = name if name == "offset" else "inputs"
                raise ValueError(f"The fit's {name} varies along mode {mode!r}. Pass {option}=.")
            given[name] = table
    new = values if labels is None else Labelled(values, labels)
    return EntrywiseLoss(new, family, inputs=inputs, **tables)


class SliceNoise:
    """Anneals each slice's variance from the size of its first residuals to that of its noise."""

    def __init__(self, loss: EntrywiseLoss, noise: NoiseModel, mode: int, side: int) -> None:
        self._loss, self._noise, self._mode, self._side = loss, noise, mode, side
        self._factors: Array | None = None

    @classmethod
    def of(cls, fit: Model, loss: EntrywiseLoss, mode: int) -> SliceNoise | None:
        """Return the noise of new slices along a mode, or None if the fit pruned nothing."""
        sparse, known = fit.specification.sparse, fit.uncertainty
        if sparse.level == 0:
            return None
        flat = Tail.crossing_at(sparse.threshold or fit.threshold or _USUAL_THRESHOLD)
        noise = known.noise if known else NoiseModel(loss.least_variance, flat)
        tables = tuple(table for table in noise.tables if table.shape[mode] == 1)
        noise = replace(noise, tables=tables, tail=flat if sparse.threshold else noise.tail)
        if known and mode in known.units.scales:  # The unit of a new slice is not known.
            least = noise.variance * known.units.scales[mode].min() ** 2
            noise = replace(noise, variance=least, least=0.0, function=None)
        return cls(loss, noise, mode, sparse.sign)

    def _slice_sums(self, point: TuckerPoint, noise: NoiseModel, first: bool) -> list[Array]:
        def visit(cells: Cells, totals: Totals) -> None:
            squares, seen = noise.squares(cells), cells.block.seen()
            # Before anything is known of the scale, the mean logarithm is robust enough.
            terms = (seen, np.log(squares.clip(1e-10, 1e100))) if first else scale_terms(squares)
            for name, values in zip(("weights", "moments"), terms, strict=True):
                cells.block.add_slice_sums(values * seen, totals, name)

        totals = self._loss.over_cells(point, visit)
        return [totals[name, self._mode] for name in ("weights", "moments")]

    def _model(self, point: TuckerPoint, factors: Array) -> NoiseModel:
        table = slice_table(factors, self._mode, len(point.shape))
        return replace(self._noise, tables=(*self._noise.tables, table), point=point)

    def updated_rule(self, point: TuckerPoint) -> tuple[MixtureRule, bool]:
        """Return the rule for the next step from a point, and whether it has stopped changing."""
        old = np.ones(point.shape[self._mode]) if self._factors is None else self._factors
        if self._loss.binary:
            return MixtureRule(self._noise, side=self._side), True
        weights, moments = self._slice_sums(point, self._model(point, old), self._factors is None)
        if self._factors is None:
            new = 30 * np.exp(moments / weights.clip(1.0))
        else:
            own = (old * moments + _PRIOR_CELLS) / (weights + _PRIOR_CELLS)
            new = np.maximum(own, old / _FASTEST_FALL)
        self._factors = new = np.maximum(new, 1.0)
        return MixtureRule(self._model(point, new), side=self._side), np.allclose(new, old, 1e-6)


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
    if fit.uncertainty is not None and fit.uncertainty.units.series:
        return rows_of_panel(loss, fit, mode, fit_rows)
    model, centre, ridges = _row_prior(fit, mode)
    own = model
    if fit.uncertainty is not None and loss.working.quadratic:
        others = Units({k: s for k, s in fit.uncertainty.units.scales.items() if k != mode})
        loss = loss.varied(store=others.divide_data(loss.store))
        own = others.scaled_factors(model, -1)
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
