"""MATLAB files of any version, with plain arrays or Tensor Toolbox objects."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..extras import require
from ..geometry.memory import require_memory
from ..geometry.multilinear import Shape
from ..geometry.point import TuckerPoint
from ..storage.archives import TO_DISK
from ..storage.labelled import Labelled, Labels
from .arrays import choose_variable, from_kruskal, numbered
from .assemble import assemble, check_sides

_OBJECTS = ({"subs", "vals", "size"}, {"data", "size"}, {"lambda", "u"}, {"core", "u"})


def _from_scipy(value: Any) -> Any:
    """Turn structs and objects into dictionaries, and cell arrays into lists."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _from_scipy(value.flat[0][name]) for name in value.dtype.names}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_from_scipy(item) for item in value.flat]
    return value


def _from_hdf5(node: Any) -> Any:
    """Do the same for version 7.3, which stores every array transposed."""
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return scipy.sparse.csc_array(tuple(node[k][()] for k in ("data", "ir", "jc")), shape=shape)
    if not hasattr(node, "shape"):
        return {name: _from_hdf5(child) for name, child in node.items()}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    require_memory(node.shape, "The variable", TO_DISK, itemsize=16)
    if node.dtype == object:
        return [_from_hdf5(node.file[reference]) for reference in node[()].flat]
    return node[()].T if node.dtype.names is None else (node["real"] + 1j * node["imag"]).T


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


def _tensor(value: Any, absent: str | None, repeats: str | None) -> Labelled:
    shape = _shape(value)
    assert shape is not None
    check_sides(shape)
    if not (isinstance(value, dict) and "subs" in value):
        array = _dense(value)
        return numbered(array if scipy.sparse.issparse(array) else np.ascontiguousarray(array))
    indices = value["subs"].reshape(-1, len(shape)).astype(np.int64) - 1
    if (bad := ((indices < 0) | (indices >= shape)).any(axis=1)).any():
        raise ValueError(f"Entry {bad.argmax() + 1} of the sptensor is out of range for {shape}.")
    return assemble(
        Labels.numbered(shape),
        list(indices.T),
        value["vals"].ravel().astype(float),
        absent=absent or "zero",
        repeats=repeats,
        where=lambda i: f"Entry {i + 1}",
    )


def _pick(
    variables: dict[str, Any], wanted: str | None, shape_of: Callable[[Any], Shape | None]
) -> Any:
    shapes = {name: shape for name, v in variables.items() if (shape := shape_of(v)) is not None}
    return variables[choose_variable(shapes, wanted)]


def read_matlab(
    path: Path, variable: str | None, absent: str | None, repeats: str | None
) -> Labelled:
    """Read the one tensor in a ``.mat`` file, or the variable named."""
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" not in (head[:4], head[512:516]):
        for name, shape, kind in _listing(path):
            if kind != "sparse":
                require_memory(shape, f"The variable {name!r}", TO_DISK)
        loaded = scipy.io.loadmat(path)
        variables = {name: _from_scipy(v) for name, v in loaded.items() if name[:2] != "__"}
        return _tensor(_pick(variables, variable, _shape), absent, repeats)

    def stored_shape(node: Any) -> Shape | None:
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return None
        shape = _shape(_from_hdf5(node) if "MATLAB_sparse" in node.attrs else node)
        return shape[::-1] if shape and hasattr(node, "shape") else shape

    with require("h5py", "Reading a version 7.3 MATLAB file").File(path) as file:
        nodes = {name: node for name, node in file.items() if not name.startswith("#")}
        return _tensor(_from_hdf5(_pick(nodes, variable, stored_shape)), absent, repeats)


def _listing(path: Path) -> list[tuple[str, Shape, str]]:
    try:
        return scipy.io.whosmat(path)
    except TypeError:  # It cannot list objects of MATLAB's newer classes.
        return []
