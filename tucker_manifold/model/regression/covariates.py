"""A table of ordinary covariates as a matrix, coded in the same way for new samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.labelled import as_text, unlabel
from ...manifold.multilinear import Array


def _column_labels(table: Any) -> list[str] | None:
    """Return the text labels of a labelled matrix's columns, if it has any."""
    labels = unlabel(table)[1]
    if labels is None or len(labels) != 2 or labels[1].dtype.kind != "U":
        return None
    return as_text(labels[1]) if len(set(labels[1])) == len(labels[1]) else None


def _is_named(table: Any) -> bool:
    return isinstance(table, Mapping) or hasattr(table, "columns")


def _columns(table: Any) -> dict[str, Any]:
    if table is None:
        return {}
    if _is_named(table):
        return {str(name): table[name] for name in getattr(table, "columns", table)}
    values = np.asanyarray(table)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"covariates must be a table with one row a sample, not of shape {values.shape}."
        )
    if values.ndim == 1:
        return {str(getattr(table, "name", None) or "covariate_0"): table}
    names = _column_labels(table) or _numbered(values.shape[1])
    return dict(zip(names, values.T, strict=True))


def _numbered(count: int) -> list[str]:
    return [f"covariate_{j}" for j in range(count)]


def _checked(name: str, column: Any, count: int) -> Array:
    """Return a column as numbers, or as text if it holds categories."""
    values = np.asarray(column)
    if values.shape != (count,):
        raise ValueError(
            f"The covariate {name!r} has shape {values.shape}, but there are {count} samples: they "
            f"part at sample {min(values.size, count)}. Give one row a sample."
        )
    if values.dtype.kind in "mMc":
        raise ValueError(
            f"The covariate {name!r} is of type {values.dtype}. Convert it to numbers."
        )
    missing = np.ma.getmaskarray(column) if np.ma.isMA(column) else np.zeros(count, dtype=bool)
    if values.dtype.kind == "O":
        missing |= [str(v) in ("nan", "None", "<NA>") and not isinstance(v, str) for v in values]
        if not (missing.any() or any(isinstance(v, str) for v in values)):
            values = values.astype(float)
    if values.dtype.kind == "f":
        missing |= ~np.isfinite(values)
    if missing.any():
        raise ValueError(
            f"The covariate {name!r} is NaN, missing or infinite at sample {missing.argmax()}. "
            "Fill it in, or leave that sample out."
        )
    categorical = str(getattr(column, "dtype", "")) == "category" or values.dtype.kind in "OUS"
    return np.asarray(column).astype(str) if categorical else values.astype(float)


@dataclass(frozen=True)
class Coding:
    """From each column's name to its categories, or to None if it holds numbers.

    A column of categories gets an indicator for each but the first. Text is sorted for that.
    """

    levels: Mapping[str, list[str] | None]

    @classmethod
    def of(cls, table: Any, count: int) -> Coding:
        """Learn the coding of a table."""
        levels: dict[str, list[str] | None] = {}
        for name, column in _columns(table).items():
            values = _checked(name, column, count)
            categories = getattr(getattr(column, "dtype", None), "categories", None)
            if categories is not None:
                levels[name] = [str(own) for own in np.asarray(categories) if str(own) in values]
            else:
                levels[name] = np.unique(values).tolist() if values.dtype.kind == "U" else None
        return cls(levels)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the matrix's columns."""
        return tuple(
            name if levels is None else f"{name}[{level}]"
            for name, levels in self.levels.items()
            for level in (levels[1:] if levels else [""])
        )

    def matrix(self, table: Any, count: int) -> Array:
        """Code a table. Its columns are matched by name if they have any, or else by position."""
        given = _columns(table)
        by_label = _column_labels(table) and list(self.levels) != _numbered(len(self.levels))
        if not (_is_named(table) or by_label) and len(given) == len(self.levels):
            given = dict(zip(self.levels, given.values(), strict=True))
        if set(self.levels) - set(given) or (given and not self.levels):
            raise ValueError(
                f"The model has the covariates {list(self.levels)}, but was given {list(given)}. "
                "Pass the same columns as covariates=."
            )
        columns = [np.zeros((count, 0))]
        for name, levels in self.levels.items():
            values = _checked(name, given[name], count)
            if levels is None:
                if values.dtype.kind == "U":
                    raise ValueError(
                        f"The covariate {name!r} must hold numbers, as it did in the fit."
                    )
                columns.append(values[:, None])
                continue
            known = np.isin(values.astype(str), levels)
            if not known.all():
                raise ValueError(
                    f"The covariate {name!r} is {str(values[known.argmin()])!r} at sample "
                    f"{known.argmin()}, but the model knows only {levels}. Recode it."
                )
            columns.append(values.astype(str)[:, None] == np.array(levels[1:]))
        return np.hstack(columns)
