"""Small products, with the long side innermost so that it vectorises."""

from __future__ import annotations

from ...manifold.multilinear import Array
from .building import inlined, use_widest_vectors


@inlined
def combine(out: Array, weights: Array, rows: Array) -> None:
    """Add ``weights @ rows`` to ``out``, which may be shorter than the rows."""
    use_widest_vectors()
    whole = len(weights) - len(weights) % 3
    for a in range(0, whole, 3):
        w0, w1, w2 = weights[a], weights[a + 1], weights[a + 2]
        for j in range(len(out)):
            out[j] += w0 * rows[a, j] + w1 * rows[a + 1, j] + w2 * rows[a + 2, j]
    for a in range(whole, len(weights)):
        w0 = weights[a]
        for j in range(len(out)):
            out[j] += w0 * rows[a, j]


@inlined
def exchange(values: Array, weights: Array, rows: Array, sums: Array, products: Array) -> None:
    """Add ``outer(weights, values)`` to ``sums``, and ``rows @ values`` to ``products``."""
    use_widest_vectors()
    for a in range(len(weights)):
        weight, total = weights[a], 0.0
        for j in range(len(values)):
            total += values[j] * rows[a, j]
            sums[a, j] += weight * values[j]
        products[a] += total


@inlined
def products(values: Array, rows: Array, sums: Array) -> None:
    """Add ``rows @ values`` to ``sums``."""
    for a in range(len(sums)):
        total = 0.0
        for j in range(len(values)):
            total += values[j] * rows[a, j]
        sums[a] += total
