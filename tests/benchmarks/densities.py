"""Families that are written as a log density: ``python -m tests.benchmarks densities``."""

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import expit, gammaln

import tucker_manifold as tm

from ..families.scipy_laws import POSITIVE, Gumbel, LogNormal
from ..families.test_predictors import LocationScale
from .report import columns, timed


class Counts(tm.Family):
    discrete = True

    def valid(self, y):
        return y >= 0


class NegativeBinomial(Counts):
    size = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        k, total = self.size, anp.logaddexp(eta, anp.log(self.size))
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + k * (anp.log(k) - total) + y * (eta - total)


class Inflated(Counts):
    share = tm.Parameter(0.3, domain=(0, 1))

    def log_density(self, y, eta):
        count = anp.log(1 - self.share) + y * eta - anp.exp(eta) - gammaln(y + 1)
        return anp.where(y == 0, anp.logaddexp(anp.log(self.share), count), count)


class Beta(tm.Family):
    precision = tm.Parameter(10.0, domain=POSITIVE)

    def log_density(self, y, eta):
        a, b = self.precision * expit(eta), self.precision * expit(-eta)
        total = gammaln(self.precision) - gammaln(a) - gammaln(b)
        return total + (a - 1) * anp.log(y) + (b - 1) * anp.log1p(-y)

    def valid(self, y):
        return (y > 0) & (y < 1)


def _shares(rng, eta):
    return rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-9, 1 - 1e-9)


# The user's family, the nearest built-in one, and a draw of data.
PAIRS = {
    "negative binomial": (
        NegativeBinomial,
        "negative_binomial",
        lambda rng, eta: rng.negative_binomial(3, expit(-1 - eta)),
    ),
    "zero-inflated Poisson": (
        Inflated,
        "zero_inflated_poisson",
        lambda rng, eta: rng.poisson(np.exp(1 + eta)) * (rng.random(eta.shape) > 0.3),
    ),
    "beta": (Beta, "beta", _shares),
    "log-normal": (LogNormal, "gamma", lambda rng, eta: rng.lognormal(1 + eta, 0.4)),
    "Gumbel": (Gumbel, "student_t", lambda rng, eta: rng.gumbel(1 + eta, 0.3)),
    "mean and spread": (
        LocationScale,
        "student_t",
        lambda rng, eta: rng.normal(eta, 0.3 * np.exp(eta / 2)),
    ),
}


def _seconds(y, family, repeats):
    if not getattr(family, "predictors", ()):
        tm.decompose(y, 3, family=family)  # This compiles.
    fit, seconds = timed(lambda: tm.decompose(y, 3, family=family), repeats)
    return np.array([seconds, timed(fit.interval, repeats - 1)[1]])


@columns(
    "Written as a log density",
    "Beside",
    "Shape",
    "Seconds",
    "Fit, over the built-in's",
    "Intervals, over the built-in's",
)
def beside_built_in(quick, names=PAIRS):
    for name in names:
        own, built_in, draw = PAIRS[name]
        for side in (30,) if quick else (30, 150):
            rng = np.random.default_rng(0)
            y = draw(rng, 2 * np.einsum("ia,ja,ka->ijk", *rng.uniform(-1, 1, (3, side, 2))))
            ours, theirs = (
                _seconds(y, family, 3 if side == 30 else 2) for family in (own(), built_in)
            )
            yield name, f"`{built_in}`", f"{side}³", ours[0], *(ours / theirs)
