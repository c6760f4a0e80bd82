"""The varimax rotation of the factors, which leaves the tensor as it is."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .multilinear import Array, Shape, nearest_rotation, unfold
from .point import TuckerPoint, leading_signs, rotate

_STARTS, _MOST_STEPS = 8, 2000


def _criterion(loadings: Array) -> float:
    return float(np.var(loadings**2, axis=0).sum())


def _climbed(factor: Array, rotation: Array) -> Array:
    """Return the rotation at the nearest maximum, by Jennrich's projected gradient."""
    for _ in range(_MOST_STEPS):
        loadings = factor @ rotation
        gradient = factor.T @ (loadings**3 - loadings * np.mean(loadings**2, axis=0))
        # The added term does not move a maximum, and keeps the steps from cycling.
        moved = nearest_rotation(gradient + np.linalg.norm(gradient, 2) * rotation)
        if np.abs(moved - rotation).max() < 1e-11:
            break
        rotation = moved
    return rotation


def _with_unit_rows(factor: Array) -> Array:
    """Return the rows at length 1. One that is zero but for rounding has no direction."""
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    return factor / np.where(lengths > 1e-12, lengths, np.inf)


def varimax(point: TuckerPoint, groups: Iterable[Shape], *, normalize: bool = False) -> TuckerPoint:
    """Rotate the factor of each group of modes, to maximise the variance of its squared columns.

    With ``normalize``, which is Kaiser's normalisation, the rotation is that of the rows at length
    1. The columns are ordered by their part of the tensor, with their largest entries positive.
    """
    rotations = [np.eye(r) for r in point.rank]
    for group in groups:
        factor, rank = point.factors[group[0]], point.rank[group[0]]
        draws = np.random.default_rng(0).standard_normal((_STARTS, rank, rank))
        rows = _with_unit_rows(factor) if normalize else factor
        found = [_climbed(rows, np.linalg.qr(draw)[0]) for draw in draws]
        best = max(found, key=lambda rotation: _criterion(rows @ rotation))
        sizes = sum(np.sum((best.T @ unfold(point.core, k)) ** 2, axis=1) for k in group)
        best = best[:, np.argsort(np.negative(sizes), kind="stable")]
        for k in group:
            rotations[k] = best * leading_signs(factor @ best)
    return rotate(point, rotations)
