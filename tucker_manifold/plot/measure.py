"""Whether a measure is told by its total or by its average."""

from __future__ import annotations

import numpy as np

from ..data.names import is_additive
from ..series.events.result import Events


def adds_up(found: Events) -> bool:
    """Tell whether sums of the measure mean something: by its name, or else if it is counts.

    In doubt the answer is no, since an average is never misleading.
    """
    names = [found.measure] if found.measure else map(str, found.names.get("variable", ()))
    if by_name := set(map(is_additive, names)) - {None}:
        return all(by_name)
    values = found.data[~np.isnan(found.data)]
    return bool(np.all((values >= 0) & (values == np.round(values))))
