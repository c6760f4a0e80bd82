"""Unusual slices, fibres and cells, in data with no time."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ...doubts import FitWarning
from ...manifold.multilinear import Array, left_singular, triangle, unfold
from ...manifold.point import TuckerPoint
from ...manifold.ranks import feasible_rank
from ...model.decompose import decompose
from ..statespace.panel import Panel
from .boxes import find_boxes
from .residuals import cell_scores, shift_weights, standardise
from .result import Event, Found
from .scan import Scan

_RANK = 4  # The main patterns. A higher rank would learn what is peculiar to a few slices.
_FEWEST_SLICES = 10  # From which a row can be told from the others.
_OWN = 0.8  # The leverage from which a direction is one slice's own.


def _shared_patterns(point: TuckerPoint) -> TuckerPoint:
    """Remove each direction that one slice has to itself, so that it is left unexplained."""
    factors = list(point.factors)
    for k, u in enumerate(point.factors):
        loadings = triangle(unfold(point.core, k).T).T
        rows, leverages = u @ loadings, np.sum(u**2, axis=1)
        lone = leverages > _OWN
        if len(u) >= _FEWEST_SLICES and 0 < lone.sum() < len(loadings):
            shared = left_singular(rows[~lone].T, len(loadings) - int(lone.sum()))[0]
            rows[lone] = rows[lone] @ shared @ shared.T
            factors[k] = rows @ np.linalg.pinv(loadings)
    return TuckerPoint(point.core, factors)


def find_without_time(whole: Panel, **options: Any) -> Found:
    """Fit the main patterns robustly, and scan what they leave."""
    shape, seen = whole.y.shape, whole.weights > 0
    rank = feasible_rank(shape, [min(_RANK, -(-side // 3)) for side in shape])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Wild slices are what is sought.
        tables: Any = {"weights": whole.weights, "offset": whole.offset, "inputs": whole.inputs}
        fit = decompose(whole.y, rank, family=whole.family, **tables, **options)
    eta = _shared_patterns(fit.low_rank).to_dense() + whole.offset
    column = whole.map(lambda a: a.reshape(-1, 1))
    # A slice's own noise level is a property of it, but one that stands far off must not set it.
    groups = [index.reshape(-1, 1) for index in np.indices(shape)]
    quiet: Array = seen
    for step in range(2):
        residuals = standardise(column, eta.reshape(-1, 1), groups * step, quiet.reshape(-1, 1))
        parts = [a.reshape(1, *shape) for a in (residuals.scores, shift_weights(column, residuals))]
        boxes, taken = find_boxes(Scan(parts[0], parts[1]))
        quiet = seen & ~taken[0]
    events = []
    for box in boxes:
        inside = seen[np.ix_(*box.members)].nonzero()
        events.append(
            Event(tuple(m[i] for m, i in zip(box.members, inside, strict=True)), float(box.score))
        )
    scores = cell_scores(parts[0], seen[None])[0]
    return Found(events, eta, residuals.deviations.reshape(shape), scores)
