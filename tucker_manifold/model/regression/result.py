"""The result of ``regress``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...data.labelled import Labels
from ...doubts import FitWarning
from ...extras import require
from ...families.base import Family
from ...manifold.jacobian import Parameters
from ...manifold.multilinear import Array, Shape
from ...manifold.point import TuckerPoint, singular_values
from ...manifold.ranks import dimension
from ...manifold.tangent import off_span
from ...manifold.tied import UNTIED
from ...results import saving
from ...results.inference import Contrast, critical_value, weak_components
from ...results.observations import response_mean
from ...results.summary import Summary, components, core_entries, parameter_tables
from ...results.views import as_cells
from ...solvers.progress import Status
from .covariates import Coding
from .information import tangent_span
from .names import like_coefficient, like_responses, require_one_order, stacked_like
from .samples import by_sample

_MOST_EFFECTS = 40


class StandardErrors(NamedTuple):
    """Those of a regression, each shaped as its estimate. The coefficient's are of its entries."""

    coefficient: Array
    intercept: Any
    slopes: Array


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Regression:
    """A fitted model ``link(mean) = intercept + <X, coefficient> + covariates @ slopes + offset``.

    Attributes
    ----------
    coefficient : TuckerPoint
        Its modes are those of a sample's tensor, and then those of its response.
    family : Family
        The family, with any parameters that were estimated.
    status : Status
    dispersion : float
        The factor of the inverse information in the covariance: for Gaussian responses, the
        variance of the noise. Where the cells of a response differ in it, it is a typical one.
    degrees_of_freedom : float or None
        Those of an estimated dispersion, for which tests and intervals use Student's t. It is None
        where the family gives the dispersion, and they use the normal law.
    explained_deviance : float
        ``1 - D(fit) / D(intercept and covariates alone)``, over the responses that are no outliers.
    ridge : float
        The strength of the penalty ``ridge |coefficient|^2 / 2``. Where data in far apart units
        was brought to common ones, it is that of the coefficient in those.
    skill : float or None
        The same ratio for held-out samples, if cross-validation chose the rank or the ridge.
    cautions : list of str
        The warnings that the fit gave.
    """

    coefficient: TuckerPoint
    family: Family
    status: Status
    dispersion: float
    explained_deviance: float
    ridge: float
    skill: float | None
    cautions: list[str]
    samples: int
    needs: list[str]  # The offset and inputs that the fit was given, and a prediction must be.
    modes: Labels
    coding: Coding
    effects: Array  # The intercept and then the slopes, on the first axis.
    effect_errors: Array
    root: Array  # Of the covariance of the coefficient's core and factors.
    flagged: Array  # One row an outlier: its indices, response, expected value and score.
    tensor_modes: Labels | None = None  # Those of one sample's tensor, if it had names.
    degrees_of_freedom: float | None = None
    response_modes: Labels | None = None  # Those of one sample's response, if it had names.
    # If the data was brought to common units: the coefficient in those, to which the root belongs.
    rescaled: TuckerPoint | None = None
    units: Array | None = None  # Shaped as the coefficient.
    bias: Array | None = None  # What a contrast's Newton step would leave in the fitted point.
    refusal: str = ""  # Why the family has no mean that can be trusted, if it has none.

    @property
    def rank(self) -> Shape:
        """The Tucker rank of the coefficient."""
        return self.coefficient.rank

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED``."""
        return self.status is Status.CONVERGED

    @property
    def intercept(self) -> Any:
        """A number, or an array shaped as one sample's response."""
        return self.effects[0]

    @property
    def slopes(self) -> Array:
        """One for each of ``covariate_names``, on the first axis."""
        return self.effects[1:]

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the slopes. A category's slope is its difference from the first category."""
        return self.coding.names

    @property
    def _fitted(self) -> tuple[TuckerPoint, Array]:
        """The point as it was fitted, and the unit of each of its entries."""
        if self.rescaled is None or self.units is None:
            return self.coefficient, np.ones(self.coefficient.shape)
        return self.rescaled, self.units

    def _doubt(self) -> str:
        """Say why the coefficient's standard errors may be too small, or return ""."""
        point, errors = self._fitted[0], []
        if dimension(point.shape, point.rank) == np.prod(point.shape):  # The manifold is flat.
            return ""
        places = Parameters(point, UNTIED).places
        for factor, sizes, place in zip(point.factors, singular_values(point), places, strict=True):
            moves = off_span(factor, self.root[place].reshape(len(factor), -1))
            errors.append(
                np.linalg.norm(moves.reshape(*factor.shape, -1), axis=2) / (sizes + 1e-300)
            )
        return weak_components(errors)

    def _errors(self) -> Array:
        """Return a row for each entry of the fitted point. Their products are its covariances."""
        doubt = self._doubt()
        if doubt:
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return tangent_span(self._fitted[0]) @ self.root

    @property
    def standard_errors(self) -> StandardErrors:
        """Those of the coefficient's entries, the intercept and the slopes, given the rank."""
        errors = np.linalg.norm(self._errors(), axis=1)
        own = errors.reshape(self.coefficient.shape) / self._fitted[1]
        return StandardErrors(own, self.effect_errors[0], self.effect_errors[1:])

    def contrast(self, weights: Any, level: float = 0.95) -> Contrast:
        """Estimate a weighted sum of the true coefficient's entries, free of the ridge's bias.

        A ridge draws every entry a little towards zero, and in a sum that adds up. So the estimate
        is ``w' (T + k V T)`` and its variance is ``w' (V + k V V) w``, for the covariance ``V`` of
        the coefficient ``T``, and ``k = ridge / dispersion``. With no ridge it is ``w' T``.
        For labels, the bias that this Newton step would leave is taken out of ``T`` first.

        Parameters
        ----------
        weights : array_like
            The ``w``, which broadcasts to the coefficient. Named modes are matched by name.
        level : float
            The confidence level.

        Returns
        -------
        Contrast
        """
        (point, units), root = self._fitted, self._errors()
        array = point.to_dense()
        weights = (like_coefficient(weights, self.modes, array.shape) / units).ravel()
        covariances = root @ (weights @ root)
        corrected = weights + covariances * (self.ridge / (self.dispersion or np.inf))
        estimate, variance = corrected @ array.ravel(), corrected @ covariances
        if self.bias is not None:
            estimate -= corrected @ self.bias
        return Contrast.of(float(estimate), float(variance), level, self.degrees_of_freedom)

    def predict(
        self,
        tensors: Any,
        *,
        covariates: Any = None,
        offset: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Array:
        """Return the mean response of each new sample.

        Parameters
        ----------
        tensors, covariates, offset, inputs
            As in :func:`regress`. Those that the fit had must be given again. Named modes, labelled
            slices and the columns of a ``DataFrame`` are matched with the fit's by name.
        """
        if self.refusal:
            raise ValueError(self.refusal)
        require_one_order([tensors], [covariates, offset, inputs])
        x, own = stacked_like(tensors, self.tensor_modes), self.effects.shape[1:]
        sides = self.coefficient.shape[: len(self.coefficient.shape) - len(own)]
        if x.shape[1:] != sides and (*x.shape[1:], 1) != sides:
            raise ValueError(
                f"tensors must have shape (samples, {', '.join(map(str, sides))}), not {x.shape}. "
                "For one sample, pass tensor[None]."
            )
        given = {"offset": offset, **(inputs or {})}
        lacking = [name for name in self.needs if given.get(name) is None]
        if lacking:
            raise ValueError(f"The fit had {lacking[0]!r} for each sample. Give it to predict too.")
        shape, flat = (len(x), *(own or (1,))), x.reshape(len(x), -1)
        tables: dict[str, Any] = {
            name: by_sample(like_responses(table, name, self.response_modes, len(x)), name, shape)
            for name, table in given.items()
            if table is not None
        }
        point, units = self._fitted
        eta = flat @ (point.to_dense() / units).reshape(flat.shape[1], -1)
        z = np.hstack([np.ones((len(x), 1)), self.coding.matrix(covariates, len(x))])
        eta += z @ self.effects.reshape(z.shape[1], -1)
        eta = eta.reshape(shape) + tables.pop("offset", 0.0)
        for name, (mode, values) in self.family.slice_inputs(Labels.numbered(shape)).items():
            tables[name] = np.expand_dims(values, [k for k in range(len(shape)) if k != mode])
        return response_mean(self.family, eta, tables).reshape(len(x), *own)

    def outliers(self) -> Any:
        """Return the pruned responses, highest score first, as a ``pandas.DataFrame``."""
        order = self.effects.ndim - 1
        names = ["sample", *list(self.modes)[len(self.modes) - order :]]
        columns = [*names, "observed", "expected", "score"]
        table = require("pandas", "The table of outliers").DataFrame(self.flagged, columns=columns)
        return table.astype(dict.fromkeys(names, int))

    def _facts(self) -> dict[str, str]:
        sides = " x ".join(map(str, self.coefficient.shape))
        facts = {"samples": f"{self.samples:,}", "coefficient": f"{sides}, of rank {self.rank}"}
        if self.ridge:
            facts["ridge"] = f"{self.ridge:.3g}"
        facts["family"] = f"{self.family!r}, with dispersion {self.dispersion:.4g}"
        facts["outliers"] = f"{len(self.flagged):,}"
        facts["explained deviance"] = f"{self.explained_deviance:.1%} of what the covariates leave"
        if self.skill is not None:
            facts["held-out skill"] = f"{self.skill:.1%}"
        status = self.status.value
        facts["status"] = status if self.converged else f"NOT CONVERGED, {status}"
        return facts

    def __repr__(self) -> str:
        return "\n".join(["Regression", *(f"  {k}: {v}" for k, v in self._facts().items())])

    def summary(self) -> Summary:
        """Return the model, the effects with their Wald tests, and the components, as tables."""
        terms = [
            name + f" {list(cell)}" * bool(cell)
            for name in ("intercept", *self.covariate_names)
            for cell in np.ndindex(self.effects.shape[1:])
        ]
        values, errors = self.effects.ravel(), self.effect_errors.ravel()
        scores, degrees = values / np.maximum(errors, 1e-300), self.degrees_of_freedom
        margins = critical_value(0.95, degrees) * errors
        if degrees is None:
            statistic, chances = "z", 2 * special.ndtr(-np.abs(scores))
        else:
            statistic, chances = "t", 2 * special.stdtr(degrees, -np.abs(scores))
        effects = {
            "term": terms,
            "estimate": as_cells(values),
            "standard error": as_cells(errors),
            statistic: [f"{score:.3g}" for score in scores],
            "p": [f"{p:.3f}" if p >= 1e-3 else "<0.001" for p in chances],
            "95% from": as_cells(values - margins),
            "to": as_cells(values + margins),
        }
        title = "Effects"
        if len(terms) > _MOST_EFFECTS:
            title += f": the first {_MOST_EFFECTS} of {len(terms)}"
        tables = {
            title: {name: column[:_MOST_EFFECTS] for name, column in effects.items()},
            **parameter_tables(self.family, Labels.numbered((1, *self.effects.shape[1:]))),
            "Components": components(self.coefficient, list(self.modes), None),
            "Largest entries of the core": core_entries(self.coefficient, list(self.modes)),
        }
        cautions = " ".join([*self.cautions, self._doubt()]).strip()
        facts = self._facts() | ({"caution": cautions} if cautions else {})
        return Summary("Tucker regression", facts, tables)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one ``.npz`` file at exactly ``path``. :func:`load` reads it."""
        saving.write(self, "regression", self.modes, path)
