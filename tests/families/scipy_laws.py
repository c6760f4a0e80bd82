"""Laws of SciPy's that are not built in, each written as ``log_density`` and ``valid`` alone."""

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import betaln, gammaln
from scipy import stats

import tucker_manifold as tm

POSITIVE = (0, np.inf)


class Gumbel(tm.Family):
    scale = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        z = (y - eta) / self.scale
        return -z - anp.exp(-z) - anp.log(self.scale)


class Laplace(tm.Family):
    scale = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        return -anp.abs(y - eta) / self.scale - anp.log(2 * self.scale)


class Amounts(tm.Family):
    def valid(self, y):
        return y > 0


class LogNormal(Amounts):
    deviation = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        z = (anp.log(y) - eta) / self.deviation
        return -(z**2) / 2 - anp.log(y * self.deviation * np.sqrt(2 * np.pi))


class InverseGaussian(Amounts):
    shape = tm.Parameter(1.0, domain=POSITIVE)

    def log_density(self, y, eta):
        squares = self.shape * (y * anp.exp(-eta) - 1) ** 2 / y
        return (anp.log(self.shape / (2 * np.pi * y**3)) - squares) / 2


class InverseGamma(Amounts):
    """Its predictor is the log scale, so its shape moves the mean too."""

    shape = tm.Parameter(2.0, domain=POSITIVE)

    def log_density(self, y, eta):
        k = self.shape
        return k * eta - gammaln(k) - (k + 1) * anp.log(y) - anp.exp(eta) / y


class Fisk(Amounts):
    shape = tm.Parameter(2.0, domain=POSITIVE)

    def log_density(self, y, eta):
        z = self.shape * (anp.log(y) - eta)
        return anp.log(self.shape / y) + z - 2 * anp.logaddexp(0, z)


class Power(tm.Family):
    def log_density(self, y, eta):
        return eta + (anp.exp(eta) - 1) * anp.log(y)

    def valid(self, y):
        return (y > 0) & (y <= 1)


class FromOne(tm.Family):
    discrete = True

    def valid(self, y):
        return y >= 1


class Geometric(FromOne):
    def log_density(self, y, eta):
        return (y - 1) * eta - y * anp.logaddexp(0, eta)


class LogSeries(FromOne):
    def log_density(self, y, eta):
        return -y * anp.logaddexp(0, -eta) - anp.log(y * anp.logaddexp(0, eta))


class BetaNegativeBinomial(tm.Family):
    discrete = True
    tail = tm.Parameter(4.0, domain=POSITIVE)

    def log_density(self, y, eta):
        b, ways = anp.exp(eta), gammaln(y + 8) - gammaln(y + 1) - gammaln(8.0)
        return ways + betaln(self.tail + 8, b + y) - betaln(self.tail, b)

    def valid(self, y):
        return y >= 0


# Each family, its true parameters, a typical predictor, and SciPy's law at some predictors.
LAWS = {
    "Gumbel": (Gumbel, {"scale": 0.4}, 3.0, lambda eta: stats.gumbel_r(eta, 0.4)),
    "Laplace": (Laplace, {"scale": 0.3}, 3.0, lambda eta: stats.laplace(eta, 0.3)),
    "log-normal": (
        LogNormal,
        {"deviation": 0.6},
        2.0,
        lambda eta: stats.lognorm(0.6, 0, np.exp(eta)),
    ),
    "inverse Gaussian": (
        InverseGaussian,
        {"shape": 20.0},
        1.0,
        lambda eta: stats.invgauss(np.exp(eta) / 20, 0, 20),
    ),
    "inverse gamma": (
        InverseGamma,
        {"shape": 8.0},
        3.0,
        lambda eta: stats.invgamma(8, 0, np.exp(eta)),
    ),
    "Fisk": (Fisk, {"shape": 4.0}, 1.0, lambda eta: stats.fisk(4, 0, np.exp(eta))),
    "power": (Power, {}, 0.7, lambda eta: stats.powerlaw(np.exp(eta))),
    "geometric": (Geometric, {}, 2.5, lambda eta: stats.geom(1 / (1 + np.exp(eta)))),
    "log series": (LogSeries, {}, 1.5, lambda eta: stats.logser(1 / (1 + np.exp(-eta)))),
    "beta negative binomial": (
        BetaNegativeBinomial,
        {"tail": 9.0},
        2.7,
        lambda eta: stats.betanbinom(8, 9, np.exp(eta)),
    ),
}
