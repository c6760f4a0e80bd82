"""What series share: their innovations.

The innovations of different series are correlated. Their covariance is a Kronecker product over
the modes, each factor of low rank plus the identity: a Tucker model of the innovations. A missing
cell is then predicted from the other series as well as from its own.
"""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array, left_singular, mode_product, unfold
from .model import Memory

_CLIP = 3.0  # Deviations, past which an innovation counts no further towards a covariance.
_MOST_DIRECTIONS = 40
_ITERATIONS, _TOLERANCE = 40, 1e-4
_MOST_GAINS = 3e7  # Cells times states.


def _innovations(memory: Memory) -> Array:
    """Return the standardised innovations, clipped, with 0 at hidden cells."""
    found = memory.smoothed
    return (found.innovations * np.sqrt(found.precisions)).clip(-_CLIP, _CLIP)


def _correlation(values: Array, seen: Array) -> tuple[Array, Array, float]:
    """Return the directions that stand out from noise, their variances, and that of the rest.

    Rows are the slices of one mode. The bounds for noise are Marchenko and Pastur's.
    """
    side, share = len(values), max(float(seen.mean()), 1e-9)
    values = values / np.sqrt(np.sum(values**2, axis=1, keepdims=True)).clip(1e-150)
    ratio = side / max(int(np.count_nonzero(seen.any(axis=0))), 1)
    vectors, sizes = left_singular(values, min(_MOST_DIRECTIONS, *values.shape))
    sizes = sizes**2
    if ratio < 0.1 and len(sizes) == side:  # There are samples enough for every direction.
        return vectors, (1 + (sizes - 1) / share**0.5 / (1 + 3 * ratio)).clip(0.02), 1.0
    kept, rest = 0, 1.0
    while kept < min(len(sizes), side - 1) and sizes[kept] > rest * (1 + np.sqrt(ratio)) ** 2:
        kept += 1
        rest = max((side - sizes[:kept].sum()) / (side - kept), 0.02)
    return vectors[:, :kept], sizes[:kept] - rest * ratio, rest


def _times(x: Array, mode: int, factor: tuple[Array, Array, float], power: float) -> Array:
    """Multiply one mode by a power of its correlation."""
    vectors, sizes, rest = factor
    inner = mode_product(x, vectors.T, mode)
    return rest**power * x + mode_product(inner, vectors * (sizes**power - rest**power), mode)


def _correlations(values: Array, seen: Array) -> dict[int, tuple[Array, Array, float]]:
    """Estimate each mode's correlation in turn, with the others taken out. Time is last."""
    factors: dict[int, tuple[Array, Array, float]] = {}
    modes = [k for k, side in enumerate(values.shape[:-1]) if side > 1]
    for k in modes * min(2, len(modes)):
        white = values
        for j in set(factors) - {k}:
            white = _times(white, j, factors[j], -0.5)
        factors[k] = _correlation(unfold(white * seen, k), unfold(seen, k))
    return {k: factor for k, factor in factors.items() if len(factor[1])}


def conditional_mean(memory: Memory) -> Array:
    """Return each cell's predictor given all series, by preconditioned conjugate gradients.

    At a cell that is seen, and is no outlier, it is the cell's own value.
    """
    seen, space = memory.seen & (memory.outlying == 0), memory.space
    shape = (*memory.sides, seen.shape[1])
    own = np.where(seen, memory.values, memory.smoothed.signal)
    base = memory.centres[:, None] + memory.fixed
    wanted = (~seen & seen.any(axis=0)).any() and seen.size * len(space.parts) <= _MOST_GAINS
    factors = {}
    if wanted:
        factors = _correlations(_innovations(memory).reshape(shape), seen.reshape(shape))
    if not factors:
        return base + own
    alone = memory.smooth(noise=np.where(seen, memory.noise(), np.inf), whole=True)
    complete = memory.smooth(noise=memory.noise(), whole=True)

    def covariance_times(x: Array) -> Array:
        mixed = space.sweep(complete, x, colours=True, transposed=True).reshape(shape)
        for k, factor in factors.items():
            mixed = _times(mixed, k, factor, 1.0)
        return space.sweep(complete, mixed.reshape(seen.shape), colours=True)

    def preconditioned(x: Array) -> Array:
        return space.sweep(
            alone, space.sweep(alone, x, colours=False), colours=False, transposed=True
        )

    mean, residual = np.zeros(seen.shape), memory.values * seen
    direction = preconditioned(residual)
    first = size = np.vdot(residual, direction)
    for _ in range(_ITERATIONS):
        if size <= _TOLERANCE**2 * first:
            break
        change = covariance_times(direction)
        length = size / np.vdot(direction, change)
        mean, residual = mean + length * change, residual - length * change * seen
        step = preconditioned(residual)
        size, before = np.vdot(residual, step), size
        direction = step + size / before * direction
    # What the iteration has left is filled in from each series' own memory.
    left = memory.smooth(residual, np.where(seen, memory.noise(), np.inf)).signal
    return base + np.where(seen, memory.values, mean + left)
