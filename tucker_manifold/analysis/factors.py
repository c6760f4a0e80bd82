"""Maps from the rows of a factor."""

from __future__ import annotations

import numpy as np

from ..manifold.multilinear import Array
from ..manifold.point import spectrum
from ..manifold.ranks import is_integer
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
    vectors, values = spectrum(point, k)  # A rotated factor's columns are not singular vectors.
    rows = point.factors[k] @ (vectors * values) if weighted else point.factors[k]
    # Centring ties all singular values of an orthonormal factor but one. The tiny tilt
    # settles the tie in favour of the stronger directions.
    tilt = 1 - 1e-7 * np.arange(rows.shape[1])
    left, values, _ = np.linalg.svd((rows - rows.mean(axis=0)) * tilt, full_matrices=False)
    places = (left * values)[:, :dimensions]
    places *= np.sign(places[np.abs(places).argmax(axis=0), np.arange(places.shape[1])])
    return np.pad(places, ((0, 0), (0, dimensions - places.shape[1])))
