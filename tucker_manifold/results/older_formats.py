"""All that only the files of format versions 1 to 3 need: their conversion to today's.

Such a file has its numbers in the header, and arrays of fixed names: ``core``, ``factor_k``,
``outlier_shift`` and so on. Versions 1 and 2 are first brought to version 3.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..engine.stores.tables import slice_table
from ..manifold.multilinear import Array
from ..model.noise.model import VarianceFunction
from ..model.noise.tail import Tail
from .model import Model

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Array]

_SINCE_VERSION_1: Header = {
    "inputs": [],
    "side": 0,
    "picked": False,
    "uncertainty": None,
    "measure": None,
    "coordinates": None,
}
_SIDES = {0: "both", 1: "above", -1: "below"}
_USUAL_THRESHOLD = 5.0
_DECAYS = {"CUT": 1.0, "CAP": 1.0, "KEEP": 4.0}  # Of the tails with about the same influence.
_HISTORY_COLUMNS = ("iteration", "cost", "gradient_norm", "change", "outliers", "seconds")
_LARGEST_TABLE = 2**22  # Cells.
_SAMPLE = 2**17  # Cells, whose predictors place the knots of a variance function.
_KNOTS = 500


def _uncertainty_as_version_3(header: Header, arrays: Arrays) -> Header:
    """Move the factors that calibrated the intervals into the noise model, in ``arrays`` too."""
    old, order = {"gaps": 0, "spread": 0} | header["uncertainty"], arrays["core"].ndim
    tables = [arrays[f"uncertainty_tables_{j}"] for j in range(old["tables"])]
    if old["spread"]:
        by_slice = (arrays[f"uncertainty_spread_{k + 1}"] for k in range(order))
        tables += [slice_table(factors, k, order) for k, factors in enumerate(by_slice)]
        arrays["uncertainty_variance_function_0"] = arrays["uncertainty_knots"]
        arrays["uncertainty_variance_function_1"] = arrays["uncertainty_spread_0"]
    merged: dict[tuple[int, ...], Array] = {}
    for table in tables:
        merged[table.shape] = merged.get(table.shape, 1.0) * table
    arrays |= {f"uncertainty_tables_{j}": table for j, table in enumerate(merged.values())}
    arrays |= {f"uncertainty_normaliser_{k}": arrays[f"uncertainty_turn_{k}"] for k in old["modes"]}
    tail = Tail.crossing_at(header["threshold"] or _USUAL_THRESHOLD)
    return old | {
        "tables": len(merged),
        "variance_function": old["spread"],
        "least": 0.0,
        "tail": vars(tail) | {"decay": _DECAYS[header["influence"]]},
        "weighting": {"misfit": True},
    }


def _as_version_3(header: Header, arrays: Arrays) -> Header:
    header = _SINCE_VERSION_1 | header
    # The files do not say what was asked for, but they show whether cells were pruned.
    pruned = header["threshold"] is not None or len(arrays["outlier_shift"]) > 0
    sparse = {"level": "auto" if pruned else 0, "side": _SIDES[header["side"]]}
    priors = {"row_prior": True, "core_prior": True}
    header |= {
        "specification": {"sparse": sparse, "weighted": True, "rescaled": pruned, **priors},
        "shrinkage": header["shrinkage"]["strength"] if header["shrinkage"] else 0.0,
        "fingerprint": "",
        **dict.fromkeys(("validation", "overall_explained", "observed", "legacy")),
    }
    if header["uncertainty"]:
        header["legacy"] = {"polynomial": arrays["uncertainty_function"].tolist()}
        header["uncertainty"] = _uncertainty_as_version_3(header, arrays)
    return header


def _picked(header: Header, names: str) -> Header:
    return {name: header[name] for name in names.split()}


def _arrays_named(pattern: str, fields: str) -> Header:
    return {field: pattern.format(field) for field in fields.split()}


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{j}" for j in range(count)]


def _family(header: Header, arrays: Arrays) -> Header:
    own = {name.removeprefix("family_"): name for name in arrays if name.startswith("family_")}
    return {"description": header["family"], "arrays": own}


def _labels(header: Header) -> Header:
    modes = {name: f"labels_{k}" for k, name in enumerate(header["modes"])}
    return {"modes": modes, "coordinates": header.get("coordinates")}


def _cells(name: str, order: int) -> Header:
    columns = _arrays_named(name + "_{}", "observed shift score")
    return {"indices": _numbered(f"{name}_index", order), **columns}


def _uncertainty(old: Header) -> Header:
    def series(name: str) -> list[str]:
        return _numbered(f"uncertainty_{name}", old[name])

    def posterior(mode: int) -> Header:
        return _arrays_named(f"uncertainty_{{}}_{mode}", "normaliser variances centre ridges")

    noise = _picked(old, "variance least weighting")
    noise["tail"] = {name: float(value) for name, value in old["tail"].items()}
    noise["tables"] = series("tables")
    if old["variance_function"]:
        knots, factors = _numbered("uncertainty_variance_function", 2)
        noise["function"] = {"knots": knots, "factors": factors}
    return {
        **_picked(old, "weight holds_rows"),
        **{name: series(name) for name in ("point", "unseen", "gaps")},
        "units": {"scales": [[k, f"uncertainty_units_{k}"] for k in old["units"]]},
        "modes": [[k, posterior(k)] for k in old["modes"]],
        "noise": noise,
        "quantiles": "uncertainty_quantiles",
    }


def _decomposition(header: Header, arrays: Arrays) -> Header:
    order = arrays["core"].ndim
    fields = {
        **_picked(header, "status bic explained_deviance overall_explained observed threshold"),
        **_picked(header, "ridge shrinkage picked fingerprint specification validation"),
        "low_rank": ["core", *_numbered("factor", order)],
        "family": _family(header, arrays),
        "flagged": _cells("outlier", order),
        "uncertainty": header["uncertainty"] and _uncertainty(header["uncertainty"]),
        "history": [],
    }
    for row in arrays["history"].tolist():
        record = dict(zip(_HISTORY_COLUMNS, row, strict=True))
        counts = {name: int(record[name]) for name in ("iteration", "outliers")}
        fields["history"].append(record | counts)
    fields["layout"] = {
        **_picked(header, "kind measure"),
        "labels": header["modes"] and _labels(header),
        "offset": "offset" if header["offset"] else None,
        "weights": "weights" if "weights" in arrays else None,
        "inputs": [[name, f"input_{j}"] for j, name in enumerate(header["inputs"])],
    }
    if header.get("design"):
        cells = _arrays_named("observed_{}", "bits indices")
        fields["design"] = header["design"] | {"cells": cells}
    if header.get("suspects"):
        suspects = {"cells": _cells("suspect", order), "variances": "suspect_variances"}
        fields["suspects"] = header["suspects"] | suspects
    if header.get("time"):
        fields["time"] = header["time"]
    if "filled_cells" in arrays:
        filled = _arrays_named("filled_{}", "cells values probes widths")
        fields["time"]["memo"] = [["own", filled | {"digest": arrays["filled_digest"].item()}]]
    return fields


def _regression(header: Header, arrays: Arrays) -> Header:
    return {
        **_picked(
            header, "status samples dispersion explained_deviance ridge skill needs cautions"
        ),
        **_arrays_named("{}", "effects effect_errors root flagged"),
        "coefficient": _numbered("point", len(header["modes"]) + 1),
        "family": _family(header, arrays),
        "modes": _labels(header),
        "coding": {"levels": list(header["levels"].items())},
    }


def converted(header: Header, arrays: Arrays) -> tuple[Header, list[float]]:
    """Return an older header as today's, and add the arrays that it then needs.

    The numbers that come with it, if there are any, are for :func:`with_polynomial`.
    """
    if header.get("model") == "regression":
        return {"model": "regression", "fields": _regression(header, arrays), "losses": {}}, []
    if header["version"] < 3:
        header = _as_version_3(header, arrays)
    polynomial = header["legacy"]["polynomial"] if header["legacy"] else []
    fields = _decomposition(header, arrays)
    return {"model": "decomposition", "fields": fields, "losses": {}}, polynomial


def with_polynomial(fit: Model, polynomial: Sequence[float]) -> Model:
    """Return a fit of version 2 with its variance polynomial in today's terms.

    That version made the variance ``max(a + b m + c m^2, floor)`` times larger for a mean of size
    ``m``, up to a ``largest``. These factors become a table with one for each cell. For a tensor
    too large for that, they are interpolated between many predictors, at one cell's inputs.
    """
    a, b, c, floor, largest = polynomial
    known, size = fit.uncertainty, math.prod(fit.shape)
    assert known is not None

    def factors(eta: Array, inputs: dict[str, Array]) -> Array:
        with np.errstate(over="ignore"):
            mean = np.fmin(np.abs(fit.family.mean(eta, **inputs)), largest)
        return np.maximum(a + mean * (b + c * mean), floor)

    if size <= _LARGEST_TABLE:
        cells = np.unravel_index(np.arange(size), fit.shape)
    else:
        generator = np.random.default_rng(0)
        cells = tuple(generator.integers(side, size=_SAMPLE) for side in fit.shape)
    inputs = fit.inputs_at(cells)
    eta = fit.family.inside(fit.predictors_at(cells), **inputs) / known.units.at(cells)
    if size <= _LARGEST_TABLE:
        shares = (1 + sum(known.unseen)) * factors(eta, inputs).reshape(fit.shape) - 1
        return replace(fit, uncertainty=replace(known, unseen=(shares,)))

    old = known.noise.function or VarianceFunction(np.zeros(1), np.ones(1))
    common = np.quantile(eta, special.ndtr(np.linspace(-4, 4, _KNOTS)))
    rare = np.linspace(eta.min() - np.ptp(eta), eta.max() + np.ptp(eta), _KNOTS)
    knots = np.unique(np.concatenate([old.knots, common, rare]))
    typical = np.argsort(eta)[len(eta) // 2]
    inputs = {name: np.full(len(knots), values[typical]) for name, values in inputs.items()}
    added = factors(fit.family.inside(knots, **inputs), inputs)
    noise = replace(known.noise, function=VarianceFunction(knots, old.at(knots) * added))
    return replace(fit, uncertainty=replace(known, noise=noise))
