"""Long tables in memory: one row a cell, or one row an event."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..extras import require
from ..geometry.multilinear import Array
from ..storage.labelled import Labelled
from ..storage.observations import cell_numbers
from .assemble import assemble, check_choices
from .labels import is_blank, sort_labels
from .numbers import MISSING, is_number, parse_numbers, tidy


@dataclass(frozen=True)
class TableOptions:
    """The user's account of a table; see :func:`from_frame`."""

    modes: Sequence[Any] | None = None
    value: Any = None
    absent: str | None = None
    repeats: str | None = None
    decimal: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        check_choices(
            absent=self.absent, repeats=self.repeats, decimal=self.decimal, dates=self.dates
        )
        if isinstance(self.modes, str):
            object.__setattr__(self, "modes", [name.strip() for name in self.modes.split(",")])

    @property
    def names(self) -> list[Any]:
        """The columns that the user named."""
        modes = [] if self.modes is None else list(self.modes)
        return modes if self.value is None else [*modes, self.value]


def fold_name(name: Any) -> str:
    """Return a column's name without what differs in typing: case and spacing."""
    return " ".join(str(name).replace("_", " ").split()).casefold()


def find_column(header: Sequence[Any], name: Any) -> int:
    """Return the position of a column, by its exact name or else in any case and spacing."""
    found = [i for i, have in enumerate(header) if str(have).strip() == str(name)]
    found = found or [i for i, have in enumerate(header) if fold_name(have) == fold_name(name)]
    if len(found) != 1:
        problem = "More than one column is" if found else "No column is"
        raise ValueError(
            f"{problem} named {name!r}. The columns are {[str(h) for h in header[:30]]}."
        )
    return found[0]


def _numeric(column: Any) -> bool:
    texts = [tidy(str(value)) for value in column.head(200).dropna()]
    texts = [text for text in texts if text not in MISSING]
    return bool(texts) and all(map(is_number, texts))


def choose_columns(
    frame: Any, header: Sequence[Any], options: TableOptions
) -> tuple[list[int], int | None]:
    """Return the positions of the modes and of the value, guessing only what is plain."""
    named = [i for i, name in enumerate(header) if str(name).strip()]
    value = None if options.value is None else find_column(header, options.value)
    if options.modes is not None:
        modes = [find_column(header, name) for name in options.modes]
    else:
        if value is None and options.repeats != "count":
            numeric = [i for i in named if _numeric(frame.iloc[:, i])]
            usual = [i for i in numeric if fold_name(header[i]) in ("value", "count")]
            if usual or numeric == named[-1:]:
                value = (usual or numeric)[0]
            elif numeric:
                raise ValueError(
                    f"Which of the columns {[str(header[i]) for i in numeric]} holds the "
                    "values? Name it with value= (--value), or count the rows with "
                    "repeats='count' (--repeats)."
                )
        modes = [i for i in named if i != value]
    if len({*modes, value}) != len(modes) + 1 or len(modes) < 2:
        raise ValueError("modes must name two or more different columns, other than the value.")
    return modes, None if options.repeats == "count" else value


def _factorize(column: Any) -> tuple[Array, list[Any]]:
    """Return codes and distinct values, with the code -1 for an empty cell."""
    if column.dtype == "category":
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, values = column.factorize()
    values = list(values)
    blank = np.array([*map(is_blank, values), True])
    return np.where(blank[codes], -1, codes) if blank[:-1].any() else codes, values


def _values(
    column: Any, options: TableOptions, delimiter: str, where: Callable[[int], str]
) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, distinct = column.factorize()
    distinct = list(distinct)
    written = [i for i, value in enumerate(distinct) if not isinstance(value, numbers.Real)]
    values = np.array(
        [v if isinstance(v, numbers.Real) else np.nan for v in (*distinct, None)], float
    )
    values[written] = parse_numbers(
        [str(distinct[i]) for i in written],
        options.decimal,
        delimiter,
        lambda i: where(int((codes == written[i]).argmax())),
    )
    return values[codes]


def table_to_tensor(
    frame: Any,
    header: Sequence[Any],
    options: TableOptions,
    where: Callable[[int], str],
    delimiter: str = "\t",
) -> Labelled:
    """Do :func:`from_frame` for columns named by ``header``. ``where`` names a row."""
    modes, value = choose_columns(frame, header, options)
    columns = [_factorize(frame.iloc[:, i]) for i in modes]
    values = (
        np.ones(len(frame))
        if value is None
        else _values(frame.iloc[:, value], options, delimiter, where)
    )
    gaps = np.array([codes < 0 for codes, _ in columns])
    empty = gaps.all(axis=0) & (np.isnan(values) | (value is None))
    if (partial := gaps.any(axis=0) & ~empty).any():
        row = int(partial.argmax())
        name = str(header[modes[gaps[:, row].argmax()]]).strip()
        raise ValueError(
            f"{where(row)} has no {name!r}. Fill it in, or remove it if it is a note or total."
        )
    rows = np.flatnonzero(~empty) if empty.any() else range(len(empty))
    if not len(rows):
        raise ValueError("The table is empty: it has no rows of data.")
    kept, labels, indices = rows if empty.any() else slice(None), {}, []
    given = (
        [str(header[i]).strip() for i in modes]
        if options.modes is None
        else list(map(str, options.modes))
    )
    for position, name, (codes, distinct) in zip(modes, given, columns, strict=True):
        if name in labels:
            raise ValueError(f"More than one column is named {name!r}. Rename one.")
        codes = codes[kept]
        occurs = np.zeros(len(distinct), dtype=bool)
        occurs[codes] = True
        used = np.flatnonzero(occurs)
        present, places = [distinct[i] for i in used], np.zeros(len(distinct), dtype=np.int32)
        if getattr(frame.iloc[:, position].dtype, "ordered", False):
            labels[name], places[used] = np.array(present), np.arange(len(used))
        else:
            labels[name], places[used] = sort_labels(present, name, options.dates)
        indices.append(places[codes])

    def place(i: int) -> str:
        return where(int(rows[i]))

    if value is not None:
        return assemble(
            labels,
            indices,
            values[kept],
            absent=options.absent,
            repeats=options.repeats,
            where=place,
        )
    counts = assemble(
        labels, indices, values[kept], absent=options.absent or "zero", repeats="sum", where=place
    )
    spare = [
        str(header[i])
        for i in range(len(header))
        if i not in modes and str(header[i]).strip() and _numeric(frame.iloc[:, i])
    ]
    if (
        spare
        and options.repeats != "count"
        and len(np.unique(cell_numbers(indices, counts.shape))) == len(rows)
    ):
        raise ValueError(
            f"No cell repeats, so this does not look like a list of events. Name one of {spare} "
            "with value= (--value), or count the rows anyway with repeats='count' (--repeats)."
        )
    return counts


def from_frame(
    frame: Any,
    *,
    modes: Sequence[Any] | None = None,
    value: Any = None,
    absent: str | None = None,
    repeats: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Labelled:
    """Turn a long table into a labelled tensor.

    Labels are sorted in their natural order; an ordered categorical keeps its own.

    Parameters
    ----------
    frame : pandas.DataFrame or Series
        One row a cell, or one row an event. Named index levels count as columns.
    modes : sequence of str, optional
        The columns that become modes. By default, all but the value.
    value : str, optional
        The column of values; an empty one is missing. Without it, rows are counted as
        events. If ``modes`` is not given either, a column named ``value`` or ``count``
        is taken, or the last column if it alone is numeric.
    absent : {"zero", "missing"}, optional
        What a cell with no row means. Required if there is one, except for events.
    repeats : {"sum", "mean", "count"}, optional
        How the rows of one cell combine. Required if a cell repeats, except for events.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text, where the column does not show it.
    dates : {"dmy", "mdy", "text"}, optional
        How to read dates such as 01/02/2024, where the column does not show it.

    Returns
    -------
    Labelled
    """
    pandas = require("pandas", "Reading a table")
    if isinstance(frame, pandas.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pandas.DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, not {type(frame).__name__}.")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    options = TableOptions(modes, value, absent, repeats, decimal, dates)
    return table_to_tensor(frame, list(frame.columns), options, lambda row: f"Row {row}")
