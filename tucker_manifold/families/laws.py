"""The law of the responses at some cells: what residuals, draws and likelihoods are made from."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .inputs import Array, Inputs

if TYPE_CHECKING:
    from .base import Family

_LEAST_CHANCE = 1e-300


class Law(abc.ABC):
    """The distribution of the response at each of some cells. ``family.law(eta)`` returns one."""

    @abc.abstractmethod
    def mean(self) -> Array:
        """Return ``E Y``."""

    @abc.abstractmethod
    def variance(self) -> Array:
        """Return ``E (Y - E Y)^2``."""

    @abc.abstractmethod
    def log_density(self, y: Array) -> Array:
        """Return the logarithm of the density at ``y``, or of its probability if it has one."""

    @abc.abstractmethod
    def quantile(self, chance: Array | float) -> Array:
        """Return the least ``y`` with ``P(Y <= y) >= chance``."""

    @abc.abstractmethod
    def tails(self, y: Array) -> tuple[Array, Array]:
        """Return ``P(Y < y)`` and ``P(Y > y)``."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the cells."""

    def cdf(self, y: Array) -> Array:
        """Return ``P(Y <= y)``."""
        return 1 - self.tails(y)[1]

    def draw(self, generator: np.random.Generator) -> Array:
        """Return one random response for each cell."""
        return self.quantile(generator.random(self.shape))

    def scores(self, y: Array, generator: np.random.Generator) -> Array:
        """Return Dunn and Smyth's quantile residuals, which are standard normal under this law.

        They are ``Phi^-1(u)``, for a ``u`` drawn evenly between ``P(Y < y)`` and ``P(Y <= y)``.
        """
        below, above = self.tails(y)
        own, share = (1 - below - above).clip(0.0), generator.random(below.shape)
        # Each half is taken from its own tail, where the chance has all its digits.
        own = np.where(own > 1e-13, own, 0.0)
        lower, upper = below + share * own, above + (1 - share) * own
        size = -special.ndtri(np.minimum(lower, upper).clip(_LEAST_CHANCE))
        return np.copysign(size, lower - upper)


class NamedLaw(Law):
    """One of SciPy's distributions, given its name and its arguments."""

    def __init__(self, name: str, *shapes: Any, **options: Any) -> None:
        import scipy.stats  # It is slow to load, and no fit needs it.

        self._law = getattr(scipy.stats, name)(*shapes, **options)
        self._shape = np.broadcast_shapes(*map(np.shape, (*shapes, *options.values())))
        self._discrete = hasattr(self._law, "logpmf")

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def mean(self) -> Array:
        return self._law.mean()

    def variance(self) -> Array:
        return self._law.var()

    def log_density(self, y: Array) -> Array:
        return self._law.logpmf(self._whole(y)) if self._discrete else self._law.logpdf(y)

    def quantile(self, chance: Array | float) -> Array:
        return self._law.ppf(chance)

    def tails(self, y: Array) -> tuple[Array, Array]:
        return self._law.cdf(self._whole(y) - 1 if self._discrete else y), self._law.sf(y)

    def draw(self, generator: np.random.Generator) -> Array:
        return np.asarray(self._law.rvs(self.shape, generator), dtype=float)

    def _whole(self, y: Array) -> Array:
        return require_whole(y, "This family's law")


def require_whole(y: Array, subject: str) -> Array:
    """Return responses, or refuse them if one is no whole number."""
    broken = np.asarray(y)[np.asarray(y) % 1 > 0]
    if broken.size:
        raise ValueError(
            f"{subject} is one of whole numbers, but a response is {broken.flat[0]:g}. Give "
            "counts, with any exposure as an offset. For other numbers, use the deviance residuals."
        )
    return y


def deviance_residuals(family: Family, y: Array, eta: Array, inputs: Inputs) -> Array:
    """Return the roots of the deviances, positive where a higher predictor would fit better."""
    slope = family.gradient(y, eta, **inputs)
    side = np.sign(np.where(slope == 0, y - eta, -slope))
    return side * np.sqrt(family.deviance(y, eta, **inputs))


def sense(family: Family, eta: Array, inputs: Inputs) -> Array:
    """Return 1 where the mean rises with the predictor, and -1 where it falls, as with a rate."""
    ahead = family.inside(eta + 1e-3 * np.maximum(np.abs(eta), 1.0), **inputs)
    return np.where(family.mean(ahead, **inputs) < family.mean(eta, **inputs), -1.0, 1.0)


@dataclass(frozen=True)
class ResidualLaw(Law):
    """The law under which the deviance residual is normal, with the variance ``dispersion``.

    It is exact for Gaussian data, and stands in wherever a family has a loss but no density.
    """

    family: Family
    eta: Array
    dispersion: Array | float
    inputs: Inputs

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(self.eta, self.dispersion, *self.inputs.values()).shape

    def _at(self, score: Any) -> Array:
        return self.family.response_at(score, self.eta, self.dispersion, **self.inputs)

    def _scores(self, y: Array) -> Array:
        """Return the standardised residuals, or NaN at responses that are not valid."""
        valid = np.broadcast_to(self.family.valid(y, **self.inputs), np.shape(y))
        with np.errstate(all="ignore"):
            roots = deviance_residuals(
                self.family, np.where(valid, y, np.nan), self.eta, self.inputs
            )
        return roots * sense(self.family, self.eta, self.inputs) / np.sqrt(self.dispersion)

    def _edges(self, y: Array) -> tuple[Array, Array]:
        """Return the scores between which a whole number lies: halfway to its neighbours'."""
        low, own, high = (self._scores(y + step) for step in (-1.0, 0.0, 1.0))
        edges = ((own + other) / 2 for other in (low, high))
        return np.fmax(next(edges), -np.inf), np.fmin(next(edges), np.inf)

    def mean(self) -> Array:
        return self.family.mean(self.eta, **self.inputs)

    def variance(self) -> Array:
        nodes, weights = special.roots_hermitenorm(7)
        mean = self.mean()
        squares = (w * (self._at(z) - mean) ** 2 for z, w in zip(nodes, weights, strict=True))
        return sum(squares) / weights.sum()

    def log_density(self, y: Array) -> Array:
        if self.family.discrete:
            below, above = self.tails(y)
            return np.log((1 - below - above).clip(_LEAST_CHANCE))
        step = 1e-3 * np.abs(self._at(0.5) - self._at(-0.5))
        low, own, high = (self._scores(y + side * step) for side in (-1, 0, 1))
        slope = np.abs(np.nanmean([own - low, high - own], axis=0)) / step
        return np.log(slope) - (own**2 + np.log(2 * np.pi)) / 2

    def quantile(self, chance: Array | float) -> Array:
        return self._at(special.ndtri(chance))

    def tails(self, y: Array) -> tuple[Array, Array]:
        low, high = self._edges(y) if self.family.discrete else [self._scores(y)] * 2
        return special.ndtr(low), special.ndtr(-high)

    def scores(self, y: Array, generator: np.random.Generator) -> Array:
        return super().scores(y, generator) if self.family.discrete else self._scores(y)


@dataclass(frozen=True)
class JoinedLaw(Law):
    """Several laws, each for some of the cells. ``parts`` pairs their flat places with them."""

    sides: tuple[int, ...]
    parts: Sequence[tuple[Array, Law]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides

    def _joined(self, method: str, *arrays: Any, others: tuple[Any, ...] = ()) -> Array:
        flat = [np.broadcast_to(own, self.sides).ravel() for own in arrays]
        found = [getattr(law, method)(*(own[k] for own in flat), *others) for k, law in self.parts]
        order = np.argsort(np.concatenate([cells for cells, _ in self.parts]))
        joined = np.concatenate(found, axis=-1)[..., order]
        return joined.reshape(*joined.shape[:-1], *self.sides)

    def mean(self) -> Array:
        return self._joined("mean")

    def variance(self) -> Array:
        return self._joined("variance")

    def log_density(self, y: Array) -> Array:
        return self._joined("log_density", y)

    def quantile(self, chance: Array | float) -> Array:
        return self._joined("quantile", chance)

    def tails(self, y: Array) -> tuple[Array, Array]:
        below, above = self._joined("tails", y)
        return below, above

    def draw(self, generator: np.random.Generator) -> Array:
        return self._joined("draw", others=(generator,))

    def scores(self, y: Array, generator: np.random.Generator) -> Array:
        return self._joined("scores", y, others=(generator,))
