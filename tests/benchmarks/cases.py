"""Planted problems of many kinds, shared by the accuracy benchmark and the tests."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

import tucker_manifold as tm

from ..planted import error, signal


@dataclass
class Case:
    data: np.ndarray
    truth: np.ndarray
    rank: tuple
    outliers: np.ndarray
    family: object = "gaussian"

    def fit(self, rank="auto", **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No finite optimum", tm.FitWarning)
            return tm.decompose(self.data, rank, family=self.family, **options)

    def error(self, rank="auto", **options):
        return error(self.fit(rank, **options), self.truth)

    def oracle(self):
        """The error of a fit that knows the rank and the outliers, and starts at the truth."""
        start = tm.hosvd(self.truth, self.rank)
        return self.error(self.rank, sparsity=0, mask=~self.outliers, start=start)


def rough_signal(shape, rank, seed):
    """Deviation 1, from a standard normal core, which may be ill-conditioned."""
    truth = tm.TuckerManifold(shape, rank, random_state=seed).random_point().to_dense()
    return truth / truth.std()


def gaussian(shape, rank, seed, *, share=0.3, noise=0.1, size=10, missing=0.2, baseline=None):
    """With a baseline, outliers are one-sided, and the constant adds 1 to each rank."""
    rng = np.random.default_rng([seed, 1])
    truth, outliers = rough_signal(shape, rank, seed), rng.random(shape) < share
    shift = size * rng.standard_normal(shape)
    if baseline is not None:
        shift, truth = np.abs(shift), truth + baseline
        rank = tuple(r + bool(baseline) for r in rank)
    data = truth + noise * rng.standard_normal(shape) + outliers * shift
    return Case(np.where(rng.random(shape) < missing, np.nan, data), truth, rank, outliers)


def poisson(shape, rank, seed, *, share=0.03, intensity=10, deviation=0.5):
    rng = np.random.default_rng([seed, 1])
    truth, outliers = deviation * rough_signal(shape, rank, seed), rng.random(shape) < share
    data = rng.poisson(intensity * np.exp(truth + 3 * outliers))
    return Case(data, truth, rank, outliers, tm.Poisson(intensity=intensity))


def bernoulli(shape, rank, seed, *, share=0.02):
    rng = np.random.default_rng([seed, 1])
    truth, outliers = 4 * signal(shape, rank, seed), rng.random(shape) < share
    data = (rng.random(shape) < special.expit(truth)) ^ outliers
    return Case(data, truth, rank, outliers, "bernoulli")


def student(shape, rank, seed):
    truth = rough_signal(shape, rank, seed)
    data = truth + np.random.default_rng([seed, 1]).standard_t(2.2, shape) / 2
    return Case(data, truth, rank, np.zeros(shape, dtype=bool))


def gapless(shape, seed, *, share=0.1, noise=0.1):
    """Full rank, with directions that fade as 1 / j in each mode. A fifth of it is missing."""
    rng = np.random.default_rng([seed, 2])
    turns = [np.linalg.qr(rng.standard_normal((d, d)))[0] / np.arange(1, d + 1) for d in shape]
    truth = tm.to_dense(rng.standard_normal(shape), *turns)
    truth, outliers = truth / truth.std(), rng.random(shape) < share
    data = truth + noise * rng.standard_normal(shape) + outliers * 5 * rng.standard_normal(shape)
    return Case(np.where(rng.random(shape) < 0.2, np.nan, data), truth, shape, outliers)


def scene(seed, height=30, width=40, frames=80):
    """A textured background, noise that differs by pixel, and objects that move and pause."""
    rng = np.random.default_rng(seed)
    background = 100 + 30 * rng.standard_normal((height, width))
    noise = 2 * np.exp(0.7 * rng.standard_normal((height, width, 1)))
    video = background[..., None] + noise * rng.standard_normal((height, width, frames))
    for lane, brightness in enumerate((220, 20, 160)):
        row, column = lane * (height // 3), rng.uniform(0, width)
        for frame in range(frames):
            column += 0.9 * width / frames * (frame > frames // 5)
            video[row : row + 7, int(column) % width :][:, : width // 6, frame] = brightness
    return video, background
