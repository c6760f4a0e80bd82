"""Regress noisy rows on a structure's terms, with variances that maximise the evidence.

Each direction ``j`` is on its own: ``row_i = level + (B beta)_i + white_i``, seen with a known
precision. ``beta`` is normal, with variances that are a sum of each term's shapes, and
``white`` is Student's t, so that an odd slice does not bend its neighbours' prior. The
weights of the shapes come from Fellner and Schall's update, as in mgcv.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...manifold.multilinear import Array

_STEPS = 12
_DEGREES = 4.0
_FLAT = 1e4  # The level's prior variance, over that of the rows.
_LARGEST_CHANGE = 30.0  # Of a variance in one step.
_IDLE = 1e-3  # A coefficient that the data determines to this share is left out of the steps.
_WORK = 2e7  # Multiplications that one step may take for the smooth part.


@dataclass(frozen=True)
class Term:
    """Columns of the regression, and one row for each shape of their coefficients' variances."""

    columns: Array
    shapes: Array


@dataclass(frozen=True)
class SmoothedRows:
    """For each slice and direction: the structured part, its variance, and that of the rest.

    ``left_out`` is the structured part as the other slices alone would have it.
    """

    mean: Array
    uncertainty: Array
    white: Array
    left_out: Array


def affordable_width(slices: int, directions: int) -> int:
    """Return how many columns the smooth part may have."""
    return int(np.clip((_WORK / (slices * directions)) ** 0.5, 24, 400))


def smooth(terms: Sequence[Term], rows: Array, precisions: Array, least: Array) -> SmoothedRows:
    """Fit every direction. ``least`` is the smallest white variance of each."""
    seen = precisions.any(axis=1)
    design = np.hstack([term.columns for term in terms])
    design = np.hstack([np.ones((len(design), 1)), design - design[seen].mean(axis=0)])
    shapes = scipy.linalg.block_diag(np.zeros((0, 1)), *(term.shapes for term in terms))
    # Scaled so that a weight of 1 gives the rows a variance of 1.
    shapes /= np.maximum(shapes @ np.mean(design[seen] ** 2, axis=0), 1e-12)[:, None]
    fits = [
        _smooth_one(design, shapes, *direction)
        for direction in zip(rows.T, precisions.T, least, strict=True)
    ]
    return SmoothedRows(*(np.array(part).T for part in zip(*fits, strict=True)))


def _smooth_one(
    design: Array, shapes: Array, row: Array, precision: Array, least: float
) -> tuple[Array, ...]:
    seen = precision > 0
    basis, noise = design[seen], 1 / precision[seen]
    squares, weight = basis**2, 1 / (noise + np.median(noise))
    centre = np.average(row[seen], weights=weight)
    unit = max(np.average((row[seen] - centre) ** 2, weights=weight), least)
    y, noise, least = (row[seen] - centre) / np.sqrt(unit), noise / unit, least / unit
    weights, white, tails = np.full(len(shapes), 0.5 / len(shapes)), 0.5, np.ones(len(y))
    for step in range(_STEPS + 1):
        roots = np.sqrt(weights @ shapes)
        roots[0] = np.sqrt(_FLAT)
        inverse = 1 / (noise + max(white, least) * tails)
        live = roots**2 * (inverse @ squares) > _IDLE
        live[0] = True  # The level stays, even where the noise drowns it.
        roots, scaled = roots[live], basis[:, live] * roots[live]
        system = np.eye(len(roots)) + (scaled.T * inverse) @ scaled
        half = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(system), lower=True)[0]
        coefficients = half.T @ (half @ (scaled.T @ (inverse * y)))
        slope = inverse * (y - scaled @ coefficients)
        free = inverse * (1 - inverse * np.sum((scaled @ half.T) ** 2, axis=1)).clip(1e-12)
        if step == _STEPS:
            break
        shares = shapes[:, live] / np.maximum(roots**2, 1e-300)
        used = (1 - np.sum(half**2, axis=0)).clip(1e-15)
        weights = _updated(weights, shares @ coefficients**2, shares @ used)
        own = max(white, least) * tails
        # Each slice's miss, had it been left out, sets its place in the tail.
        tails = (_DEGREES + own / max(white, least) * (1 + own * (slope**2 - free))) / (
            _DEGREES + 1
        )
        white = float(_updated(white, tails @ slope**2, tails @ free))
    whole, every = design[:, live] * roots, np.ones(len(design))
    every[seen] = tails
    uncertainty = np.sum((whole @ half.T) ** 2, axis=1)
    # A slice with no data may be an odd one too.
    every[~seen] = tails.mean()
    mean = whole @ coefficients
    left_out = mean.copy()
    left_out[seen] = y - slope / free
    return (
        centre + np.sqrt(unit) * mean,
        unit * uncertainty,
        unit * max(white, least) * every,
        centre + np.sqrt(unit) * left_out,
    )


def _updated(variance: Array | float, seen: Array, expected: Array) -> Array:
    ratio = np.clip(seen / np.maximum(expected, 1e-300), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.clip(variance * ratio, 1e-12, _FLAT)
