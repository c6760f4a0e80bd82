"""The density of a response in its own units, from its family's loss and the noise model.

It is the saddlepoint approximation ``p(z) / sqrt(v V(y))``, for the score ``z``, the variance ``v``
and the family's variance function ``V``. That is exact for Gaussian data. A response that only an
infinite predictor fits, such as a binary label or a zero count, has its probability instead.
"""

from __future__ import annotations

import math

import numpy as np

from ...engine.stores.blocks import Block
from ...families.base import Family
from ...families.working import source_family
from ...losses.cells import Cells
from ...manifold.multilinear import Array
from .tail import Tail


def _log_variance_function(block: Block, family: Family) -> Array:
    """Return ``log V(y)``, or NaN where the response has a probability of its own.

    ``V`` is the squared change in the mean that costs a deviance of 1. It is measured over a short
    secant, which a loss with a kink has too.
    """
    y, inputs = block.y, block.inputs
    source = source_family(family)
    target = source.target(y, **inputs)
    reachable = (target > source.domain[0]) & (target < source.domain[1])
    eta = np.where(reachable, target, family.initial(y, **inputs))
    if family.quadratic:
        return np.where(reachable, 0.0, np.nan)
    step = 1e-2 * float(np.median(np.abs(eta - np.median(eta))) or 1.0)
    ends = [family.inside(eta + move, **inputs) for move in (-step, step)]
    deviance = sum(family.deviance(y, end, **inputs) for end in ends) / 2
    change = (family.mean(ends[1], **inputs) - family.mean(ends[0], **inputs)) / 2
    logs = np.nan_to_num(np.log(change**2 / deviance), posinf=0.0, neginf=0.0)
    return np.where(reachable, logs, np.nan)


def log_density(cells: Cells, variances: Array | float, tail: Tail) -> Array:
    """Return each cell's log density, given the variances of their weighted deviance residuals."""
    block, family = cells.block, cells.family
    with np.errstate(all="ignore"):
        logs = block.remember(
            "variance function", family, lambda: _log_variance_function(block, family)
        )
        weights = 1.0 if block.weights is None else block.weights
        widths = np.nan_to_num(logs + np.log(2 * math.pi * variances / weights))
        return tail.log_density(np.fmin(cells.deviance() / variances, 1e300)) - widths / 2
