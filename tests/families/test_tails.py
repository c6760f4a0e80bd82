"""Traced derivatives against closed forms, out to extreme predictors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm

# Each closed form gives the gradient and the curvature as lists of terms. Where terms cancel, no
# formula is more accurate than the rounding of the largest.


def poisson(y, eta):
    return [np.exp(eta), -y / 3], [np.exp(eta)]


def gamma(y, eta):
    return [1 + 0 * eta, -y * np.exp(-eta)], [y * np.exp(-eta)]


def student(y, eta):
    miss, width = eta - y, 3 * 0.7**2
    inverse = 1 / (width + miss**2)
    return [4 * miss * inverse], [4 * inverse, -8 * (miss * inverse) ** 2]


def tweedie(y, eta):
    rising, falling = np.exp(0.75 * eta), y * np.exp(-0.25 * eta)
    return [rising, -falling], [0.75 * rising, 0.25 * falling]


def zero_inflated(y, eta):
    mean = np.exp(eta)
    counted = np.where(y > 0, 1.0, special.expit(-mean - special.logit(0.2)))
    return [counted * mean, -y], [counted * mean, -counted * (1 - counted) * mean * mean]


def beta(y, eta):
    a, b = 30 * special.expit(eta), 30 * special.expit(-eta)
    slope = a * b / 30
    gradient = [slope * special.psi(a), -slope * special.psi(b), -slope * special.logit(y)]
    information = slope**2 * (special.polygamma(1, a) + special.polygamma(1, b))
    return gradient, [information, *((b - a) / 30 * term for term in gradient)]


def weibull(y, eta):
    hazard = np.exp(2 * (np.log(y) - eta))
    return [2 + 0 * eta, -2 * hazard], [4 * hazard]


# A family, its closed form, responses, and the size of predictor up to which that form is finite.
CASES = {
    "poisson": (tm.Poisson(intensity=3), poisson, [0, 1, 1e9], 700),
    "gamma": (tm.Gamma(), gamma, [1e-9, 1, 1e9], 680),
    "student": (tm.StudentT(degrees=3, scale=0.7), student, [-1e9, 0, 1], 1e140),
    "tweedie": (tm.Tweedie(power=1.25), tweedie, [0, 1e-9, 1, 1e9], 900),
    "zero_inflated": (tm.ZeroInflatedPoisson(share=0.2), zero_inflated, [0, 1, 1e9], 700),
    "beta": (tm.Beta(precision=30), beta, [1e-12, 0.3, 1 - 1e-12], 340),
    "weibull": (tm.Weibull(shape=2), weibull, [1e-9, 1, 1e9], 330),
}


@pytest.mark.parametrize("name", CASES)
def test_traced_derivatives_keep_their_digits_in_the_tails(name):
    family, closed_form, responses, farthest = CASES[name]
    sizes = np.geomspace(1e-9, farthest, 400)
    y, eta = np.meshgrid(np.array(responses, dtype=float), np.r_[-sizes, 0, sizes])
    found = family.gradient(y, eta), family.curvature(y, eta)
    for values, terms in zip(found, closed_form(y, eta), strict=True):
        largest = np.max(np.abs(terms), axis=0) + 1e-300
        assert_allclose(values / largest, sum(terms) / largest, rtol=0, atol=1e-10)
