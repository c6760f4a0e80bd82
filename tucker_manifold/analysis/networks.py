"""A network: the fit that suits it, and the degree-corrected block model of its communities.

The fit is tied, corrected for degree, and made from the edges alone. A node's *profile* is the
weight of its edges to each community, in each layer and direction. Nodes of one community share the
proportions of their profiles, whatever their degrees. A hyperedge counts for each pair of nodes.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy import special

from ..data.observations import cell_numbers
from ..engine.stores.blocks import Block
from ..engine.stores.inputs import as_store
from ..engine.stores.mirrors import with_symmetry
from ..engine.stores.spectral import contract_store, guess_bases, no_bases
from ..engine.stores.tables import Totals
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
_ROUNDS = 20
_PRIOR_EDGES = 0.5  # Added to each community's total of each kind, on average.
_BY_CHANCE = 3.0  # A likelihood below this for each free proportion may be chance alone.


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


class BlockModel:
    """The pairs of nodes that a network joins, and the likelihood of so many communities."""

    def __init__(self, network: Network, count: int) -> None:
        indices, layers = network.indices, 0 * network.indices[0]
        others = [k for k in range(len(network.shape)) if k not in network.nodes]
        if others:
            layers = cell_numbers([indices[k] for k in others], [network.shape[k] for k in others])
        layers = np.unique(layers, return_inverse=True)[1]
        # The mirrors of an undirected network would only repeat its first two modes.
        pairs = list(itertools.permutations(network.nodes, 2))
        pairs = pairs if network.directed else pairs[:1]
        columns = []
        for direction, (j, k) in enumerate(pairs):
            kinds, apart = layers * len(pairs) + direction, indices[j] != indices[k]
            columns.append([own[apart] for own in (indices[j], indices[k], kinds, network.weights)])
        self._nodes, self._partners, self._kinds, weights = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self._weights = weights / np.median(network.weights)
        self._count, self._shape = count, (network.size, count * (layers.max() + 1) * len(pairs))

    def _profiles(self, groups: Array) -> tuple[scipy.sparse.csr_array, Array]:
        """Return each node's profile, and the sum of those of each community."""
        columns = self._kinds * self._count + groups[self._partners]
        profiles = scipy.sparse.csr_array((self._weights, (self._nodes, columns)), self._shape)
        return profiles, (profiles.T @ np.eye(self._count)[groups]).T

    def likelihood(self, groups: Array) -> float:
        """Return the profile log likelihood of Karrer and Newman, less that of one community."""
        totals = self._profiles(groups)[1]
        independent = np.outer(totals.sum(axis=1), totals.sum(axis=0)) / (totals.sum() or 1.0)
        return float(special.rel_entr(totals, independent).sum())

    def informs(self, groups: Array) -> bool:
        """Tell whether pairs show these communities. Some show only in whole hyperedges."""
        return self.likelihood(groups) > _BY_CHANCE * (self._count - 1) * self._shape[1]

    def refined(self, groups: Array) -> Array:
        """Move each node to the community whose proportions suit its profile, while that gains."""
        best = self.likelihood(groups)
        for _ in range(_ROUNDS):
            profiles, totals = self._profiles(groups)
            totals += _PRIOR_EDGES * totals.sum(axis=0) / totals.sum(axis=0).mean() + 1e-300
            fits = profiles @ np.log(totals / totals.sum(axis=1, keepdims=True)).T
            moved = np.where(profiles.sum(axis=1) > 0, fits.argmax(axis=1), groups)
            gained = self.likelihood(moved)
            if not gained > best:
                break
            groups, best = moved, gained
        return groups
