"""Bring a table to its data: apply the declared marks and dates, and leave out totals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...extras import require
from ..names import clean, fold_name
from ..time.spellings import by_format, parse_periods, period_kind
from .header import wide_columns
from .keys import is_label_name
from .numbers import amount_share, is_number
from .options import TableOptions, listed
from .roles import certain_values
from .sheet import Column, Sheet, coded_column

_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?|totale?|totaal|insgesamt|gesamt")
_PERHAPS = re.compile(r"all|all (ages|countries|items)|both|both sexes|world|sum")
_MOST_LABELS = 10**5  # A column with more holds timestamps or identifiers.
_KEEP = "To keep totals, give totals='keep' (--totals)."


def _without_marks(column: Column, marks: list[str]) -> Column:
    """Empty the marked cells of a column of amounts. In a column of labels they stay labels."""
    if column.cells.dtype.kind in "iuf":
        marked = column.cells.isin([float(m) for m in marks if is_number(m) and "," not in m])
        return Column(column.name, column.cells.mask(marked)) if marked.any() else column
    others = [text for text in column.sample if text not in marks]
    if column.cells.dtype.kind == "M" or (others and amount_share(others) < 0.5):
        return column
    cells = ["" if clean(cell) in marks else cell for cell in column.distinct]
    return coded_column(column.name, column.codes, cells)


def _with_dates(sheet: Sheet, form: str) -> Sheet:
    """Read each heading, and each column, that fits a format."""
    pandas, columns, fitted = require("pandas", "Reading dates"), [], False
    headings = by_format(sheet.header, form)
    for column, heading in zip(sheet.columns, headings, strict=True):
        if not np.isnat(heading):
            column, fitted = (
                Column(str(pandas.Timestamp(heading)).removesuffix(" 00:00:00"), column.cells),
                True,
            )
        elif column.sample and np.isnat(by_format(column.sample, form)).mean() < 0.5:
            moments = by_format([clean(cell) for cell in column.distinct], form)
            bad = column.used[np.isnat(moments[column.used])]
            if len(bad):
                raise ValueError(
                    f"{sheet.where(int(np.isin(column.codes, bad).argmax()))}: a date in "
                    f"{column.name!r} does not fit the format {form!r}. Correct or remove it."
                )
            moments = np.append(moments, np.datetime64("NaT"))[column.codes]
            column, fitted = Column(column.name, pandas.Series(moments)), True
        columns.append(column)
    if not fitted:
        first = [column.sample[0] for column in sheet.columns[:6] if column.sample]
        raise ValueError(
            f"No column or heading fits date_format={form!r}. The columns begin with {first}. The "
            "codes are those of strftime, as in '%d.%m.%y'."
        )
    return replace(sheet, columns=columns)


def as_declared(sheet: Sheet, options: TableOptions) -> Sheet:
    """Return the sheet with its marked cells emptied, and its dates read."""
    marks = options.marks
    if marks:
        sheet = replace(sheet, columns=[_without_marks(own, marks) for own in sheet.columns])
    return sheet if options.date_format is None else _with_dates(sheet, options.date_format)


def _totals(labels: Sequence[object], options: TableOptions) -> tuple[list[int], list[int]]:
    """Return the labels to leave out, and those that stay though they may be totals."""
    texts = [fold_name(label) for label in labels]
    sure = [i for i, text in enumerate(texts) if _TOTAL.fullmatch(text)]
    sexes = set(texts) == {"f", "m", "t"}
    perhaps = [i for i, t in enumerate(texts) if _PERHAPS.fullmatch(t) or (sexes and t == "t")]
    if options.totals == "keep" or len(texts) - len(sure) < 2:  # A total adds up two or more.
        return [], []
    return (sure + perhaps, []) if options.totals == "drop" else (sure, perhaps)


def _without_total_rows(sheet: Sheet, options: TableOptions, columns: Sequence[Column]) -> Sheet:
    """Return the sheet with no row that one of ``columns`` labels as a total."""
    dropped = np.zeros(len(sheet), dtype=bool)
    for column in columns:
        if column.cells.dtype.kind not in "OU" or len(column.distinct) > _MOST_LABELS:
            continue
        labels = list(column.distinct[column.used])
        sure, perhaps = _totals(labels, options)
        if sure:
            dropped |= np.isin(column.codes, column.used[sure])
            names = listed([labels[i] for i in sure])
            sheet = sheet.noting(f"Left out: {names} in {column.name!r}, as a total. {_KEEP}")
        if perhaps:
            sheet = sheet.noting(
                f"{listed([labels[i] for i in perhaps])} in {column.name!r} may be a total of "
                "other labels. It is kept; totals='drop' (--totals) leaves it out."
            )
    return sheet.take(np.flatnonzero(~dropped)) if dropped.any() else sheet


def _without_total_columns(sheet: Sheet, options: TableOptions, named: Sequence[str]) -> Sheet:
    """Return the sheet with no numeric column headed as a total of two or more others."""
    totals = [c for c in sheet.columns if _TOTAL.fullmatch(fold_name(c.name))]
    totals = [c for c in totals if fold_name(c.name) not in map(fold_name, named) and c.numeric]
    if not totals or options.totals == "keep" or options.value is not None:
        return sheet
    last = sheet.columns.index(totals[-1])
    parts = sheet.columns[max(last - 2, 0) : last]
    if len(parts) < 2 or not all(c.numeric and not is_label_name(c.name) for c in parts):
        return sheet
    note = f"Left out: the column {listed([c.name for c in totals])}, as a total. {_KEEP}"
    return replace(sheet, columns=[c for c in sheet.columns if c not in totals]).noting(note)


def only_data(sheet: Sheet, options: TableOptions) -> Sheet:
    """Leave out totals, rows that say nothing, and headings that are on no calendar."""
    header = sheet.header
    values, labels = certain_values(header, options), options.mode_columns(header)
    if options.modes is None:
        labels = sorted(set(range(len(header))).difference(values))
    sheet = _without_total_rows(sheet, options, [sheet.columns[i] for i in labels])
    wide = wide_columns(header, options) if options.dates != "text" else []
    starts = parse_periods([header[i] for i in wide])
    if starts is not None and np.isnat(starts).any():
        off = [wide[k] for k in np.flatnonzero(np.isnat(starts))]
        sheet = replace(sheet, columns=[c for i, c in enumerate(sheet.columns) if i not in off])
        sheet = sheet.noting(
            f"Left out: the columns {listed([header[i] for i in off], 3)}, which name no period "
            "of the calendar. To keep them, give dates='text' (--dates)."
        )
    if options.dates != "text":
        sheet = _without_rows_off_the_calendar(
            sheet, [sheet.columns[i] for i in labels if not wide]
        )
    return _without_total_columns(sheet, options, options.stems(header))


def _without_rows_off_the_calendar(sheet: Sheet, columns: list[Column]) -> Sheet:
    """Leave out the rows of periods such as week 99, as a wide table's columns are."""
    for column in (own for own in columns if own.sample and period_kind(own.sample[0])):
        texts = [clean(cell) for cell in column.distinct[column.used]]
        starts = parse_periods(texts)
        if starts is None:
            continue
        off = np.isnat(starts)
        if off.any() and not off.all():
            sheet = sheet.noting(
                f"Left out: {listed(np.array(texts)[off].tolist(), 3)} in {column.name!r}, as on "
                "no calendar. To keep such rows, give dates='text' (--dates)."
            )
            return sheet.take(np.flatnonzero(~np.isin(column.codes, column.used[off])))
    return sheet
