"""The paper's experiments: ``python -m tests.benchmarks paper``.

"Printed" is the published algorithm: its start, a fixed step, trimming and the slice
rule. "Default" is ``decompose`` given only the family and the true rank.
"""

import itertools
import warnings
from functools import partial

import numpy as np

import tucker_manifold as tm
from tucker_manifold import datasets
from tucker_manifold.datasets.simulated import Simulation

from . import peers, real
from .report import columns

AUTHORS = ["Peter Hall", "Raymond J Carroll", "Jianqing Fan", "Joseph G Ibrahim", "Donglin Zeng"]


def _shape(quick):
    return (30 if quick else 100,) * 3


def quietly(data, rank, **options):
    """Runs at a fixed step often end at their cap; the tables show the error reached."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.FitWarning)
        return tm.decompose(data, rank, **options)


def spikiness(truth):
    """The paper's mu_1, doubled as it advises until it no longer cuts the truth."""
    dense, value = truth.low_rank.to_dense(), 8 + np.log(max(truth.data.shape))
    while value < np.abs(dense).max() / np.sqrt(np.mean(dense**2)):
        value *= 2
    return value


def printed(truth, start, level, *, family="gaussian", step=0.36, bound=None, callback=None):
    solver = tm.PrunedGradientDescent(
        sparse=tm.SparseComponent(level, bound=bound),
        step=step,
        spikiness=spikiness(truth) if level else None,
        max_iterations=100,
        tolerance=1e-3,
        callback=callback,
    )
    return quietly(truth.data, start.rank, family=family, ridge=0, start=start, solver=solver)


def gaussian_start(truth):
    return tm.starts.truncated_hooi(truth.data, truth.low_rank.rank, spikiness=spikiness(truth))


def default_error(truth, family="gaussian"):
    return truth.error(quietly(truth.data, truth.low_rank.rank, family=family).low_rank)


def spread(values):
    return f"{np.mean(values):.3g} ± {np.std(values):.1g}"


@columns("Noise", "Printed", "Projected gradient")
def against_projection(quick):
    shape, seeds = (60 if quick else 300,) * 3, range(1 if quick else 3)
    for noise in (0.01, 0.03, 0.05):
        rows = []
        for seed in seeds:
            truth = datasets.simulate_gaussian(
                shape, outliers=0, noise=noise, singular_values=(12, 6), random_state=seed
            )
            start = peers.gram_hosvd(truth.data, (2, 2, 2))
            fit, theirs = (
                printed(truth, start, 0, step=1.0),
                peers.projected_descent(start, truth.data),
            )
            rows.append((truth.error(fit.low_rank), truth.error(theirs)))
        yield noise, *map(spread, np.transpose(rows))


@columns("Amplitude", "alpha", "Default", "Printed", "Printed, BIC", "Projected", "Convex", "Tubal")
def against_robust_peers(quick):
    shape = _shape(quick)
    for amplitude, share in itertools.product((0.1, 1.0), (0.025, 0.1)):
        truth = datasets.simulate_gaussian(shape, outliers=share, amplitude=amplitude)
        start, dense = gaussian_start(truth), truth.low_rank.to_dense()
        fits = [printed(truth, start, share * gamma) for gamma in (1.1, 0.5, 0.75, 1.0)]
        ours = [fits[0].low_rank, min(fits, key=lambda fit: fit.bic).low_rank]
        ours.append(peers.projected_descent(start, truth.data))
        others = [peers.convex_rpca(truth.data, 0.03), peers.tubal_rpca(truth.data)]
        errors = [np.linalg.norm(other - dense) / np.linalg.norm(dense) for other in others]
        yield amplitude, share, default_error(truth), *map(truth.error, ours), *errors


def binary_start(truth, family):
    bound = np.abs(truth.low_rank.to_dense()).max() / 2
    return tm.starts.one_bit(truth.data, truth.low_rank.rank, bound=bound, family=family)


def incoherent(shape, rank, core, seed):
    """A tensor whose factors are random signs, made orthonormal: as flat as a factor can be."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.choice([-1.0, 1.0], (side, rank)))[0] for side in shape]
    return tm.TuckerPoint(core, factors)


def labels_at(point, sparse, family, seed):
    chances = family.mean(point.to_dense() + sparse)
    return Simulation(np.random.default_rng([seed, 2]).binomial(1, chances), point, sparse)


@columns("Amplitude", "alpha", "Default", "Printed", "Projected")
def against_binary_projection(quick):
    """An incoherent truth whose largest entry is 5, and outliers that all equal the amplitude."""
    shape = _shape(quick)
    family = tm.Bernoulli(scale=5)
    for amplitude, share in itertools.product((1, 10), (0.005, 0.02)):
        core = datasets.simulate_binary((4, 4, 4), random_state=0).low_rank.core
        point = incoherent(shape, 2, core, 0)
        point = tm.TuckerPoint(5 * core / np.abs(point.to_dense()).max(), point.factors)
        sparse = amplitude * (np.random.default_rng([0, 1]).random(shape) < share)
        truth = labels_at(point, sparse, family, 0)
        start = binary_start(truth, family)
        ours = printed(truth, start, 1.1 * share, family=family, step=100, bound=1).low_rank
        theirs = peers.projected_descent(start, truth.data, family, 100)
        yield amplitude, share, default_error(truth, family), truth.error(ours), truth.error(theirs)


def _peak_over_typical(point):
    dense = point.to_dense()
    return np.abs(dense).max() / np.sqrt(np.mean(dense**2))


@columns("Truth", "Spikiness", "Published start", "Printed, final", "BIC's level for binary data")
def by_truth(quick):
    """The two other claims that fail, on truths made in three ways from one core."""
    shape = _shape(quick)
    rng, sharp, size = np.random.default_rng(0), tm.Bernoulli(scale=0.1), np.sqrt(np.prod(shape))
    trimmed = rng.standard_normal(shape).clip(-2, 2)
    makers = {
        "Uniformly random factors": lambda point: point,
        "HOSVD of a trimmed normal tensor": lambda point: tm.TuckerPoint(
            point.core, tm.hosvd(trimmed, point.rank).factors
        ),
        "Incoherent": lambda point: incoherent(shape, point.rank[0], point.core, 0),
    }
    real_valued = datasets.simulate_gaussian(shape, outliers=0.02)
    binary = datasets.simulate_binary(
        shape, 3, family=sharp, singular_values=(0.3 * size, 0.1 * size)
    )
    levels = [tm.SparseComponent(level, bound=1) for level in (0.001, 0.005, 0.01, 0.015)]
    for name, remade in makers.items():
        point = remade(real_valued.low_rank)
        data = real_valued.data - real_valued.low_rank.to_dense() + point.to_dense()
        truth = Simulation(data, point, real_valued.sparse)
        start = gaussian_start(truth)
        errors = map(truth.error, (start, printed(truth, start, 0.04).low_rank))
        labels = labels_at(remade(binary.low_rank), binary.sparse, sharp, 0).data
        level = tm.select(labels, [3], levels, family=sharp).best.sparsity
        yield name, _peak_over_typical(point), *errors, level


@columns("Data", "True alpha", "BIC's rank", "BIC's level", "Default rank")
def bic(quick):
    shape, ranks = _shape(quick), range(2, 5) if quick else range(1, 6)
    sharp = tm.Bernoulli(scale=0.1)
    for share in (0.05, 0.1):
        truth = datasets.simulate_gaussian(shape, 3, outliers=share, peak=0.1)
        best = tm.select(truth.data, ranks, [0.02, 0.05, 0.075, 0.1, 0.15, 0.2]).best
        yield "Gaussian", share, best.rank, best.sparsity, quietly(truth.data, "auto").rank
    for share in (0.005, 0.01):
        size = np.sqrt(np.prod(shape))
        truth = datasets.simulate_binary(
            shape, 3, family=sharp, outliers=share, singular_values=(0.3 * size, 0.1 * size)
        )
        levels = [tm.SparseComponent(level, bound=1) for level in (0.001, 0.005, 0.01, 0.015)]
        best = tm.select(truth.data, ranks, levels, family=sharp).best
        yield (
            "Binary",
            share,
            best.rank,
            best.sparsity,
            quietly(truth.data, "auto", family=sharp).rank,
        )


def studies(shape):
    """Yield each setting of the convergence and error-bar studies, with how to run it."""
    for share, gamma, noise in [(0.02, 2, 0.01), (0.1, 2, 0.01), (0.02, 4, 0.01), (0.02, 2, 0.02)]:
        make = partial(datasets.simulate_gaussian, shape, outliers=share, noise=noise)
        name = f"Gaussian, alpha {share}, gamma {gamma}, noise {noise}"
        yield name, make, gaussian_start, share * gamma, {}
    for degrees, share in [(2.2, 0), (2.2, 0.01), (2.2, 0.05), (3, 0.01)]:
        make = partial(datasets.simulate_heavy_tailed, shape, degrees=degrees)
        yield f"Student t, {degrees} degrees, alpha {share}", make, gaussian_start, 2 * share, {}
    for share, gamma, scale in [(0.001, 1.1, 1), (0.01, 1.1, 1), (0.001, 3, 1), (0.001, 1.1, 2)]:
        family = tm.Bernoulli(scale=scale)
        make = partial(datasets.simulate_binary, shape, family=family, outliers=share)
        options = {"family": family, "step": 4 * scale**2, "bound": 1}
        name = f"Binary, alpha {share}, gamma {gamma}, scale {scale}"
        yield name, make, partial(binary_start, family=family), share * gamma, options
    for share, intensity in [(0.01, 10), (0.05, 10), (0.01, 100)]:
        make = partial(datasets.simulate_poisson, shape, outliers=share, intensity=intensity)
        options = {"family": tm.Poisson(intensity=intensity), "bound": 0.5}

        def start(truth, intensity=intensity):
            return tm.starts.poisson_log(
                truth.data, 2, intensity=intensity, spikiness=spikiness(truth)
            )

        yield f"Poisson, alpha {share}, intensity {intensity}", make, start, 1.1 * share, options


@columns("Setting", "Printed, at steps 0, 5, 10", "Steps", "Printed, final", "Default")
def convergence(quick):
    shape, seeds = _shape(quick), range(1 if quick else 3)
    for name, make, begin, level, options in studies(shape):
        rows = []
        for seed in seeds:
            truth, seen = make(random_state=seed), []
            start = begin(truth)
            printed(truth, start, level, callback=seen.append, **options)
            errors = [truth.error(point) for point in (start, *(step.point for step in seen))]
            path = [errors[min(i, len(errors) - 1)] for i in (0, 5, 10)]
            rows.append(
                (
                    *path,
                    len(seen),
                    errors[-1],
                    default_error(truth, options.get("family", "gaussian")),
                )
            )
        *path, steps, final, default = np.transpose(rows)
        yield (
            name,
            ", ".join(f"{e.mean():.2g}" for e in path),
            round(steps.mean()),
            spread(final),
            spread(default),
        )


@columns("Held-out cells", "Paper", "Ours")
def trade(quick):
    task = real.trade()
    zeroed = task.data * task.observed
    for level, paper in [(0, 1891.2), (0.003, 566.0), (0.01, 693.5), (0.02, 800.5), (0.03, 980.1)]:
        fit = tm.decompose(zeroed, 3, sparsity=level, start="hosvd")
        yield f"Zeroed, level {level}", paper, task.score(fit.predict() + fit.sparse.toarray())
    yield "Predicting zero", "", task.score(0 * zeroed)
    yield "Masked, rank 3, unpruned", "", task.score(task.fit(3, sparsity=0).predict())


def coauthor_groups(level):
    """The communities of ``AUTHORS``, by the paper's recipe."""
    solver = tm.PrunedGradientDescent(step=0.8, max_iterations=10, tolerance=0)
    fit = quietly(datasets.load_coauthors(), 4, sparsity=level, start="hosvd", solver=solver)
    groups = dict(
        zip(fit.labels[0], tm.analysis.communities(fit, 0, 3, method="score"), strict=True)
    )
    return [groups[name] for name in AUTHORS]


@columns("Level", *AUTHORS)
def coauthors(quick):
    for level in (0, 1e-4, 5e-4):
        yield str(level), *coauthor_groups(level)
