"""Simulators for the paper's four models. The defaults are the paper's settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..families.bernoulli import Bernoulli
from ..families.poisson import Poisson
from ..manifold.manifold import Seed, TuckerManifold
from ..manifold.multilinear import Array, fold, unfold
from ..manifold.point import TuckerPoint
from ..manifold.ranks import Rank

_CUBE = (100, 100, 100)


@dataclass(frozen=True)
class Simulation:
    """Simulated data with its truth.

    Attributes
    ----------
    data : ndarray
        What is observed.
    low_rank : TuckerPoint
        The true ``T``, on the link scale.
    sparse : ndarray
        The true ``S``, on the link scale.
    """

    data: Array
    low_rank: TuckerPoint
    sparse: Array

    def error(self, estimate: TuckerPoint) -> float:
        """Return ``|estimate - T| / |T|``."""
        truth = self.low_rank
        return TuckerManifold(truth.shape, 1).dist(estimate, truth) / float(
            np.linalg.norm(truth.core)
        )


def _truth(
    shape: Sequence[int],
    rank: Rank,
    values: tuple[float, float],
    peak: float | None,
    generator: np.random.Generator,
) -> TuckerPoint:
    """Draw random factors, and a core whose singular values run evenly between ``values``."""
    point = TuckerManifold(shape, rank, random_state=generator).random_point()
    core, size = point.core, np.linalg.norm(np.linspace(*values, point.rank[0]))
    for _ in range(50):
        for k in reversed(range(core.ndim)):
            left, _, right = np.linalg.svd(unfold(core, k), full_matrices=False)
            spectrum = np.linspace(*values, len(left))
            core = fold(left * (spectrum * size / np.linalg.norm(spectrum)) @ right, k, core.shape)
    if peak is not None:
        core *= peak / np.abs(TuckerPoint(core, point.factors).to_dense()).max()
    return TuckerPoint(core, point.factors)


def _outliers(shape: Sequence[int], share: float, generator: np.random.Generator) -> Array:
    if not 0 <= share <= 1:
        raise ValueError(f"outliers must be a share from 0 to 1, not {share!r}.")
    sparse = np.zeros(shape)
    if share:
        cells = generator.random(shape) < share
        sparse[cells] = generator.standard_normal(np.count_nonzero(cells))
    return sparse


def simulate_gaussian(
    shape: Sequence[int] = _CUBE,
    rank: Rank = 2,
    *,
    outliers: float = 0.05,
    amplitude: float = 1.0,
    noise: float = 0.01,
    singular_values: tuple[float, float] = (3.0, 1.0),
    peak: float | None = None,
    random_state: Seed = 0,
) -> Simulation:
    """Simulate robust PCA: ``T + S + Z``, with normal outliers and normal noise.

    Parameters
    ----------
    shape, rank
        Of ``T``, whose factors are uniformly random.
    outliers : float
        The chance ``alpha`` that a cell is an outlier.
    amplitude : float
        The deviation of an outlier.
    noise : float
        The deviation of ``Z``.
    singular_values : pair of float
        The largest and least singular values of the first unfolding.
    peak : float, optional
        Rescale ``T`` so that this is its largest absolute entry.
    random_state : int, Generator or None
        The seed.

    Returns
    -------
    Simulation
    """
    generator = np.random.default_rng(random_state)
    truth = _truth(shape, rank, singular_values, peak, generator)
    sparse = amplitude * _outliers(shape, outliers, generator)
    return Simulation(generator.normal(truth.to_dense() + sparse, noise), truth, sparse)


def simulate_heavy_tailed(
    shape: Sequence[int] = _CUBE,
    rank: Rank = 2,
    *,
    degrees: float = 2.2,
    noise: float = 0.1,
    singular_values: tuple[float, float] = (30.0, 10.0),
    random_state: Seed = 0,
) -> Simulation:
    """Simulate ``T + noise * Z``, where ``Z`` is Student t with ``degrees`` of freedom.

    The other parameters are those of :func:`simulate_gaussian`.
    """
    generator = np.random.default_rng(random_state)
    truth = _truth(shape, rank, singular_values, None, generator)
    data = truth.to_dense() + noise * generator.standard_t(degrees, shape)
    return Simulation(data, truth, np.zeros(shape))


def simulate_binary(
    shape: Sequence[int] = _CUBE,
    rank: Rank = 2,
    *,
    family: Bernoulli | None = None,
    outliers: float = 0.01,
    amplitude: float = 1.0,
    singular_values: tuple[float, float] = (300.0, 100.0),
    peak: float | None = None,
    random_state: Seed = 0,
) -> Simulation:
    """Simulate labels with ``P(y = 1) = p(T + S)``, for the link ``p`` of ``family``.

    The other parameters are those of :func:`simulate_gaussian`.
    """
    generator = np.random.default_rng(random_state)
    truth = _truth(shape, rank, singular_values, peak, generator)
    sparse = amplitude * _outliers(shape, outliers, generator)
    chance = (family or Bernoulli()).mean(truth.to_dense() + sparse)
    return Simulation(generator.binomial(1, chance), truth, sparse)


def simulate_poisson(
    shape: Sequence[int] = _CUBE,
    rank: Rank = 2,
    *,
    intensity: float = 10.0,
    outliers: float = 0.01,
    amplitude: float = 0.5,
    peak: float = 0.5,
    random_state: Seed = 0,
) -> Simulation:
    """Simulate counts with mean ``intensity * exp(T + S)``.

    The largest absolute entry of ``T`` is ``peak``, and that of ``S`` is
    ``amplitude``. The other parameters are those of :func:`simulate_gaussian`.
    """
    generator = np.random.default_rng(random_state)
    truth = _truth(shape, rank, (3.0, 1.0), peak, generator)
    sparse = _outliers(shape, outliers, generator)
    sparse *= amplitude / (np.abs(sparse).max() or 1.0)
    mean = Poisson(intensity=intensity).mean(truth.to_dense() + sparse)
    return Simulation(generator.poisson(mean), truth, sparse)
