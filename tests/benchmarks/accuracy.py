"""Accuracy with all defaults: ``python -m tests.benchmarks accuracy``."""

from functools import partial

import numpy as np

import tucker_manifold as tm

from ..planted import error
from . import cases, published, real
from .report import table, timed

SHAPES = [((60, 60, 60), (3, 3, 3)), ((70, 40, 30), (2, 3, 4)), ((24, 20, 22, 18), (2, 3, 2, 3))]
PLANTED = {
    "Gaussian, no outliers": partial(cases.gaussian, share=0),
    "Gaussian, 30% outliers": cases.gaussian,
    "Gaussian, 30% one-sided, baseline 100": partial(cases.gaussian, baseline=100),
    "Poisson, 3% bursts": cases.poisson,
    "Bernoulli, 2% flipped": cases.bernoulli,
    "Bernoulli, none flipped": partial(cases.bernoulli, share=0),
    "Student t, 2.2 degrees": cases.student,
    "Noiseless, 30% outliers": partial(cases.gaussian, noise=0),
}


def yardsticks(name, case):
    """The errors that a case's own error is divided by."""
    if name.startswith("Noiseless"):
        return {"1 (the error itself)": 1.0}
    if name.startswith("Student"):
        levels = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2)
        return {"best fixed level": min(case.error(case.rank, sparsity=x) for x in levels)}
    if name.startswith("Bernoulli"):
        return {"unpruned": case.error(case.rank, sparsity=0), "oracle": case.oracle()}
    return {"oracle": case.oracle()}


def planted(seeds):
    for name, make in PLANTED.items():
        found, ratios = [], {}
        for case in (make(*shape, seed) for shape in SHAPES for seed in seeds):
            fit = case.fit()
            found.append(fit.rank == case.rank)
            for against, value in yardsticks(name, case).items():
                ratios.setdefault(against, []).append(error(fit, case.truth) / value)
        for against, values in ratios.items():
            yield name, f"{sum(found)} of {len(found)}", against, np.median(values), max(values)


def held_out(seeds):
    tasks = {
        "Trade, error": real.trade,
        "Kinship, average precision": real.kinship,
        "Hangzhou, RMSE, Gaussian": partial(real.hangzhou, family="gaussian"),
        "Hangzhou, RMSE, Poisson": real.hangzhou,
    }
    for name, make in tasks.items():
        runs = [(task, *timed(task.fit)) for task in map(make, seeds)]
        scores = ", ".join(f"{task.score(fit.predict()):.3g}" for task, fit, _ in runs)
        yield name, scores, runs[0][1].rank, max(seconds for *_, seconds in runs)


def against_tensorly(quick):
    grids = {
        "covid19_serology": [(r,) * 3 for r in range(2, 9)],
        "IL2data": [(r,) * 4 for r in range(2, 7)],
        "kinetic": [(r,) * 4 for r in (4, 8, 15)]
        + [(15, 12, 10, 4), (40, 12, 10, 4), (64, 12, 10, 3)],
        "indian_pines": [(60, 60, 20), (90, 90, 16), (100, 100, 10), (100, 100, 30), (145, 145, 6)],
    }
    for name, grid in list(grids.items())[: 2 if quick else None]:
        task = real.shipped(name)
        fit, seconds = timed(task.fit)
        theirs, rank = min((task.tensorly(rank), rank) for rank in grid)
        yield name, task.score(fit.predict()), fit.rank, seconds, theirs, rank


def without_a_gap(seeds):
    for shape in ((40, 50, 30), (20, 15, 12, 18), (1000, 12, 10)):
        case = cases.gapless(shape, seeds[0])
        ranks = [tuple(min(r, side) for side in shape) for r in (4, 6, 8, 10, 13, 16, 20, 25)]
        fitting = [r for r in ranks if tm.TuckerManifold(shape, r).dim < 0.5 * case.data.size]
        known = {"sparsity": 0, "mask": ~case.outliers}
        fit = case.fit()
        best = min((case.error(rank, **known), rank) for rank in fitting)
        yield shape, error(fit, case.truth), fit.rank, *best


def scenes(seeds):
    for seed in seeds:
        video, background = cases.scene(seed)
        ours = tm.decompose(video, (30, 30, 1)).predict()
        guesses = (ours, np.median(video, axis=2, keepdims=True))
        yield seed, *(real.root_mean_square(background[..., None], g) for g in guesses)


def run(quick):
    seeds = range(20, 21 if quick else 23)
    header = ["Data", "True rank found", "Error divided by", "Median", "Worst"]
    table("Planted tensors", header, planted(seeds))
    header = ["Shape", "Our error", "Rank", "Best plain fit, outliers masked", "At rank"]
    table("Planted tensors with no gap", header, without_a_gap(seeds))
    table("A scene's background, RMSE", ["Seed", "Ours", "Median over time"], scenes(seeds))
    table("Held-out cells", ["Data", "Score by seed", "Rank", "Seconds"], held_out(seeds))
    header = ["Data", "Our RMSE", "Rank", "Seconds", "TensorLy's best", "At rank"]
    table("TensorLy's data sets", header, against_tensorly(quick))
    published.run(quick)
