"""The usual pattern in time: a Tucker model whose time rows come from their prior.

Time is cut into *cycles*, such as days. The model has low rank along the cycles and full
rank elsewhere, so a cycle is a row of loadings times a basis. Each row is replaced by what
its structure (level, trend, slow variation, seasons) foretells from the *other* cycles.
Cells that belong to an event are left out, and the fit is repeated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.multilinear import Array, left_singular
from ..priors.smoothing import Term, smooth
from .residuals import Panel, Residuals, standardise

_RANK = 10
_ROUNDS = 6
_OPEN_ROUNDS = 2  # In which no cell is left out, since a poor fit would confirm its own misses.
_CLIP = 3.0  # Deviations, past which a cell pulls no harder.
_MARGIN = 0.1  # Of the range that a series has shown.
_FEWEST_SHOWN = 4  # Cells, from which their range says anything.
_FAINT = 1e-3  # A row's foretold part with this share of its variance is dropped.


@dataclass(frozen=True)
class Cycles:
    """How a panel's times fall into cycles, and the terms that foretell a cycle's row.

    Attributes
    ----------
    length : int
        The times in a cycle. The panel holds a whole number of cycles.
    terms : callable
        From noisy rows and their precisions to the terms of their regression.
    """

    length: int
    terms: Callable[[Array, Array], Sequence[Term]]


def _solve_each(design: Array, weights: Array, targets: Array, ridge: Array) -> tuple[Array, Array]:
    """Regress each column of ``targets`` on one design, with weights of its own.

    Returns the coefficients, and the inverse of each column's normal matrix.
    """
    count = design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    inverses = np.linalg.inv((weights.T @ products).reshape(-1, count, count) + np.diag(ridge))
    return np.einsum("jab,jb->ja", inverses, (weights * targets).T @ design), inverses


def leading_rows(values: Array, weights: Array, fill: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the rows of a low-rank fit to centred values, and the precision of each entry."""
    rank = min(_RANK, values.shape[1], max(1, len(values) // 3))
    basis = left_singular(np.where(weights > 0, values, fill).T, rank)[0]
    # A weak prior holds the rows of cycles that have few cells.
    rows, inverses = _solve_each(basis, weights.T, values.T, np.full(rank, 1e-2))
    return rows, (1 / np.einsum("jaa->ja", inverses) - 1e-2).clip(0.0) * (
        weights.sum(axis=1)[:, None] > 0
    )


def _foretold(values: Array, weights: Array, previous: Array, cycles: Cycles) -> list[Array]:
    """Return what the other cycles say of each cell, and its variance. A row is a cycle."""
    total = weights.sum(axis=0)
    unit = np.sqrt(np.where(total > 0, total / np.maximum((weights > 0).sum(axis=0), 1), 1.0))
    level = np.sum(weights * values, axis=0) / np.maximum(total, 1e-300)
    level = np.where(total > 0, level, previous.mean(axis=0))
    values, weights = (values - level) * unit, weights / unit**2
    rows, precisions = leading_rows(values, weights, (previous - level) * unit)
    fit = smooth(cycles.terms(rows, precisions), rows, precisions, np.full(rows.shape[1], 1e-3))
    kept = fit.mean.var(axis=0) > _FAINT * rows.var(axis=0)
    centre, ones = fit.mean.mean(axis=0), np.ones((len(rows), 1))
    design, unseen = (np.hstack([ones, (m - centre)[:, kept]]) for m in (fit.mean, fit.left_out))
    # A column of the basis has norm one, which is the prior size of its entries.
    ridge = np.append(1e-9, np.full(kept.sum(), values.shape[1] / 4))
    loadings, inverses = _solve_each(design, weights, values, ridge)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    doubt = products @ inverses.reshape(len(inverses), -1).T
    leverage = (weights * doubt).clip(0.0, 0.9)
    own_part = leverage / (1 - leverage) * (values - design @ loadings.T)
    return [level + (unseen @ loadings.T - own_part) / unit, doubt / (1 - leverage) / unit**2]


def first_guess(panel: Panel) -> tuple[Array, Array]:
    """Return the predictor that fits each cell, and weights that even out the series."""
    seen, values = panel.weights > 0, panel.initial()
    known = np.where(seen, values, np.nan)
    known[0, ~seen.any(axis=0)] = np.median(values[seen])
    low, middle, high = np.nanquantile(known, [0.02, 0.5, 0.98], axis=0)
    spread = np.where(high > low, high - low, np.median(high - low) or 1.0)
    values = np.where(seen, values.clip(low - spread / 2, high + spread / 2), middle)
    return values, seen / spread**2


def _shown(panel: Panel, own: Array, length: int) -> tuple[Array, Array]:
    """Return the range of each series at each place in the cycle, which the usual keeps near.

    A trend or a season on the log scale can run away where few cells hold it.
    """
    seen, own, target = (
        a.reshape(-1, length * own.shape[1])
        for a in (panel.weights > 0, own, panel.family.target(panel.y, **panel.inputs))
    )
    low, high = (s * np.max(s * own, axis=0, where=seen, initial=-np.inf) for s in (-1, 1))
    margin = _MARGIN * (high - low)
    free = [
        (seen.sum(axis=0) < _FEWEST_SHOWN) | (seen & (target == s * np.inf)).any(axis=0)
        for s in (-1, 1)
    ]
    return np.where(free[0], -np.inf, low - margin), np.where(free[1], np.inf, high + margin)


def usual_pattern(
    panel: Panel, cycles: Cycles, in_events: Callable[[Residuals], Array]
) -> tuple[Array, Residuals]:
    """Return the usual predictor of every cell, and the residuals from it.

    ``in_events`` tells which cells belong to an event, given some residuals.
    """
    shape, seen = panel.y.shape, panel.weights > 0
    series, place = np.arange(shape[1]), np.arange(shape[0])[:, None] % cycles.length
    groups = [series, place, place * shape[1] + series] if cycles.length > 1 else [series]
    values, weights = first_guess(panel)
    usual, quiet = values, seen
    own = panel.initial()
    low, high = _shown(panel, own, cycles.length)
    for step in range(_ROUNDS):
        values, weights, usual = (
            a.reshape(-1, cycles.length * shape[1]) for a in (values, weights, usual)
        )
        usual, doubt = _foretold(values, weights, usual, cycles)
        usual = usual.clip(low, high).reshape(shape)
        residuals = standardise(panel, usual + panel.offset, groups, quiet)
        # The ends of a record are harder to foretell. The typical doubt is already in the scale.
        ratios = 1 + doubt.reshape(shape) / residuals.deviations**2
        ratios = np.maximum(ratios / np.median(ratios, axis=0), 1.0)
        if step >= _OPEN_ROUNDS:
            quiet = seen & ~in_events(replace(residuals, scores=residuals.scores / np.sqrt(ratios)))
        pull = residuals.steps.clip(-_CLIP, _CLIP) * residuals.deviations
        # Newton's step from a mean near zero overshoots by far. A secant keeps the same pull.
        longest = np.maximum(np.abs(own - usual), 1e-3 * residuals.deviations)
        stiffness = np.where(pull * (own - usual) > 0, np.maximum(np.abs(pull) / longest, 1.0), 1.0)
        values = usual + pull / stiffness
        weights = np.where(quiet, 1.0, 1e-3) * seen * stiffness / residuals.deviations**2
    return usual + panel.offset, residuals
