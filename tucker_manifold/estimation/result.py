"""The result of ``decompose``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from ..extras import require
from ..families.base import Family
from ..geometry.memory import require_memory
from ..geometry.multilinear import Array, Shape, entries
from ..geometry.point import TuckerPoint, singular_values
from ..losses.entrywise import EntrywiseLoss
from ..losses.shrinkage import Shrinkage
from ..solvers.descent import sparse_array
from ..solvers.objective import Flagged
from ..solvers.progress import Record, Status
from ..solvers.surprise import Influence
from ..storage.blocks import table_at
from ..storage.inputs import as_store, as_table
from ..storage.labelled import Labelled, Labels, unlabel
from ..storage.threads import CORES
from . import views
from .lazy import lazy_mean
from .transform import fit_rows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Decomposition:
    """A fitted model ``link(mean) = T + S + offset``. It cannot be changed.

    Attributes
    ----------
    low_rank : TuckerPoint
        ``T`` on the link scale. Each factor's columns are ordered by singular value,
        and the largest entry of each is positive.
    family : Family
        The family, with any parameters that were estimated.
    labels : mapping or None
        From each mode's name or number to the labels of its slices.
    status : Status
        Why the fit ended.
    history : tuple of Record
        One record an iteration of the final run, ending at ``low_rank``.
    bic : float
        The paper's ``(|S|_0 + sum r_k d_k) log n - 2 log L``, for ``n`` observed cells.
    explained_deviance : float
        ``1 - D(fit) / D(best constant)`` over the observed cells that are not outliers.
        For Gaussian data it is R squared.
    threshold : float or None
        The score above which the automatic rule flagged a cell.
    ridge : float
        The strength of the penalty ``ridge |T|^2 / 2`` that was used.
    """

    low_rank: TuckerPoint
    family: Family
    labels: Labels | None
    status: Status
    history: tuple[Record, ...]
    bic: float
    explained_deviance: float
    threshold: float | None
    ridge: float
    _flagged: Flagged
    _influence: Influence
    _shrinkage: Shrinkage | None
    _offset: Any
    _chunks: tuple[tuple[int, ...], ...] | None = None
    _kind: Literal["array", "labelled", "xarray"]

    def __post_init__(self) -> None:
        flagged = self._flagged
        for array in (*self.low_rank, *flagged.indices, flagged.shift):
            array.flags.writeable = False

    def __repr__(self) -> str:
        lines = (f"  {name}: {value}" for name, value in views.facts(self).items())
        return "\n".join(["Decomposition", *lines])

    def _repr_html_(self) -> str:
        top = views.html_table(views.top_outliers(self, 5)) if len(self._flagged.shift) else ""
        return f"<b>Decomposition</b>{views.facts_html(self)}{top}"

    @property
    def shape(self) -> Shape:
        """The shape of the data."""
        return self.low_rank.shape

    @property
    def rank(self) -> Shape:
        """The Tucker rank of ``low_rank``."""
        return self.low_rank.rank

    @property
    def sparse(self) -> scipy.sparse.coo_array:
        """``S`` on the link scale: what moves each outlier's predictor to its response."""
        return sparse_array(self._flagged, self.shape).copy()

    @property
    def iterations(self) -> int:
        """The number of steps in the final run."""
        return self.history[-1].iteration

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED``."""
        return self.status is Status.CONVERGED

    @property
    def shrinkage(self) -> float:
        """The strength of the penalty on weak directions; 0 unless ``rank="auto"`` chose one."""
        return self._shrinkage.strength if self._shrinkage else 0.0

    @property
    def _names(self) -> Labels:
        return self.labels or Labels.numbered(self.shape)

    def predict(self, indices: tuple[Any, ...] | None = None, *, lazy: bool | None = None) -> Any:
        """Return the mean ``link^-1(T + offset)``. The sparse part is never included.

        Parameters
        ----------
        indices : tuple of array_like, optional
            One integer array a mode, as in NumPy. By default, every cell.
        lazy : bool, optional
            Whether the whole tensor comes as a Dask array. By default it does when the
            data did.

        Returns
        -------
        ndarray
            The whole tensor comes labelled as the data was: a ``DataArray`` for a
            ``DataArray``, and a ``Labelled`` for a ``Labelled``.
        """
        if indices is not None:
            return self._predict_cells(indices)
        if lazy or (lazy is None and self._chunks):
            chunks = self._chunks or "auto"
            return self._like_data(lazy_mean(self.low_rank, self.family, self._offset, chunks))
        mend = "Use predict(indices), or predict(lazy=True)."
        require_memory(self.shape, "A dense prediction", mend)
        eta = self.low_rank.to_dense()
        if self._offset is not None:
            eta += np.asarray(self._offset)
        return self._like_data(self.family.mean(eta))

    def _like_data(self, values: Any) -> Any:
        if self._kind == "array":
            return values
        labelled = Labelled(values, self._names)
        return labelled.to_xarray() if self._kind == "xarray" else labelled

    def _predict_cells(self, indices: tuple[Any, ...]) -> Array:
        if not isinstance(indices, tuple | list) or len(indices) != len(self.shape):
            raise ValueError(f"indices must be a tuple of {len(self.shape)} integer arrays.")
        arrays, columns = np.broadcast_arrays(*indices), []
        for mode, (index, side) in enumerate(zip(arrays, self.shape, strict=True)):
            if index.size and index.dtype.kind not in "iu":
                raise ValueError(f"The indices of mode {mode} must be integers, not {index.dtype}.")
            if index.size and not -side <= int(index.min()) <= int(index.max()) < side:
                raise IndexError(f"An index of mode {mode} is out of range for its {side} slices.")
            columns.append(index.ravel().astype(np.intp) % side)
        eta = entries(self.low_rank.core, self.low_rank.factors, columns)
        if self._offset is not None:
            eta += table_at(self._offset, columns)
        return self.family.mean(eta).reshape(arrays[0].shape)[()]

    def _outlier_columns(self, count: int | None = None) -> dict[str, Array]:
        flagged = self._flagged
        flagged = flagged.take(np.lexsort((*flagged.indices[::-1], -flagged.score))[:count])
        expected, score = self.predict(flagged.indices), flagged.score.astype(float)
        measures = {"observed": flagged.observed, "expected": expected, "score": score}
        return {
            f"{name}_label" if name in measures else name: labels[index]
            for (name, labels), index in zip(self._names.items(), flagged.indices, strict=True)
        } | measures

    def outliers(self) -> Any:
        """Return the cells of the sparse part, most surprising first.

        Returns
        -------
        pandas.DataFrame
            One column of labels a mode, then ``observed``, ``expected`` and ``score``:
            the size of the deviance residual in units of the noise scale.
        """
        return require("pandas", "The table of outliers").DataFrame(self._outlier_columns())

    def _factor_columns(self, mode: int) -> dict[str, Array]:
        return {f"factor_{j}": u for j, u in enumerate(self.low_rank.factors[mode].T, 1)}

    def factor(self, mode: int | str) -> Any:
        """Return the factor ``U_k`` of a mode, given by number or name, with its labels.

        Returns
        -------
        pandas.DataFrame
            One row a slice, and the columns ``factor_1``, ``factor_2`` and so on.
        """
        k, pandas = self._names.number(mode), require("pandas", "A labelled factor")
        index = pandas.Index(self._names[k], name=list(self._names)[k])
        return pandas.DataFrame(self._factor_columns(k), index=index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one ``.npz`` file at exactly ``path``, atomically. See :func:`load`."""
        from ..io.saving import save

        save(self, path)

    def impute(self, data: Any, *, mask: Any = None) -> Any:
        """Return a copy of the data with its missing cells predicted.

        Parameters
        ----------
        data : array_like or Observations
            The data that was fitted. Observed cells are kept, outliers included.
        mask : array_like, optional
            True where a cell is observed.
        """
        values, labels = unlabel(data)
        self._require_alike(np.shape(values), labels, None)
        require_memory(self.shape, "The filled tensor", "Use predict(indices).", itemsize=32)
        values = np.asarray(Labelled(values, self._names), dtype=float)
        hidden = np.isnan(values)
        if mask is not None:
            hidden |= np.asarray(as_table(mask, "mask", self.shape, labels)) == 0
        return self._like_data(np.where(hidden, np.asarray(self.predict(lazy=False)), values))

    def transform(
        self,
        new: Any,
        mode: int | str,
        *,
        mask: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> Array:
        """Return robust factor rows for new slices along one mode.

        Row ``u`` minimises the pruned loss of its slice against
        ``C x_mode u x_{k != mode} U_k``, with the core and other factors fixed.

        Parameters
        ----------
        new : array_like or Observations
            Shaped as the data, but for the number of slices of ``mode``. One slice may
            come without that axis. NaN means missing.
        mode : int or str
            The mode's number or name.
        mask, weights, offset : array_like, optional
            For the new cells. The fit's offset is reused if it does not vary along ``mode``.

        Returns
        -------
        ndarray
            One row a slice, comparable with those of ``low_rank.factors[mode]``. The row
            of a slice with no observed cell is NaN.
        """
        k, (values, labels) = self._names.number(mode), unlabel(new)
        if len(np.shape(values)) == len(self.shape) - 1:
            values = np.expand_dims(values, k)
            mask, weights, offset = (
                np.expand_dims(t, k) if np.ndim(t) == len(self.shape) - 1 else t
                for t in (mask, weights, offset)
            )
            new = values
        self._require_alike(np.shape(values), labels, k)
        if offset is None and self._offset is not None:
            if self._offset.shape[k] > 1:
                raise ValueError(f"The fit's offset varies along mode {mode!r}. Pass offset=.")
            offset = self._offset
        ridges = self.ridge + (
            self._shrinkage.ridges(self.low_rank, k, self.shape[k]) if self._shrinkage else 0
        )
        penalty = ridges * singular_values(self.low_rank)[k] ** 2
        with CORES.reserved():
            loss = EntrywiseLoss(as_store(new, mask, weights, offset), self.family)
            return fit_rows(loss, self.low_rank, k, penalty, self._influence)

    def _require_alike(self, shape: Shape, labels: Labels | None, free: int | None) -> None:
        """Refuse data whose modes, but for ``free``, are not those of the fit."""
        expected = tuple("any" if k == free else side for k, side in enumerate(self.shape))
        sides = zip(shape, expected, strict=False)
        if len(shape) != len(expected) or any(want not in (have, "any") for have, want in sides):
            raise ValueError(f"The data has shape {shape}, but the fit needs {expected}.")
        if labels is not None and self.labels is not None:
            names = [name for k, name in enumerate(self.labels) if k != free]
            same = [name for name in labels if name in names] == names
            if not same or not all(np.array_equal(labels[n], self.labels[n]) for n in names):
                raise ValueError(f"The modes {names} must have the fit's labels, in its order.")
