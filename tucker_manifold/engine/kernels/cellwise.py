"""The fused pass: rebuild, loss, pruning and contraction, a tile of whole fibres at a time.

A tile stays in the first cache through all four. Each array of cells is either as long as the
block, or as long as a tile: an input that is constant, or an output that nobody keeps.
The pruning is that of ``pruning.mixture_rule``, whose NumPy form is the reference.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numba
from numba.extending import overload

from ...manifold.multilinear import Array
from . import elementary
from .building import borrowed, built, inlined, prefetch, read, use_widest_vectors, written
from .elementary import clip, exp_within, log, sum_of_logs
from .vectors import combine, exchange


def terms_of(source: str, y: float, eta: float, x: float, s: float, c: Any) -> Any:
    """Stand for a family's formula, which the compiler puts in its place."""
    raise NotImplementedError("Only compiled code may call this.")


@overload(terms_of, prefer_literal=True, jit_options={"forceinline": True, "error_model": "numpy"})
def _typed_terms(source, y, eta, x, s, c):  # type: ignore[no-untyped-def]
    names = dict(vars(elementary))
    exec(source.literal_value, names)
    terms = elementary.inlined(names["terms"])
    return lambda source, y, eta, x, s, c: terms(y, eta, x, s, c)


@inlined
def part(values: Array, start: int, stop: int, whole: int) -> Array:
    """Return one tile of an array of cells, which may be only as long as a tile."""
    first = start if len(values) == whole else 0
    return values[first : first + stop - start]


@inlined
def _spare(rule: Any, inputs: Any, gradient: Array, curvature: Array, squares: Array) -> float:
    """Return the plain cost of the cells on the side that is not pruned, and give them scores of 0.

    Their derivatives are divided by the robustness weight that such a score will get.
    """
    (deviance, _, weight), (_, _, odds, narrowness, _, side, _) = inputs, rule
    value, undone = 0.0, (1 + odds) / (1 + 4 * narrowness * odds)
    for i in range(len(deviance)):
        spared = side * gradient[i] > 0
        value += deviance[i] * weight[i] / 2 if spared else 0.0
        squares[i] = 0.0 if spared else squares[i]
        gradient[i] *= undone if spared else 1.0
        curvature[i] *= undone if spared else 1.0
    return value


@inlined
def _mixture(rule: Any, inputs: Any, gradient: Array, curvature: Array, scratch: Any) -> Any:
    """Scale the derivatives by each cell's robustness weight. Return the cost and the outliers."""
    (deviance, precision, weight), (_, edge, odds, narrowness, rejection, side, even) = inputs, rule
    (squares, terms), pruned, at_zero = scratch, 0, math.log1p(odds)
    use_widest_vectors()
    for i in range(len(squares)):
        squares[i] = deviance[i] * precision[i]
    value = _spare(rule, inputs, gradient, curvature, squares) if side else 0.0
    # The exponentials have their own loop, since shorter chains of steps overlap better.
    for i in range(len(squares)):
        terms[i] = 0.0 if squares[i] >= 200 else exp_within(-squares[i] / 2)
    for i in range(len(squares)):
        normal, ratio = terms[i], clip(squares[i], 0.0, 1e300) * narrowness
        wide = 1 + (ratio if ratio < rejection else rejection)
        # The density is total / wide^2. One division serves it and the robustness weight.
        total = normal * wide * wide + odds
        inverse = 1 / (total * wide * wide)
        slope = normal * wide * wide * wide + (4 * narrowness * odds if ratio < rejection else 0.0)
        kept = weight[i] * slope * wide * inverse
        terms[i] = total * total * inverse
        pruned += squares[i] > edge
        gradient[i] *= kept
        curvature[i] = curvature[i] * kept if kept > 0 else 0.0
    if even:
        minus_logs = len(terms) * at_zero - sum_of_logs(terms)
        return value + minus_logs * weight[0] / precision[0], pruned
    for i in range(len(terms)):
        value += (at_zero - log(terms[i])) * weight[i] / precision[i]
    return value, pruned


@cache
def kernel(source: str, constants: int) -> Any:
    """Return the pass for one family's formula, which takes so many constants.

    ``cells`` are the responses, weights, offsets, inputs, precisions, the rule's weights and the
    least losses.
    ``rule`` is whether to prune; the squared threshold, the odds, one over the squared width and
    the rejection point of the tail; the side; and whether the precisions and its weights are
    constant. The predictor is ``offset + left @ right``. ``outputs`` get the
    predictor, deviance, gradient and curvature, and the last is scratch. Unless empty, ``sums``
    get the gradient in ``right`` and ``left``, and ``slice_sums`` the curvature of each column,
    then of each fibre. It returns the cost, the outliers' count and the gradient's squares.
    """

    def sweep(
        cells: tuple[Array, ...],
        constants: Any,
        rule: Any,
        left: Array,
        right: Array,
        outputs: tuple[Array, ...],
        sums: tuple[Array, ...],
        slice_sums: Array,
        tile: int,
    ) -> tuple[float, int, float]:
        use_widest_vectors()
        cells, left, right, outputs, sums = borrowed((cells, left, right, outputs, sums))
        fibres, side = len(left), len(cells[0]) // len(left)
        whole, value, pruned, squares = fibres * side, 0.0, 0, 0.0
        for first in range(0, fibres, tile):
            last = min(first + tile, fibres)
            start, stop = first * side, last * side
            y, w = cells[0][start:stop], part(cells[1], start, stop, whole)
            offset, x = part(cells[2], start, stop, whole), part(cells[3], start, stop, whole)
            eta, deviance = (
                part(outputs[0], start, stop, whole),
                part(outputs[1], start, stop, whole),
            )
            gradient = part(outputs[2], start, stop, whole)
            curvature = part(outputs[3], start, stop, whole)
            for i in range(len(y)):
                eta[i] = offset[i]
            for f in range(last - first if len(right) else 0):
                combine(eta[f * side : (f + 1) * side], left[first + f], right)
            plain, count, s = 0.0, 0, part(cells[6], start, stop, whole)
            for i in range(len(y)):
                loss, least, slope, second = terms_of(source, y[i], eta[i], x[i], s[i], constants)
                seen = w[i] > 0  # A hidden cell gives 0, even if it overflowed.
                plain += w[i] * loss if seen else 0.0
                deviance[i] = abs(2 * w[i] * (loss - least)) if seen else 0.0
                gradient[i] = w[i] * slope if seen else 0.0
                curvature[i] = w[i] * second if seen else 0.0
            # The next tile arrives while this one is pruned.
            for i in range(stop, stop + len(y), 8):
                prefetch(cells[0], i)
            precision = part(cells[4], start, stop, whole)
            weight = part(cells[5], start, stop, whole)
            if rule[0]:
                scratch = (eta, outputs[4][: len(y)])
                plain, count = _mixture(
                    rule, (deviance, precision, weight), gradient, curvature, scratch
                )
            value, pruned = value + plain, pruned + count
            for f in range(last - first if len(sums[0]) else 0):
                own = gradient[f * side : (f + 1) * side]
                exchange(own, left[first + f], right, sums[0], sums[1][first + f])
            for f in range(last - first if len(slice_sums) else 0):
                own, bends = gradient[f * side : (f + 1) * side], curvature[f * side :]
                total = 0.0
                for j in range(side):
                    slice_sums[j] += bends[j]
                    total += bends[j]
                    squares += own[j] * own[j]
                slice_sums[side + first + f] = total
        return value, pruned, squares

    several = numba.types.UniTuple
    signature = (
        *(several(read(1), 7), several(numba.float64, constants), several(numba.float64, 7)),
        *(read(2), read(2), several(written(1), 5), several(written(2), 2), written(1)),
        numba.int64,
    )
    return built(sweep, signature, source)
