"""Check that data and a family belong together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..data.labelled import Labels
from ..engine.stores.blocks import Block
from ..engine.stores.inputs import as_store, first_observed
from ..engine.stores.store import Store
from ..engine.stores.tables import slice_table
from ..families.base import Family, overrides
from ..families.checks import checked_samples
from ..families.derived import has_derived_law
from ..families.registry import as_family, is_built_in
from ..manifold.multilinear import Shape

_CHECKED_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)

_RESOLUTION = 1e-6  # Residuals below this share of the data's variation are rounding.


def _inputs(family: Family, given: Any, shape: Shape, labels: Labels) -> dict[str, Any]:
    """Return the inputs given, with those that the family makes. Refuse any gap or surplus."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ValueError("inputs must map names to arrays, as in inputs={'trials': n}.")
    made = {
        name: slice_table(values, mode, len(shape))
        for name, (mode, values) in family.slice_inputs(labels).items()
    }
    names, kind = family.input_names, type(family).__name__
    if family.along is not None:  # The fit takes the trials of an observed fibre from its total.
        names = {**names, "trials": False}
    surplus = [name for name in given if name not in names and name not in made]
    if surplus:
        raise ValueError(
            f"{kind} takes no input {surplus[0]!r}. Remove it from inputs=, or name it in the "
            f"family, as in `def loss(self, y, eta, {surplus[0]})`."
        )
    lacking = [n for n, needed in names.items() if needed and n not in {**given, **made}]
    if lacking:
        raise ValueError(
            f"{kind}.loss needs {lacking[0]!r} for each cell. Pass inputs={{{lacking[0]!r}: ...}}."
        )
    return {**given, **made}


def family_store(
    data: Any, family: Family | str, mask: Any, weights: Any, offset: Any, inputs: Any
) -> Store:
    """Return the store of some data, with all the inputs that a family takes."""
    return as_store(data, mask, weights, offset, partial(_inputs, as_family(family), inputs))


def _refuse(
    store: Store, family: Family, invalid: Callable[[Block], Any], support: str, mend: str = ""
) -> None:
    found = first_observed(store, invalid)
    if found:
        raise ValueError(
            f"The {type(family).__name__} family takes {support}, but cell {found[0]} holds "
            f"{found[1]:g}. Correct or mask it, or choose another family.{mend}"
        )


def refuse_invalid(store: Store, family: Family) -> None:
    """Refuse data that the family cannot have produced."""
    if store.summary.count == 0:
        raise ValueError("The data is empty: every cell is missing, masked or of weight 0.")
    if not 1e-150 < store.summary.squares < 1e280:
        y = np.abs(np.append(store.support.sample.y, store.support.continuous_sample.y))
        typical = np.median(y[y > 0]) if y.any() else 1.0
        if not 1e-90 < typical < 1e130:
            raise ValueError(f"Values near {typical:.0e} cannot be squared. Rescale the data.")
    for name in store.layout.inputs:
        found = first_observed(store, _lacks(name))
        if found:
            raise ValueError(
                f"The input {name!r} is NaN or infinite at the observed cell {found[0]}. "
                "Fill it in, or mask the cell."
            )
    if overrides(family, "valid"):
        _refuse(
            store, family, lambda b: np.logical_not(family.valid(b.y, **b.inputs)), family.support
        )
    if family.discrete and has_derived_law(family):
        _refuse(store, family, lambda block: block.y % 1 > 0, "whole numbers")


def validate_responses(store: Store, family: Family) -> None:
    """Refuse such data, and a faulty family."""
    if family.along is not None or family.predictors:
        kind = "of several predictors" if family.predictors else "over fibres"
        raise ValueError(
            f"{type(family).__name__} is a family {kind}, and this takes one loss a cell. Fit "
            "it with decompose, or write its loss as an AutogradLoss."
        )
    refuse_invalid(store, family)
    if is_built_in(family):
        return
    sample = store.sample
    places = (np.array(_CHECKED_QUANTILES) * (len(sample.y) - 1)).astype(int)
    chosen = np.argsort(sample.y, kind="stable")[places]
    checked_samples(family, sample.y[chosen], sample.inputs_at(chosen))

    def has_no_loss(block: Block) -> Any:
        eta = family.initial(block.y, **block.inputs)
        return np.isnan(family.loss(block.y, eta, **block.inputs))

    mend = " If it is right, the formula overflows there: write it in logarithms, as with gammaln."
    _refuse(store, family, has_no_loss, family.support, "" if is_built_in(family) else mend)


def _lacks(name: str) -> Callable[[Block], Any]:
    return lambda block: ~np.isfinite(block.inputs[name])


def rounding_variance(store: Store, family: Family) -> float:
    """Return the deviance of a cell below which a residual is only rounding."""
    sample = store.sample
    cells = store.continuous_sample if store.continuous_sample.y.size else sample
    with np.errstate(all="ignore"):
        own = family.initial(cells.y, **cells.inputs)
        every = own if cells is sample else family.initial(sample.y, **sample.inputs)
        centre = np.full(own.shape, np.median(every))
        typical = np.median(family.deviance(cells.y, centre, **cells.inputs))
        rounding = np.median(family.deviance(cells.y, own * (1 + 1e-13), **cells.inputs))
    return float(_RESOLUTION**2 * typical + np.nan_to_num(rounding))
