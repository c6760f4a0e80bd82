"""Apply what the user has declared of a table's spelling: its missing marks and its dates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...extras import require
from ..names import clean
from ..time.spellings import by_format
from .numbers import amount_share, is_number
from .options import TableOptions
from .sheet import Column, Sheet, coded_column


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
            if len(bad := column.used[np.isnat(moments[column.used])]):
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
    if marks := options.marks:
        sheet = replace(sheet, columns=[_without_marks(own, marks) for own in sheet.columns])
    return sheet if options.date_format is None else _with_dates(sheet, options.date_format)
