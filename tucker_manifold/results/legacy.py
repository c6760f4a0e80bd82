"""All that only the files of format versions 1 and 2 need."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.stores.tables import slice_table
from ..families.base import Family
from ..manifold.multilinear import Array
from ..model.noise.model import Weighting
from ..model.noise.tail import Tail
from ..solvers.pruning.sparse import SparseComponent
from .specification import Specification

_SINCE_VERSION_1 = {
    "inputs": [],
    "side": 0,
    "picked": False,
    "uncertainty": None,
    "measure": None,
    "coordinates": None,
}
_SIDES = {0: "both", 1: "above", -1: "below"}
_USUAL_THRESHOLD = 5.0
_HEAVY_TAIL = {
    "CUT": 1.0,
    "CAP": 1.0,
    "KEEP": 4.0,
}  # The decay that gives about the same influence.


@dataclass(frozen=True)
class Legacy:
    """Two parts of the older models that today's has no place for.

    Attributes
    ----------
    polynomial : sequence of float
        Version 2 made the variance ``max(a + b m + c m^2, floor)`` times larger for a mean of size
        ``m``, up to a ``largest``. These are those five numbers, or none.
    floor : float
        Version 1 shrank a direction by how far its energy a parameter was above this.
    """

    polynomial: Sequence[float]
    floor: float

    def variance_factor(self, family: Family, eta: Array, inputs: Mapping[str, Array]) -> Any:
        """Return the polynomial's factor at some predictors."""
        if not self.polynomial:
            return 1.0
        a, b, c, floor, largest = self.polynomial
        size = np.fmin(np.abs(family.mean(eta, **inputs)), largest)
        return np.maximum(a + size * (b + c * size), floor)

    def row_ridges(self, strength: float, squares: Array, side: int) -> Array:
        """Return version 1's ridge on a new row, given the mode's squared singular values."""
        return strength * side * squares / (squares + side * self.floor + 1e-300)


def _specification(header: dict[str, Any], flagged: int) -> Specification:
    """Guess what was asked for. The files do not say, but they show whether cells were pruned."""
    pruned = header["threshold"] is not None or flagged > 0
    sparse = SparseComponent("auto" if pruned else 0, side=_SIDES[header["side"]])  # type: ignore[arg-type]
    return Specification(
        sparse=sparse, row_prior=True, core_prior=True, weighted=True, rescaled=pruned
    )


def _uncertainty(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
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
    tail = dataclasses.replace(tail, decay=_HEAVY_TAIL[header["influence"]])
    return old | {
        "tables": len(merged),
        "variance_function": 2 if old["spread"] else 0,
        "least": 0.0,
        "tail": vars(tail),
        "weighting": vars(Weighting(misfit=True)),
    }


def migrate(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of an older file as those of version 3."""
    header, arrays = _SINCE_VERSION_1 | header, dict(arrays)
    shrinkage: Any = header["shrinkage"] or {"strength": 0.0, "floor": 0.0}
    polynomial = arrays["uncertainty_function"].tolist() if header["uncertainty"] else []
    new = {
        "specification": dataclasses.asdict(_specification(header, len(arrays["outlier_shift"]))),
        "uncertainty": header["uncertainty"] and _uncertainty(header, arrays),
        "shrinkage": shrinkage["strength"],
        "legacy": vars(Legacy(polynomial, shrinkage["floor"])),
        "fingerprint": "",
        **dict.fromkeys(("validation", "overall_explained", "observed")),
    }
    return header | new, arrays
