"""The user's description of the sparse part."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from ...engine.stores.tables import Totals
from ...families.base import require_positive
from ...losses.entrywise import EntrywiseLoss
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint
from ...model.noise.model import NoiseModel
from ...model.noise.tail import Tail
from .active_set import ActiveSetRule, by_group, by_score, group_scores
from .mixture_rule import MixtureRule
from .rule import Flagged, Measure, Rule
from .slice_rule import SliceRule

_SIDES = {"both": 0, "above": 1, "below": -1}


@dataclass(frozen=True)
class SparseComponent:
    """How the sparse part ``S`` is chosen at a low-rank point ``T``.

    On an active cell, ``S = argmin |l'(T + s)|`` over ``|T + s| <= bound``.
    Elsewhere it is zero. A subclass chooses the active cells itself, in :meth:`active`.

    Parameters
    ----------
    level : float or "auto"
        A number is the paper's ``gamma * alpha``: a cell is active when it is among
        the ``floor(level * n)`` largest gradients of each of its slices, ``n`` being
        the slice's observed cells. 0 turns pruning off. With ``"auto"`` a cell is
        active when its deviance residual passes ``threshold`` times an estimated
        noise scale.
    bound : float, optional
        The paper's ``k_pr``. By default only an infinite target, as of a binary cell
        or a zero count, is bounded, by the family's ``bound``.
    threshold : float, optional
        Fixes the threshold of the automatic rule, which is otherwise estimated.
    cutoff : float
        The paper's final hard threshold: entries with ``|S| <= cutoff`` are dropped
        from the result, to recover the support.
    side : {"both", "above", "below"}
        Which cells can be active: any, or only those above or below expectation.
    along : int, str or a sequence of them, optional
        Removes whole groups of cells: the fibres along one mode, or the slices that
        extend along several. A group is judged by its mean squared score, against the
        other groups. A number for ``level`` is then the share of groups to remove.

    Examples
    --------
    >>> class Upward(SparseComponent):
    ...     def active(self, score, indices):
    ...         return score > 5
    """

    level: float | Literal["auto"] = "auto"
    _: KW_ONLY
    bound: float | None = None
    threshold: float | None = None
    cutoff: float = 0.0
    side: Literal["both", "above", "below"] = "both"
    along: int | str | Sequence[int | str] | None = None

    def __post_init__(self) -> None:
        number = isinstance(self.level, int | float | np.number)
        if not (0 <= float(self.level) < 1 if number else self.level == "auto"):
            raise ValueError(
                f"The sparsity level must be 'auto', or a share from 0 to below 1, "
                f"not {self.level!r}."
            )
        if self.bound not in (None, math.inf):
            require_positive("bound", self.bound)
        if self.cutoff != 0:
            require_positive("cutoff, unless 0,", self.cutoff)
        if self.threshold is not None:
            require_positive("threshold", self.threshold)
            if number:
                raise ValueError("threshold belongs to level='auto'. Give one or the other.")
        if self.side not in _SIDES:
            raise ValueError(f"side must be one of {list(_SIDES)}, not {self.side!r}.")
        if self._own_rule and (number or self.along is not None):
            raise ValueError(
                f"{type(self).__name__}.active chooses cells one by one, so it takes neither a "
                "level nor along=. Leave them out, or use a plain SparseComponent."
            )

    def active(self, score: Array, indices: tuple[Array, ...]) -> Array:
        """Tell which cells of a block are outliers. By default, those past ``threshold``.

        It is called on each block between steps, on threads or Dask workers, so a cell's
        answer must not depend on the other cells. ``self.threshold`` is then the one in force.

        Parameters
        ----------
        score : ndarray
            Deviance residuals over the noise scale, positive above expectation.
        indices : tuple of ndarray
            The cells' indices in the whole tensor, one array a mode. All broadcast to ``score``.

        Returns
        -------
        ndarray of bool
        """
        return (self.sign * score if self.sign else np.abs(score)) > self.threshold

    @property
    def sign(self) -> int:
        """1 if only cells above expectation can be active, -1 if only those below, else 0."""
        return _SIDES[self.side]

    @property
    def names_cells(self) -> bool:
        """Whether the rule can name cells that the automatic rule would leave in."""
        return self._own_rule or self.along is not None

    @property
    def _own_rule(self) -> bool:
        return type(self).active is not SparseComponent.active

    def _group_sides(self, loss: EntrywiseLoss) -> Shape:
        """Return the shape of a table with one entry a group."""
        labels = loss.store.layout.names(loss.shape)
        given: Any = self.along if isinstance(self.along, tuple | list) else [self.along]
        modes = set(map(labels.number, given))
        if not 0 < len(modes) < len(loss.shape):
            raise ValueError(f"along must name some of the modes {list(labels)}, but not all.")
        sides = tuple(1 if k in modes else side for k, side in enumerate(loss.shape))
        most = loss.store.largest_table
        if math.prod(sides) > most:
            raise ValueError(
                f"along={self.along!r} makes {math.prod(sides):,} groups, and the limit is "
                f"{most:,}. Name more modes, or prune single cells."
            )
        return sides

    def for_search(self) -> SparseComponent:
        """Return the component for starts and searches: the automatic one, unless this is none."""
        threshold = self.threshold if self.along is None else None
        level: Any = "auto" if self.level else 0
        return SparseComponent(level, bound=self.bound, threshold=threshold, side=self.side)

    def as_values(self) -> SparseComponent:
        """Return the component without the code of a subclass, as a fit keeps it."""
        values = {field.name: getattr(self, field.name) for field in fields(SparseComponent)}
        if isinstance(values["along"], list):
            values["along"] = tuple(values["along"])
        return SparseComponent(**values)

    @property
    def finite_bound(self) -> float | None:
        return None if self.bound == math.inf else self.bound

    @property
    def as_searched(self) -> bool:
        """Whether the rule that was asked for is the one for searches."""
        return self.level == 0 or (self.level == "auto" and not self.names_cells)

    @property
    def has_rivals(self) -> bool:
        """Whether the data alone decides what is pruned. A rule that was given is followed."""
        return self.level == "auto" and not (self.names_cells or self.threshold)

    def rule(self, loss: EntrywiseLoss, point: TuckerPoint, noise: NoiseModel | None) -> Rule:
        """Return the rule for a run from a point. With no noise model it prunes nothing."""
        if self.level == 0 or noise is None:
            return Rule()
        share = None if self.level == "auto" else float(self.level)
        if self.as_searched:
            if self.threshold is not None:
                noise = replace(noise, tail=Tail.crossing_at(self.threshold))
            return MixtureRule(noise, self.finite_bound, self.sign)
        if self._own_rule:
            in_force = copy.copy(self)
            object.__setattr__(in_force, "threshold", self.threshold or noise.tail.threshold)
            active = by_score(loss, point, noise, in_force.active, type(self).__name__)
        elif self.along is not None:
            scores = group_scores(loss, point, noise, self._group_sides(loss), self.sign)
            active = by_group(*scores, share, self.threshold)
        else:
            return SliceRule(float(self.level), self.finite_bound, self.sign)
        return ActiveSetRule(active, noise, self.finite_bound)

    def collect(
        self, rule: Rule, loss: EntrywiseLoss, point: TuckerPoint, then: Measure | None = None
    ) -> tuple[Flagged, Totals]:
        """Return the sparse part at a point, and the totals of ``then`` on the pruned blocks."""
        totals = rule.last_pass(loss, point, then)
        flagged = Flagged.gather(totals, len(point.shape))
        kept = (flagged.shift > self.cutoff) | (flagged.shift < -self.cutoff)
        return flagged if kept.all() else flagged.take(kept), totals


def as_sparse(sparsity: Any) -> SparseComponent:
    """Return the component that a ``sparsity`` argument stands for."""
    if isinstance(sparsity, type) and issubclass(sparsity, SparseComponent):
        raise ValueError(f"sparsity must be an instance: write {sparsity.__name__}().")
    return sparsity if isinstance(sparsity, SparseComponent) else SparseComponent(sparsity)
