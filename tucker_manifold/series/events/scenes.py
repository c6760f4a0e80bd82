"""Events made of whole fibres, such as the pixels of a scene with many bands.

The fibres are whitened, so that every way in which they vary counts alike. The background
is a Tucker model of those components, of low rank in the other modes. A fibre is judged by
the length of its residual, against the spread of all such lengths.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from ...manifold.approximation import hooi
from ...manifold.multilinear import Array, left_singular
from ...manifold.ranks import feasible_rank
from ..statespace.panel import Panel
from .result import Event, Found

_COMPONENTS = 20
_SLICES_A_DIRECTION = 10  # So that the background cannot follow anything a few slices wide.
_ROUNDS = 3
_TRUSTED = 0.95  # The quantile of lengths, past which a fibre pulls no harder.
_SMOOTH = 0.5  # The correlation of neighbours from which a mode counts as spatial.
_FALSE_ALARMS = 0.02
_PART = 0.75  # Of the threshold: from here a fibre beside an event is part of it.
_MOST_EVENTS = 500


def _whitened(fibres: Array, seen: Array, trust: Array) -> tuple[Array, Array, Array]:
    """Return the centre, the leading components of variance 1, and the fibre of each."""
    weights = seen * trust[:, None] ** 2
    centre = np.sum(weights * fibres, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    centred = fibres - centre
    units = np.sqrt(np.sum(weights * centred**2, axis=0) / np.maximum(weights.sum(axis=0), 1e-300))
    units[units == 0] = 1.0
    count = min(_COMPONENTS, fibres.shape[1], max(1, len(fibres) // 10))
    vectors, values = left_singular((centred / units * trust[:, None]).T, count)
    kept = values > 1e-7 * values[0] if values[0] > 0 else np.arange(count) == 0
    vectors, sizes = vectors[:, kept], np.maximum(values[kept], 1e-300) / np.linalg.norm(trust)
    return centre, centred / units @ vectors / sizes, (vectors * sizes).T * units


def _trust(squares: Array, present: Array) -> Array:
    """Return the share of its residual with which each fibre pulls, as in Huber's loss."""
    return present * np.sqrt(
        np.minimum(1.0, np.quantile(squares[present], _TRUSTED) / (squares + 1e-300))
    )


def _spatial_modes(components: Array) -> list[int]:
    first = components[..., 0] - components[..., 0].mean()
    pairs = ((k, np.moveaxis(first, k, 0)) for k in range(first.ndim) if first.shape[k] > 2)
    return [k for k, x in pairs if np.mean(x[1:] * x[:-1]) > _SMOOTH * np.mean(x**2)]


def _normal_scores(squares: Array, seen: Array) -> Array:
    """Return log lengths over their robust spread: an empirical null."""
    logs = np.log(squares + 1e-3 * np.median(squares[seen]) + 1e-12)
    middle, upper = np.quantile(logs[seen], [0.5, special.ndtr(1.0)])
    return np.where(seen, (logs - middle) / max(upper - middle, 0.05), 0.0)


def find_along(whole: Panel, mode: int) -> Found:
    """Find the unusual fibres along a mode. Those that touch in a scene are one event."""
    panel = whole.map(lambda a: np.moveaxis(a, mode, -1))
    sides, seen = panel.y.shape[:-1], (panel.weights > 0).reshape(-1, panel.y.shape[-1])
    values = panel.initial.reshape(seen.shape)
    present: Array = seen.sum(axis=1) > 0
    trust: Array = present * 1.0
    usual = np.sum(values * seen, axis=0) / np.maximum(seen.sum(axis=0), 1)
    for _ in range(_ROUNDS):
        centre, components, fibres = _whitened(np.where(seen, values, usual), seen, trust)
        scene = components.reshape(*sides, -1)
        background = (usual - centre) @ np.linalg.pinv(fibres)
        trust = _trust(np.sum((components - background) ** 2, axis=1), present)
        if sum(side > 1 for side in sides) > 1:  # A mere list of fibres has only its centre.
            rank = [-(-side // _SLICES_A_DIRECTION) for side in sides] + [len(fibres)]
            # A far fibre's pull falls to nothing, or spare directions would learn it in time.
            pulled = (background + trust[:, None] ** 3 * (components - background)).reshape(
                scene.shape
            )
            fit = hooi(pulled, feasible_rank(scene.shape, rank), max_iterations=5)
            background = fit.to_dense().reshape(components.shape)
        else:
            background = np.zeros(components.shape)
        usual, misses = centre + background @ fibres, components - background
        # What the background leaves is whitened again, so that no component rules the length.
        squares = np.sum(_whitened(misses, present[:, None], trust)[1] ** 2, axis=1)
        trust = _trust(squares, present)
    spatial, squares, present = (
        _spatial_modes(scene),
        squares.reshape(sides),
        present.reshape(sides),
    )
    own = _normal_scores(squares, present)
    window = [3 if k in spatial else 1 for k in range(len(sides))]
    scores = _normal_scores(
        np.exp(ndimage.uniform_filter(np.log(squares + 1e-12), window) / 2) * np.sqrt(squares),
        present,
    )
    misses = np.where(seen, values - usual, 0.0).reshape(panel.y.shape)
    deviations = np.sqrt(np.mean(misses**2, axis=tuple(range(len(sides))))) + 1e-300
    shares = misses / deviations
    shares /= np.maximum(np.abs(shares).max(axis=-1, keepdims=True), 1e-300)
    # A length has no sign, so its score is that of a two-sided test with the same chance.
    sizes = -special.ndtri_exp(special.log_ndtr(-scores) - np.log(2))
    threshold = -special.ndtri(_FALSE_ALARMS / present.sum())
    events = _events(
        np.maximum(own, scores) * (own > _PART * threshold), threshold, spatial, whole, mode
    )
    by_cell = np.where(panel.weights > 0, shares * sizes[..., None], np.nan)
    eta = usual.reshape(panel.y.shape) + panel.offset
    arrays = [np.broadcast_to(own, eta.shape) for own in (eta, deviations, by_cell)]
    eta, deviations, by_cell = (np.moveaxis(own, -1, mode) for own in arrays)
    return Found(events, eta, deviations, by_cell)


def _events(
    scores: Array, threshold: float, spatial: list[int], whole: Panel, mode: int
) -> list[Event]:
    """Return each connected group of fibres that stand out, if its peak is significant."""
    links = np.zeros((3,) * scores.ndim, dtype=bool)
    links[tuple(slice(None) if k in spatial else 1 for k in range(scores.ndim))] = True
    groups, count = ndimage.label(scores > _PART * threshold, links)
    peaks = ndimage.maximum(scores, groups, np.arange(1, count + 1)) if count else np.zeros(0)
    seen, events = np.moveaxis(whole.weights > 0, mode, -1), []
    for group in np.argsort(-peaks, kind="stable")[
        : min(np.count_nonzero(peaks > threshold), _MOST_EVENTS)
    ]:
        places = np.nonzero(groups == group + 1)
        fibre, band = np.nonzero(seen[places])
        cells = [index[fibre] for index in places]
        events.append(Event((*cells[:mode], band, *cells[mode:]), float(peaks[group])))
    return events
