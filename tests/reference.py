"""The paper's algorithm, transcribed literally on dense arrays. It uses none of the package."""

import numpy as np


def unfold(x, k):
    return np.moveaxis(x, k, 0).reshape(x.shape[k], -1)


def times(x, matrices):
    for k, matrix in enumerate(matrices):
        x = np.moveaxis(np.tensordot(matrix, x, (1, k)), 0, k)
    return x


def bases(x, rank):
    return [np.linalg.svd(unfold(x, k), full_matrices=False)[0][:, :r] for k, r in enumerate(rank)]


def hosvd(x, rank):
    return times(x, [u @ u.T for u in bases(x, rank)])


def project(t, g, rank):
    """Least squares on an explicit spanning set of the tangent space."""
    us = bases(t, rank)
    core, span = times(t, [u.T for u in us]), []
    for unit in np.eye(core.size):
        span.append(times(unit.reshape(rank), us))
    for k, u in enumerate(us):
        for unit in np.eye(u.size):
            span.append(times(core, [*us[:k], unit.reshape(u.shape), *us[k + 1 :]]))
    span = np.reshape(span, (len(span), -1)).T
    return (span @ np.linalg.lstsq(span, g.ravel(), rcond=1e-11)[0]).reshape(g.shape)


def trim(w, rank, spikiness):
    zeta = 16 / 7 * spikiness * np.linalg.norm(w) / np.sqrt(w.size)
    return hosvd(np.clip(w, -zeta / 2, zeta / 2), rank)


def active(g, level, observed=None):
    observed = np.ones(g.shape, dtype=bool) if observed is None else observed
    chosen, size = g != 0, np.abs(g)
    for k in range(g.ndim):
        quota = np.floor(level * unfold(observed, k).sum(axis=1) + 1e-9)
        place = np.argsort(np.argsort(-unfold(size, k), axis=1, kind="stable"), axis=1)
        top = (place < quota[:, None]).reshape(np.moveaxis(g, k, 0).shape)
        chosen &= np.moveaxis(top, 0, k)
    return chosen


def iterates(gradient, target, start, rank, *, level, bound, step, spikiness):
    """Yield (T, S) from the start on. ``target`` is where each cell's gradient vanishes."""
    t = start
    while True:
        s = np.where(active(gradient(t), level), np.clip(target, -bound, bound) - t, 0)
        yield t, s
        w = t - step * project(t, gradient(t + s), rank)
        t = trim(w, rank, spikiness) if spikiness else hosvd(w, rank)
