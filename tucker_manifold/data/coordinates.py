"""Labels as the caller gave them, and their form in a file that holds no pickle.

The labels that the library works with are plain NumPy arrays. A coordinate keeps what those
cannot: calendars, time zones, periods, the levels of a MultiIndex, and xarray's other
coordinates.
"""

from __future__ import annotations

import datetime
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..manifold.multilinear import Array

PLAIN_KINDS = "biufMmU"
_CLOCK = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class Coordinate(NamedTuple):
    """Values along some modes, as an array or a pandas index, with xarray's attributes."""

    dims: tuple[str, ...]
    values: Any
    attrs: Mapping[str, Any]


def _text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def plain(values: Any) -> Array:
    """Return labels as a read-only array of numbers, dates or text."""
    array = np.array(values)
    if array.dtype.kind not in PLAIN_KINDS:
        array = np.array([_text(value) for value in array.ravel()]).reshape(array.shape)
    array.flags.writeable = False
    return array


def own_values(values: Any, labels: Array) -> Any:
    """Return a copy of the values given, or ``labels`` if they lose nothing of them."""
    array = np.asarray(values)
    if array.dtype.kind in PLAIN_KINDS or all(isinstance(item, str) for item in array.flat):
        return labels
    return values if hasattr(values, "nlevels") else array.copy()


def labels_of_xarray(array: Any) -> dict[Any, Array]:
    """Return the values along each dimension of a ``DataArray``, with zoned times in UTC."""
    zoned = {
        d: array.get_index(d) for d in array.dims if getattr(array.coords[d].dtype, "tz", None)
    }
    return {
        dim: np.asarray(zoned[dim].tz_convert(None) if dim in zoned else array.coords[dim].values)
        for dim in array.dims
    }


def of_xarray(array: Any) -> dict[str, Coordinate]:
    """Return every coordinate of a ``DataArray``. A MultiIndex stands for its levels."""
    indexes = {dim: array.get_index(dim) for dim in array.dims if dim in array.coords}
    levels = {name for index in indexes.values() if index.nlevels > 1 for name in index.names}
    found = {}
    for name, coordinate in array.coords.items():
        if name not in levels:
            index = indexes.get(name)
            rich = index is not None and (index.nlevels > 1 or index.dtype.kind in "OM")
            rich = rich and coordinate.dtype.kind not in "SU"
            values = index if rich else np.array(coordinate.values)
            dims = tuple(map(str, coordinate.dims))
            found[str(name)] = Coordinate(dims, values, dict(coordinate.attrs))
    return found


def for_xarray(coordinates: Mapping[str, Coordinate], xarray: Any) -> Any:
    """Invert :func:`of_xarray`."""
    stacked = {n: c for n, c in coordinates.items() if getattr(c.values, "nlevels", 1) > 1}
    dataset = xarray.Dataset(
        coords={name: tuple(c) for name, c in coordinates.items() if name not in stacked}
    )
    for name, coordinate in stacked.items():
        levels = xarray.Coordinates.from_pandas_multiindex(coordinate.values, name)
        dataset = dataset.assign_coords(levels)
    return dataset.coords


def _zone(zone: Any) -> str | float:
    """Return a time zone's name, or its fixed offset in seconds."""
    offset = zone.utcoffset(None)
    if offset is not None and not hasattr(zone, "key"):
        return offset.total_seconds()
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or "dateutil/" + getattr(zone, "_filename", "UTC").rpartition("zoneinfo/")[2]


def encode(values: Any, keep: Callable[[Array], str]) -> dict[str, Any]:
    """Describe values in JSON, handing their arrays to ``keep``, which names them."""
    dtype = values.dtype
    if getattr(values, "nlevels", 1) > 1:
        levels = [encode(values.get_level_values(k), keep) for k in range(values.nlevels)]
        names = [name if name is None else str(name) for name in values.names]
        return {"kind": "levels", "levels": levels, "names": names}
    if getattr(dtype, "tz", None) is not None:
        moments = keep(np.asarray(values.tz_convert(None)))
        return {"kind": "zoned", "array": moments, "zone": _zone(dtype.tz)}
    if str(dtype).startswith("period"):
        return {"kind": "period", "array": keep(values.asi8), "dtype": str(dtype)}
    if str(dtype).startswith("interval"):
        ends = [encode(end, keep) for end in (values.left, values.right)]
        return {"kind": "interval", "ends": ends, "closed": values.closed}
    array = np.asarray(values)
    if array.dtype.kind in PLAIN_KINDS + "S":
        return {"kind": "plain", "array": keep(array)}
    types, first = {type(item) for item in array.flat}, next(iter(array.flat), None)
    if types == {datetime.date}:
        return {"kind": "objects", "array": keep(array.astype("datetime64[D]"))}
    if types == {datetime.datetime} and not any(item.tzinfo for item in array.flat):
        return {"kind": "objects", "array": keep(array.astype("datetime64[us]"))}
    if types in ({bytes}, {int}, {float}, {bool}):
        packed = np.array(array.tolist())
        if packed.dtype != object:
            return {"kind": "objects", "array": keep(packed)}
    elif len(types) == 1 and hasattr(first, "has_year_zero"):
        clock = np.array([[getattr(item, part) for part in _CLOCK] for item in array.flat])
        calendar = {name: getattr(first, name) for name in ("calendar", "has_year_zero")}
        return {"kind": "cftime", "array": keep(clock.reshape(*array.shape, -1)), **calendar}
    return {"kind": "plain", "array": keep(plain(array))}


def decode(saved: Mapping[str, Any], arrays: Mapping[str, Array]) -> Any:
    """Invert :func:`encode`. Raise ``ImportError`` if the values' own library is absent."""
    kind = saved["kind"]
    if kind in ("plain", "objects"):
        array = arrays[saved["array"]]
        return array if kind == "plain" else array.astype(object)
    if kind == "cftime":
        cftime, clock = importlib.import_module("cftime"), arrays[saved["array"]]
        zero = saved["has_year_zero"]
        # Dates that cftime decodes have the calendar's own class, which xarray looks for.
        like = cftime.num2date(0, "days since 2000-01-01", saved["calendar"], has_year_zero=zero)
        dates = [type(like)(*row, has_year_zero=zero) for row in clock.reshape(-1, len(_CLOCK))]
        return np.array(dates).reshape(clock.shape[:-1])
    pandas = importlib.import_module("pandas")
    if kind == "levels":
        levels = [decode(level, arrays) for level in saved["levels"]]
        return pandas.MultiIndex.from_arrays(levels, names=saved["names"])
    if kind == "interval":
        ends = (decode(end, arrays) for end in saved["ends"])
        return pandas.IntervalIndex.from_arrays(*ends, closed=saved["closed"])
    if kind == "period":
        dtype = pandas.PeriodDtype(saved["dtype"])
        return pandas.PeriodIndex(pandas.arrays.PeriodArray(arrays[saved["array"]], dtype=dtype))
    zone = saved["zone"]
    zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pandas.DatetimeIndex(arrays[saved["array"]], tz="UTC").tz_convert(zone)
