"""Import an optional dependency, or name the extra that brings it."""

from __future__ import annotations

import importlib
from typing import Any

_EXTRAS = {
    "pandas": "tables",
    "openpyxl": "tables",
    "pyarrow": "tables",
    "xlrd": "tables",
    "xarray": "xarray",
    "h5netcdf": "xarray",
    "h5py": "matlab",
    "matplotlib": "plot",
    "sklearn": "analysis",
    "pooch": "datasets",
    "dask": "dask",
    "zarr": "zarr",
    "torch": "torch",
    "jax": "jax",
}


def require(module: str, purpose: str) -> Any:
    """Return a module, or raise ``ImportError`` with the command that installs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS[package]
        raise ImportError(
            f"{purpose} needs {package}, from the extra tucker-manifold[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
