"""A model as one versioned ``.npz`` file, with no pickle.

The file holds arrays and a JSON ``header``. Beside the format and its version, the header has:

``model``
    ``"decomposition"`` or ``"regression"``.
``modes``
    The names of its modes, by which the command finds the files of an earlier run.
``fields``
    The model as :mod:`.codec` describes it.
``shapes``
    The shape of each array.
``losses``
    Some values of the loss of each family whose code the file cannot hold.

:mod:`.older_formats` converts the files of earlier versions.
"""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.memory import require_memory
from ..families.state import OtherFamilyError, recorded_losses
from ..manifold.multilinear import Array
from .codec import Encoder

FORMAT, VERSION = "tucker_manifold", 4


class _NewerFormatError(ValueError):
    """The file comes from a later release."""


def fibre_length(model: Any) -> int:
    """Return the number of cells that a model's family takes at once."""
    return 1 if model.family.along is None else model.observations.length


def write(model: Any, kind: str, modes: Iterable[str], path: str | os.PathLike[str]) -> None:
    """Write a model, replacing ``path`` only once the new file is whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    encoder = Encoder()
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": kind,
        "modes": list(modes),
        "fields": encoder.encode(model, kind),
        "shapes": {name: array.shape for name, array in encoder.arrays.items()},
        "losses": recorded_losses(model.family, fibre_length(model)),
    }
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header).encode()), **encoder.arrays}
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _checked_header(arrays: dict[str, Array]) -> dict[str, Any]:
    header = json.loads(arrays["header"].item())
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise _NewerFormatError(
            f"has format version {header['version']}, newer than the {VERSION} that this "
            "release reads. Upgrade tucker-manifold."
        )
    for name, shape in header.get("shapes", {}).items():
        if arrays[name].shape != tuple(shape):
            raise ValueError(f"the array {name} has another shape than its header says")
    return header


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield a file's header and arrays. An error in their use is reported as the file's fault."""
    path = Path(path).expanduser()
    try:
        with zipfile.ZipFile(path) as packed:
            size = sum(member.file_size for member in packed.infolist())
        require_memory((size,), "Its content", "Open it on a larger machine.", itemsize=1)
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        yield _checked_header(arrays), arrays
    except (_NewerFormatError, OtherFamilyError) as error:
        raise ValueError(f"{path.name} {error}") from None
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Zip, NumPy and JSON each have their own errors.
        raise ValueError(
            f"{path.name} is damaged, or is not a saved fit ({error!r:.200}). "
            "Restore it from a copy, or fit again."
        ) from error
