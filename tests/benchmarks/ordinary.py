"""Ordinary data that breaks one noise scale or free rows: ``python -m tests.benchmarks ordinary``.

Each case takes a generator, and returns data with no outlier and its true mean.
"""

import numpy as np

import tucker_manifold as tm

from .report import columns


def _sum_of_products(*factors):
    return np.einsum("ar,br,cr->abc", *factors)


def _peaks(length, *peaks):
    return np.stack([np.exp(-((np.arange(length) - c) ** 2) / (2 * w * w)) for c, w in peaks], 1)


def mixed_units(rng):
    signal = _sum_of_products(*(rng.standard_normal((d, 3)) for d in (20, 25, 8)))
    units = np.logspace(-3, 4, 8)
    return units * rng.normal(signal, signal.std() / 20), units * signal


def detection_limit(rng):
    signal = _sum_of_products(*(np.exp(rng.normal(0, 0.5, (d, 2))) for d in (20, 15, 12)))
    measured = rng.normal(signal, 0.1)
    limit = np.percentile(measured, 52)
    return measured.clip(limit), signal.clip(limit)


def stuck_sensors(rng):
    signal = 10 * _sum_of_products(*(rng.uniform(0.2, 1, (d, 2)) for d in (20, 15, 12)))
    stuck = np.arange(20)[:, None, None] < 4
    return np.where(stuck, 5.0, rng.normal(signal, 0.2)), np.where(stuck, 5.0, signal)


def shot_noise(rng):
    spectra = 20 + rng.uniform(400, 2000, (60, 2)) @ _peaks(80, (25, 4), (50, 8)).T
    return rng.poisson(spectra) * 1.0, spectra


def repeated_slices(rng):
    signal = _sum_of_products(*(rng.standard_normal((d, 2)) for d in (8, 15, 12)))
    twice = np.arange(16) // 2
    return rng.normal(signal, 0.3 * signal.std())[twice], signal[twice]


def ragged_trials(rng):
    courses = _peaks(30, (5, 3), (14, 4), (24, 4))
    signal = _sum_of_products(rng.exponential(1, (20, 3)), courses, rng.uniform(0.5, 1.5, (25, 3)))
    ends = np.r_[30, 10 + np.floor(rng.exponential(6, 24))]
    return np.where(np.arange(30)[:, None] < ends, rng.normal(signal, 0.2), np.nan), signal


def late_start(rng):
    sizes, steps = rng.uniform(2, 9, (12, 1, 1)), np.arange(12)
    means = np.exp(sizes + steps[:, None] / 100) * (1 + 0.15 * np.cos(np.pi * steps / 6))
    counts = rng.poisson(means * np.exp(rng.normal(0, 0.04, means.shape)))
    late = (sizes >= np.sort(sizes.ravel())[-3]) & (steps[:, None] < 9)
    return np.where(late, np.nan, counts), means


def rounded(rng):
    """Readings in whole numbers, with noise well below one."""
    signal = 2 * _sum_of_products(*(rng.uniform(0.5, 1.5, (d, 2)) for d in (20, 15, 12)))
    return np.round(rng.normal(signal, 0.2)), signal


def relative_noise(rng):
    """Amounts over three decades, each within about 5%."""
    signal = _sum_of_products(*(np.exp(rng.normal(0, 0.8, (d, 2))) for d in (20, 15, 12)))
    return signal * rng.normal(1, 0.05, signal.shape), signal


def floor_and_ceiling(rng):
    """A gauge that saturates at both ends."""
    signal = _sum_of_products(*(rng.uniform(0.3, 1.5, (d, 2)) for d in (20, 15, 12)))
    ends = np.percentile(signal, [30, 75])
    return rng.normal(signal, 0.05).clip(*ends), signal.clip(*ends)


# Each case, with its options and the median error that it must reach.
CASES = {
    mixed_units: ({}, 0.03),
    detection_limit: ({}, 0.10),
    stuck_sensors: ({}, 0.01),
    shot_noise: ({}, 0.012),
    repeated_slices: ({}, 0.12),
    ragged_trials: ({}, 0.25),
    late_start: ({"family": "poisson", "rank": 3}, 0.15),
    rounded: ({}, 0.03),
    relative_noise: ({}, 0.03),
    floor_and_ceiling: ({}, 0.05),
}


def _fitted(case, seed):
    """A default fit's error, the cells that it flags, and the cells that are observed."""
    data, truth = case(np.random.default_rng(seed))
    fit = tm.decompose(data, **CASES[case][0])
    error = np.linalg.norm(fit.predict() - truth) / np.linalg.norm(truth)
    return error, fit.sparse.nnz, np.isfinite(data).sum()


def score(case, seed):
    """Return a default fit's error, and the share of cells that it flags."""
    error, flagged, observed = _fitted(case, seed)
    return error, flagged / observed


@columns("Case", "Error", "Most cells flagged")
def small_tensors(quick):
    seeds = range(100, 101 if quick else 103)
    for case in CASES:
        errors, flagged, _ = zip(*(_fitted(case, seed) for seed in seeds), strict=True)
        yield case.__name__.replace("_", " ").capitalize(), np.mean(errors), max(flagged)
