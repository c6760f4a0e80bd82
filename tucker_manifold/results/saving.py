"""A fit as one versioned ``.npz`` file, with no pickle.

Version 3 holds a JSON ``header`` and the arrays ``core``, ``factor_k``, ``outlier_index_k``,
``outlier_observed``, ``outlier_shift``, ``outlier_score`` and ``history``. Where the fit has them
it adds ``labels_k``, ``coordinate_j``, ``offset``, ``weights``, ``input_j``, ``family_NAME``,
``observed_bits``, ``observed_indices``, ``suspect_...`` as for the outliers, and the fields of its
``Uncertainty`` and ``Filled`` as ``uncertainty_...`` and ``filled_...``.
:mod:`.legacy` turns older versions into this one.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import os
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..data.archives import npz_shapes
from ..data.coordinates import Coordinate, decode, encode
from ..data.labelled import Labelled, Labels
from ..engine.memory import require_memory
from ..engine.stores.inputs import as_table
from ..engine.stores.layout import Layout
from ..engine.stores.observed import ObservedCells
from ..engine.stores.units import Units
from ..families.base import Family
from ..families.state import describe, restore
from ..manifold.manifold import TuckerManifold
from ..manifold.point import TuckerPoint
from ..manifold.tied import TiedModes
from ..model.noise.model import NoiseModel, VarianceFunction, Weighting
from ..model.noise.tail import Tail
from ..series.filling import SCORES as FILLED_SCORES
from ..series.filling import Filled, InTime
from ..solvers.progress import Record, Status
from ..solvers.pruning.flagged import Flagged
from ..solvers.pruning.sparse import SparseComponent
from .design import Design
from .discoveries import Suspects
from .legacy import Legacy, migrate
from .model import Model
from .specification import Specification
from .uncertainty import SCORES, ModePosterior, Uncertainty
from .validation import Validation

FORMAT, VERSION = "tucker_manifold", 3
_NUMBERS = (
    *("bic", "explained_deviance", "overall_explained", "observed", "threshold", "ridge"),
    *("shrinkage", "picked", "fingerprint"),
)
_OUTLIER_COLUMNS = ("observed", "shift", "score")
_HISTORY_COLUMNS = ("iteration", "cost", "gradient_norm", "change", "outliers", "seconds")


def _describe(known: Uncertainty) -> dict[str, Any]:
    noise = known.noise
    return {
        "modes": list(known.modes),
        "units": list(known.units.scales),
        "weight": known.weight,
        "holds_rows": known.holds_rows,
        "variance": noise.variance,
        "least": noise.least,
        # JSON has no infinity.
        "tail": {name: repr(float(value)) for name, value in vars(noise.tail).items()},
        "weighting": vars(noise.weighting),
        **{name: len(arrays) for name, arrays in _series(known).items()},
    }


def _series(known: Uncertainty) -> dict[str, Any]:
    function = known.noise.function
    return {
        "point": known.point,
        "tables": known.noise.tables,
        "variance_function": (function.knots, function.factors) if function else (),
        "unseen": known.unseen,
        "gaps": known.gaps,
    }


def _pack(known: Uncertainty) -> dict[str, Any]:
    arrays = {"quantiles": known.quantiles}
    for name, series in _series(known).items():
        arrays |= {f"{name}_{j}": array for j, array in enumerate(series)}
    arrays |= {f"units_{k}": scales for k, scales in known.units.scales.items()}
    for k, mode in known.modes.items():
        arrays |= {f"{name}_{k}": array for name, array in vars(mode).items()}
    return {f"uncertainty_{name}": array for name, array in arrays.items()}


def _unpack(header: dict[str, Any], arrays: dict[str, Any]) -> Uncertainty:
    def series(name: str) -> tuple[Any, ...]:
        return tuple(arrays[f"uncertainty_{name}_{j}"] for j in range(header[name]))

    names, function = (
        [f.name for f in dataclasses.fields(ModePosterior)],
        series("variance_function"),
    )
    noise = NoiseModel(
        variance=header["variance"],
        tail=Tail(**{name: float(value) for name, value in header["tail"].items()}),
        least=header["least"],
        tables=series("tables"),
        function=VarianceFunction(*function) if function else None,
        weighting=Weighting(**header["weighting"]),
    )
    return Uncertainty(
        point=TuckerPoint(*series("point")),
        units=Units({k: arrays[f"uncertainty_units_{k}"] for k in header["units"]}),
        modes={
            k: ModePosterior(*(arrays[f"uncertainty_{name}_{k}"] for name in names))
            for k in header["modes"]
        },
        noise=noise,
        weight=header["weight"],
        unseen=series("unseen"),
        quantiles=arrays["uncertainty_quantiles"],
        holds_rows=header["holds_rows"],
        gaps=series("gaps"),
    )


def _specification(saved: dict[str, Any]) -> Specification:
    sparse = SparseComponent(**saved["sparse"]).as_values()
    groups = {name: tuple(map(tuple, own)) for name, own in saved.get("tied", {}).items()}
    modes: dict[str, Any] = {"tied": TiedModes(**groups), "whole": tuple(saved.get("whole", ()))}
    modes["sparse"] = sparse
    return Specification(**saved | modes)


def _describe_coordinates(labels: Labels, arrays: dict[str, Any]) -> dict[str, Any]:
    """Describe the caller's own coordinates, and add the arrays of those that are no labels."""

    def keep(array: Any) -> str:
        arrays[name := f"coordinate_{len(arrays)}"] = array
        return name

    def attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
        arrays = {
            str(k): np.asarray(v)
            for k, v in attrs.items()
            if np.isscalar(v) or isinstance(v, np.ndarray)
        }
        return {
            name: array.tolist() for name, array in arrays.items() if array.dtype.kind in "biufU"
        }

    return {
        name: {
            "dims": dims,
            "values": None if values is labels.get(name) else encode(values, keep),
            "attrs": attributes(attrs),
        }
        for name, (dims, values, attrs) in labels.coordinates.items()
    }


def _labels(header: dict[str, Any], arrays: dict[str, Any]) -> Labels:
    labels = Labels({name: arrays[f"labels_{k}"] for k, name in enumerate(header["modes"])})
    if header["coordinates"] is None:
        return labels
    coordinates = {}
    for name, saved in header["coordinates"].items():
        values = labels.get(name)
        with contextlib.suppress(ImportError):  # Without pandas or cftime, plain labels serve.
            values = decode(saved["values"], arrays) if saved["values"] else values
        if values is not None:
            coordinates[name] = Coordinate(tuple(saved["dims"]), values, saved["attrs"])
    return Labels(labels, coordinates)


def _cell_arrays(cells: Flagged, prefix: str) -> dict[str, Any]:
    indices = {f"{prefix}_index_{k}": index for k, index in enumerate(cells.indices)}
    return indices | {f"{prefix}_{name}": getattr(cells, name) for name in _OUTLIER_COLUMNS}


def _cells(arrays: dict[str, Any], prefix: str) -> Flagged:
    indices = tuple(arrays[f"{prefix}_index_{k}"] for k in range(arrays["core"].ndim))
    return Flagged(indices, *(arrays[f"{prefix}_{name}"] for name in _OUTLIER_COLUMNS))


def _time(saved: dict[str, Any], arrays: dict[str, Any]) -> InTime:
    periods = saved["periods"]
    time = InTime(tuple(saved["modes"]), None if periods is None else tuple(periods))
    if "filled_cells" in arrays:
        names = ("cells", "values", "probes", "widths")
        own = Filled(arrays["filled_digest"].item(), *(arrays[f"filled_{name}"] for name in names))
        if (
            own.values.shape != (1 + len(FILLED_SCORES), len(own.cells))
            or own.probes.shape != own.widths.shape
        ):
            raise ValueError("its arrays disagree in length")
        time.memo["own"] = own
    return time


def _arrays(fit: Model) -> dict[str, Any]:
    layout, (family, parameters) = fit.layout, describe(fit.family)
    coordinates: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "family": family,
        "modes": fit.labels and list(fit.labels),
        "status": fit.status.name,
        "specification": dataclasses.asdict(fit.specification),
        "validation": fit.validation and vars(fit.validation),
        "legacy": fit.legacy and vars(fit.legacy),
        "kind": layout.kind,
        "measure": layout.measure,
        "coordinates": fit.labels and _describe_coordinates(fit.labels, coordinates),
        "offset": layout.offset is not None,
        "inputs": list(layout.inputs),
        "design": fit.design and {"slope": fit.design.slope, "variance": fit.design.variance},
        "suspects": fit.suspects and {"tests": fit.suspects.tests, "law": fit.suspects.law},
        "time": fit.time and {"modes": fit.time.modes, "periods": fit.time.periods},
        "uncertainty": fit.uncertainty and _describe(fit.uncertainty),
        **{name: getattr(fit, name) for name in _NUMBERS},
    }
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header, default=lambda number: number.item())),
        "core": fit.low_rank.core,
        **coordinates,
        "history": np.array([[getattr(r, name) for name in _HISTORY_COLUMNS] for r in fit.history]),
        **_cell_arrays(fit.flagged, "outlier"),
        **({f"observed_{k}": v for k, v in vars(fit.design.cells).items()} if fit.design else {}),
    }
    for k, factor in enumerate(fit.low_rank.factors):
        arrays[f"factor_{k}"] = factor
        if fit.labels is not None:
            arrays[f"labels_{k}"] = fit.labels[k]
    tables = {f"input_{j}": table for j, table in enumerate(layout.inputs.values())}
    for name, table in {"offset": layout.offset, "weights": layout.weights, **tables}.items():
        if table is not None:
            require_memory(
                table.shape, "Saving an offset, weights or input", "Use one that broadcasts."
            )
            arrays[name] = np.asarray(table)
    if fit.suspects is not None:
        arrays |= _cell_arrays(fit.suspects.cells, "suspect")
        arrays["suspect_variances"] = fit.suspects.variances
    if fit.time is not None and (filled := fit.time.own(fit.names, fit.exposure)):
        arrays |= {f"filled_{name}": np.asarray(value) for name, value in vars(filled).items()}
    arrays |= _pack(fit.uncertainty) if fit.uncertainty else {}
    return arrays | {f"family_{name}": array for name, array in parameters.items()}


def write(fit: Model, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    write_arrays(_arrays(fit), path)


def write_arrays(arrays: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write an archive, replacing ``path`` only once the new file is whole."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class RefusalError(ValueError):
    """The file is whole, but cannot be loaded as asked."""


def saved_family(saved: dict[str, Any], arrays: dict[str, Any], given: Family | None) -> Family:
    """Return the family of a file, given the user's own instance if it needs one."""
    own = {n.removeprefix("family_"): a for n, a in arrays.items() if n.startswith("family_")}
    try:
        return restore(saved, own, given)
    except ValueError as error:
        raise RefusalError(str(error)) from None


def _is_whole(fit: Model) -> bool:
    """Tell whether the arrays that a fit uses later agree with its shape and with each other."""
    shape, known, suspects = fit.shape, fit.uncertainty, fit.suspects
    checks = [fit.sparse.nnz == len(fit.flagged.observed) == len(fit.flagged.score)]
    tables = [] if fit.layout.weights is None else [fit.layout.weights]
    if suspects is not None:
        columns = (suspects.cells.observed, suspects.cells.score, suspects.variances)
        checks += [len(column) == suspects.cells.as_array(shape).nnz for column in columns]
    if fit.design is not None:
        checks.append(len(fit.design.cells.bits) in (0, -(-math.prod(shape) // 8)))
        checks.append(len(fit.design.cells.indices) in (0, len(shape)))
    if known is not None:
        rank, function = known.point.rank, known.noise.function
        tables += [*known.noise.tables, *known.unseen]
        checks += [known.point.shape == shape, known.quantiles.shape == SCORES.shape]
        checks += [len(scales) == shape[k] for k, scales in known.units.scales.items()]
        checks += [
            u.shape[1] == r
            for u, r in zip(known.point.factors, known.point.core.shape, strict=True)
        ]
        checks.append(function is None or function.knots.shape == function.factors.shape)
        if known.gaps:
            checks.append(
                known.gaps[0].shape == shape and known.gaps[0].max() <= len(known.gaps[1])
            )
        for k, mode in known.modes.items():
            checks.append(mode.normaliser.shape == (len(mode.centre), rank[k]))
            checks.append(mode.variances.shape == (shape[k], len(mode.ridges)))
            checks.append(mode.centre.shape == mode.ridges.shape)
    return all(checks) and all(np.broadcast_shapes(own.shape, shape) == shape for own in tables)


def checked_header(arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the header of a file that this release can read."""
    header = json.loads(arrays["header"].item())
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise RefusalError(
            f"has format version {header['version']}, newer than the {VERSION} that this "
            "release reads. Upgrade tucker-manifold."
        )
    return header


def fit_from(header: dict[str, Any], arrays: dict[str, Any], family: Family | None) -> Model:
    """Return the fit in a file of any version."""
    if header["version"] < VERSION:
        header, arrays = migrate(header, arrays)
    modes = range(arrays["core"].ndim)
    point = TuckerPoint(arrays["core"], [arrays[f"factor_{k}"] for k in modes])
    TuckerManifold(point.shape, point.rank).validate_point(point)
    flagged, design, suspects = _cells(arrays, "outlier"), None, None
    if header.get("design"):
        observed = ObservedCells(arrays["observed_bits"], arrays["observed_indices"])
        design = Design(observed, **header["design"])
    if header.get("suspects"):
        suspects = Suspects(
            _cells(arrays, "suspect"), arrays["suspect_variances"], **header["suspects"]
        )
    labels = None
    if header["modes"] is not None:
        labels = _labels(header, arrays)
        Labelled(point, labels)
    history = tuple(
        Record(int(i), cost, norm, change, int(count), seconds)
        for i, cost, norm, change, count, seconds in arrays["history"].tolist()
    )
    offset = as_table(arrays["offset"], "offset", point.shape) if header["offset"] else None
    inputs = {
        name: as_table(arrays[f"input_{j}"], name, point.shape, finite=False)
        for j, name in enumerate(header["inputs"])
    }
    fit = Model(
        low_rank=point,
        family=saved_family(header["family"], arrays, family),
        status=Status[header["status"]],
        history=history,
        **{name: header[name] for name in _NUMBERS},
        flagged=flagged,
        specification=_specification(header["specification"]),
        validation=header["validation"] and Validation(**header["validation"]),
        legacy=header["legacy"] and Legacy(**header["legacy"]),
        layout=Layout(
            labels,
            header["kind"],
            offset,
            inputs,
            measure=header["measure"],
            weights=arrays.get("weights"),
        ),
        design=design,
        suspects=suspects,
        time=_time(header["time"], arrays) if header.get("time") else None,
        uncertainty=header["uncertainty"] and _unpack(header["uncertainty"], arrays),
    )
    if not (history and _is_whole(fit)):
        raise ValueError("its arrays disagree in length")
    return fit


def read(
    path: str | os.PathLike[str], build: Callable[[dict[str, Any], dict[str, Any]], Any]
) -> Any:
    """Return what ``build`` makes of a file's header and arrays."""
    path = Path(path).expanduser()
    try:
        npz_shapes(path)
        with np.load(path, allow_pickle=False) as archive:
            return build(checked_header(arrays := dict(archive)), arrays)
    except RefusalError as error:
        raise ValueError(f"{path.name} {error}") from None
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Zip, NumPy and JSON each have their own errors.
        raise ValueError(
            f"{path.name} is damaged, or is not a saved fit ({error!r:.200}). "
            "Restore it from a copy, or fit again."
        ) from error
