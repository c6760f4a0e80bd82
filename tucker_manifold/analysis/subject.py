"""What an analysis or a plot is about: a fit, a solver's result or a bare point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from ..data.labelled import Labels
from ..manifold.multilinear import Array
from ..manifold.point import TuckerPoint, as_point, canonical, orthonormalize
from ..results.decomposition import Decomposition

Subject: TypeAlias = Decomposition | OptimizerResult | Sequence[Array]


def point_and_names(fit: Subject) -> tuple[TuckerPoint, Labels]:
    """Return the low-rank tensor, with its factors ordered as a fit's are, and its labels.

    A solver leaves the factors in any rotation. Once they are ordered, whatever is read
    from them depends on the tensor alone. Modes and slices with no labels are numbered.
    """
    if isinstance(fit, Decomposition):
        return fit.low_rank, fit.names
    given = fit.point if isinstance(fit, OptimizerResult) else fit
    mend = (
        "fit must be a Decomposition, a solver's result on a Tucker manifold, or a core and its "
        "factors. Of a result on a Product, pass the Tucker entry, such as result.point[0]."
    )
    if not (isinstance(given, tuple | list) or hasattr(given, "factors")):
        raise ValueError(f"{mend} It is a {type(given).__name__}.")
    try:
        point = as_point(given)
    except (TypeError, ValueError) as error:
        raise ValueError(mend) from error
    if not all(np.isfinite(part).all() for part in point):
        raise ValueError("The point holds NaN or infinite values.")
    return canonical(orthonormalize(point)), Labels.numbered(point.shape)
