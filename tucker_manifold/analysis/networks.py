"""The fit that suits a network: tied, corrected for degree, and made from its edges alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..engine.stores.blocks import Block
from ..engine.stores.inputs import as_store
from ..engine.stores.mirrors import with_symmetry
from ..engine.stores.spectral import contract_store, guess_bases, no_bases
from ..engine.stores.totals import Totals
from ..losses.entrywise import EntrywiseLoss
from ..manifold.manifold import TuckerManifold
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import feasible_rank
from ..manifold.tangent import core_of
from ..manifold.tied import TiedModes
from ..solvers.descent import PrunedGradientDescent

_REGULARISATION = 0.1  # Of the mean degree, added to each, so that no small degree rules.
_LAYER_RANK = 10
# Further steps fit single hubs, since the variance of an edge is far from constant.
_FEW_STEPS = PrunedGradientDescent(max_iterations=3, tolerance=1e-4)


@dataclass(frozen=True)
class Network:
    """The cells of an adjacency tensor that are not zero.

    Attributes
    ----------
    nodes : tuple of int
        The modes that list the nodes. Any others are layers.
    """

    shape: Shape
    indices: tuple[Array, ...]
    weights: Array
    nodes: Shape
    directed: bool

    @classmethod
    def of(cls, data: Any, mode: int | str) -> Network:
        """Read a network, one of whose node modes is given. A missing cell is no edge."""
        store = as_store(data, None, None, None)
        names, shape = store.layout.names(store.shape), store.shape
        k = names.number(mode)

        def visit(block: Block, totals: Totals) -> None:
            positions = np.flatnonzero(block.y * block.seen())
            totals.collect("edges", (*block.locate(positions), block.y.take(positions)))

        *indices, weights = store.support.map_reduce(visit).columns("edges")
        if not len(weights) or not 0 < weights.min() <= weights.max() < math.inf:
            raise ValueError(
                "A network needs some edges, each with a positive and finite weight. For other "
                "data, pass the fit that decompose makes."
            )
        alike = [j for j in range(len(shape)) if j != k and np.array_equal(names[j], names[k])]
        # Where layers are as many as nodes, only the symmetry tells the two apart.
        mirrored = [
            j for j in alike if with_symmetry(store, TiedModes(((min(j, k), max(j, k)),))).symmetric
        ]
        alike = alike or [j for j in range(len(shape)) if j != k and shape[j] == shape[k]]
        if not alike:
            raise ValueError(
                f"No other mode lists the {shape[k]} slices of mode {mode!r}, so they are not the "
                "nodes of a network. Name a mode of nodes, or pass the fit that decompose makes."
            )
        return cls(shape, tuple(indices), weights, (k, *(mirrored or alike)), not mirrored)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.shape[self.nodes[0]]

    def degrees(self) -> Array:
        """Return the total weight of each node's edges."""
        sums = [np.bincount(self.indices[k], self.weights, self.size) for k in self.nodes]
        return np.mean(sums, axis=0)

    def factor(self, rank: int, seed: int) -> Array:
        """Return the nodes' shared factor in a least squares fit, after a correction for degree."""
        degrees = self.degrees()
        scales = (degrees + _REGULARISATION * degrees.mean()) ** (-1 / len(self.nodes))
        values = math.prod((scales[self.indices[k]] for k in self.nodes), start=self.weights)
        loss = EntrywiseLoss(scipy.sparse.coo_array((values, self.indices), shape=self.shape))
        modes = range(len(self.shape))
        ranks = feasible_rank(self.shape, [rank if k in self.nodes else _LAYER_RANK for k in modes])
        # The start deletes the diagonal of each Gram matrix, which holds the degrees and no groups.
        edges, empty = loss.store.support, no_bases(self.shape)
        bases = guess_bases(
            edges, _weights, empty, ranks, grams=True, diagonal_deleted=True, seed=seed
        )
        start = TuckerPoint(core_of(bases, contract_store(edges, _weights, bases)), bases)
        manifold = TuckerManifold(self.shape, ranks, tied=[self.nodes])
        point = _FEW_STEPS.run(loss.problem(manifold), initial_point=start).point
        return manifold.tied_modes.canonical(point).factors[self.nodes[0]]


def _weights(block: Block) -> Array:
    return block.y
