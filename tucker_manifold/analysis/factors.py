"""Maps and communities from the rows of a factor."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ..extras import require
from ..geometry.multilinear import Array
from ..geometry.point import singular_values
from ..geometry.ranks import is_integer
from .subject import Subject, point_and_names


def embed(fit: Subject, mode: int | str, *, dimensions: int = 2, weighted: bool = False) -> Array:
    """Place the slices of a mode by classical multidimensional scaling.

    The distance between two slices is that between their rows of ``U_k``, as in the
    paper. The result is the leading principal coordinates of those rows.

    Parameters
    ----------
    fit : Decomposition, a solver's result or a point
    mode : int or str
        The mode's number or name.
    dimensions : int
        The number of coordinates. Those beyond the rank are zero.
    weighted : bool
        Scale each column of ``U_k`` by its singular value, so that distances are those
        between the fitted slices. Use it at high rank, where weak columns would rule.

    Returns
    -------
    ndarray
        One row a slice, in the order of the mode's labels.
    """
    if not is_integer(dimensions) or dimensions < 1:
        raise ValueError(f"dimensions must be a positive integer, not {dimensions!r}.")
    point, names = point_and_names(fit)
    k = names.number(mode)
    rows = point.factors[k] * (singular_values(point)[k] if weighted else 1.0)
    # Centring ties all singular values of an orthonormal factor but one. The tiny tilt
    # settles the tie in favour of the stronger directions.
    tilt = 1 - 1e-7 * np.arange(rows.shape[1])
    left, values, _ = np.linalg.svd((rows - rows.mean(axis=0)) * tilt, full_matrices=False)
    places = (left * values)[:, :dimensions]
    places *= np.sign(places[np.abs(places).argmax(axis=0), np.arange(places.shape[1])])
    return np.pad(places, ((0, 0), (0, dimensions - places.shape[1])))


def _ratios(factor: Array, clip: float) -> Array:
    if factor.shape[1] < 2:
        raise ValueError("SCORE needs a rank of at least 2 in this mode.")
    leading = factor[:, :1]
    # A node that the fit ignores has a row of rounding errors, whose ratios mean nothing.
    heard = np.abs(leading) > 1e-13 * np.abs(leading).max()
    ratios = np.divide(factor[:, 1:], leading, out=np.zeros_like(factor[:, 1:]), where=heard)
    return ratios.clip(-clip, clip)


def communities(
    fit: Subject,
    mode: int | str,
    count: int,
    *,
    method: Literal["spectral", "score"] = "spectral",
    clip: float = 15.0,
    random_state: int = 0,
) -> Array:
    """Group the slices of a mode by k-means on the rows of its factor.

    Parameters
    ----------
    fit : Decomposition, a solver's result or a point
    mode : int or str
        The mode's number or name.
    count : int
        The number of communities.
    method : {"spectral", "score"}
        ``"spectral"`` clusters the rows of ``U``. ``"score"`` (Jin, 2015) clusters the
        ratios ``U[i, j] / U[i, 0]``, which cancel each node's degree.
    clip : float
        The bound on the size of a SCORE ratio.
    random_state : int
        The seed of k-means.

    Returns
    -------
    ndarray
        Each slice's community, in the order of the mode's labels. 0 is the largest.
    """
    point, names = point_and_names(fit)
    factor = point.factors[names.number(mode)]
    if method not in ("spectral", "score"):
        raise ValueError(f"method must be 'spectral' or 'score', not {method!r}.")
    if not is_integer(count) or not 1 <= count <= len(factor):
        raise ValueError(f"count must be an integer from 1 to {len(factor)}, not {count!r}.")
    means = require("sklearn.cluster", "Finding communities").KMeans
    rows = _ratios(factor, clip) if method == "score" else factor
    found = means(count, n_init=50, random_state=random_state).fit_predict(rows)
    return np.argsort(np.argsort(-np.bincount(found, minlength=count), kind="stable"))[found]
