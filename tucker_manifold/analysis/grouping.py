"""Communities of a mode's slices, from a fit or from a network itself."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from ..extras import require
from ..manifold.multilinear import Array
from ..manifold.ranks import is_integer
from ..results.decomposition import Decomposition
from .factors import point_and_names
from .networks import BlockModel, Network

_METHODS = ("spectral", "score", "spherical")
_STARTS = 15  # The block model has many local optima, so it gets so many starts from each fit.


def _ratios(factor: Array, clip: float) -> Array:
    if factor.shape[1] < 2:
        raise ValueError("SCORE needs a rank of at least 2 in this mode.")
    leading = factor[:, :1]
    # A node that the fit ignores has a row of rounding errors, whose ratios mean nothing.
    heard = np.abs(leading) > 1e-13 * np.abs(leading).max()
    ratios = np.divide(factor[:, 1:], leading, out=np.zeros_like(factor[:, 1:]), where=heard)
    return ratios.clip(-clip, clip)


def _at_unit_length(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.divide(rows, lengths, out=np.zeros_like(rows), where=lengths > 1e-13 * lengths.max())


def _rows(factor: Array, method: str, clip: float) -> Array:
    if method == "score":
        return _ratios(factor, clip)
    return _at_unit_length(factor) if method == "spherical" else factor


def _clustered(rows: Array, count: int, seed: int, starts: int = 50) -> Array:
    means = require("sklearn.cluster", "Finding communities").KMeans
    return means(count, n_init=starts, random_state=seed).fit_predict(rows)


def _of_network(network: Network, count: int, method: str, clip: float, seed: int) -> Array:
    """Cluster the rows of two fits, and let the block model refine and choose among the results."""
    model = BlockModel(network, count)
    rows = [_rows(network.factor(r, seed), method, clip) for r in (max(count, 2), count + 1)]
    first = _clustered(rows[0], count, seed)
    if not model.informs(first):
        return first
    seeds = np.random.default_rng(seed).integers(2**31, size=_STARTS)
    starts = [first, *(_clustered(own, count, each, 1) for own in rows for each in seeds)]
    return max(map(model.refined, starts), key=model.likelihood)


def _require_count(count: Any, slices: int) -> None:
    if not is_integer(count) or not 1 <= count <= slices:
        raise ValueError(f"count must be an integer from 1 to {slices}, not {count!r}.")


def communities(
    fit: Any,
    mode: int | str,
    count: int,
    *,
    method: Literal["spectral", "score", "spherical"] | None = None,
    clip: float = 15.0,
    random_state: int = 0,
) -> Array:
    """Group the slices of a mode by k-means on the rows of its factor.

    Given a network, it makes the fit itself. Each of the ``m`` node modes is divided by
    ``(degree + mean degree / 10)^(1 / m)``, and one tied factor is fitted from the edges alone, at
    the ranks ``count`` and ``count + 1``. The groups from each are refined under the
    degree-corrected block model, and the likeliest are returned.

    Parameters
    ----------
    fit : Decomposition, a solver's result, a point, or a network
        A network is an adjacency tensor with non-negative weights, as ``from_hyperedges`` and
        ``from_layers`` make: labelled, dense or sparse. It may be directed.
    mode : int or str
        The mode's number or name.
    count : int
        The number of communities.
    method : {"spectral", "score", "spherical"}, optional
        ``"spectral"``, the default for a fit, clusters the rows of ``U``. The other two cancel
        each node's degree. ``"score"`` (Jin, 2015) clusters the ratios ``U[i, j] / U[i, 0]``.
        ``"spherical"``, the default for a network, clusters rows at unit length; of a fit it takes
        the ``count`` leading columns.
    clip : float
        The bound on the size of a SCORE ratio.
    random_state : int
        The seed of k-means.

    Returns
    -------
    ndarray
        Each slice's community, in the order of the mode's labels. 0 is the largest.
    """
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be 'spectral', 'score' or 'spherical', not {method!r}.")
    fitted = isinstance(fit, Decomposition | OptimizerResult | tuple | list) or hasattr(
        fit, "factors"
    )
    if fitted or not hasattr(fit, "shape"):
        point, names = point_and_names(fit)
        factor = point.factors[names.number(mode)]
        _require_count(count, len(factor))
        factor = factor[:, :count] if method == "spherical" else factor
        found = _clustered(_rows(factor, method or "spectral", clip), count, random_state)
    else:
        network = Network.of(fit, mode)
        _require_count(count, network.size)
        found = _of_network(network, count, method or "spherical", clip, random_state)
    return np.argsort(np.argsort(-np.bincount(found, minlength=count), kind="stable"))[found]
