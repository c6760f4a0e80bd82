"""Look inside an ``.npz`` archive before loading it."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np

from ..engine.memory import require_memory
from ..manifold.multilinear import Shape

TO_DISK = "Convert it to .npy or Zarr, which are read from disk."


def npz_shapes(path: Path) -> dict[str, Shape]:
    """Return each member's shape, having checked that the archive can hold it."""
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                formats = np.lib.format
                shape, _, dtype = (
                    formats.read_array_header_1_0 if old else formats.read_array_header_2_0
                )(file)
            require_memory(
                shape, f"The array {member.filename!r}", TO_DISK, itemsize=dtype.itemsize
            )
            shapes[member.filename.removesuffix(".npy")] = shape
    return shapes
