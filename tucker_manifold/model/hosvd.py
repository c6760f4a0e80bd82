"""The HOSVD of an array, of a sparse array, or of listed cells."""

from __future__ import annotations

from typing import Any

import scipy.sparse

from ..data.labelled import unlabel
from ..data.observations import Observations
from ..engine.threads import CORES
from ..losses.entrywise import EntrywiseLoss
from ..manifold import approximation
from ..manifold.point import TuckerPoint, canonical, with_whole_modes
from ..manifold.ranks import Rank, validate_rank, whole_modes
from .cells.starts import hosvd_start


def hosvd(array: Any, rank: Rank) -> TuckerPoint:
    """Approximate a tensor by the truncated higher-order SVD.

    With ``U_k`` the leading left singular vectors of the mode-``k`` unfolding, the
    result is ``X x_k U_k U_k'``. Its error is within ``sqrt(m)`` of the best.

    Parameters
    ----------
    array : array_like, sparse array or Observations
        A finite real tensor of order 2 or more. Of ``Observations``, ``X`` holds each observed
        value over the share of cells observed, and 0 elsewhere: the usual start for completion.
        Neither they nor a sparse array are made dense.
    rank : int or sequence of int
        The Tucker rank. None leaves a mode whole.

    Returns
    -------
    TuckerPoint
    """
    values = unlabel(array)[0]
    if not (isinstance(values, Observations) or scipy.sparse.issparse(values)):
        return approximation.hosvd(array, rank)
    with CORES.reserved():
        loss = EntrywiseLoss(values)
        point = hosvd_start(loss, validate_rank(loss.shape, rank))
    return with_whole_modes(canonical(point), whole_modes(loss.shape, rank))
