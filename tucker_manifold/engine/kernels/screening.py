"""The last pass over large data: find the few cells that may be outliers, and sum over the rest.

The cells found are then judged by the NumPy code of ``pruning.mixture_rule``.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba

from ...manifold.multilinear import Array
from .building import borrowed, built, prefetch, read, use_widest_vectors, written
from .cellwise import part, terms_of
from .elementary import clip
from .vectors import combine


@cache
def kernel(source: str, constants: int) -> Any:
    """Return the screening for one family's formula, which takes so many constants.

    ``cells``, ``left`` and ``right`` are as in ``cellwise``. ``limits`` are the squared score that
    a cell must stay below; and the odds of its leverage, for each unit of curvature and at most.
    The kernel writes the other cells' ``positions`` and ``predictors``, and returns their count.
    Over the rest it adds the loss and the deviance to the first row of ``sums``. Each further row
    gets the deviance, the gradient and the curvature at one of the constant predictors ``levels``.
    """

    def screen(
        cells: tuple[Array, ...],
        constants: Any,
        limits: Any,
        left: Array,
        right: Array,
        levels: Array,
        scratch: tuple[Array, Array],
        sums: Array,
        positions: Array,
        predictors: Array,
        tile: int,
    ) -> int:
        use_widest_vectors()
        cells, left, right, scratch = borrowed((cells, left, right, scratch))
        fibres, side = len(left), len(cells[0]) // len(left)
        (eta, kept), (limit, odds, most_odds), whole, count = scratch, limits, fibres * side, 0
        for first in range(0, fibres, tile):
            last = min(first + tile, fibres)
            start, stop = first * side, last * side
            y, w = cells[0][start:stop], part(cells[1], start, stop, whole)
            offset, x = part(cells[2], start, stop, whole), part(cells[3], start, stop, whole)
            precision = part(cells[4], start, stop, whole)
            weight, s = part(cells[5], start, stop, whole), part(cells[6], start, stop, whole)
            for i in range(len(y)):
                eta[i] = offset[i]
            for f in range(last - first):
                combine(eta[f * side : (f + 1) * side], left[first + f], right)
            value, total = 0.0, 0.0
            for i in range(len(y)):
                loss, least, _, second = terms_of(source, y[i], eta[i], x[i], s[i], constants)
                deviance = abs(2 * w[i] * (loss - least))
                growth = 1 + clip(w[i] * second * weight[i] * odds, 0.0, most_odds)
                counts = (w[i] > 0) & (deviance * precision[i] * growth * growth < limit)
                kept[i] = w[i] if counts else 0.0
                value += w[i] * loss if counts else 0.0
                total += deviance if counts else 0.0
            sums[0, 0] += value
            sums[0, 1] += total
            for i in range(stop, stop + len(y), 8):
                prefetch(cells[0], i)
            for k in range(len(levels)):
                level, total, slopes, curvatures = levels[k], 0.0, 0.0, 0.0
                for i in range(len(y)):
                    null = terms_of(source, y[i], level + offset[i], x[i], s[i], constants)
                    total += abs(2 * kept[i] * (null[0] - null[1])) if kept[i] > 0 else 0.0
                    slopes += kept[i] * null[2] if kept[i] > 0 else 0.0
                    curvatures += kept[i] * null[3] if kept[i] > 0 else 0.0
                sums[k + 1, 0] += total
                sums[k + 1, 1] += slopes
                sums[k + 1, 2] += curvatures
            for i in range(len(y)):  # With no branch, since no processor could predict one.
                positions[numba.uint64(count)] = start + i
                predictors[numba.uint64(count)] = eta[i]
                count += kept[i] < w[i]
        return count

    several = numba.types.UniTuple
    signature = (
        *(several(read(1), 7), several(numba.float64, constants), several(numba.float64, 3)),
        *(read(2), read(2), read(1), several(written(1), 2), written(2)),
        *(written(1, numba.int64), written(1), numba.int64),
    )
    return built(screen, signature, source)
