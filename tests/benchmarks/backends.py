"""Losses in PyTorch and JAX: ``python -m tests.benchmarks backends``."""

import importlib
import time

import numpy as np

import tucker_manifold as tm

from .report import columns


def log_cost(library, data):
    data = library.asarray(data)
    return lambda x: library.sum(library.log1p((x - data) ** 2))


def in_torch(data):
    """The function, and its bare value and gradient in a core and factors."""
    torch = importlib.import_module("torch")
    function = log_cost(torch, data)

    def bare(point):
        parts = [torch.from_numpy(part).requires_grad_() for part in point]
        value = function(tm.to_dense(*parts))
        return value.item(), [part.numpy() for part in torch.autograd.grad(value, parts)]

    return function, bare


def in_jax(data):
    jax = importlib.import_module("jax")
    function = log_cost(jax.numpy, data)
    compiled = jax.jit(jax.value_and_grad(lambda parts: function(tm.to_dense(*parts))))

    def bare(point):
        value, gradient = compiled(list(point))
        return float(value), [np.asarray(part) for part in gradient]

    return function, bare


def in_turn(works, point, seconds):
    """The least time of each work. They take turns, so that a busy moment slows all alike."""
    times, end = [], time.perf_counter() + seconds
    while len(times) < 20 or time.perf_counter() < end:
        stamps = [time.perf_counter()]
        for work in works:
            work(point)
            stamps.append(time.perf_counter())
        times.append(np.diff(stamps))
    return np.min(times, axis=0)


@columns("Shape", "PyTorch, bare ms", "Ours over that", "JAX, bare ms", "Ours over that")
def value_and_gradient(quick):
    for side in (10, 40) if quick else (10, 40, 150):
        point, row = tm.TuckerManifold((side,) * 3, 3).random_point(), [f"{side}³"]
        data = np.random.default_rng(0).normal(size=point.shape)
        for backend, written in (("torch", in_torch), ("jax", in_jax)):
            function, bare = written(data)
            loss = tm.AutogradLoss(function, backend=backend)
            theirs, ours = in_turn([bare, loss.evaluate_at], point, 0.2 if quick else 1)
            row += [1e3 * theirs, ours / theirs]
        yield row
