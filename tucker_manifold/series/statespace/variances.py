"""The variances of the components of every series, shared among like series.

A component's variance is a product of factors: its own, the series' scale, one for each slice
that the series lies in, and one for the series. Each factor is drawn towards 1. The update is
Fellner and Schall's, as for the priors on rows: a variance is multiplied by the squared score of
its effects over the expectation of that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...manifold.multilinear import Array

# The degrees of freedom at which a factor's own estimate counts for half.
_PRIOR_OF_SCALE, _PRIOR_OF_SLICE, _PRIOR_OF_SERIES = 1.0, 2.0, 8.0
_LARGEST_CHANGE = 20.0
_LEAST_SHARE = 1e-9


class Variances:
    """The factors, for series laid out with the ``sides`` of the modes other than time.

    ``scaled`` tells which components grow with a series' scale.
    """

    def __init__(self, sides: Sequence[int], scales: Array, guesses: Array, scaled: Array) -> None:
        self.scales, self.common, self.scaled = scales, guesses.copy(), scaled
        self.own = np.ones(len(scales))
        places = [index.ravel() for index in np.indices(sides) if index.max() > 0]
        self.groups = [(index, _PRIOR_OF_SLICE) for index in places if len(places) > 1]
        self.groups += [(np.arange(len(scales)), _PRIOR_OF_SERIES)] * (len(scales) > 1)
        self.factors = [np.ones((index.max() + 1, len(guesses))) for index, _ in self.groups]

    @property
    def values(self) -> Array:
        """One row a series, and one column a component."""
        found = self.common * np.where(self.scaled, (self.scales * self.own)[:, None], 1.0)
        for (index, _), factor in zip(self.groups, self.factors, strict=True):
            found = found * factor[index]
        return found

    def update(self, squares: Array, freedom: Array) -> None:
        """Take one step, given each component's standardised squares and degrees of freedom."""

        def ratio(seen: Array, expected: Array, factor: Array | float, prior: float) -> Array:
            found = (seen + prior / factor + 1e-300) / (expected + prior + 1e-300)
            return found.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)

        seen, expected = (own[:, self.scaled].sum(axis=1) for own in (squares, freedom))
        change = ratio(seen, expected, np.maximum(self.own, 1.0), _PRIOR_OF_SCALE)
        self.own *= change
        self.own = self.own.clip(_LEAST_SHARE)
        squares = squares / np.where(self.scaled, change[:, None], 1.0)
        change = ratio(squares.sum(axis=0), freedom.sum(axis=0), 1.0, 0.0)
        self.common, squares = (self.common * change).clip(_LEAST_SHARE), squares / change
        for (index, prior), factor in zip(self.groups, self.factors, strict=True):
            seen, expected = np.zeros((2, *factor.shape))
            np.add.at(seen, index, squares)
            np.add.at(expected, index, freedom)
            change = ratio(seen, expected, factor, prior)
            factor *= change
            squares = squares / change[index]
