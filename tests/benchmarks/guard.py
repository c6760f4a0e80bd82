"""Scoreboard rows for fibres, regression, large data, thin completion and real counts.

Each takes a seed, and returns the call that fits and the function that gives the fit's error.
"""

from functools import partial

import numpy as np
from autograd import numpy as anp
from autograd.scipy.special import logsumexp
from scipy import special

import tucker_manifold as tm

from ..planted import corrupted, error, signal
from .known_events import folder


def _relative(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def _science(name):
    return np.load(folder() / "science" / f"{name}.npz")["X"].astype(float)


class Softmax(tm.Family):
    """The multinomial, as a user would write it."""

    along = 2

    def loss(self, y, eta):
        return anp.sum(y, -1) * logsumexp(eta, -1) - anp.sum(y * eta, -1)


def votes(seed, *, rank="auto", total=200, spoiled=0.0, missing=0.0, own=False):
    """Counts over the last mode. A spoiled fibre has all its votes in one category."""
    rng = np.random.default_rng([seed, 3])
    shares = special.softmax(signal((25, 20, 6), (3, 3, 2), 40 + seed), axis=-1)
    counts = rng.multinomial(total, shares).astype(float)
    struck = rng.random(counts.shape[:2]) < spoiled
    counts[struck] = total * np.eye(6)[rng.integers(6, size=struck.sum())]
    counts[rng.random(counts.shape[:2]) < missing] = np.nan
    family = Softmax() if own else tm.Multinomial(2)

    def miss(fit):
        return _relative(special.softmax(fit.low_rank.to_dense(), axis=-1), shares)

    return partial(tm.decompose, counts, rank, family=family), miss


def microbes(seed):
    """The deviance of hidden samples of the 25 commonest taxa in infants' guts."""
    counts = _science("ecam")
    counts = counts[:, np.argsort(-np.nansum(counts, (0, 2)))[:25]]
    counts = counts[..., np.isfinite(counts).any((0, 1))]
    known = np.isfinite(counts).all(1, keepdims=True)
    hidden = known & (np.random.default_rng(seed).random(known.shape) < 0.15)
    hidden = np.broadcast_to(hidden, counts.shape)

    def miss(fit):
        expected = counts.sum(1, keepdims=True) * special.softmax(fit.low_rank.to_dense(), axis=1)
        return special.kl_div(counts, np.maximum(expected, 1e-6))[hidden].mean()

    kept = np.where(hidden, np.nan, counts)
    return partial(tm.decompose, kept, family=tm.Multinomial(1), random_state=seed), miss


def regression(seed, *, count=400, shape=(10, 8), rank="auto", family="gaussian", spoiled=0.0):
    """The error of a coefficient of rank 2, beside one ordinary covariate."""
    rng = np.random.default_rng([seed, 4])
    coefficient = signal(shape, 2, 60 + seed)
    size = {"gaussian": 1.0, "poisson": 0.7, "bernoulli": 3.0}[family]
    coefficient *= size / np.linalg.norm(coefficient)
    tensors, age = rng.normal(size=(count, *shape)), rng.normal(size=(count, 1))
    predictor = np.tensordot(tensors, coefficient, len(shape)) + 0.5 * age[:, 0] + 0.5
    if family == "gaussian":
        y = rng.normal(predictor, 0.3) + (rng.random(count) < spoiled) * rng.normal(0, 10, count)
    elif family == "poisson":
        y = rng.poisson(np.exp(predictor))
    else:
        y = (rng.random(count) < special.expit(predictor)) * 1.0
    call = partial(tm.regress, tensors, y, rank, covariates=age, family=family)
    return call, lambda model: _relative(model.coefficient.to_dense(), coefficient)


def tensor_response(seed):
    """Each sample has a 6 x 5 response to 7 inputs."""
    rng = np.random.default_rng([seed, 5])
    coefficient = signal((7, 6, 5), 2, 80 + seed)
    inputs = rng.normal(size=(60, 7))
    y = rng.normal(np.tensordot(inputs, coefficient, 1), 1.0)
    call = partial(tm.regress, inputs, y)
    return call, lambda model: _relative(model.coefficient.to_dense(), coefficient)


def large(seed, *, rank=3, missing=0.0, skewed=False):
    """Three million cells, so that the fit starts on a sample and is compiled."""
    rng = np.random.default_rng([seed, 6])
    data, truth, _ = corrupted((160, 150, 125), 3, seed=90 + seed)
    if skewed:
        peaks = np.einsum("ia,ja,ka->ijk", *(rng.lognormal(0, 0.8, (d, 3)) for d in truth.shape))
        data, truth = data - truth + peaks, peaks
    data[rng.random(data.shape) < missing] = np.nan
    return partial(tm.decompose, data, rank), partial(error, truth=truth)


def large_counts(seed):
    rng = np.random.default_rng([seed, 7])
    truth = 2 + signal((160, 150, 125), 3, 95 + seed) / 2
    counts = rng.poisson(np.exp(truth + 3 * (rng.random(truth.shape) < 0.03)))
    return partial(tm.decompose, counts, family="poisson"), partial(error, truth=truth)


def thin(seed, *, shape=(60, 60, 60), share=0.03, rank=3, noise=0.1):
    """Completion from a list of few cells."""
    rng = np.random.default_rng([seed, 8])
    truth = signal(shape, 3, 110 + seed)
    cells = np.nonzero(rng.random(shape) < share)
    listed = tm.Observations(cells, rng.normal(truth[cells], noise), shape)
    return partial(tm.decompose, listed, rank), lambda fit: max(error(fit, truth), 1e-6)


class Gumbel(tm.Family):
    """A user's family whose curvature spans many decades."""

    def loss(self, y, eta):
        return y - eta + anp.exp(eta - y)


def extremes(seed):
    rng = np.random.default_rng([seed, 9])
    truth = 2 * signal((24, 26, 28), 2, 130 + seed)
    data = np.where(rng.random(truth.shape) < 0.8, rng.gumbel(truth), np.nan)
    return partial(tm.decompose, data, 2, family=Gumbel(), sparsity=0), partial(error, truth=truth)


def real_counts(name, seed, *, family="poisson", rank="auto"):
    """The mean absolute error of ``log(1 + count)`` on hidden cells."""
    counts = _science(name)
    if name == "ecam":
        counts = counts[:, np.argsort(-np.nansum(counts, (0, 2)))[:60]]
        counts = counts[..., np.isfinite(counts).any((0, 1))]
    hidden = np.isfinite(counts) & (np.random.default_rng(seed).random(counts.shape) < 0.15)

    def miss(fit):
        return np.mean(np.abs(np.log1p(fit.predict()) - np.log1p(counts))[hidden])

    kept = np.where(hidden, np.nan, counts)
    return partial(tm.decompose, kept, rank, family=family, random_state=seed), miss


# From each row's name to its function and its number of seeds.
ROWS = {
    "fibres: automatic rank": (votes, 6),
    "fibres: given rank": (partial(votes, rank=(3, 3, 2)), 6),
    "fibres: 5% spoiled": (partial(votes, spoiled=0.05), 6),
    "fibres: 10 votes, a third missing": (partial(votes, total=10, missing=0.3), 6),
    "fibres: a user's family": (partial(votes, own=True, rank=(3, 3, 2)), 3),
    "fibres: microbes": (microbes, 3),
    "regression: automatic rank": (regression, 6),
    "regression: 10% spoiled": (partial(regression, spoiled=0.1), 6),
    "regression: given rank, 10% spoiled": (partial(regression, spoiled=0.1, rank=2), 10),
    "regression: few samples": (partial(regression, count=120, shape=(12, 12)), 6),
    "regression: volumes": (partial(regression, count=500, shape=(8, 7, 6), rank=2), 6),
    "regression: counts": (partial(regression, family="poisson"), 6),
    "regression: labels": (partial(regression, count=600, family="bernoulli"), 6),
    "regression: tensor response": (tensor_response, 6),
    "large: given rank": (large, 3),
    "large: automatic rank, a fifth missing": (partial(large, rank="auto", missing=0.2), 3),
    "large: skewed signal": (partial(large, skewed=True), 3),
    "large: counts": (large_counts, 2),
    "thin: 3% of 60³": (thin, 6),
    "thin: 3% of 60³, automatic rank": (partial(thin, rank="auto"), 6),
    "thin: 1.5% of 60³, no noise": (partial(thin, share=0.015, noise=0.0), 6),
    "thin: 0.3% of 200³": (partial(thin, shape=(200, 200, 200), share=0.003), 3),
    "a user's family: Gumbel": (extremes, 6),
    "counts: plants": (partial(real_counts, "portal"), 3),
    "counts: plants, rank 4": (partial(real_counts, "portal", rank=4), 3),
    "counts: microbes": (partial(real_counts, "ecam", family="negative_binomial"), 3),
}
