"""Read any model that the package has saved, and check that its parts fit together."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .data.labelled import Labels
from .families.base import Family
from .families.state import require_same_losses
from .manifold.manifold import TuckerManifold
from .manifold.multilinear import Array, Shape
from .model.regression.result import Regression
from .results import older_formats, saving
from .results.codec import Decoder
from .results.decomposition import Decomposition
from .results.null_law import EDGES
from .results.uncertainty import SCORES, Uncertainty
from .series import filling
from .solvers.pruning.rule import Flagged


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Any:
    """Read a model that its ``save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : path-like
        The file.
    family : Family, optional
        Required if the fit used a family of your own, whose code a file cannot hold.
        The fit gets a copy of it, with the parameters that were saved.

    Returns
    -------
    Decomposition or Regression

    Raises
    ------
    ValueError
        If the file is damaged, is not a fit, or comes from a newer release; or if ``family`` has
        another name or another loss than the one that was fitted.
    """
    with saving.opened(path) as (header, arrays):
        polynomial: list[float] = []
        if header["version"] < saving.VERSION:
            header, polynomial = older_formats.converted(header, arrays)
        kind, checks = _MODELS[header["model"]]
        model = Decoder(arrays, family).decode(header["fields"], kind)
        if not all(checks(model)):
            raise ValueError("its arrays disagree in length, or hold impossible values")
        require_same_losses(model.family, saving.fibre_length(model), header["losses"])
        return older_formats.with_polynomial(model, polynomial) if polynomial else model


def _are_below(numbers: Any, end: int) -> bool:
    """Tell whether some numbers can index a sequence of a given length."""
    numbers = np.asarray(numbers)
    if numbers.size == 0:
        return True
    return numbers.dtype.kind in "iu" and numbers.min() >= 0 and numbers.max() < end


def _broadcasts(table: Array, shape: Shape) -> bool:
    return table.ndim == len(shape) and np.broadcast_shapes(table.shape, shape) == shape


def _checks_of_labels(labels: Labels, shape: Shape) -> Iterator[bool]:
    yield [values.shape for values in labels.values()] == [(side,) for side in shape]
    for dims, values, _ in labels.coordinates.values():
        yield values.shape == tuple(len(labels[dim]) for dim in dims)


def _checks_of_cells(cells: Flagged, shape: Shape, *further: Array) -> Iterator[bool]:
    columns = (*cells.indices, cells.observed, cells.shift, cells.score, *further)
    yield all(column.shape == (len(cells),) for column in columns)
    yield _are_cells(cells.indices, shape)


def _are_cells(indices: Sequence[Array] | Array, shape: Shape) -> bool:
    return len(indices) == len(shape) and all(map(_are_below, indices, shape))


def _checks_of_uncertainty(known: Uncertainty, shape: Shape) -> Iterator[bool]:
    yield known.point.shape == shape
    yield known.quantiles.shape == SCORES.shape
    yield known.law_quantiles is None or known.law_quantiles.shape == SCORES.shape
    yield all(_broadcasts(table, shape) for table in (*known.noise.tables, *known.unseen))
    yield all(scales.shape == (shape[k],) for k, scales in known.units.scales.items())
    if known.noise.function is not None:
        yield known.noise.function.knots.shape == known.noise.function.factors.shape
    if known.score_counts is not None:
        yield known.score_counts.shape == EDGES[1:].shape
    for k, own in known.autocorrelations.items():
        yield own.lags.shape == own.values.shape and _are_below(own.lags, shape[k])
    if known.gaps:
        depths, variances = known.gaps
        yield depths.shape == shape and _are_below(depths, len(variances) + 1)
    for k, mode in known.modes.items():
        directions = len(mode.normaliser)
        yield mode.normaliser.shape == (directions, known.point.rank[k])
        yield mode.variances.shape == (shape[k], directions)
        yield mode.vague is None or mode.vague.shape == (shape[k],)
        yield mode.centre.shape == mode.ridges.shape == (directions,)


def _checks_of_decomposition(fit: Decomposition) -> Iterator[bool]:
    shape, size, layout = fit.shape, math.prod(fit.shape), fit.layout
    yield len(fit.history) > 0
    whole = fit.low_rank.shape  # With any mode of predictors.
    TuckerManifold(whole, fit.rank).validate_point(fit.low_rank)
    yield all(_are_below(modes, len(whole)) for modes in (fit.specification.whole, *fit.tied))
    tables = [layout.offset, layout.weights, *layout.inputs.values()]
    yield all(_broadcasts(table, shape) for table in tables if table is not None)
    yield from _checks_of_cells(fit.flagged, shape)
    if fit.labels is not None:
        yield from _checks_of_labels(fit.labels, shape)
    if fit.uncertainty is not None:
        yield from _checks_of_uncertainty(fit.uncertainty, whole)
    if fit.suspects is not None:
        yield from _checks_of_cells(fit.suspects.cells, shape, fit.suspects.variances)
    if fit.design is not None:
        observed = fit.design.cells
        yield len(observed.bits) in (0, (size + 7) // 8)
        yield len(observed.indices) == 0 or _are_cells(observed.indices, shape)
    if fit.time is not None:
        yield _are_below(fit.time.modes, len(shape))
        for filled in fit.time.memo.values():
            yield filled.values.shape == (1 + len(filling.SCORES), len(filled.cells))
            yield filled.probes.shape == filled.widths.shape
            yield _are_below(filled.cells, size) and _are_below(filled.probes, size)


def _checks_of_regression(model: Regression) -> Iterator[bool]:
    point, response = model.coefficient, model.effects.shape[1:]
    yield all(part.size and np.isfinite(part).all() for part in point)
    yield from _checks_of_labels(model.modes, point.shape)
    yield len(model.effects) == 1 + len(model.covariate_names)
    yield response == point.shape[len(point.shape) - len(response) :]
    yield model.effect_errors.shape == model.effects.shape
    yield model.root.ndim == 2 and len(model.root) == sum(part.size for part in point)
    if model.rescaled is not None and model.units is not None:
        yield model.rescaled.shape == model.units.shape == point.shape
        yield model.rescaled.rank == point.rank
    yield model.bias is None or model.bias.shape == (np.prod(point.shape),)
    yield model.flagged.shape[1:] == (len(response) + 4,)


_MODELS: dict[str, Any] = {
    "decomposition": (Decomposition, _checks_of_decomposition),
    "regression": (Regression, _checks_of_regression),
}
