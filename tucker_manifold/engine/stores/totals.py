"""The small results that leave a block: sums, and short lists."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...manifold.multilinear import Array


class Totals(dict[Hashable, Any]):
    """Named results of a pass. Merging adds numbers and arrays, and joins lists."""

    def add(self, name: Hashable, value: Any) -> None:
        """Add a number or an array to a sum."""
        self[name] = self[name] + value if name in self else value

    def collect(self, name: Hashable, item: Any) -> None:
        """Append an item to a list."""
        self.setdefault(name, []).append(item)

    def table(self, name: Hashable, shape: Sequence[int]) -> Array:
        """Return an array to add to in place, which starts as zeros."""
        if name not in self:
            self[name] = np.zeros(shape)
        return self[name]

    def columns(self, name: Hashable) -> list[Array]:
        """Remove a list of tuples of arrays, and return each column joined."""
        columns = list(zip(*self.pop(name, []), strict=True))
        return [np.concatenate(columns.pop(0)) for _ in range(len(columns))]


def merge(*parts: Totals) -> Totals:
    """Combine totals in order, changing none of them."""
    total = Totals()
    for totals in parts:
        for name, value in totals.items():
            total.add(name, value)
    return total
