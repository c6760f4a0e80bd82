"""Each variable has a level and a scale of its own, and none loses to its own mean."""

import numpy as np
import pytest

import tucker_manifold as tm

from ..planted import signal

DRAWS = {
    "gaussian": lambda rng, eta, unit: rng.normal(eta, 0.3 * unit),
    "bernoulli": lambda rng, eta, unit: rng.logistic(eta) > 0,
    "poisson": lambda rng, eta, unit: rng.poisson(np.exp(eta)),
    "gamma": lambda rng, eta, unit: rng.gamma(20, np.exp(eta) / 20),
}
SCORES, LABELS = [("gaussian", 0, 1)] * 4, [("bernoulli", 0, 1)] * 2
# The family, the level and the unit of each variable.
TABLES = {
    "heights": [("gaussian", 170, 10), *SCORES, *LABELS],
    "small levels": [("gaussian", 3, 1), ("gaussian", -2, 0.5), *SCORES, *LABELS],
    "many families": [("gaussian", 1e5, 1), ("poisson", 7, 0.2), ("gamma", -9, 0.3), *SCORES],
    "one plain level": [("gaussian", 30, 1), *SCORES, *SCORES],
    "two plain levels": [("gaussian", 1e6, 1), ("gaussian", -300, 0.2), *SCORES, *SCORES],
}


def spoiled_table(variables, seed):
    """Return the clean table, and the same with gaps and with outliers in its measurements."""
    rng, shape = np.random.default_rng(seed), (24, 16, len(variables))
    truth, clean, outliers = signal(shape, 2, seed), np.empty(shape), np.zeros(shape)
    for k, (family, level, unit) in enumerate(variables):
        clean[..., k] = DRAWS[family](rng, level + unit * truth[..., k], unit)
        if family == "gaussian":
            outliers[..., k] = 15 * unit * rng.choice([-1, 0, 1], shape[:2], p=[0.01, 0.98, 0.01])
    return clean, np.where(rng.random(shape) < 0.15, np.nan, clean + outliers)


def worst_variable(name, rank, seed):
    """Return the largest error of a variable, over that of its mean. The seed moves their mode."""
    clean, data = spoiled_table(TABLES[name], seed)
    mode, families = seed % 3, [variable[0] for variable in TABLES[name]]
    family = "gaussian" if "plain" in name else tm.Mixed(mode, families)
    fit = tm.decompose(np.moveaxis(data, 2, mode), rank, family=family)
    misses = np.moveaxis(fit.predict(), mode, 2) - clean
    return np.max(np.sqrt(np.mean(misses**2, axis=(0, 1))) / clean.std(axis=(0, 1)))


@pytest.mark.parametrize("name", TABLES)
def test_no_variable_loses_to_its_mean(name):
    assert worst_variable(name, "auto", 0) < 1.02
    assert worst_variable(name, 2, 1) < 1.02


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["auto", 3])
@pytest.mark.parametrize("name", TABLES)
def test_no_variable_loses_to_its_mean_on_any_seed(name, rank):
    assert max(worst_variable(name, rank, seed) for seed in range(2, 8)) < 1.02
