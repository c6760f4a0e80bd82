"""Files that hold whole arrays: NumPy's, and what the other formats share."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...engine.memory import require_memory
from ...manifold.approximation import require_real
from ...manifold.multilinear import Array, Shape
from ..archives import TO_DISK, npz_shapes
from ..labelled import Labelled, Labels
from .assemble import check_sides


def choose_variable(
    shapes: Mapping[str, Shape], wanted: str | None, *, nested: Collection[str] = ()
) -> str:
    """Return the variable asked for, or the only tensor, or the only one of order 3 or more.

    The ``nested`` ones, in groups or structs, are candidates only if no other is a tensor.
    """
    if wanted in shapes:
        return str(wanted)
    orders = {name: sum(side > 1 for side in shape) for name, shape in shapes.items()}
    orders = {name: n for name, n in orders.items() if n >= 2 and name not in nested} or orders
    for least in (3, 2) if wanted is None else ():
        found = [name for name, order in orders.items() if order >= least]
        if len(found) == 1:
            return found[0]
        if found:
            break
    if not shapes:
        raise ValueError("The file holds no numeric array.")
    raise ValueError(f"Choose a tensor with variable= (--variable). The file holds {dict(shapes)}.")


def numbered(array: Any) -> Labelled:
    """Label an array's slices by their indices."""
    check_sides(array.shape)
    require_real(array, "The file")
    return Labelled(array, Labels.numbered(array.shape))


def from_kruskal(weights: Array, factors: Sequence[Array]) -> Array:
    """Multiply out ``sum_r weights[r] outer_k factors[k][:, r]``."""
    shape = [len(factor) for factor in factors]
    require_memory([*shape[:-1], max(shape[-1], len(weights))], "The ktensor", TO_DISK, itemsize=16)
    product = weights
    for factor in factors[:-1]:
        product = product[..., None, :] * factor
    return product @ factors[-1].T


def read_npy(path: Path) -> Labelled:
    """Map a ``.npy`` file into memory."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    return numbered(np.load(path, mmap_mode="r"))


def read_npz(path: Path, variable: str | None) -> Labelled:
    """Read one array of an archive, or what ``scipy.sparse.save_npz`` wrote."""
    shapes = npz_shapes(path)
    if {"format", "shape", "data"} <= set(shapes):
        return numbered(scipy.sparse.load_npz(path))
    if {"header", "core"} <= set(shapes):
        raise ValueError("This is a saved fit, not data. Open it with tucker_manifold.load.")
    with np.load(path) as archive:
        return numbered(archive[choose_variable(shapes, variable)])
