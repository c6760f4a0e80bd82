"""Coverage, false discoveries and regression: ``python -m tests.benchmarks inference``."""

import numpy as np
from scipy import special
from tensorly.regression import TuckerRegressor

import tucker_manifold as tm

from ..planted import signal
from .report import columns, timed

SHAPE, LEVEL = (30, 25, 20), 0.9
CROSS = np.zeros((16, 16))
CROSS[6:10, 2:14] = CROSS[2:14, 6:10] = 0.25


def _gaussian(rng, truth):
    data = rng.normal(truth, 0.5) + 10 * rng.normal(size=SHAPE) * (rng.random(SHAPE) < 0.05)
    return np.where(rng.random(SHAPE) < 0.4, np.nan, data), truth, truth, {}


def _uneven(rng, truth):
    weights, deviations = rng.uniform(0.2, 5, SHAPE), np.geomspace(0.1, 1, SHAPE[2])
    return rng.normal(truth, deviations / np.sqrt(weights)), truth, truth, {"weights": weights}


def _poisson(rng, truth):
    means = 4 * np.exp(truth / 3)
    return rng.poisson(means), truth / 3, means, {"family": tm.Poisson(intensity=4)}


def _bernoulli(rng, truth):
    chances = special.expit(truth)
    return rng.random(SHAPE) < chances, truth, chances, {"family": "bernoulli"}


def _student(rng, truth):
    return truth + rng.standard_t(3, SHAPE) / 3, truth, truth, {"family": "student_t"}


SETTINGS = {
    "Gaussian, 5% outliers, 40% missing": _gaussian,
    "Gaussian, weights and uneven noise": _uneven,
    "Poisson": _poisson,
    "Bernoulli": _bernoulli,
    "Student t": _student,
}


def _balanced(seed):
    """A truth of rank 2 whose components are about equally strong."""
    point = tm.datasets.simulate_gaussian(SHAPE, singular_values=(3, 2), random_state=seed).low_rank
    return point.to_dense() / point.to_dense().std()


def coverage(name, seed):
    """The shares of cells, contrasts and loadings whose intervals hold the truth."""
    rng = np.random.default_rng([seed, 7])
    data, truth, means, options = SETTINGS[name](rng, _balanced(seed))
    fit = tm.decompose(data, 2, **options)
    low, high = fit.confidence(level=LEVEL)
    boxes = [tuple(1.0 * (rng.random(side) < 0.3) for side in SHAPE) for _ in range(4)]
    contrasts = [np.einsum("i,j,k", *box) for box in boxes] + list(rng.normal(size=(4, *SHAPE)))
    found = [(fit.contrast(own, level=LEVEL), np.vdot(own, truth)) for own in contrasts]
    factor, true = fit.low_rank.factors[0], tm.hosvd(truth, 2).factors[0]
    left, _, right = np.linalg.svd(true.T @ factor)
    scores = (true @ left @ right - factor) / np.asarray(fit.standard_errors(0))
    return (
        np.mean((low <= means) & (means <= high)),
        np.mean([own.low <= value <= own.high for own, value in found]),
        np.mean(np.abs(scores) < special.ndtri((1 + LEVEL) / 2)),
    )


def discoveries(seed, share):
    """The false and the true discoveries at a rate of 0.1, and the number of outliers."""
    rng = np.random.default_rng([seed, 7])
    struck = rng.random(SHAPE) < share
    data = rng.normal(signal(SHAPE, 2, seed), 0.2) + 0.8 * struck * rng.choice([-1, 1], SHAPE)
    found = struck[tuple(tm.decompose(data, 2).outliers(fdr=0.1).to_numpy(int).T[:3])]
    return (~found).sum(), found.sum(), struck.sum()


def images(seed, family="gaussian", count=600):
    """Images with a level of 100, an age, and responses with an intercept."""
    rng = np.random.default_rng([seed, 7])
    x, age = rng.normal(100, 1, (count, 16, 16)), rng.normal(50, 10, count)
    truth = CROSS / {"gaussian": 1, "poisson": 5, "bernoulli": 1.5}[family]
    eta = np.tensordot(x - 100, truth) + 0.03 * (age - 50) + 0.5
    if family == "gaussian":
        return x, rng.normal(eta), age, truth
    y = rng.poisson(10 * np.exp(eta)) if family == "poisson" else rng.logistic(eta) > 0
    return x, y, age, truth


def regression_coverage(family, seed):
    x, y, age, truth = images(seed, family, 3000 if family == "bernoulli" else 600)
    model, score = tm.regress(x, y, 2, family=family, covariates=age), special.ndtri(0.95)
    errors, total = model.standard_errors, model.contrast(np.eye(16), level=LEVEL)
    return (
        np.mean(np.abs(model.coefficient.to_dense() - truth) < score * errors.coefficient),
        total.low <= np.trace(truth) <= total.high,
        abs(model.slopes[0] - 0.03) < score * errors.slopes[0],
    )


def _miss(array):
    return np.linalg.norm(array - CROSS) / np.linalg.norm(CROSS)


def against_tensorly(seed):
    """TensorLy has no intercept or covariate, so it gets both taken out by least squares."""
    x, y, age, _ = images(seed)
    model, seconds = timed(lambda: tm.regress(x, y, 2, covariates=age), 3)
    z, flat = np.c_[np.ones(600), age], np.c_[x.reshape(600, -1), y]
    flat = flat - z @ np.linalg.lstsq(z, flat)[0]
    theirs = []
    for penalty in (0.01, 0.1, 1, 3, 10, 30, 100):
        peer = TuckerRegressor([2, 2], reg_W=penalty, verbose=0, random_state=0)
        took = timed(lambda peer=peer: peer.fit(flat[:, :-1].reshape(x.shape), flat[:, -1]))[1]
        theirs.append((_miss(peer.weight_tensor_), took))
    plain, took = timed(lambda: np.linalg.lstsq(flat[:, :-1], flat[:, -1])[0].reshape(16, 16))
    return (_miss(model.coefficient.to_dense()), seconds), (_miss(plain), took), *theirs


def _seeds(quick):
    return range(10 if quick else 200)


@columns("Data", "Cells", "Contrasts", "Loadings")
def decompositions(quick):
    for name in SETTINGS:
        yield name, *np.mean([coverage(name, seed) for seed in _seeds(quick)], axis=0)


@columns("Family", "Entries of the coefficient", "Contrast", "Slope of a covariate")
def regressions(quick):
    seeds = range(10 if quick else 600)
    for family in ("gaussian", "poisson", "bernoulli"):
        shares = [regression_coverage(family, seed) for seed in seeds]
        yield family.capitalize(), *np.mean(shares, axis=0)


@columns("False discovery rate", "Share of the outliers found", "Share of clean runs that flag any")
def false_discoveries(quick):
    false, true, planted = np.transpose([discoveries(seed, 0.02) for seed in _seeds(quick)])
    alarms = np.mean([discoveries(seed, 0)[0] > 0 for seed in _seeds(quick)])
    yield np.mean(false / (false + true).clip(1)), true.sum() / planted.sum(), alarms


@columns("Method", "Error", "Seconds")
def cross(quick):
    runs = [against_tensorly(seed) for seed in range(2 if quick else 20)]
    ours, plain, *theirs = np.mean(runs, axis=0).tolist()
    methods = {
        "`regress`": ours,
        "TensorLy's `TuckerRegressor`, at the best of seven penalties": min(theirs),
        "Least squares": plain,
    }
    for name, (error, seconds) in methods.items():
        yield name, f"{error:.4f}", seconds
