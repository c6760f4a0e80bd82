"""The user's account of a table, and how a name in it finds its column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..names import clean, fold_name
from ..time.units import PARTS
from .assemble import check_choices


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of :func:`from_frame`."""

    modes: Sequence[Any] | None = None
    value: Any = None
    wide: str | None = None
    absent: str | None = None
    repeats: str | None = None
    totals: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Any = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        chosen = ("absent", "repeats", "totals", "decimal", "dates")
        check_choices(**{name: getattr(self, name) for name in chosen})
        if isinstance(self.modes, str):
            object.__setattr__(self, "modes", [name.strip() for name in self.modes.split(",")])
        if self.wide is not None and not (isinstance(self.wide, str) and self.wide.strip()):
            raise ValueError(f"wide must name the new mode, as in wide='year', not {self.wide!r}.")
        if self.wide is not None and self.value is not None:
            raise ValueError("Give wide or value, not both: a wide table has no column of values.")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise ValueError(
                f"date_format needs codes, as in '%d.%m.%y', not {self.date_format!r}."
            )
        if isinstance(self.value, list) and not self.value:
            raise ValueError("value is an empty list. Name a column, or leave it out.")

    @property
    def marks(self) -> list[str]:
        """The texts that ``missing`` names. Commas part them."""
        given = self.missing.split(",") if isinstance(self.missing, str) else self.missing
        return [] if given is None else [clean(mark) for mark in np.ravel(np.array(given, object))]

    def values(self, header: Sequence[Any]) -> list[Any]:
        """Return the names of the value columns. Commas part them, unless one is so named."""
        value = self.value
        if value is None or matches(header, value):
            return [] if value is None else [value]
        if isinstance(value, str):
            return [name.strip() for name in value.split(",")]
        return list(value) if hasattr(value, "__iter__") else [value]

    def named_in(self, header: Sequence[Any]) -> bool:
        """Tell whether the user named columns, and ``header`` has them all."""
        names = [split_part(header, name)[0] for name in ([] if self.modes is None else self.modes)]
        names = [name for name in names if name != self.wide] + self.values(header)
        return bool(names) and set(map(fold_name, names)) <= set(map(fold_name, header))


def matches(header: Sequence[Any], name: Any) -> list[int]:
    """Return the columns with exactly this name, or else with it in any case and spacing."""
    exact, folded = str(name), fold_name(name)
    found = [i for i, have in enumerate(header) if str(have).strip() == exact]
    return found or [i for i, have in enumerate(header) if fold_name(have) == folded]


def find_column(header: Sequence[Any], name: Any) -> int:
    """Return the position of the one column with a name."""
    found = matches(header, name)
    if len(found) != 1:
        problem = "More than one column is" if found else "No column is"
        stem, colon, _ = str(name).rpartition(":")
        parts = f" A timestamp's parts are {PARTS}." if colon and matches(header, stem) else ""
        raise ValueError(
            f"{problem} named {name!r}. The columns are {[str(h) for h in header[:30]]}.{parts}"
        )
    return found[0]


def split_part(header: Sequence[Any], name: Any) -> tuple[Any, str | None]:
    """Split ``start:hour`` into a column and a part, unless a column has that whole name."""
    stem, colon, part = str(name).rpartition(":")
    if colon and fold_name(part) in PARTS and not matches(header, name):
        return stem.strip(), fold_name(part)
    return name, None


def listed(names: Sequence[Any], most: int = 6) -> str:
    """Write a few names for a sentence."""
    shown = ", ".join(
        repr(text if len(text) <= 60 else text[:57] + "...") for text in map(str, names[:most])
    )
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
