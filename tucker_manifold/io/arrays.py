"""Files that hold whole arrays: NumPy, NetCDF and Zarr."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..extras import require
from ..geometry.approximation import require_real
from ..geometry.memory import require_memory
from ..geometry.multilinear import Array, Shape
from ..storage.archives import TO_DISK, npz_shapes
from ..storage.labelled import Labelled, Labels, unlabel
from .assemble import check_sides


def choose_variable(shapes: Mapping[str, Shape], wanted: str | None) -> str:
    """Return the variable asked for, or the only tensor, or the only one of order 3 or more."""
    if wanted in shapes:
        return str(wanted)
    orders = {name: sum(side > 1 for side in shape) for name, shape in shapes.items()}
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


def read_dataset(path: Path, variable: str | None) -> Labelled:
    """Read NetCDF or Zarr. Zarr stays on disk."""
    if path.is_dir():
        store = require("zarr", "Reading Zarr").open(path, mode="r")
        if hasattr(store, "shape"):
            return numbered(store)
        dataset = require("xarray", "Reading a Zarr group").open_zarr(path, consolidated=False)
    else:
        xarray = require("xarray", "Reading NetCDF")
        require("h5netcdf", "Reading NetCDF")
        dataset = xarray.open_dataset(path)
    with dataset:
        shapes = {str(name): array.shape for name, array in dataset.data_vars.items()}
        array = dataset[choose_variable(shapes, variable)]
        check_sides(array.shape)
        if array.chunks is None:
            require_memory(array.shape, "The variable", TO_DISK)
        values, labels = unlabel(array)
    require_real(values, "The variable")
    assert labels is not None
    return Labelled(values, labels)
