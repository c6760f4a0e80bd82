"""Tell all the doubts about a table at once, with options that have been tried on it."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from ...doubts import DoubtError
from .options import TableOptions

Result = TypeVar("Result")
_MOST_TRIALS = 12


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
            if (tried := changes | remedy) == changes:
                continue
            try:
                attempt(replace(options, **tried))
            except DoubtError as further:
                if message := search(further, tried, [*said, str(further)]):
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
