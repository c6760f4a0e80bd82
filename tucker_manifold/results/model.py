"""The values that make up a fit. Views and files work from these alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.sparse

from ..data.alignment import by_name
from ..data.labelled import Labels, as_dense, unlabel
from ..engine.stores.blocks import as_input
from ..engine.stores.layout import Layout
from ..engine.stores.mirrors import sorted_indices
from ..engine.stores.tables import table_at
from ..families.base import Family
from ..manifold.approximation import truncate
from ..manifold.cell_lists import entries
from ..manifold.multilinear import Array, Shape
from ..manifold.point import TuckerPoint
from ..manifold.ranks import feasible_rank
from ..manifold.tied import UNTIED, TiedModes
from ..series.filling import InTime
from ..solvers.progress import Record, Status
from ..solvers.pruning.rule import Flagged
from ..solvers.pruning.sparse import SparseComponent
from .design import Design
from .discoveries import Suspects
from .observations import OfCells, OfFibres, OfPredictors
from .uncertainty import Uncertainty

# Skills. A spare component on additive data costs a few hundredths, and is no failure.
_BELOW, _FAR_BELOW = -0.1, -0.5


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


@dataclass(frozen=True)
class Validation:
    """The scores of held-out cells, under the same model fitted to the other cells.

    The *baseline* has one additive effect for each slice: its predictor of cell ``(i, j, k)`` is
    ``a + b_i + c_j + d_k + offset``.

    Attributes
    ----------
    score : float
        The mean log predictive density, in the data's own units. Higher is better.
    baseline : float
        The same for the baseline.
    skill : float
        ``1 - D(fit) / D(baseline)``, for the held-out deviance ``D`` of the cells that are not
        outliers to both. It is 1 for a perfect fit, about 0 on noise or additive data, and below 0
        for a fit that does harm.
    cells : int
        How many cells were held out.
    beats_baseline : bool
        Whether the fit's deviance is below the baseline's by 1.5 standard errors or by 30%, or
        both are exact.
    overfits : bool
        Whether the held-out cells are predicted far worse than the fit's own cells suggest.
    unstable : bool
        Whether the cells are too few to determine the fit. It moved far when the held-out cells
        were added. Or its cells are scattered and poorly predicted, and it has few of them for each
        parameter, or residuals that look like a missed component.
    highest_skill : float or None
        The skill at two standard errors above its estimate. An earlier release's file has none.
    has_signal : bool
        Whether the fit is clearly better than a constant, on the held-out cells or on its own.
    """

    score: float
    baseline: float
    skill: float
    cells: int
    beats_baseline: bool
    overfits: bool
    unstable: bool = False
    highest_skill: float | None = None
    has_signal: bool = True

    @property
    def loses(self) -> bool:
        """Whether the deviance is far above the baseline's, or a tenth above it beyond chance."""
        if self.highest_skill is None:  # An earlier release's verdict stands.
            return not self.beats_baseline
        return self.skill < _FAR_BELOW or self.highest_skill < _BELOW

    @property
    def failed(self) -> bool:
        """Whether any check gives a reason to distrust the fit. A tie with the baseline is none."""
        return self.overfits or self.unstable or self.loses or not self.has_signal


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Model:
    """The fields of a ``Decomposition``, which documents the public ones.

    Attributes
    ----------
    flagged : Flagged
        The cells of the sparse part.
    specification : Specification
        Which parts the model has.
    overall_explained, observed : float, int or None
        The deviance explained over all observed cells, outliers included, and their number. A file
        of version 1 or 2 has neither.
    layout : Layout
        The data's labels, offset and inputs.
    uncertainty : Uncertainty or None
        What intervals and ``transform`` need. A file of version 1 has none.
    picked : bool
        Whether the family was chosen by ``family="auto"``.
    fingerprint : str
        A digest of the data and the arguments, by which ``start=`` knows a finished fit.
    design, suspects : Design, Suspects or None
        What standard errors and false discovery rates need.
    time : InTime or None
        What fills the gaps of series, if a mode is ordered.
    refusal : str
        Why the family has no mean that can be trusted, if it has none.
    memo : dict
        What has been computed on demand. It depends on the tensor, and not on its rotation.
    """

    low_rank: TuckerPoint
    family: Family
    status: Status
    history: tuple[Record, ...]
    bic: float
    explained_deviance: float
    threshold: float | None
    ridge: float
    flagged: Flagged
    specification: Specification
    layout: Layout
    uncertainty: Uncertainty | None
    shrinkage: float = 0.0
    validation: Validation | None = None
    overall_explained: float | None = None
    observed: int | None = None
    picked: bool = False
    fingerprint: str = ""
    design: Design | None = None
    suspects: Suspects | None = None
    time: InTime | None = None
    refusal: str = ""
    memo: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for array in (*self.low_rank, *self.flagged.indices, self.flagged.shift):
            array.flags.writeable = False

    @property
    def shape(self) -> Shape:
        """The shape of the data."""
        return self.low_rank.shape[: -1 if self.family.predictors else None]

    @property
    def rank(self) -> Shape:
        """The Tucker rank of ``low_rank``."""
        return self.low_rank.rank

    @property
    def labels(self) -> Labels | None:
        """From each mode's name or number to the labels of its slices, if the data had any."""
        return self.layout.labels

    @property
    def names(self) -> Labels:
        """The labels, or numbers in their place."""
        return self.layout.names(self.shape)

    @property
    def tensor_names(self) -> Labels:
        """Those of the modes of ``low_rank``: the data's, and then that of any predictors."""
        if not self.family.predictors:
            return self.names
        return Labels({**self.names, "predictor": np.array(self.family.predictors)})

    @property
    def tied(self) -> tuple[Shape, ...]:
        """The groups of modes that share a factor."""
        return self.specification.tied.groups

    @property
    def observations(self) -> OfCells:
        """What the views need to know of the unit of observation: a cell, or a whole fibre."""
        if self.family.predictors:
            return OfPredictors(self)
        return OfCells(self) if self.family.along is None else OfFibres(self)

    @property
    def distinct_flagged(self) -> Flagged:
        """The cells of the sparse part, with only the mirror whose indices increase."""
        if not self.tied:
            return self.flagged
        ordered = sorted_indices(self.flagged.indices, self.specification.tied.symmetric)
        return self.flagged.take(np.all(np.equal(self.flagged.indices, ordered), axis=0))

    @property
    def compressed(self) -> TuckerPoint:
        """The tensor at the rank that was fitted, which is lower where a mode is left whole."""
        if not self.specification.whole:
            return self.low_rank
        return truncate(self.low_rank, feasible_rank(self.low_rank.shape, self.rank))

    @property
    def sparse(self) -> scipy.sparse.coo_array:
        """``S`` on the link scale: what moves each outlier's predictor to its response."""
        return self.flagged.as_array(self.shape).copy()

    @property
    def iterations(self) -> int:
        """The number of steps in the final run."""
        return self.history[-1].iteration

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED``."""
        return self.status is Status.CONVERGED

    def known_uncertainty(self) -> Uncertainty:
        """Return the noise model and the posterior, or say why there are none."""
        if self.uncertainty is None:
            raise ValueError(
                "This fit has no noise model: its file is of version 1. Fit again, with start=fit."
            )
        return self.uncertainty

    def require_mean(self) -> None:
        """Refuse to predict, if the family does not say what its mean is."""
        if self.refusal:
            raise ValueError(self.refusal)

    def predictors_at(self, indices: Sequence[Array]) -> Array:
        """Return ``T + offset`` at some cells."""
        eta = entries(self.low_rank.core, self.low_rank.factors, indices)
        return eta if self.layout.offset is None else eta + table_at(self.layout.offset, indices)

    def inputs_at(self, indices: Sequence[Array]) -> dict[str, Array]:
        """Return the family's inputs at some cells."""
        return {name: as_input(table_at(own, indices)) for name, own in self.layout.inputs.items()}

    def means_at(self, indices: Sequence[Array]) -> Array:
        """Return the mean of some cells, given one flat array of valid indices a mode."""
        return self.observations.means_at(indices)

    @property
    def exposure(self) -> Array | None:
        """The offset as a log exposure. A fit with a time has one only under a log link."""
        return None if self.layout.offset is None else np.asarray(self.layout.offset, float)

    def aligned(self, data: Any, free: int | None = None) -> Any:
        """Return data's values with their modes in the fit's order, or refuse them.

        Only the mode ``free`` may have other slices than the fit's.
        """
        modes = [] if free is None else [list(self.names)[free]]
        own, labels = unlabel(data)[1], self.labels
        if own is not None and labels is not None:
            unknown = [mode for mode in own if mode not in labels]
            if modes and modes[0] not in own and len(unknown) == 1:
                labels = labels.renamed({m: unknown[0] if m in modes else m for m in labels})
                modes = unknown
            elif unknown:
                raise ValueError(
                    f"The data has the modes {list(own)}, but the fit has {list(labels)}. "
                    "Give it the fit's names and labels, or pass np.asarray of it."
                )
        values = by_name(data, labels, "The data", free=modes)
        if free is not None and len(np.shape(values)) == len(self.shape) - 1:
            values = np.expand_dims(as_dense(values), free)
        shape = np.shape(values)
        expected = tuple("any" if k == free else side for k, side in enumerate(self.shape))
        sides = zip(shape, expected, strict=False)
        if len(shape) != len(expected) or any(want not in (have, "any") for have, want in sides):
            raise ValueError(f"The data has shape {shape}, but the fit needs {expected}.")
        return values
