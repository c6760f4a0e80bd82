"""The user's account of a table, and advice on it that has been tried."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ...doubts import DoubtError
from ..names import clean, fold_name
from ..time.units import PARTS
from .assemble import check_choices

Result = TypeVar("Result")
_MOST_TRIALS = 12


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

    @property
    def mode_names(self) -> Sequence[Any]:
        """Those that the user gave, or none."""
        return [] if self.modes is None else self.modes

    def stems(self, header: Sequence[Any]) -> list[Any]:
        """Return the names of the modes, with ``start`` for a part such as ``start:hour``."""
        return [split_part(header, name)[0] for name in self.mode_names]

    def mode_columns(self, header: Sequence[Any]) -> list[int]:
        """Return the positions of the columns that the user named as modes."""
        return [i for stem in self.stems(header) for i in matches(header, stem)]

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
        names = [name for name in self.stems(header) if name != self.wide] + self.values(header)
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


def _flags(changes: dict[str, Any]) -> Iterator[str]:
    for name, value in changes.items():
        joint = "=" if value.startswith("-") else " "
        yield f"--{name.replace('_', '-')}{joint}{shlex.quote(value)}"


def _sentence(changes: dict[str, Any]) -> str:
    options = ", ".join(f"{name}={value!r}" for name, value in changes.items())
    return f"It can be read with {options} ({' '.join(_flags(changes))})."


def settled(attempt: Callable[[TableOptions], Result], options: TableOptions) -> Result:
    """Return what ``attempt`` reads. If it has a doubt, raise an error whose advice works."""
    trials, furthest = iter(range(_MOST_TRIALS)), list[str]()

    def search(doubt: DoubtError, changes: dict[str, Any], said: list[str]) -> str | None:
        """Return the whole message, if some remedy and those of any further doubts succeed."""
        for remedy, _ in zip(doubt.remedies, trials, strict=False):
            if "missing" in remedy:  # Marks add to those already named.
                marks = replace(options, **changes).marks + remedy["missing"].split(",")
                remedy = {"missing": ",".join(dict.fromkeys(marks))}
            tried = changes | remedy
            if tried == changes:
                continue
            try:
                attempt(replace(options, **tried))
            except DoubtError as further:
                message = search(further, tried, [*said, str(further)])
                if message:
                    return message
            except ValueError as error:
                furthest[:] = furthest or [*said, str(error)]
            else:
                return " ".join([*dict.fromkeys(said), _sentence(tried)])
        furthest[:] = furthest or said
        return None

    try:
        return attempt(options)
    except DoubtError as doubt:
        with warnings.catch_warnings(action="ignore"):
            message = search(doubt, {}, [str(doubt)]) or " ".join(dict.fromkeys(furthest))
        raise ValueError(message) from None
