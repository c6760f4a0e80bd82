"""Go on from an earlier fit.

Its units, its noise model and its shrinkage were measured in one another's terms. So a new fit
takes them all, or only the point.
"""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.alignment import goes_by_position, slice_order
from ...data.labelled import Labels
from ...engine.stores.panels import SeriesSizes
from ...engine.stores.units import Units
from ...families.overdispersed import is_form_of
from ...families.registry import is_built_in
from ...losses.entrywise import EntrywiseLoss
from ...manifold.approximation import truncate
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ...results.model import Model, Specification
from ..estimate import Task
from ..noise.leverage import DegreesOfFreedom
from .noise import CellEstimate, Mixture
from .priors import Shrinkage
from .units import in_units


def can_resume(task: Task, rank: Shape | None, earlier: Model) -> bool:
    """Tell whether a task keeps so much of an earlier model that its estimates still hold."""
    specification, units = task.specification, earlier.uncertainty and earlier.uncertainty.units
    if rank not in (None, earlier.compressed.rank) or not is_form_of(earlier.family, task.family):
        return False
    if units and units.series and not (rank is None and specification.rescaled):
        return False
    if specification.tied != earlier.specification.tied:
        return False
    if not earlier.shrinkage:
        return specification.rescaled or not units
    # A ridge or a penalty is stated in the data's own units.
    stated = specification.ridge != "auto" or bool(task.penalties)
    return specification.core_prior and not (units and stated)


def resumed_task(task: Task, data: EntrywiseLoss, earlier: Model) -> tuple[Task, EntrywiseLoss]:
    """Return a task and its data with the units and the family of an earlier fit."""
    units = earlier.uncertainty.units if earlier.uncertainty else Units()
    if type(earlier.family) is not type(task.family):  # It found the counts overdispersed.
        task = replace(task, family=replace(earlier.family, dispersion=None))  # type: ignore[type-var]
    # The strength is in the units of the family's parameters, as they were calibrated.
    family = earlier.family if task.family.calibrates and not units else task.family
    return replace(task, units=units), in_units(data.varied(family=family), units)


def resumed(blank: CellEstimate, earlier: Model) -> CellEstimate:
    """Return the estimate with an earlier fit's point, noise model and shrinkage."""
    known, point = earlier.uncertainty, blank.task.units.divide(earlier.compressed)
    if known and known.units.series:  # Only rounding gives it a higher rank in those units.
        point = truncate(point, known.point.rank)
    estimate = blank.at(point)
    if known and isinstance(blank.noise, Mixture):
        weighting = replace(blank.noise.weighting, account=known.noise.weighting.account)
        model = replace(known.noise, point=estimate.point)
        noise = replace(blank.noise, weighting=weighting, model=model)
        estimate = noise.heteroscedastic(estimate, misfit=known.noise.weighting.misfit)
    if not earlier.shrinkage:
        return estimate if estimate.noise.model else estimate.noise.weighed(estimate)
    # Until the prior is learnt again, the leverage of the cells is not known. So the noise waits.
    unknown = DegreesOfFreedom(1.0, [np.zeros(side) for side in blank.loss.shape])
    prior = Shrinkage(shrinkage=earlier.shrinkage, plain=blank.prior, last_freedom=unknown)
    estimate = estimate.noise.heteroscedastic(replace(estimate, prior=prior), misfit=True)
    estimate = estimate.noise.with_family(estimate) if known else estimate.with_noise()
    return replace(estimate.with_prior(), point=estimate.point)


def fingerprint(task: Task, data: EntrywiseLoss) -> str:
    """Return a digest of a task and its data, or "" if they hold code that it cannot cover.

    The prior and the noise model of a fit are only estimated to within their own errors, so one
    more update would move it a little. A converged fit of the same fingerprint is left as it is.
    """
    specification: Specification = task.specification
    if task.penalties or task.sparse != specification.sparse or not is_built_in(task.family):
        return ""
    store = data.store
    digest = hashlib.sha256(repr((specification, task.family, store.shape)).encode())
    labels = {mode: np.asarray(own) for mode, own in (store.layout.labels or {}).items()}
    digest.update(pickle.dumps((store.checksum, labels, dict(task.structure))))
    return digest.hexdigest()


# Lay out an earlier fit as new data is, so that it can serve as a start.


def _reordered(table: Array, axes: Sequence[int], rows: Sequence[Any]) -> Array:
    table = table.transpose(axes)
    for mode, order in enumerate(rows):
        table = table[(slice(None),) * mode + (order,)] if table.shape[mode] > 1 else table
    return table


def _reordered_point(point: TuckerPoint, axes: Sequence[int], rows: Sequence[Any]) -> TuckerPoint:
    further = range(len(axes), len(point.shape))  # The mode of several predictors stays last.
    factors = [point.factors[k][order] for k, order in zip(axes, rows, strict=True)]
    core = np.ascontiguousarray(point.core.transpose(*axes, *further))
    return TuckerPoint(core, [*factors, *point.factors[len(axes) :]])


def _reordered_series(series: SeriesSizes, axes: Sequence[int], rows: Sequence[Any]) -> SeriesSizes:
    along, variables = axes.index(series.along), axes.index(series.variables)
    table = _reordered(series.table, axes, rows)
    return SeriesSizes(along, variables, series.amounts[rows[variables]], table)


def as_start(fit: Model, labels: Labels | None) -> Model:
    """Return a fit with its point, units and noise in the order of ``labels``.

    A mode with other labels, such as the days of another year, goes by position. The result
    serves only as a start: its outliers and posterior keep the old order.
    """
    own = fit.labels
    if own is None or labels is None or goes_by_position(own, labels) or len(own) != len(labels):
        return fit
    # Modes that were renamed take the places that are left, in order.
    renamed = iter(k for k, mode in enumerate(own) if mode not in labels)
    axes = [own.number(mode) if mode in own else next(renamed) for mode in labels]
    rows = [
        slice_order(own[k], labels[j]) if len(own[k]) == len(labels[j]) else slice(None)
        for j, k in enumerate(axes)
    ]
    known = fit.uncertainty
    if known is not None:
        scales = {axes.index(k): s[rows[axes.index(k)]] for k, s in known.units.scales.items()}
        series = known.units.series and _reordered_series(known.units.series, axes, rows)
        tables = tuple(_reordered(table, axes, rows) for table in known.noise.tables)
        known = replace(
            known,
            point=_reordered_point(known.point, axes, rows),
            units=Units(scales, series),
            noise=replace(known.noise, tables=tables),
        )
    return replace(fit, low_rank=_reordered_point(fit.low_rank, axes, rows), uncertainty=known)
