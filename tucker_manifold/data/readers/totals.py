"""Leave out the rows and columns that add up the others."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..names import fold_name
from .keys import is_label_name
from .options import TableOptions, listed
from .sheet import Column, Sheet

_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?|totale?|totaal|insgesamt|gesamt")
_PERHAPS = re.compile(r"all|all (ages|countries|items)|both|both sexes|world|sum")
_MOST_LABELS = 10**5  # A column with more holds timestamps or identifiers.
_KEEP = "To keep totals, give totals='keep' (--totals)."


def _totals(labels: Sequence[object], options: TableOptions) -> tuple[list[int], list[int]]:
    """Return the labels to leave out, and those that stay though they may be totals."""
    texts = [fold_name(label) for label in labels]
    sure = [i for i, text in enumerate(texts) if _TOTAL.fullmatch(text)]
    sexes = set(texts) == {"f", "m", "t"}
    perhaps = [i for i, t in enumerate(texts) if _PERHAPS.fullmatch(t) or (sexes and t == "t")]
    if options.totals == "keep" or len(texts) - len(sure) < 2:  # A total adds up two or more.
        return [], []
    return (sure + perhaps, []) if options.totals == "drop" else (sure, perhaps)


def without_total_rows(sheet: Sheet, options: TableOptions, columns: Sequence[Column]) -> Sheet:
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


def without_total_columns(sheet: Sheet, options: TableOptions, named: Sequence[str]) -> Sheet:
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
