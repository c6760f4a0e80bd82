"""MATLAB files of any version, with plain arrays or Tensor Toolbox objects."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ...engine.memory import require_memory
from ...extras import require
from ...manifold.approximation import require_real
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint
from ..archives import TO_DISK
from ..labelled import Labelled, Labels
from .arrays import choose_variable, from_kruskal, numbered
from .assemble import assemble, check_sides

_OBJECTS = ({"subs", "vals", "size"}, {"data", "size"}, {"lambda", "u"}, {"core", "u"})


def _from_scipy(value: Any) -> Any:
    """Turn structs and objects into dictionaries, struct arrays into tuples, cells into lists."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        names = value.dtype.names
        structs = [{name: _from_scipy(item[name]) for name in names} for item in value.ravel("F")]
        return structs[0] if len(structs) == 1 else tuple(structs)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_from_scipy(item) for item in value.ravel("F")]
    if scipy.sparse.issparse(value) and value.dtype.kind in "iu":
        return value.astype(float)  # MATLAB has no sparse integers; only the file packs them so.
    return value


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _numbers(node: Any, logical: bool) -> Any:
    values = node[()] if node.dtype.names is None else node["real"] + 1j * node["imag"]
    return values.astype(bool) if logical else values


def _sparse_shape(node: Any) -> Shape:
    return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1


def _from_hdf5(node: Any) -> Any:
    """Do the same for version 7.3, which stores every array transposed."""
    logical = _class_of(node) == "logical"
    if "MATLAB_sparse" in node.attrs:
        if "data" not in node:  # All zeros.
            return scipy.sparse.csc_array(_sparse_shape(node), dtype=bool if logical else float)
        parts = (_numbers(node["data"], logical), node["ir"][()], node["jc"][()])
        return scipy.sparse.csc_array(parts, shape=_sparse_shape(node))
    if not hasattr(node, "shape"):
        return {name: _from_hdf5(child) for name, child in node.items()}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    require_memory(node.shape, "The variable", TO_DISK, itemsize=16)
    if node.dtype == object:
        return [_from_hdf5(node.file[reference]) for reference in node[()].flat]
    return _numbers(node, logical).T


def _shape(value: Any) -> Shape | None:
    """Return the shape of the tensor that a variable holds, if it holds one."""
    if hasattr(value, "shape"):
        return tuple(value.shape) if value.dtype.kind in "biufc" else None
    if not (hasattr(value, "keys") and any(fields <= set(value) for fields in _OBJECTS)):
        return None
    if "size" in value:
        return tuple(int(side) for side in np.ravel(value["size"]))
    factors = value["u"] if isinstance(value["u"], list) else _from_hdf5(value["u"])
    return tuple(len(factor) for factor in factors)


def _dense(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "lambda" in value:
        return from_kruskal(value["lambda"].ravel(), value["u"])
    if "core" in value:
        return TuckerPoint(np.asarray(_tensor(value["core"], None, None)), value["u"]).to_dense()
    return value["data"].reshape(_shape(value), order="F")


def _is_sptensor(value: Any) -> bool:
    return isinstance(value, dict) and "subs" in value


def _tensor(value: Any, absent: str | None, repeats: str | None) -> Labelled:
    shape = _shape(value)
    assert shape is not None
    check_sides(shape)
    if not _is_sptensor(value):
        array = _dense(value)
        return numbered(array if scipy.sparse.issparse(array) else np.ascontiguousarray(array))
    require_real(value["vals"], "The sptensor")
    indices = value["subs"].reshape(-1, len(shape)).astype(np.int64) - 1
    bad = ((indices < 0) | (indices >= shape)).any(axis=1)
    if bad.any():
        raise ValueError(f"Entry {bad.argmax() + 1} of the sptensor is out of range for {shape}.")
    return assemble(
        Labels.numbered(shape),
        list(indices.T),
        value["vals"].ravel().astype(float),
        absent=absent or "zero",
        repeats=repeats,
        where=lambda i: f"Entry {i + 1}",
    )


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield what a struct or cell array holds, each under the name that MATLAB gives it."""
    if isinstance(value, list | tuple):
        pattern = "{}{{{}}}" if isinstance(value, list) else "{}({})"
        yield from ((pattern.format(name, i), item) for i, item in enumerate(value, 1))
    elif hasattr(value, "keys"):
        yield from ((f"{name}.{field}", item) for field, item in value.items())
    elif hasattr(value, "file") and value.dtype == object:
        items = (value.file[reference] for reference in value[()].flat)
        if _class_of(value) == "cell":
            yield from _members(name, list(items))
        else:  # One field of a struct array.
            struct, _, field = name.rpartition(".")
            yield from ((f"{struct}({i}).{field}", item) for i, item in enumerate(items, 1))


def _tensors(
    name: str, value: Any, shape_of: Callable[[Any], Shape | None]
) -> Iterator[tuple[str, Shape, Any]]:
    shape = shape_of(value)
    if shape is not None:
        yield name, shape, value
    else:
        for member in _members(name, value):
            yield from _tensors(*member, shape_of)


def _pick(
    variables: dict[str, Any], wanted: str | None, shape_of: Callable[[Any], Shape | None]
) -> tuple[str, Any]:
    found = [tensor for item in variables.items() for tensor in _tensors(*item, shape_of)]
    shapes = {name: shape for name, shape, _ in found}
    chosen = choose_variable(shapes, wanted, nested=set(shapes) - set(variables))
    return chosen, next(value for name, _, value in found if name == chosen)


def _stored_shape(node: Any) -> Shape | None:
    if "MATLAB_sparse" in node.attrs:
        return _sparse_shape(node)
    if _class_of(node) == "char" or node.attrs.get("MATLAB_empty"):
        return None
    if hasattr(node, "shape") and node.dtype.names == ("real", "imag"):
        return node.shape[::-1]
    shape = _shape(node)
    return shape[::-1] if shape and hasattr(node, "shape") else shape


def _old_variable(path: Path, variable: str | None) -> Any:
    """Return a variable of a file before version 7.3, in the class that MATLAB shows."""

    def load(*, mat_dtype: bool) -> tuple[str, Any]:
        loaded = scipy.io.loadmat(path, mat_dtype=mat_dtype)
        variables = {name: _from_scipy(v) for name, v in loaded.items() if name[:2] != "__"}
        return _pick(variables, variable, _shape)

    classes = {}
    for name, shape, kind in _listing(path):
        classes[name] = kind
        if kind not in ("sparse", "logical"):
            require_memory(shape, f"The variable {name!r}", TO_DISK)
        elif kind == "logical" and len(shape) > 2:  # A logical matrix may be sparse.
            require_memory(shape, f"The variable {name!r}", TO_DISK, itemsize=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", np.exceptions.ComplexWarning)
        name, value = load(mat_dtype=True)
    if any(warning.category is np.exceptions.ComplexWarning for warning in caught):
        stored = load(mat_dtype=False)[1]  # The cast has dropped some imaginary parts.
        require_real(stored["vals"] if _is_sptensor(stored) else _dense(stored), "The file")
    return value.astype(bool) if classes.get(name) == "logical" else value


def read_matlab(
    path: Path, variable: str | None, absent: str | None, repeats: str | None
) -> Labelled:
    """Read the one tensor in a ``.mat`` file, or the one named, such as ``"runs(2).counts"``."""
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" not in (head[:4], head[512:516]):
        return _tensor(_old_variable(path, variable), absent, repeats)
    with require("h5py", "Reading a version 7.3 MATLAB file").File(path) as file:
        nodes = {name: node for name, node in file.items() if not name.startswith("#")}
        return _tensor(_from_hdf5(_pick(nodes, variable, _stored_shape)[1]), absent, repeats)


def _listing(path: Path) -> list[tuple[str, Shape, str]]:
    try:
        return scipy.io.whosmat(path)
    except TypeError:  # It cannot list objects of MATLAB's newer classes.
        return []
