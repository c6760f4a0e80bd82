"""A fit as one versioned ``.npz`` file, with no pickle.

Version 1 holds a JSON ``header`` and the arrays ``core``, ``factor_k``,
``outlier_index_k``, ``outlier_observed``, ``outlier_shift``, ``outlier_score`` and
``history``, with ``labels_k`` and ``offset`` where the fit has them.
"""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.result import Decomposition
from ..families.base import Family
from ..families.registry import FAMILIES
from ..geometry.manifold import TuckerManifold
from ..geometry.memory import require_memory
from ..geometry.point import TuckerPoint
from ..losses.shrinkage import Shrinkage
from ..solvers.objective import Flagged
from ..solvers.progress import Record, Status
from ..solvers.surprise import Influence
from ..storage.inputs import as_table
from ..storage.labelled import Labelled, Labels
from .arrays import npz_shapes

FORMAT, VERSION = "tucker_manifold", 1
_NUMBERS = ("bic", "explained_deviance", "threshold", "ridge")
_OUTLIER_COLUMNS = ("observed", "shift", "score")
_HISTORY_COLUMNS = ("iteration", "cost", "gradient_norm", "change", "outliers", "seconds")


def _describe(family: Any) -> dict[str, Any]:
    for name, kind in FAMILIES.items():
        if type(family) is kind:
            return {"name": name, "parameters": dict(vars(family))}
    return {"class": type(family).__name__}


def _arrays(fit: Decomposition) -> dict[str, Any]:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "family": _describe(fit.family),
        "modes": fit.labels and list(fit.labels),
        "status": fit.status.name,
        "influence": fit._influence.name,
        "shrinkage": fit._shrinkage and dataclasses.asdict(fit._shrinkage),
        "kind": fit._kind,
        "offset": fit._offset is not None,
        **{name: getattr(fit, name) for name in _NUMBERS},
    }
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header, default=float)),
        "core": fit.low_rank.core,
        "history": np.array([[getattr(r, name) for name in _HISTORY_COLUMNS] for r in fit.history]),
        **{f"outlier_{name}": getattr(fit._flagged, name) for name in _OUTLIER_COLUMNS},
    }
    for k, factor in enumerate(fit.low_rank.factors):
        arrays |= {f"factor_{k}": factor, f"outlier_index_{k}": fit._flagged.indices[k]}
        if fit.labels is not None:
            arrays[f"labels_{k}"] = fit.labels[k]
    if fit._offset is not None:
        require_memory(fit._offset.shape, "Saving an offset", "Use one that broadcasts.")
        arrays["offset"] = np.asarray(fit._offset)
    return arrays


def save(fit: Decomposition, path: str | os.PathLike[str]) -> None:
    """Write a fit, replacing ``path`` only once the new file is whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **_arrays(fit))
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class _RefusalError(ValueError):
    """The file is whole, but cannot be loaded as asked."""


def _family(saved: dict[str, Any], given: Family | None) -> Family:
    built_in = FAMILIES[saved["name"]](**saved["parameters"]) if "name" in saved else None
    name = saved.get("class") or type(built_in).__name__
    if given is not None and not (isinstance(given, Family) and type(given).__name__ == name):
        raise _RefusalError(f"was fitted with the family {name}, not with {given!r}.")
    family = built_in or given
    if family is None:
        raise _RefusalError(f"was fitted with your own family. Pass it in: family={name}().")
    return family


def _build(arrays: dict[str, Any], family: Family | None) -> Decomposition:
    header = json.loads(arrays["header"].item())
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise _RefusalError(
            f"has format version {header['version']}, newer than the {VERSION} that this "
            "release reads. Upgrade tucker-manifold."
        )
    modes = range(arrays["core"].ndim)
    point = TuckerPoint(arrays["core"], [arrays[f"factor_{k}"] for k in modes])
    TuckerManifold(point.shape, point.rank).validate_point(point)
    indices = tuple(arrays[f"outlier_index_{k}"] for k in modes)
    flagged = Flagged(indices, *(arrays[f"outlier_{name}"] for name in _OUTLIER_COLUMNS))
    labels = None
    if header["modes"] is not None:
        labels = Labels({name: arrays[f"labels_{k}"] for k, name in enumerate(header["modes"])})
        Labelled(point, labels)
    history = tuple(
        Record(int(i), cost, norm, change, int(count), seconds)
        for i, cost, norm, change, count, seconds in arrays["history"].tolist()
    )
    fit = Decomposition(
        low_rank=point,
        family=_family(header["family"], family),
        labels=labels,
        status=Status[header["status"]],
        history=history,
        **{name: header[name] for name in _NUMBERS},
        _flagged=flagged,
        _influence=Influence[header["influence"]],
        _shrinkage=header["shrinkage"] and Shrinkage(**header["shrinkage"]),
        _offset=as_table(arrays["offset"], "offset", point.shape) if header["offset"] else None,
        _kind=header["kind"],
    )
    if not (history and fit.sparse.nnz == len(flagged.observed) == len(flagged.score)):
        raise ValueError("its arrays disagree in length")
    return fit


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Decomposition:
    """Read a fit that ``Decomposition.save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : path-like
        The file.
    family : Family, optional
        Required if the fit used a family of your own, which a file cannot hold.

    Returns
    -------
    Decomposition

    Raises
    ------
    ValueError
        If the file is damaged, is not a fit, or comes from a newer release.
    """
    path = Path(path).expanduser()
    try:
        npz_shapes(path)
        with np.load(path, allow_pickle=False) as archive:
            return _build(dict(archive), family)
    except _RefusalError as error:
        raise ValueError(f"{path.name} {error}") from None
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Zip, NumPy and JSON each have their own errors.
        raise ValueError(
            f"{path.name} is damaged, or is not a saved fit ({error!r:.200}). "
            "Restore it from a copy, or fit again."
        ) from error
