"""Numbers that come as Python objects, as from pandas' nullable columns."""

from __future__ import annotations

import numbers
import sys
from decimal import Decimal

import numpy as np

from ..manifold.multilinear import Array


def objects_as_numbers(array: Array, name: str) -> Array:
    """Return an array of objects as floats, with NaN for None and ``pd.NA``."""
    absent, values = getattr(sys.modules.get("pandas"), "NA", None), np.empty(array.shape)
    hidden = np.ma.getmaskarray(array)
    for cell, item in np.ndenumerate(array):
        if item is None or item is absent or hidden[cell]:
            values[cell] = np.nan
        elif isinstance(item, numbers.Real | Decimal | np.bool_):
            values[cell] = item
        else:
            raise ValueError(
                f"{name} holds text or another object, first {item!r} at cell {cell}. "
                "Convert it to real numbers."
            )
    return values
