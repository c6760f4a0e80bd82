"""Tables in memory, of pandas, polars or Arrow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ...extras import require
from ..labelled import Labelled
from .cells import sheet_to_tensor
from .options import TableOptions, settled
from .sheet import Column, Sheet, as_sheet


def frame_sheet(frame: Any) -> Sheet:
    """Return the columns of a pandas frame, with its named index levels."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        frame = frame.reset_index(levels)
    return as_sheet(frame, list(frame.columns), lambda row: f"Row {row}")


def from_frame(
    frame: Any,
    *,
    modes: Sequence[Any] | None = None,
    value: Any = None,
    wide: str | None = None,
    absent: str | None = None,
    repeats: str | None = None,
    totals: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    date_format: str | None = None,
) -> Labelled:
    """Turn a table into a labelled tensor.

    Labels are sorted in their natural order; an ordered categorical keeps its own.

    Parameters
    ----------
    frame : DataFrame or Series, of pandas or polars
        One row a cell, an event or a series. Named index levels count as columns.
    modes : sequence of str, optional
        The columns that become modes. ``"start:hour"`` is a part of a timestamp: ``year``,
        ``quarter``, ``month``, ``week``, ``date``, ``weekday``, ``hour`` or ``time``. By
        default, the columns that are no value and do not merely describe another.
    value : str or list of str, optional
        The column of values; an empty cell is missing. Several make a last mode,
        ``"variable"``. With ``modes`` and no value, rows are counted as events. With
        neither, the values are taken where they are plain.
    wide : str, optional
        The name of a last mode, for the columns headed by dates or numbers. Those headed
        by time are found without it.
    absent : {"zero", "missing"}, optional
        What a cell with no row means. Required if there is one, except for events
        (zero), and for a wide table or a lone series (missing).
    repeats : {"sum", "mean", "count"}, optional
        How the rows of one cell combine. Required if a cell repeats, except for events.
    totals : {"drop", "keep"}, optional
        By default a label or column ``Total`` is left out. ``"drop"`` also leaves out
        those that may be totals, such as ``All`` and ``World``.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text, where the column does not show it.
    dates : {"dmy", "mdy", "text"}, optional
        How to read dates such as 01/02/2024, where the column does not show it.
    missing : str, number or a list of them, optional
        Further marks for a missing value, such as ``"X"`` or ``-9999``. Commas part several.
    date_format : str, optional
        The codes of ``strftime``, such as ``"%d.%m.%y"``. Each column and heading that fits it
        is read as dates.

    Returns
    -------
    Labelled
        Its ``notes`` say which role each column got, and what was left out.
    """
    pandas = require("pandas", "Reading a table")
    options = TableOptions(
        modes=modes,
        value=value,
        wide=wide,
        absent=absent,
        repeats=repeats,
        totals=totals,
        decimal=decimal,
        dates=dates,
        missing=missing,
        date_format=date_format,
    )
    if type(frame).__module__.startswith(("polars", "pyarrow")):
        frame = frame.collect() if hasattr(frame, "collect") else frame
        frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame
    if isinstance(frame, pandas.Series):
        name = "value" if frame.name is None else frame.name
        is_mode = options.mode_columns([name])
        if value is None and wide is None and not is_mode and Column("", frame).numeric:
            options = replace(options, value=name)
        frame = frame.to_frame(name)
    if not isinstance(frame, pandas.DataFrame):
        kind = f"{type(frame).__module__.split('.')[0]}.{type(frame).__name__}"
        raise ValueError(f"frame must be a pandas DataFrame or a polars one, not {kind}.")
    return settled(partial(sheet_to_tensor, frame_sheet(frame)), options)
