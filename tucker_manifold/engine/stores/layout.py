"""What a prediction needs to know of the data, once the responses are gone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from ...data.labelled import Labelled, Labels
from ...manifold.multilinear import Shape

Kind: TypeAlias = Literal["array", "labelled", "xarray"]


@dataclass(frozen=True)
class Layout:
    """The data's labels and form, and the tables that enter a cell's mean.

    Attributes
    ----------
    labels : Labels or None
    kind : {"array", "labelled", "xarray"}
        The form in which the data came, and in which whole tensors are returned.
    offset : array_like or None
        A table with one axis a mode.
    inputs : mapping
        The family's own tables, by name.
    chunks : tuple or None
        Those of the data, if it is a Dask array.
    measure : str or None
        The name of the data's value.
    weights : array_like or None
        A table with one axis a mode.
    dims : tuple
        Those of a ``DataArray``'s dimensions whose names are not text.
    """

    labels: Labels | None = None
    kind: Kind = "array"
    offset: Any = None
    inputs: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[tuple[int, ...], ...] | None = None
    measure: str | None = None
    dims: tuple[Hashable, ...] = ()
    weights: Any = None

    def names(self, shape: Shape) -> Labels:
        """Return the labels, or numbers in their place."""
        return self.labels or Labels.numbered(shape)

    def detached(self) -> Layout:
        """Return a copy that later changes to the caller's arrays cannot reach."""

        def own(table: Any) -> Any:
            return table.copy() if isinstance(table, np.ndarray) else table

        inputs = {name: own(table) for name, table in self.inputs.items()}
        return replace(self, offset=own(self.offset), inputs=inputs, weights=own(self.weights))

    def like_data(self, values: Any) -> Any:
        """Return a whole tensor in the form that the data came in."""
        if self.kind == "array":
            return values
        labelled = Labelled(values, self.names(values.shape), measure=self.measure)
        if self.kind == "labelled":
            return labelled
        array = labelled.to_xarray()
        return array.rename({str(dim): dim for dim in self.dims}) if self.dims else array
