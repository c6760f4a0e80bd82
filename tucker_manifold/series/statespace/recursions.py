"""The Kalman recursions in NumPy, for all series at once. They serve where nothing is compiled.

They take the arguments of the kernels in :mod:`.kalman`, and are their reference.
The symbols are those of Durbin and Koopman.
"""

from __future__ import annotations

import numpy as np

from ...manifold.multilinear import Array


def _dense(own: Array, other: Array, partner: Array) -> Array:
    transition = np.diag(own)
    transition[np.arange(len(own)), partner] += other
    return transition


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def smooth(*arrays: Array) -> None:
    """Filter and smooth."""
    transition, z, parts = _dense(*arrays[:3]), arrays[3], arrays[4]
    first, steps, y, noise, jumps, cells, means, sums, gains, last = arrays[5:]
    identity, times = np.eye(len(z)), range(y.shape[1])
    shared, scores = np.empty((2, len(times), *first.shape))
    a, p = np.zeros(first.shape), first[:, None] * identity
    for t in times:
        p[:, 0, 0] += jumps[:, t]
        shared[t] = p @ z
        variance = (shared[t] @ z).clip(0.0)
        innovation, precision = y[:, t] - a @ z, 1 / (variance + noise[:, t])
        cells[0, :, t], cells[1, :, t], cells[6, :, t] = innovation, precision, variance
        gain = shared[t] * precision[:, None]
        a = (a + gain * innovation[:, None]) @ transition.T
        p = transition @ (p - _outer(gain, shared[t])) @ transition.T + steps[:, None] * identity
        p = (p + p.transpose(0, 2, 1)) / 2
        gains[:, t] = gain[: len(gains)]
    last[:] = p[: len(last)]
    r, n = np.zeros(first.shape), np.zeros(p.shape)
    for t in reversed(times):
        r, n, precision = r @ transition, transition.T @ n @ transition, cells[1, :, t]
        n = (n + n.transpose(0, 2, 1)) / 2
        pulled = np.einsum("sij,sj->si", n, shared[t])
        explained, pull = np.sum(pulled * shared[t], axis=1), pulled * precision[:, None]
        error = (cells[0, :, t] - np.sum(shared[t] * r, axis=1)) * precision
        information = precision + explained * precision**2
        scores[t] = r = r + error[:, None] * z
        n = n + _outer(information[:, None] * z - pull, z) - _outer(z, pull)
        sums[slice(0, 2) if t else slice(2, 4)] += [r**2, np.einsum("sii->si", n)]
        cells[2:6, :, t] = error, information, r[:, 0], n[:, 0, 0]
        cells[6, :, t] = (cells[6, :, t] - explained).clip(0.0) * (precision == 0)
    a, loadings = np.zeros(first.shape), (parts == np.arange(len(means))[:, None]) * z
    for t in times:
        a = a @ transition.T + (steps if t else first) * scores[t]
        a[:, 0] += jumps[:, t] * scores[t, :, 0]
        means[:, :, t] = loadings @ a.T


def sweep(
    own: Array,
    other: Array,
    partner: Array,
    z: Array,
    gains: Array,
    roots: Array,
    x: Array,
    colours: bool,
    transposed: bool,
    out: Array,
) -> None:
    """Whiten or colour series by known gains, or do the transpose."""
    transition, state = _dense(own, other, partner), np.zeros((len(x), len(z)))
    for t in range(x.shape[1])[:: -1 if transposed else 1]:
        gain, root = gains[:, t], roots[:, t]
        if transposed:
            known = np.sum(state * gain, axis=1)
            out[:, t] = (x[:, t] + known) * root if colours else x[:, t] * root - known
            state = (state + (x if colours else out)[:, t, None] * z) @ transition
        else:
            known = state @ z
            news = x[:, t] * root if colours else x[:, t] - known
            out[:, t] = known + news if colours else news * root
            state = (state + news[:, None] * gain) @ transition.T
