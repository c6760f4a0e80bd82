"""Whether a measure is told by its total or by its average."""

from __future__ import annotations

import re

import numpy as np

from ..events.result import Events

_LEVELS = re.compile(
    r"%|\b(rate|ratio|share|percent(age)?|pct|per|mean|average|avg|median|index|price|level|score"
    r"|temp(erature)?|speed|pressure|humidity|occupancy|pop(ulation)?|stock|balance)s?\b"
)
_AMOUNTS = re.compile(
    r"\b(amount|total|count|number|sale|revenue|cost|spend|usd|eur|gbp|[kmg]wh|energy|volume"
    r"|consumption|quantity|rain(fall)?|precipitation|death|case)s?\b"
)


def adds_up(found: Events) -> bool:
    """Tell whether sums of the measure mean something: by its name, or else if it is counts.

    In doubt the answer is no, since an average is never misleading.
    """
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|_", " ", found.measure or "").lower()
    if _LEVELS.search(name):
        return False
    values = found.data[~np.isnan(found.data)]
    return bool(_AMOUNTS.search(name) or np.all((values >= 0) & (values == np.round(values))))
