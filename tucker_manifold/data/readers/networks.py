"""Adjacency tensors of hypergraphs and multi-layer networks."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...engine.memory import require_memory
from ...manifold.multilinear import Array
from ...manifold.ranks import is_integer
from ..labelled import Labelled
from .assemble import assemble
from .labels import sort_labels


def _rows(edges: Any) -> list[list[Any]]:
    rows = list(edges.itertuples(index=False) if hasattr(edges, "itertuples") else edges)
    if not rows or any(isinstance(row, str) or not isinstance(row, Iterable) for row in rows):
        raise ValueError(
            "edges must be a non-empty list of collections, such as [('a', 'b', 'c')]."
        )
    # A table pads its short rows with None or NaN.
    return [[item for item in row if item is not None and item == item] for row in rows]


def _adjacency(labels: dict[str, Array], cells: Sequence[Array]) -> Labelled:
    indices = list(np.hstack(cells))
    return assemble(
        labels, indices, np.ones(len(indices[0])), absent="zero", repeats="mean", where=str
    )


def from_hyperedges(edges: Iterable[Iterable[Any]], *, order: int = 3) -> Labelled:
    """Return the symmetric 0/1 tensor of a hypergraph, as the paper builds it for co-authors.

    A cell is 1 when its nodes share an edge and are not all the same. At order 3, a
    paper by ``i`` and ``j`` sets ``(i, i, j)`` and ``(i, j, j)``, and one by more
    authors also sets each triple of them, in every permutation.

    Parameters
    ----------
    edges : iterable of collections
        The nodes of each edge, such as the authors of each paper.
    order : int
        The number of modes, which are named ``node_1``, ``node_2`` and so on.

    Returns
    -------
    Labelled
    """
    if not is_integer(order) or not 2 <= order <= 8:
        raise ValueError(f"order must be an integer from 2 to 8, not {order!r}.")
    rows = _rows(edges)
    count = sum(len(row) ** order for row in rows)
    require_memory((count, order), "The list of cells", "Drop the largest edges.", itemsize=48)
    nodes, codes = sort_labels(list(itertools.chain(*rows)), "node", "text")
    cells = []
    for members in np.split(codes, np.cumsum([len(row) for row in rows])[:-1]):
        grid = np.reshape(np.meshgrid(*[members] * order), (order, -1))
        cells.append(grid[:, (grid != grid[0]).any(axis=0)])
    return _adjacency({f"node_{k + 1}": nodes for k in range(order)}, cells)


def from_layers(edges: Iterable[Sequence[Any]], *, directed: bool = False) -> Labelled:
    """Return the 0/1 tensor ``source x target x layer`` of a multi-layer network.

    Parameters
    ----------
    edges : iterable of triples, or a DataFrame of three columns
        Each edge as ``(source, target, layer)``. Both node modes list every node.
    directed : bool
        If false, each edge is also set in the other direction.

    Returns
    -------
    Labelled
    """
    rows = _rows(edges)
    for i, row in enumerate(rows):
        if len(row) != 3:
            raise ValueError(f"Edge {i} is {row!r}, but must be (source, target, layer).")
    sources, targets, kinds = zip(*rows, strict=True)
    nodes, codes = sort_labels(sources + targets, "node", "text")
    layers, layer = sort_labels(kinds, "layer", "text")
    cells = np.vstack([codes.reshape(2, -1), layer])
    labels = {"source": nodes, "target": nodes, "layer": layers}
    return _adjacency(labels, [cells] if directed else [cells, cells[[1, 0, 2]]])
