"""Names and labels as people type them, and what the name of a measure says about it."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

_LEVELS = re.compile(
    r"%|\b(rate|ratio|share|percent(age)?|pct|per|mean|average|avg|median|index|price|level|score"
    r"|temp(erature)?|speed|pressure|humidity|occupancy|pop(ulation)?|stock|balance)s?\b"
)
_AMOUNTS = re.compile(
    r"\b(amount|total|count|number|sale|revenue|cost|spend|[kmg]wh|energy|volume"
    r"|consumption|quantity|rain(fall)?|precipitation|death|case)s?\b"
)


def clean(value: Any) -> str:
    """Return a cell as text, with no stray spaces and one spelling of each accent."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip().strip("\u200b")


def fold_name(name: Any) -> str:
    """Return a column's name without what differs in typing: case and spacing."""
    return " ".join(str(name).replace("_", " ").split()).casefold()


def is_additive(measure: str | None) -> bool | None:
    """Tell whether a name is that of an amount, which adds up, or of a level, such as a rate.

    None means that the name does not say. A currency alone does not: it may head an exchange rate.
    """
    name = fold_name(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", measure or ""))
    if _LEVELS.search(name):
        return False
    return True if _AMOUNTS.search(name) else None
