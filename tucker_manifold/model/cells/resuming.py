"""Go on from an earlier fit.

Its units, its noise model and its shrinkage were measured in one another's terms. So a new fit
takes them all, or only the point.
"""

from __future__ import annotations

import hashlib
import pickle
from dataclasses import replace

import numpy as np

from ...engine.stores.units import Units
from ...families.overdispersed import is_form_of
from ...families.registry import is_built_in
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Shape
from ...results.model import Model
from ...results.specification import Specification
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
    estimate, known = blank.at(blank.task.units.divide(earlier.compressed)), earlier.uncertainty
    if known and isinstance(blank.noise, Mixture):
        noise = replace(blank.noise, model=replace(known.noise, point=estimate.point))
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
    summary, sample = data.store.summary, data.store.sample
    moments = (summary.count, summary.weight, summary.total, summary.squares)
    digest = hashlib.sha256(repr((specification, task.family, moments)).encode())
    digest.update(pickle.dumps(dict(task.structure)))
    for column in sample.columns(np.arange(len(sample.y))):
        digest.update(np.asarray(column, dtype=float).tobytes())
    return digest.hexdigest()
