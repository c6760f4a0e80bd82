"""What ``minimize`` returns."""

from __future__ import annotations

from dataclasses import dataclass

import scipy.sparse

from ..manifold.multilinear import Shape
from ..manifold.point import TuckerPoint
from ..solvers.progress import Record, Status
from .model import Validation


@dataclass(frozen=True, repr=False, eq=False)
class Minimum:
    """The tensor ``T`` and the sparse part ``S`` that :func:`minimize` has found.

    Attributes
    ----------
    low_rank : TuckerPoint
        ``T``.
    sparse : scipy.sparse.coo_array
        ``S``, on the scale of the predictor. It has the tensor's shape. For an ``OperatorLoss`` or
        a ``RegressionLoss`` it is a vector, and ``sparse.coords[0]`` lists the pruned readings.
    cost : float
        The loss at ``T``, without the observations that were pruned. For a loss that has no
        observations it is ``L(T + S)``.
    status : Status
        Why the last run ended.
    history : tuple of Record
        One record for each iteration of the last run.
    validation : Validation or None
        The skill on held-out observations, if the loss has enough of them.
    """

    low_rank: TuckerPoint
    sparse: scipy.sparse.coo_array
    cost: float
    status: Status
    history: tuple[Record, ...]
    validation: Validation | None

    @property
    def rank(self) -> Shape:
        """The Tucker rank of ``T``."""
        return self.low_rank.rank

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED``."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        facts = [f"rank {self.rank}", f"cost {self.cost:.6g}", f"{self.sparse.nnz} pruned"]
        if self.validation is not None:
            facts.append(f"held-out skill {self.validation.skill:.3f}")
        return f"<Minimum of shape {self.low_rank.shape}: {', '.join(facts)}; {self.status.value}>"
