"""The rank that a rounding keeps, and the derivatives of the subspaces that it keeps."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arithmetic import AnyParts
from .libraries import Autograd
from .multilinear import Array, Shape

# Of the largest singular value. A weaker direction's second derivative is lost to rounding errors.
FAINT = 1e-6


def rank_within(spectra: Sequence[Array], tolerance: float) -> Shape:
    """Return a rank at which the HOSVD has a relative error of at most ``tolerance``.

    Its squared error is at most the sum of the squared singular values that it drops from all
    modes. So the least are dropped first, whichever mode they belong to.
    """
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    largest = spectra[0][0] or 1.0
    squares = np.concatenate([(values[1:] / largest) ** 2 for values in spectra])
    modes = np.repeat(np.arange(len(spectra)), [len(values) - 1 for values in spectra])
    rising = np.argsort(squares)
    allowed = tolerance**2 * np.sum((spectra[0] / largest) ** 2)
    kept = rising[np.cumsum(squares[rising]) > allowed]
    return tuple(1 + int(count) for count in np.bincount(modes[kept], minlength=len(spectra)))


def _gram_of_mode(library: Autograd, parts: AnyParts, mode: int) -> Any:
    """Return the ``S`` for which ``F_k S F_k'`` is the Gram matrix of the tensor's unfolding."""
    core, *factors = parts
    grams = [factor.T @ factor for factor in factors]
    rank = core.shape[mode]
    grams[mode] = library.convert(np.eye(rank))
    left, right = (
        library.functions.swapaxes(own, 0, mode).reshape((rank, -1))
        for own in (core, library.multiply(core, grams))
    )
    return left @ right.T


def leading_basis(
    library: Autograd, parts: AnyParts, mode: int, vectors: Array, values: Array, rank: int
) -> Any:
    """Return the first ``rank`` of an unfolding's singular vectors, with two exact derivatives.

    They span an invariant subspace of the Gram matrix ``G``. The basis ``B = V + Z``, with
    ``V' Z = 0``, solves ``G B = B V' G B``. A step of Newton's method from the solution leaves its
    value alone, and makes one more derivative exact. Only the gaps between kept and dropped values
    are divided by. Where there is no gap there is no derivative, and that pair is held still.
    """
    squares = (values / values[0]) ** 2
    gaps = squares[:rank] - squares[rank:, None]
    inverse_gaps = 1 / np.where(gaps > 1e-12 * squares[:rank], gaps, np.inf)
    constants = vectors[:, :rank], vectors[:, rank:], squares[:rank], inverse_gaps
    kept, dropped, kept_squares, inverse_gaps = map(library.convert, constants)
    factor = parts[mode + 1]
    gram = _gram_of_mode(library, [parts[0] / float(values[0]), *parts[1:]], mode)
    basis = kept
    for _ in range(2):
        image = factor @ (gram @ (factor.T @ basis))
        residual = image - basis @ (kept.T @ image)
        residual = residual - library.constant(residual)
        among_dropped = dropped.T @ residual
        beyond = residual - dropped @ among_dropped
        basis = basis + dropped @ (among_dropped * inverse_gaps) + beyond / kept_squares
    move = basis - kept
    return basis - kept @ (move.T @ move) / 2
