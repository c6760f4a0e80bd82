"""Improve a network's communities under the degree-corrected block model.

A node's *profile* is the weight of its edges to each community, in each layer and direction. Nodes
of one community share the proportions of their profiles, whatever their degrees. A hyperedge
counts for each pair of its nodes.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse
from scipy import special

from ..data.observations import cell_numbers
from ..manifold.multilinear import Array
from .networks import Network

_ROUNDS = 20
_PRIOR_EDGES = 0.5  # Added to each community's total of each kind, on average.
_BY_CHANCE = 3.0  # A likelihood below this for each free proportion may be chance alone.


class BlockModel:
    """The pairs of nodes that a network joins, and the likelihood of so many communities."""

    def __init__(self, network: Network, count: int) -> None:
        indices, others = (
            network.indices,
            [k for k in range(len(network.shape)) if k not in network.nodes],
        )
        layers = (
            cell_numbers([indices[k] for k in others], [network.shape[k] for k in others])
            if others
            else 0 * indices[0]
        )
        layers = np.unique(layers, return_inverse=True)[1]
        # The mirrors of an undirected network would only repeat its first two modes.
        pairs = (
            list(itertools.permutations(network.nodes, 2))
            if network.directed
            else [network.nodes[:2]]
        )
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
            if not (gained := self.likelihood(moved)) > best:
                break
            groups, best = moved, gained
        return groups
