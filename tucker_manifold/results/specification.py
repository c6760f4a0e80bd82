"""Which parts the model of a fit has. It is resolved once from the arguments, and kept."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from ..manifold.multilinear import Shape
from ..manifold.tied import UNTIED, TiedModes
from ..solvers.pruning.sparse import SparseComponent


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The model that was asked for, as plain values.

    Attributes
    ----------
    sparse : SparseComponent
        Which cells may be outliers.
    ridge : float or "auto"
    row_prior, core_prior : bool
        Whether the rows, and the core of an automatic rank, may get a learnt prior.
    weighted : bool
        Whether a cell's noise variance sets its weight.
    rescaled : bool
        Whether slices may get units of their own, and counts an overdispersion.
    tied : TiedModes
    whole : tuple of int
        The modes that are left whole.
    """

    sparse: SparseComponent = field(default_factory=SparseComponent)
    ridge: float | Literal["auto"] = "auto"
    row_prior: bool = False
    core_prior: bool = False
    weighted: bool = False
    rescaled: bool = False
    tied: TiedModes = UNTIED
    whole: Shape = ()
