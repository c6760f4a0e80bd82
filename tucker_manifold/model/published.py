"""The paper's three starts, exactly as printed. They take complete arrays in memory."""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..engine.stores.inputs import as_store
from ..families.base import Family, require_positive
from ..families.bernoulli import Bernoulli
from ..families.poisson import Poisson
from ..losses.responses import validate_responses
from ..manifold.approximation import complete_array, hooi, hosvd
from ..manifold.multilinear import Array, Shape, left_singular
from ..manifold.point import TuckerPoint, canonical
from ..manifold.ranks import Rank, validate_rank
from ..solvers.trimming import trim, trim_limit


def _spikiness(given: float | None, shape: Shape) -> float:
    if given is None:
        return 2 ** len(shape) + math.log(max(shape))
    require_positive("spikiness", given)
    return given


def _responses(data: ArrayLike, family: Family) -> Array:
    array = complete_array(data, "The data")
    validate_responses(as_store(array), family)
    return array


def truncated_hooi(data: ArrayLike, rank: Rank, *, spikiness: float | None = None) -> TuckerPoint:
    """Return the paper's start for continuous data: HOOI of clipped data, trimmed.

    The data is clipped at ``10 sqrt(m log d) mu_1 |A_0| / sqrt(d*)``, where ``A_0``
    lacks the share ``min(1 / (8 mu_1^2), 1 / (64 m log d))`` of largest cells. That
    is too high to stop most outliers; the default start of ``decompose`` does better.

    Parameters
    ----------
    data : array_like
        A complete tensor.
    rank : int or sequence of int
        The Tucker rank.
    spikiness : float, optional
        ``mu_1``, by default the paper's ``2^m + log d`` for the longest side ``d``.

    Returns
    -------
    TuckerPoint
    """
    array = complete_array(data, "The data")
    mu, logs = _spikiness(spikiness, array.shape), array.ndim * math.log(max(2, *array.shape))
    place = max(1, math.floor(array.size * min(1 / (8 * mu**2), 1 / (64 * logs))))
    sizes = np.abs(array).ravel()
    bulk = sizes[sizes <= np.partition(sizes, -place)[-place]]
    limit = 10 * math.sqrt(logs) * mu * np.linalg.norm(bulk) / math.sqrt(array.size)
    point = hooi(np.clip(array, -limit, limit), rank)
    return canonical(trim(point, point.rank, mu))


def poisson_log(
    data: ArrayLike, rank: Rank, *, intensity: float = 1.0, spikiness: float | None = None
) -> TuckerPoint:
    """Return the paper's start for counts: the HOSVD of ``log((Y + 1/2) / I)``, trimmed.

    Parameters
    ----------
    data : array_like
        A complete tensor of counts.
    rank : int or sequence of int
        The Tucker rank.
    intensity : float
        The known factor ``I`` of the mean.
    spikiness : float, optional
        ``mu_1``, by default the paper's ``2^m + log d`` for the longest side ``d``.

    Returns
    -------
    TuckerPoint
    """
    family = Poisson(intensity=intensity)
    point = hosvd(family.initial(_responses(data, family)), rank)
    return canonical(trim(point, point.rank, _spikiness(spikiness, point.shape)))


def _onto_nuclear_ball(matrix: Array, radius: float) -> Array:
    vectors, values = left_singular(matrix, min(matrix.shape))
    cut = max(0.0, ((values.cumsum() - radius) / np.arange(1, len(values) + 1)).max())
    kept = vectors[:, values > cut]
    return (kept * (1 - cut / values[values > cut])) @ (kept.T @ matrix)


def one_bit_program(y: Array, family: Family, bound: float, radius: float) -> Array:
    """Minimise the loss over ``|X|_* <= radius`` and ``|X|_inf <= bound``.

    Davis and Yin's splitting takes one gradient and both projections a step.
    """
    grid = np.linspace(-bound, bound, 101)
    step = 1.5 / max(family.curvature(np.full(101, label), grid).max() for label in (0.0, 1.0))
    state = np.zeros(y.shape)
    for _ in range(2000):
        boxed = np.clip(state, -bound, bound)
        move = _onto_nuclear_ball(2 * boxed - state - step * family.gradient(y, boxed), radius)
        move -= boxed
        state += move
        if np.linalg.norm(move) <= 1e-5 * np.linalg.norm(boxed):
            break
    else:
        warnings.warn("The one-bit program did not converge. Lower bound.", stacklevel=3)
    return boxed


def one_bit(
    data: ArrayLike,
    rank: Rank,
    *,
    bound: float,
    family: Family | None = None,
    spikiness: float | None = None,
) -> TuckerPoint:
    """Return the paper's start for binary data: a convex program on an unfolding, trimmed.

    With the first ``floor(m / 2)`` modes as rows, it maximises the likelihood over
    ``|X|_* <= zeta sqrt(d* r)`` and ``|X|_inf <= zeta``, where ``r`` is the rank of
    that unfolding.

    Parameters
    ----------
    data : array_like
        A complete tensor of zeros and ones.
    rank : int or sequence of int
        The Tucker rank.
    bound : float
        ``zeta``, a bound on the size of the predictor.
    family : Family, optional
        The link, by default ``Bernoulli()``.
    spikiness : float, optional
        ``mu_1``, by default the paper's ``2^m + log d`` for the longest side ``d``.

    Returns
    -------
    TuckerPoint
    """
    require_positive("bound", bound)
    family = family or Bernoulli()
    array = _responses(data, family)
    ranks, half = validate_rank(array.shape, rank), array.ndim // 2
    radius = bound * math.sqrt(array.size * min(math.prod(ranks[:half]), math.prod(ranks[half:])))
    y = array.reshape(math.prod(array.shape[:half]), -1)
    solution = one_bit_program(y, family, bound, radius).reshape(array.shape)
    limit = trim_limit(np.linalg.norm(solution), array.shape, _spikiness(spikiness, array.shape))
    return hosvd(np.clip(solution, -limit, limit), ranks)
