"""Pictures with labels: the map of a mode, and heat maps of a slice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse

from ..analysis.factors import Subject, embed, point_and_names
from ..data.labelled import as_dense, as_text, unlabel
from ..data.observations import Observations
from ..engine.memory import require_memory
from ..manifold.multilinear import Array, multiply
from ..manifold.point import TuckerPoint
from ..results.decomposition import Decomposition
from .text import PLAIN, axes, legend, name_points, name_ticks, short

_PARTS = {"data": "Data", "low_rank": "Expected", "sparse": "Sparse part"}


def embedding(
    fit: Subject,
    mode: int | str,
    *,
    groups: Sequence[Any] | None = None,
    weighted: bool = False,
    ax: Any = None,
) -> Any:
    """Draw a mode's slices where ``analysis.embed`` places them, with the names that fit.

    Parameters
    ----------
    fit : Decomposition, a solver's result or a point
    mode : int or str
        The mode's number or name.
    groups : sequence, optional
        One value a slice, to colour by.
    weighted : bool
        As in ``analysis.embed``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = point_and_names(fit)[1]
    k, points = names.number(mode), embed(fit, mode, weighted=weighted)
    kinds = np.zeros(len(points)) if groups is None else np.array(list(groups))
    if len(kinds) != len(points):
        raise ValueError(f"groups has {len(kinds)} values, but the mode has {len(points)} slices.")
    ax = axes(ax, (9.0, 6.5))
    dots = [ax.scatter(*points[kinds == kind].T, s=18, zorder=3) for kind in np.unique(kinds)]
    if groups is not None:
        legend(ax, dots, as_text(np.unique(kinds)), loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(f"Map of {short(list(names)[k])}", **PLAIN)
    ax.set(xticks=[], yticks=[])
    ax.margins(0.12)
    name_points(ax, points, as_text(names[k]))
    return ax


def _listed_slice(
    indices: Sequence[Array], values: Array, fixed: dict[int, int], plane: Array
) -> Array:
    inside = np.ones(len(values), dtype=bool)
    for k, position in fixed.items():
        inside &= indices[k] == position
    cells = tuple(index[inside] for k, index in enumerate(indices) if k not in fixed)
    plane[cells] = 0.0
    (np.maximum if values.dtype == bool else np.add).at(plane, cells, values[inside])
    return plane


def _slice_of(tensor: Any, fixed: dict[int, int], sides: list[int]) -> Array:
    if isinstance(tensor, Observations):
        return _listed_slice(tensor.indices, tensor.values, fixed, np.full(sides, np.nan))
    if scipy.sparse.issparse(tensor):
        cells = tensor.tocoo()
        return _listed_slice(cells.coords, cells.data, fixed, np.zeros(sides))
    plane = tensor[tuple(fixed.get(k, slice(None)) for k in range(len(tensor.shape)))]
    return as_dense(plane).astype(float)


def _expected(fit: Subject, point: TuckerPoint, fixed: dict[int, int], sides: list[int]) -> Array:
    """Return a slice of a fit's mean, or of the tensor itself where there is no family."""
    if isinstance(fit, Decomposition):
        grid = iter(np.ix_(*map(np.arange, sides)))
        return fit.predict(
            tuple(fixed[k] if k in fixed else next(grid) for k in range(len(fit.shape)))
        )
    rows = [u[[fixed[k]]] if k in fixed else u for k, u in enumerate(point.factors)]
    return multiply(point.core, rows).reshape(sides)


def heatmap(
    fit: Subject,
    at: Mapping[Any, Any],
    *,
    part: Literal["data", "low_rank", "sparse"] | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """Draw one two-way slice of the data, the low-rank part or the sparse part.

    Parameters
    ----------
    fit : Decomposition, a solver's result or a point
    at : mapping
        A label for every mode but two, such as ``{"chapter": "45 cork"}``. Data with no
        labels takes mode numbers and indices.
    part : {"data", "low_rank", "sparse"}, optional
        By default the sparse part; of a point, or a result that pruned nothing, the low-rank one.
        The low-rank part is drawn as its mean, on the data's scale. The sparse part is on
        the link scale, red where the data is above expectation.
    data : optional
        The data that was fitted, which a fit does not keep. Required for ``"data"``. With
        it, data and low-rank part share their colours. Its labels serve a point or a result.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    A point or a result knows no family, so its low-rank part is ``T`` itself, on the link
    scale. ``Decomposition.from_point`` gives it a mean and a sparse part.
    """
    point, names = point_and_names(fit)
    values, labels = unlabel(data)
    if data is not None and isinstance(fit, Decomposition):
        values = fit.aligned(data)
    elif data is not None:
        if np.shape(values) != point.shape:
            raise ValueError(f"The data has shape {np.shape(values)}, but the point {point.shape}.")
        names = labels or names
    sparse, modes = getattr(fit, "sparse", None), list(names)
    pruned = isinstance(fit, Decomposition) or (sparse is not None and sparse.nnz)
    part = part or ("sparse" if pruned else "low_rank")
    fixed = {names.number(mode): names.position(mode, label) for mode, label in at.items()}
    free = [k for k in range(len(modes)) if k not in fixed]
    if len(free) != 2:
        raise ValueError(f"at must give a label for all but two of the modes {modes}.")
    if part not in _PARTS or (part == "data" and data is None):
        raise ValueError("part must be 'sparse', 'low_rank', or 'data' together with data=.")
    if part == "sparse" and sparse is None:
        raise ValueError("There is no sparse part. Decomposition.from_point(fit, data) finds one.")
    sides = [point.shape[k] for k in free]
    require_memory(sides, "The slice", "Fix one of its modes instead.", itemsize=100)
    if part == "sparse":
        plane = _slice_of(sparse, fixed, sides)
        limit = np.abs(plane).max() or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    else:
        planes = {"low_rank": _expected(fit, point, fixed, sides)}
        if data is not None:
            planes["data"] = _slice_of(values, fixed, sides)
        both = list(planes.values())
        plane, colours = planes[part], {"vmin": np.nanmin(both), "vmax": np.nanmax(both)}
    ax = axes(ax, (8.0, 7.0))
    ax.figure.colorbar(
        ax.imshow(plane, aspect="auto", interpolation="nearest", **colours), ax=ax, shrink=0.7
    )
    width, height = ax.get_window_extent().size / ax.figure.dpi
    name_ticks(ax.yaxis, as_text(names[free[0]]), 1.1 * height)
    name_ticks(ax.xaxis, as_text(names[free[1]]), 1.1 * width, rotation=90)
    ax.set_ylabel(short(modes[free[0]]), **PLAIN)
    ax.set_xlabel(short(modes[free[1]]), **PLAIN)
    place = [f"{short(modes[k])} {short(as_text(names[k])[i])}" for k, i in fixed.items()]
    bare = part == "low_rank" and not isinstance(fit, Decomposition)
    ax.set_title(", ".join(["Low-rank part" if bare else _PARTS[part], *place]), **PLAIN)
    return ax
