"""NetCDF files and Zarr stores, decoded by xarray as the CF conventions say."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...engine.memory import require_memory
from ...extras import require
from ...manifold.approximation import require_real
from ...manifold.multilinear import Array
from ..archives import TO_DISK
from ..coordinates import labels_of_xarray, of_xarray, plain
from ..foreign import DiskView
from ..labelled import Labelled, Labels
from .arrays import choose_variable, numbered
from .assemble import check_sides

# What NetCDF leaves in a cell that was never written. Bytes are exempt, as its guide advises.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
_ENCODINGS = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# Times are decoded one coordinate at a time, so that an odd one cannot spoil the file.
_NO_TIMES = {"decode_times": False, "decode_timedelta": False}


def _labelled(array: Any, values: Any, notes: list[str]) -> Labelled:
    """Return values with the coordinates of a ``DataArray``, its times and bytes decoded."""
    xarray = require("xarray", "Decoding coordinates")
    require_real(values, "The variable")
    for name in list(array.coords):
        coordinate = array[name].variable.to_base_variable()
        if coordinate.dtype.kind in "SO":
            array = array.assign_coords({name: coordinate.copy(data=plain(coordinate.values))})
        elif "units" in coordinate.attrs:
            try:
                with warnings.catch_warnings(action="ignore"):
                    decoded = xarray.decode_cf(xarray.Dataset({"t": coordinate}))["t"].load()
                array = array.assign_coords({name: decoded.variable})
            except (ValueError, OverflowError, ImportError):
                units = coordinate.attrs["units"]
                notes.append(f"The labels of {name!r} are the file's numbers, in {units}.")
    labels = Labels(labels_of_xarray(array), of_xarray(array))
    return Labelled(values, labels, notes=notes, measure=str(array.name))


def _unwritten(raw: Any) -> Array | None:
    """Return the cells that hold the default fill value, if the variable declares no other."""
    fill = _DEFAULT_FILLS.get(raw.dtype.str[1:])
    if str(raw.attrs.get("_Unsigned")).lower() == "true":  # The signed default lies mid-range.
        return None
    if fill is None or "_FillValue" in raw.attrs:
        return None
    cells = raw.values == raw.dtype.type(fill)
    return cells if cells.any() else None


def _with_inherited(groups: dict[str, Any], group: str, name: str) -> Any:
    """Return a variable, with the coordinates that it takes from the groups above its own."""
    array = groups[group][name]
    for parent in PurePosixPath(group).parents:
        for dim, coordinate in groups[str(parent)].coords.items():
            if dim not in array.coords and coordinate.shape == (array.sizes.get(dim),):
                array = array.assign_coords({dim: coordinate.variable})
    return array


def read_netcdf(path: Path, variable: str | None) -> Labelled:
    """Read a variable of any group. Its name is its path, such as ``"ocean/salinity"``."""
    xarray = require("xarray", "Reading NetCDF")
    require("h5netcdf", "Reading NetCDF")
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    options = {"mask_and_scale": False, **_NO_TIMES}
    with ExitStack() as stack:
        if classic:
            groups = {"/": xarray.open_dataset(path, **options)}
        else:
            groups = xarray.open_groups(path, **options)
        places = {
            f"{group}/{name}".lstrip("/"): (group, name)
            for group, dataset in groups.items()
            for name in stack.enter_context(dataset).data_vars
        }
        # CF names the variables that only hold the edges of a coordinate's cells.
        variables = [own for dataset in groups.values() for own in dataset.variables.values()]
        edges = {own.attrs.get(key) for own in variables for key in ("bounds", "climatology")}
        shapes = {
            key: groups[group][name].shape
            for key, (group, name) in places.items()
            if name not in edges or key == variable
        }
        chosen = choose_variable(shapes, variable, nested=[key for key in shapes if "/" in key])
        check_sides(shapes[chosen])
        require_memory(shapes[chosen], "The variable", TO_DISK)
        raw = _with_inherited(groups, *places[chosen]).load()
    array = xarray.decode_cf(raw.to_dataset(), **_NO_TIMES)[raw.name]
    values, notes = array.values, []
    unwritten = _unwritten(raw)
    if unwritten is not None:
        values = np.where(unwritten, np.nan, values)
        notes.append(f"Cells that were never written are missing: {unwritten.sum():,} of them.")
    return _labelled(array, values, notes)


def _dimensions(array: Any) -> list[str] | None:
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return list(names) if names and all(names) else None


def _zarr_array(path: Path) -> Labelled:
    """Read one array, through xarray if it lies in a group that xarray can open."""
    zarr = require("zarr", "Reading Zarr")
    stored = zarr.open(path, mode="r")
    dims = _dimensions(stored)
    if dims is None or len(set(dims)) < len(dims):
        return numbered(stored)
    check_sides(stored.shape)
    in_group = any((path.parent / name).exists() for name in (".zgroup", "zarr.json"))
    siblings = dict(zarr.open(path.parent, mode="r").arrays()) if in_group else {}
    if not siblings or any(a.shape and not _dimensions(a) for a in siblings.values()):
        encoded = [name for name in _ENCODINGS if name in stored.attrs]
        if encoded:
            raise ValueError(
                f"The array has a {encoded[0]}, which xarray decodes only in a group whose "
                "arrays all name their dimensions. Put it in one, or pass zarr.open(path) as data."
            )
        return numbered(stored).with_modes(dims)
    xarray = require("xarray", "Reading a Zarr store with named dimensions")
    array = xarray.open_zarr(path.parent, consolidated=False, **_NO_TIMES)[path.name]
    values = array.data if array.chunks else DiskView(array.variable, chunks=stored.chunks)
    notes = []
    fill = array.encoding.get("_FillValue")
    if fill is not None and np.isfinite(fill):
        notes.append(f"Cells that hold {fill}, the array's fill value, are missing.")
    return _labelled(array, values, notes)


def read_zarr(path: Path, variable: str | None) -> Labelled:
    """Open an array, or one of a group at any depth. It stays on disk."""
    store, path = require("zarr", "Reading Zarr").open(path, mode="r"), path.resolve()
    if hasattr(store, "shape"):
        return _zarr_array(path)
    arrays = {name: a for name, a in store.members(max_depth=None) if hasattr(a, "shape")}
    coordinates = {
        str(PurePosixPath(name).with_name(other))
        for name, array in arrays.items()
        for other in str(array.attrs.get("coordinates", "")).split()
    }
    shapes = {name: arrays[name].shape for name in sorted(arrays) if name not in coordinates}
    nested = [name for name in shapes if "/" in name]
    return _zarr_array(path / choose_variable(shapes, variable, nested=nested))


def read_dataset(path: Path, variable: str | None) -> Labelled:
    """Read NetCDF, or Zarr if the path is a folder."""
    variable = variable and variable.lstrip("/")
    return read_zarr(path, variable) if path.is_dir() else read_netcdf(path, variable)
