"""A tensor with a name for each mode and a label for each slice."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..engine.memory import require_memory
from ..extras import require
from ..manifold.multilinear import Array, Shape
from ..manifold.ranks import is_integer
from .coordinates import Coordinate, for_xarray, labels_of_xarray, of_xarray, own_values, plain
from .foreign import DiskView, is_dask, is_lazy, loaded, native, read_part
from .observations import Observations, objects_as_numbers

LONGEST_SIDE = 10**7


class Labels(Mapping[str, Array]):
    """From each mode's name, or its number, to the read-only labels of its slices.

    Labels are numbers, dates or text. ``coordinates`` holds them as the caller gave them.
    """

    def __init__(
        self, labels: Mapping[Any, Any], coordinates: Mapping[str, Coordinate] | None = None
    ) -> None:
        self._labels = {str(name): plain(values) for name, values in labels.items()}
        if coordinates is None and isinstance(labels, Labels):
            coordinates = labels.coordinates
        elif coordinates is None:
            coordinates = {
                str(name): Coordinate((str(name),), own_values(values, self[str(name)]), {})
                for name, values in labels.items()
            }
        self.coordinates: dict[str, Coordinate] = dict(coordinates)

    def own(self, mode: str | int) -> Any:
        """Return a mode's labels as the caller gave them: an array or a pandas index."""
        name = list(self)[self.number(mode)]
        return self.coordinates[name].values if name in self.coordinates else self[name]

    def renamed(self, names: Mapping[str, str]) -> Labels:
        """Return the modes in the order of ``names``, which maps each to its new name."""
        coordinates = {
            names.get(name, name): Coordinate(
                tuple(names[dim] for dim in c.dims), c.values, c.attrs
            )
            for name, c in self.coordinates.items()
            if name in names or name not in names.values()
        }
        return Labels({new: self[old] for old, new in names.items()}, coordinates)

    def without(self, name: str) -> Labels:
        """Return the other modes."""
        kept = {key: own for key, own in self.coordinates.items() if name not in own.dims}
        return Labels({key: own for key, own in self.items() if key != name}, kept)

    def including(self, name: str, labels: Any) -> Labels:
        """Return these modes and a last one."""
        last = Labels({name: labels})
        return Labels({**self, **last}, self.coordinates | last.coordinates)

    def __getitem__(self, mode: str | int) -> Array:
        return self._labels[mode] if isinstance(mode, str) else list(self._labels.values())[mode]

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or list(self) != list(other):
            return False
        return all(np.array_equal(self[name], other[name]) for name in self)

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{name}: {len(values)}" for name, values in self.items()) + ")"

    @classmethod
    def numbered(cls, shape: Shape) -> Labels:
        """Return the labels of data that has none: ``mode_0`` and so on, with indices."""
        return cls({f"mode_{k}": np.arange(side) for k, side in enumerate(shape)})

    def number(self, mode: str | int) -> int:
        """Return the number of a mode given by name or number."""
        if mode in self._labels:
            return list(self).index(str(mode))
        if is_integer(mode) and -len(self) <= int(mode) < len(self):
            return int(mode) % len(self)
        raise ValueError(f"mode must be one of {list(self)} or below {len(self)}, not {mode!r}.")

    def position(self, mode: str | int, label: Any) -> int:
        """Return the index of the slice with a label."""
        values = self[self.number(mode)]
        spellings = zip(as_text(values), as_text(values, by_day=True), strict=True)
        found = [i for i, texts in enumerate(spellings) if str(label) in texts]
        if not found and values.dtype.kind != "U" and not isinstance(label, str):
            found = np.flatnonzero(values == label).tolist()
        if not found:
            raise ValueError(
                f"Mode {mode!r} has no label {label!r}; it has {as_text(values[:3])}..."
            )
        return found[0]


def as_text(values: Array, *, by_day: bool = False) -> list[str]:
    """Write labels for people: dates in ISO form, with no idle time of day.

    With ``by_day``, a month or a year is written as its first day, to match a date.
    """
    if values.dtype.kind == "M" and (by_day or np.datetime_data(values.dtype)[0] not in "YM"):
        for unit in ("D", "m", "s"):
            if (values == values.astype(f"datetime64[{unit}]")).all():
                return np.datetime_as_string(values, unit=unit).tolist()  # type: ignore[call-overload]
    return [str(value) for value in values]


class Labelled(NDArrayOperatorsMixin):
    """Data with names for its modes and labels for its slices.

    ``np.asarray`` gives the dense array, with NaN at missing cells. Indexing and array
    methods act on that array. Arithmetic and ufuncs such as ``np.log1p`` keep the labels.

    Parameters
    ----------
    data : array_like, sparse array or Observations
        The tensor.
    labels : mapping
        From each mode's name, in order, to the labels of its slices.
    notes : iterable of str, optional
        Sentences on what a reader assumed. The repr shows them.
    measure : str, optional
        The name of the value, such as ``"passengers"``.

    Attributes
    ----------
    data
        The tensor, as given.
    labels : mapping
        From a mode's name or number to its labels.
    notes : tuple of str
        What a reader assumed.
    measure : str or None
        The name of the value.
    """

    def __init__(
        self,
        data: Any,
        labels: Mapping[str, Any],
        *,
        notes: Iterable[str] = (),
        measure: str | None = None,
    ) -> None:
        self.notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self.measure = measure
        self.data: Any = native(data) if hasattr(data, "shape") else np.asarray(data)
        self.labels = Labels(labels)
        sizes = {name: values.shape for name, values in self.labels.items()}
        if list(sizes.values()) != [(side,) for side in self.shape]:
            raise ValueError(
                f"labels must hold one label a slice for each mode of shape {self.shape}, "
                f"but their shapes are {sizes}."
            )

    @property
    def shape(self) -> Shape:
        """The shape of the tensor."""
        return tuple(self.data.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(as_dense(self.data), dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        labelled = [item for item in inputs if isinstance(item, Labelled)]
        if all(set(item.labels) == set(self.labels) for item in labelled):
            order = list(self.labels)
            inputs = tuple(x.with_modes(order) if isinstance(x, Labelled) else x for x in inputs)
            labelled = [item for item in inputs if isinstance(item, Labelled)]
        if any(item.labels != self.labels for item in labelled):
            raise ValueError("The tensors differ in their labels. Use np.asarray to ignore them.")
        if any(isinstance(item, Labelled) for item in options.get("out", ())):
            raise TypeError("A Labelled tensor cannot be changed in place. Change its .data.")
        if method == "__call__" and len(inputs) == 1 and ufunc.nout == 1 and not options:
            return self._holding(_apply(ufunc, self))
        one_by_one = method == "__call__" and ufunc.nout == 1 and not (options or ufunc.signature)
        if one_by_one and is_lazy(self.data) and all(x is self or np.isscalar(x) for x in inputs):
            rest = [None if item is self else item for item in inputs]
            return self._holding(
                _lazily(lambda part: ufunc(*(part if x is None else x for x in rest)), self.data)
            )
        arrays = [np.asarray(item) if isinstance(item, Labelled) else item for item in inputs]
        result = getattr(ufunc, method)(*arrays, **options)
        kept = method == "__call__" and getattr(result, "shape", None) == self.shape
        return self._holding(result) if kept else result

    def with_modes(self, modes: Sequence[str]) -> Labelled:
        """Return the tensor with its modes in this order, or with these new names for them."""
        if list(modes) == list(self.labels):
            return self
        if len(set(modes)) != len(modes) or len(modes) != len(self.shape):
            raise ValueError(
                f"modes must give {len(self.shape)} different names, one a mode of "
                f"Labelled{self.labels!r}."
            )
        if set(modes) == set(self.labels):
            data = transposed(self.data, [self.labels.number(name) for name in modes])
            names = {name: name for name in modes}
        elif set(modes) & set(self.labels):
            raise ValueError(f"modes must be its own {list(self.labels)}, or all new names.")
        else:
            data, names = self.data, dict(zip(self.labels, modes, strict=True))
        return Labelled(data, self.labels.renamed(names), notes=self.notes, measure=self.measure)

    def _holding(self, data: Any) -> Labelled:
        return Labelled(data, self.labels, notes=self.notes, measure=self.measure)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return read_part(self.data, key) if is_lazy(self.data) else np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "data" or not hasattr(np.ndarray, name):
            raise AttributeError(f"'Labelled' object has no attribute {name!r}")
        if name in ("ndim", "size"):
            return len(self.shape) if name == "ndim" else math.prod(self.shape)
        if name in ("dtype", "itemsize", "nbytes") and is_lazy(self.data):
            return getattr(np.broadcast_to(np.zeros((), self.data.dtype), self.shape), name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return "\n  ".join([f"Labelled{self.labels!r}", *self.notes])

    def to_frame(self) -> Any:
        """Return a long ``pandas.DataFrame``: a column of labels a mode, and then the values.

        It has a row for each cell that is not missing; of a sparse array, for each stored one.
        """
        pandas = require("pandas", "Making a table")
        if isinstance(self.data, Observations):
            indices, values = self.data.indices, self.data.values
        elif scipy.sparse.issparse(self.data):
            cells = self.data.tocoo(copy=True)
            cells.sum_duplicates()
            indices, values = cells.coords, cells.data
        else:
            dense = np.asarray(self)
            require_memory(
                self.shape, "A table", "Index a part of it.", itemsize=16 * dense.ndim + 8
            )
            indices, values = tuple(np.indices(self.shape).reshape(dense.ndim, -1)), dense.ravel()
        seen, name = np.flatnonzero(values == values), self.measure or "value"
        pairs = zip(self.labels, indices, strict=True)
        columns = {mode: self.labels.own(mode)[index[seen]] for mode, index in pairs}
        return pandas.DataFrame(columns | {name + "_" * (name in columns): values[seen]})

    def to_xarray(self) -> Any:
        """Return the dense tensor as an xarray ``DataArray``."""
        xarray = require("xarray", "Making a DataArray")
        values = self.data if hasattr(self.data, "dask") else np.asarray(self)
        coords = for_xarray(self.labels.coordinates, xarray)
        return xarray.DataArray(values, dims=list(self.labels), coords=coords, name=self.measure)


def as_dense(data: Any) -> Array:
    """Return any kind of data as an array in memory, with NaN at missing cells."""
    if isinstance(data, Observations):
        return data.to_dense()
    if scipy.sparse.issparse(data):
        require_memory(data.shape, "A dense tensor", "Use the sparse array in .data.")
        return data.toarray()
    if is_lazy(data):
        size = data.dtype.itemsize
        require_memory(data.shape, "A dense tensor", "Index a part of it.", itemsize=size)
    array = loaded(data)
    return objects_as_numbers(array, "The data") if array.dtype == object else array


def transposed(data: Any, axes: Sequence[int]) -> Any:
    """Reorder the axes of any kind of data, keeping sparse and lazy data as it is."""
    if list(axes) == sorted(axes):
        return data
    shape = tuple(data.shape[k] for k in axes)
    if isinstance(data, Observations):
        return Observations(tuple(data.indices[k] for k in axes), data.values, shape)
    if scipy.sparse.issparse(data):
        cells = data.tocoo()
        return scipy.sparse.coo_array((cells.data, tuple(cells.coords[k] for k in axes)), shape)
    if is_dask(data):
        return data.transpose(axes)
    return DiskView(data, axes=axes) if is_lazy(data) else np.asanyarray(data).transpose(axes)


def _lazily(function: Callable[[Any], Any], data: Any) -> Any:
    return function(data) if is_dask(data) else DiskView(data, function=function)


def _apply(ufunc: np.ufunc, tensor: Labelled) -> Any:
    """Apply a function of one argument, keeping sparse and lazy data as it is."""

    def function(values: Any) -> Any:
        # NumPy would give the logarithm of small integers in half precision.
        real = values.dtype.kind in "biu" and "d->d" in ufunc.types and "l->l" not in ufunc.types
        return ufunc(values.astype(float) if real else values)

    data = tensor.data
    if isinstance(data, Observations):
        return Observations(data.indices, function(data.values), data.shape)
    with np.errstate(all="ignore"):
        keeps_zero = ufunc(0) == 0
    if scipy.sparse.issparse(data) and keeps_zero:
        data = data.tocoo(copy=True)
        data.sum_duplicates()
        return scipy.sparse.coo_array((function(data.data), data.coords), shape=data.shape)
    if is_lazy(data):
        return _lazily(function, data)
    return function(data if np.ma.isMA(data) else np.asarray(tensor))


def is_xarray(value: Any) -> bool:
    """Tell whether ``value`` is a ``DataArray``, without importing xarray."""
    return all(hasattr(value, name) for name in ("dims", "coords", "variable"))


def unlabel(data: Any) -> tuple[Any, Labels | None]:
    """Separate the values from the labels, if there are any."""
    if isinstance(data, Labelled):
        return data.data, data.labels
    if is_xarray(data):
        return native(data.data), Labels(labels_of_xarray(data), of_xarray(data))
    return native(data), None
