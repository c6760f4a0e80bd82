"""Accuracy with all defaults: ``python -m tests.benchmarks accuracy``."""

from functools import partial

import numpy as np

import tucker_manifold as tm

from ..planted import error
from . import cases, real
from .report import columns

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


@columns("Data", "True rank found", "Error divided by", "Median", "Worst")
def planted(quick):
    seeds = range(20, 21 if quick else 23)
    for name, make in PLANTED.items():
        found, ratios = [], {}
        for case in (make(*shape, seed) for shape in SHAPES for seed in seeds):
            fit = case.fit()
            found.append(fit.rank == case.rank)
            for against, value in yardsticks(name, case).items():
                ratios.setdefault(against, []).append(error(fit, case.truth) / value)
        for against, values in ratios.items():
            yield name, f"{sum(found)} of {len(found)}", against, np.median(values), max(values)


def _without_a_gap(shape):
    """Our error, and that of the best plain fit that knows the outliers."""
    case = cases.gapless(shape, 20)
    ranks = [tuple(min(r, side) for side in shape) for r in (4, 6, 8, 10, 13, 16, 20, 25)]
    fitting = [r for r in ranks if tm.TuckerManifold(shape, r).dim < 0.5 * case.data.size]
    return case.error(), min(case.error(rank, sparsity=0, mask=~case.outliers) for rank in fitting)


def _scene(seed):
    """The errors of our background, and of the median over time."""
    video, background = cases.scene(seed)
    guesses = tm.decompose(video, (30, 30, 1)).predict(), np.median(video, axis=2, keepdims=True)
    return [real.root_mean_square(background[..., None], guess) for guess in guesses]


@columns("Data", "Our error", "Baseline", "Its error")
def against_baselines(quick):
    for shape in [(40, 50, 30), (20, 15, 12, 18), (1000, 12, 10)][: 1 if quick else None]:
        ours, plain = _without_a_gap(shape)
        yield f"Full rank, {' x '.join(map(str, shape))}", ours, "The plain fit", plain
    ours, median = np.mean([_scene(seed) for seed in range(20, 21 if quick else 23)], axis=0)
    yield "A video, at rank 1 in time", ours, "The median over time", median
