"""The factors of a fit, a solver's result or a bare point, and maps from their rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from ..data.labelled import Labels
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, as_point, canonical, orthonormalize, spectrum
from ..manifold.ranks import is_integer
from ..results.decomposition import Decomposition

Subject: TypeAlias = Decomposition | OptimizerResult | Sequence[Array]


def point_and_names(fit: Subject) -> tuple[TuckerPoint, Labels]:
    """Return the low-rank tensor, with its factors ordered as a fit's are, and its labels.

    A solver leaves the factors in any rotation. Once they are ordered, whatever is read
    from them depends on the tensor alone. Modes and slices with no labels are numbered.
    """
    if isinstance(fit, Decomposition):
        return fit.low_rank, fit.tensor_names
    given = fit.point if isinstance(fit, OptimizerResult) else fit
    mend = (
        "fit must be a Decomposition, a solver's result on a Tucker manifold, or a core and its "
        "factors. Of a result on a Product, pass the Tucker entry, such as result.point[0]."
    )
    if not (isinstance(given, tuple | list) or hasattr(given, "factors")):
        raise ValueError(f"{mend} It is a {type(given).__name__}.")
    try:
        point = as_point(given)
    except (TypeError, ValueError) as error:
        raise ValueError(mend) from error
    if not all(np.isfinite(part).all() for part in point):
        raise ValueError("The point holds NaN or infinite values.")
    return canonical(orthonormalize(point)), Labels.numbered(point.shape)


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
