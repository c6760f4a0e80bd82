"""The result of ``decompose``."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..data.labelled import as_dense
from ..engine.memory import require_memory
from ..engine.stores.inputs import as_table
from ..engine.threads import CORES
from ..extras import require
from ..families.base import Family
from ..families.registry import as_family
from ..families.state import own_copy
from ..losses.entrywise import EntrywiseLoss
from ..manifold.cell_lists import cell_indices
from ..manifold.manifold import Seed
from ..manifold.multilinear import Array
from ..manifold.varimax import varimax
from ..solvers.pruning.sparse import SparseComponent, as_sparse
from . import inference, saving, views
from .intervals import blended_means, check_filled, interval
from .measures import adopted
from .model import Model
from .residuals import (
    KINDS,
    OF_RESIDUALS,
    OF_SIMULATION,
    Responses,
    generator_of,
    hidden_cells,
    simulated,
)
from .sections import Section, for_notebook
from .summary import Summary, summarised
from .transform import fit_rows, loss_of_new_slices


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Decomposition(Model):
    """A fitted model ``link(mean) = T + S + offset``. It cannot be changed.

    Attributes
    ----------
    low_rank : TuckerPoint
        ``T`` on the link scale. Each factor's columns are ordered by singular value,
        and the largest entry of each is positive, unless the fit was given another rotation.
    family : Family
        The family, with any parameters that were estimated.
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
    shrinkage : float
        The strength of the prior on the core; 0 unless ``rank="auto"`` chose one.
    validation : Validation or None
        How well the model predicted cells that it had not seen, beside an additive baseline.
        None where no cells were held out.
    """

    @classmethod
    def from_point(
        cls,
        point: Any,
        data: Any,
        *,
        family: str | Family = "gaussian",
        sparsity: float | Literal["auto"] | SparseComponent = "auto",
        mask: Any = None,
        weights: Any = None,
        offset: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Decomposition:
        """Give a point from any solver its labels, outliers, plots and saving.

        The point is not moved. The noise, the family's free parameters and the sparse
        part are estimated at it.

        Parameters
        ----------
        point : TuckerPoint, tuple or a solver's result
            ``T`` on the link scale. A result brings its status; a bare point is ``GIVEN``,
            and keeps its own rotation.
        data, family, sparsity, mask, weights, offset, inputs
            As in :func:`decompose`.

        Returns
        -------
        Decomposition
        """
        sparse, family = as_sparse(sparsity), own_copy(as_family(family))
        with CORES.reserved():
            loss = EntrywiseLoss(
                data, family, mask=mask, weights=weights, offset=offset, inputs=inputs
            )
            return cls(**vars(adopted(point, loss, sparse)))

    def __repr__(self) -> str:
        lines = (f"  {name}: {value}" for name, value in views.facts(self).items())
        return "\n".join(["Decomposition", *lines])

    def _repr_html_(self) -> str:
        top = views.top_outliers(self, 5) if len(self.flagged) else {}
        return for_notebook([Section("Decomposition", facts=views.facts(self), table=top)])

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
        self.require_mean()
        if indices is not None:
            columns, shape = cell_indices(indices, self.shape)
            return self.means_at(columns).reshape(shape)[()]
        return self.layout.like_data(self.observations.means(lazy=lazy))

    def interval(
        self, indices: Any = None, level: float = 0.9, *, weights: Any = None
    ) -> tuple[Any, Any]:
        """Return the bounds within which a new observation of each cell should fall.

        They are the family's quantiles at ``(1 -+ level) / 2``, for a deviance residual of
        variance ``noise + curvature * var(T)``. So they are wider for noisy, thin and empty
        slices. Gross outliers are not meant to be covered. At the missing cells of series in time,
        they use the neighbouring values as :meth:`impute` does.

        Parameters
        ----------
        indices : tuple of array_like, optional
            As in :meth:`predict`. By default, every cell.
        level : float
            The share of observations to cover.
        weights : array_like, optional
            Those of the new observations, broadcast to the data. By default, the mean weight.

        Returns
        -------
        low, high : ndarray
            Shaped and labelled as :meth:`predict` returns them.
        """
        weights = as_table(weights, "weights", self.shape, self.labels)
        return self._ends(lambda columns: interval(self, level, columns, weights), indices)

    def confidence(self, indices: Any = None, level: float = 0.95) -> tuple[Any, Any]:
        """Return a confidence interval for the mean of each cell.

        It is the mean at ``T + offset -+ z se(T)``, for the normal quantile ``z``. The standard
        error comes from the information of the observed inliers on the tangent space. It takes the
        rank as true, and allows for noise that lasts from one slice to the next.

        Parameters
        ----------
        indices : tuple of array_like, optional
            As in :meth:`predict`. By default, every cell.
        level : float
            The confidence level.

        Returns
        -------
        low, high : ndarray
            Shaped and labelled as :meth:`predict` returns them.

        Raises
        ------
        ValueError
            If the fit is shrunk, has failed or has not converged.
        """
        inference.normal_score(level)
        ends = partial(inference.confidence, self, inference.covariance_of(self), level)
        return self._ends(ends, indices)

    def _ends(self, ends: Callable[[list[Array]], Array], indices: Any) -> tuple[Any, Any]:
        self.require_mean()
        whole = indices is None
        if whole:
            mend = "Give the indices of some cells."
            require_memory(self.shape, "Dense intervals", mend, itemsize=16 + 16 * len(self.shape))
            indices = np.ix_(*map(np.arange, self.shape))
        columns, shape = cell_indices(indices, self.shape)
        low, high = ends(columns).reshape(2, *shape)
        return (self.layout.like_data(low), self.layout.like_data(high)) if whole else (low, high)

    def contrast(self, weights: Any, level: float = 0.95) -> inference.Contrast:
        """Estimate ``<weights, T>``, a weighted sum on the link scale, as :meth:`confidence` does.

        Parameters
        ----------
        weights : array_like, sparse array, Observations or tuple
            Anything that broadcasts to the data; or a tuple of one vector a mode, which stands for
            their outer product.
        level : float
            The confidence level.

        Returns
        -------
        Contrast
        """
        return inference.contrast(self, inference.covariance_of(self), weights, level)

    def standard_errors(self, mode: int | str) -> Any:
        """Return those of the loadings in :meth:`factor`, as :meth:`confidence` does.

        A factor is known only up to a rotation. Here the true factor is taken in the rotation
        nearest to this one, which is Procrustes' alignment.

        Returns
        -------
        pandas.DataFrame
            Shaped and labelled as the factor.
        """
        table, k = self.factor(mode), self.names.number(mode)
        return 0 * table + inference.loading_errors(self, inference.covariance_of(self), k)

    def residuals(
        self,
        data: Any,
        kind: Literal["quantile", "deviance", "pearson"] = "quantile",
        *,
        mask: Any = None,
        random_state: Seed = 0,
    ) -> Any:
        """Return the residuals of some data, by which its family is checked.

        A *quantile* residual is ``Phi^-1(F(y))``, for the law ``F`` at the cell's predictor. It is
        standard normal under the right family. Where ``F`` jumps at ``y``, as for counts, a point
        of the jump is drawn at random. A *deviance* residual is the signed root of the weighted
        deviance, and a *Pearson* residual is ``(y - mean) / sqrt(variance)``.

        Parameters
        ----------
        data : array_like or Observations
            The data that was fitted, or other cells of the same tensor. Outliers are included.
        kind : {"quantile", "deviance", "pearson"}
        mask : array_like, optional
            True where a cell is to be used. It broadcasts to the data.
        random_state : int, Generator or None
            Seeds the draws within jumps.

        Returns
        -------
        ndarray
            Shaped and labelled as :meth:`predict` returns it, with NaN at the missing cells. For
            ``Observations`` it is ``Observations``.
        """
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
        if kind != "deviance":
            self.require_mean()
        return Responses(self, data, mask).residuals(kind, generator_of(random_state, OF_RESIDUALS))

    def log_likelihood(self, data: Any, *, mask: Any = None) -> float:
        """Return ``sum log p(y | eta)`` over the observed cells of some data, outliers included.

        It has every term of the law, so families can be compared by it. Give it cells that the fit
        did not see, through NaN at the others or through ``mask``.
        """
        self.require_mean()
        return Responses(self, data, mask).log_likelihood()

    def simulate(self, *, random_state: Seed = None) -> Any:
        """Draw a response for every cell from the fitted law, with no outliers.

        Returns
        -------
        ndarray
            Shaped and labelled as :meth:`predict` returns it.
        """
        self.require_mean()
        return self.layout.like_data(simulated(self, generator_of(random_state, OF_SIMULATION)))

    def summary(self) -> Summary:
        """Return the model, its components and the largest entries of its core, as tables.

        A component's *share of the fit* is its part of ``|T|^2``. Its *deviance explained* divides
        that of all cells among the components of one mode, in proportion to
        ``<component, T - mean(T)>``.

        Returns
        -------
        Summary
        """
        return summarised(self)

    def rotated(
        self, method: Literal["varimax"] = "varimax", *, modes: Any = None, normalize: bool = False
    ) -> Decomposition:
        """Return the same fit with its factors rotated, and its core rotated back.

        Varimax maximises the sum over columns of ``var(U[:, j]^2)``, so that each component has
        few large loadings. By default the rows are not normalised first.

        Parameters
        ----------
        method : {"varimax"}
        modes : int, str or a sequence of them, optional
            The modes to rotate, with any that are tied to them. By default, all but whole ones.
        normalize : bool
            Whether to find the rotation from the rows scaled to length 1, so that each slice
            counts alike. This is Kaiser's normalisation, the default of R's ``varimax``.

        Returns
        -------
        Decomposition
        """
        if method != "varimax":
            raise ValueError(
                f"method must be 'varimax', not {method!r}. For another rotation, pass the rotated "
                "point to Decomposition.from_point."
            )
        if modes is None:
            modes = set(range(len(self.shape))) - set(self.specification.whole)
        given: Any = [modes] if np.isscalar(modes) else modes
        chosen = set(map(self.names.number, given))
        if chosen & set(self.specification.whole):
            raise ValueError("A mode that was left whole has no factor to rotate. Give it a rank.")
        groups = self.specification.tied.partition(len(self.shape))
        turned = varimax(self.low_rank, filter(chosen.intersection, groups), normalize=normalize)
        return replace(self, low_rank=turned)

    def outliers(self, *, fdr: float | None = None) -> Any:
        """Return the cells of the sparse part, highest score first.

        Parameters
        ----------
        fdr : float, optional
            A false discovery rate, up to 0.5, or 0.2 for data of over ten million cells.
            The cells are then those that Benjamini and
            Hochberg's procedure rejects, whether or not they were pruned, with a column
            ``p_value``. That is ``2 F(-z)`` for the score ``z``, studentised by the cell's
            leverage. ``F`` is the normal law, or Student's t where the noise has heavy tails.
            For a binary label it is the label's fitted probability.

        Returns
        -------
        pandas.DataFrame
            One column of labels a mode, then ``observed``, ``expected`` and ``score``:
            the size of the deviance residual in units of the noise scale. Under the automatic rule
            it is the leave-one-out residual. Of a symmetric fit, one mirror of each cell is listed.
        """
        pandas = require("pandas", "The table of outliers")
        return pandas.DataFrame(views.outlier_columns(self, own=True, fdr=fdr))

    def factor(self, mode: int | str) -> Any:
        """Return the factor ``U_k`` of a mode, given by number or name, with its labels.

        Returns
        -------
        pandas.DataFrame
            One row a slice, and the columns ``factor_1``, ``factor_2`` and so on.
        """
        k, pandas = self.names.number(mode), require("pandas", "A labelled factor")
        index = self.names.own(k)
        if getattr(index, "nlevels", 1) == 1:
            index = pandas.Index(index, name=list(self.names)[k])
        return pandas.DataFrame(views.factor_columns(self, k), index=index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one ``.npz`` file at exactly ``path``, atomically. See :func:`load`."""
        if self.time is not None:  # The data is not saved, so its gaps are predicted now.
            self.time.own(self.names, self.exposure)
        saving.write(views.without_ordinary_cells(self), "decomposition", self.names, path)

    def impute(self, data: Any, *, mask: Any = None) -> Any:
        """Return a copy of the data with its missing cells predicted.

        Where a mode is ordered, each series' neighbouring values are used too: the result is
        ``w serial + (1 - w) predict()``, with ``w`` set by the two errors on held-out cells.

        Parameters
        ----------
        data : array_like or Observations
            The data that was fitted. Observed cells are kept, outliers included. Named modes
            may come in any order; the result has the fit's.
        mask : array_like, optional
            True where a cell is observed. It broadcasts to the data.

        Raises
        ------
        ValueError
            If the offset or an input is NaN at every missing cell. If it is at only some, they
            stay NaN, with a warning.
        """
        values = self.aligned(data)
        require_memory(self.shape, "The filled tensor", "Use predict(indices).", itemsize=32)
        values = as_dense(values).astype(float, copy=False)
        hidden = hidden_cells(self, data, values, mask)
        means = np.array(self.predict(lazy=False), order="C")
        if self.time is not None and hidden.any():
            with CORES.reserved():
                holed = np.where(hidden, np.nan, values)
                filled = self.time.of_data(holed, self.names, self.exposure)
            means.flat[filled.cells] = blended_means(self, filled, means.flat[filled.cells])
        check_filled(self, hidden & np.isnan(means), int(hidden.sum()))
        return self.layout.like_data(np.where(hidden, means, values))

    def transform(
        self,
        new: Any,
        mode: int | str,
        *,
        mask: Any = None,
        weights: Any = None,
        offset: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Array:
        """Return robust factor rows for new slices along one mode.

        Row ``u`` minimises the pruned loss of its slice against
        ``C x_mode u x_{k != mode} U_k``, with the core and other factors fixed. Unless the fit
        had ``sparsity=0``, cells are pruned by its noise model. A ``penalty`` is not applied.
        A slice gets the same row whatever other slices come with it.

        Parameters
        ----------
        new : array_like or Observations
            Shaped as the data, but for the number of slices of ``mode``. One slice may
            come without that axis. Named modes may come in any order. NaN means missing.
        mode : int or str
            The mode's number or name.
        mask, weights, offset, inputs : optional
            For the new cells. The fit's offset and inputs are reused if they do not vary
            along ``mode``.

        Returns
        -------
        ndarray
            One row a slice, comparable with those of ``low_rank.factors[mode]``. The row
            of a slice with no observed cell is NaN.
        """
        k = self.names.number(mode)
        if k in self.specification.whole:
            raise ValueError(
                f"Mode {mode!r} was left whole, so it has no rows to fit. Give it the rank "
                f"{self.compressed.rank[k]}, which holds the same tensors."
            )
        tables = {"mask": mask, "weights": weights, "offset": offset}
        with CORES.reserved():
            return fit_rows(loss_of_new_slices(self, new, mode, tables, inputs or {}), self, k)
