"""One call from samples to a fitted regression."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ...data.labelled import Labels, unlabel
from ...doubts import FitWarning
from ...engine.memory import naming_the_mend, require_memory
from ...families.base import Family
from ...families.calibration import unidentified
from ...families.parameters import by_number
from ...families.recognition import Recognised, recognised
from ...families.registry import as_family
from ...families.state import own_copy
from ...losses.ridge import require_ridge
from ...manifold.manifold import Seed
from ...manifold.multilinear import Array, Shape, triangle
from ...manifold.point import canonical
from ...manifold.ranks import Rank, compressed_rank, dimension
from ...results.observations import response_mean
from ..estimate import as_seed
from .covariates import Coding
from .errors import sampling_errors
from .names import like_responses, require_one_order, sample_labels
from .plan import Outcome, Regressed, fit_samples
from .result import Regression
from .samples import SMALLER, Samples, laid_out, response_loss, stacked
from .units import feature_units, in_given_units, noise_factors, response_units

_MOST_REFITS = 3
_COPIES = 12  # Arrays in the shape of the responses that a fit holds at once, at the least.


def _standardised(columns: Array, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return ones and the standardised columns, and the matrix that takes their effects back."""
    means, sizes = columns.mean(axis=0), columns.std(axis=0)
    z = np.hstack([np.ones((len(columns), 1)), (columns - means) / np.where(sizes > 0, sizes, 1.0)])
    novelties = np.abs(triangle(z).diagonal()[1:]) / np.sqrt(len(z))
    for name, novelty, mean, size in zip(names, novelties, means, sizes, strict=False):
        if novelty < 1e-8 or size < 1e-13 * abs(mean):
            raise ValueError(
                f"The covariate {name!r} is constant, or a combination of those before it. Leave "
                "it out: the model has its own intercept."
            )
    back = np.diag(np.append(1.0, 1 / sizes))
    back[0, 1:] = -means / sizes
    return z, back


def _modes(tensors: Any, responses: Any, shape: Shape) -> Labels:
    """Return the labels of the coefficient's modes, if both arguments have what it takes."""
    pairs = [
        pair for own in (tensors, responses) for pair in list((unlabel(own)[1] or {}).items())[1:]
    ]
    return Labels(dict(pairs)) if len(dict(pairs)) == len(shape) else Labels.numbered(shape)


def _outliers(found: Regressed, shape: Shape, units: Array) -> Array:
    """Return one row for each rejected response: its place, value, mean and score."""
    loss, scores = found.loss, found.noise.scores
    cells = np.flatnonzero(loss.robustness == 0)
    cells = cells[np.argsort(-scores.take(cells), kind="stable")]
    means = response_mean(
        loss.responses.family, loss.fitted(found.point), dict(loss.samples.inputs)
    )
    columns = (own.take(cells) for own in (loss.samples.y * units, means * units, scores))
    return np.column_stack([*np.unravel_index(cells, shape), *columns])


def _inputs_of_the_mean(family: Family, inputs: Mapping[str, Any]) -> list[str]:
    """Return those that a prediction needs. Whether a time was censored is none of them."""
    return [name for name in inputs if name in getattr(family.mean, "named", inputs)]


def _explained(found: Regressed) -> float:
    """Return the share of the covariates' deviance that the tensors remove, among the inliers."""
    loss, kept = found.loss, found.loss.weights > 0
    ours = float(loss.deviances(loss.fitted(found.point))[kept].sum())
    theirs = float(loss.deviances(loss.predictors(np.zeros(loss.shape)))[kept].sum())
    return 1 - ours / theirs if theirs > ours else 0.0


def _recognised(found: Regressed, family: Family) -> Recognised:
    """Find out from the inliers whether a user's loss gives a law, or a mean."""
    samples, kept = found.loss.samples, found.loss.weights > 0
    inputs = {name: own[kept] for name, own in samples.inputs.items()}
    return recognised(family, samples.y[kept], found.loss.fitted(found.point)[kept], inputs)


def _with_own_noise(fit: Callable[[Samples], Outcome], samples: Samples) -> Outcome:
    """Fit, and fit again under new weights while the cells of the response differ in noise."""
    outcome = fit(samples)
    for _ in range(_MOST_REFITS):
        factors = noise_factors(outcome.estimate)
        if factors is None:
            break
        samples = replace(samples, weights=samples.weights / factors)
        outcome = fit(samples)
    return outcome


def _in_better_units(fitted: Callable[[Array], Outcome], units: Array) -> tuple[Outcome, Array]:
    """Fit the features in common units, or in the given ones if a ridge then predicts better.

    That is so where the small features are merely faint, as at the ends of a spectrum.
    """
    outcome = fitted(units)
    if np.ptp(units) and outcome.skill is not None and outcome.estimate.loss.ridge:
        given = np.ones(units.shape)
        plain = fitted(given)
        if plain.skill is not None and plain.skill > outcome.skill:
            return plain, given
    return outcome, units


@naming_the_mend(SMALLER)
def regress(
    tensors: Any,
    responses: Any,
    rank: Rank | Literal["auto"] = "auto",
    *,
    family: str | Family = "gaussian",
    covariates: Any = None,
    sparsity: Literal["auto", 0] = "auto",
    weights: Any = None,
    offset: Any = None,
    inputs: Mapping[str, Any] | None = None,
    ridge: float | Literal["auto"] = "auto",
    random_state: Seed = 0,
) -> Regression:
    """Regress responses on tensors, with a coefficient of low Tucker rank.

    It minimises ``sum_i w_i l(y_i, a + <X_i, T> + z_i b + o_i) + ridge |T|^2 / 2`` over the
    responses that are no outliers. The intercept ``a`` and the slopes ``b`` are never penalised.

    Parameters
    ----------
    tensors : array_like
        The ``X_i``, with the samples on the first axis.
    responses : array_like
        The ``y_i``: a number or a tensor for each sample. The modes of ``T`` are those of ``X_i``,
        and then those of ``y_i``.
    rank : "auto", int or sequence of int
        The Tucker rank of ``T``. ``"auto"`` chooses it by five-fold cross-validation.
    family : str or Family
        The loss ``l``. Its free parameters are estimated.
    covariates : DataFrame, mapping or array_like, optional
        The ``z_i``, with one row a sample. A column of text or categories gets an indicator for
        each value but the first.
    sparsity : "auto" or 0
        ``"auto"`` leaves out responses with a large leave-one-out score, and 0 keeps them all.
    weights, offset : array_like, optional
        ``w`` and ``o``: a number, one value a sample, or one a response. In every family a weight
        is a precision: the variance of a response is ``dispersion / w`` times the family's. It
        does not count repeats of a row.
    inputs : mapping, optional
        The family's own inputs by name, shaped as weights are.
    ridge : "auto" or float
        ``"auto"`` is 0 at full rank, and otherwise ``dispersion * parameters / |T|^2``, by
        empirical Bayes. Cross-validation chooses it where there are under five responses a
        parameter, and for binary ones with the automatic rank. 0 gives maximum likelihood.
    random_state : int, Generator or None
        Seeds the folds.

    Returns
    -------
    Regression

    Warns
    -----
    FitWarning
        If the responses are separable, the fit did not converge, or cross-validation shows that the
        tensors predict nothing.
    """
    if isinstance(sparsity, bool) or sparsity not in ("auto", 0):
        raise ValueError(f"sparsity must be 'auto' or 0, not {sparsity!r}.")
    strength = None if isinstance(ridge, str) and ridge == "auto" else require_ridge(ridge)
    if isinstance(family, str) and family == "auto":
        raise ValueError("regress does not choose a family. Name one, such as 'poisson'.")
    if not (inputs is None or isinstance(inputs, Mapping)):
        raise ValueError("inputs must map names to arrays, as in inputs={'trials': n}.")
    require_one_order([tensors, responses], [covariates, weights, offset, inputs])
    x = stacked(tensors, "tensors")
    y = stacked(responses, "responses", len(x))
    if x.ndim < 2:
        raise ValueError(
            "tensors needs a vector or more for each sample. Pass single numbers as covariates."
        )
    shape = (*x.shape[1:], *y.shape[1:], 1)[: max(x.ndim + y.ndim - 2, 2)]
    rank = [min(rank, side) for side in shape] if 1 in shape and isinstance(rank, int) else rank
    ranks = None if isinstance(rank, str) and rank == "auto" else compressed_rank(shape, rank)
    coding, columns = Coding.of(covariates, len(x)), y if y.ndim > 1 else y[:, None]
    z, back = _standardised(coding.matrix(covariates, len(x)), coding.names)
    require_memory(y.shape, "Fitting responses", SMALLER, itemsize=8 * _COPIES)
    own_modes = sample_labels(responses)
    family = by_number(own_copy(as_family(family)), unlabel(responses)[1])

    # A given ridge is meant in the given units.
    x_units, y_units = np.ones(x.shape[1:]), np.ones(columns.shape[1:])
    if not strength:
        separable = ranks is None or dimension(shape, ranks) < math.prod(shape)
        x_units = feature_units(x, separable=separable)
        if family.quadratic and family.scalable():
            y_units = response_units(columns, separable=separable)
    arranged = partial(like_responses, known=own_modes, count=len(x))
    loss = response_loss(
        columns,
        y_units,
        family,
        arranged(weights, "weights"),
        arranged(offset, "offset"),
        {name: arranged(own, name) for name, own in (inputs or {}).items()},
    )
    fit = partial(
        fit_samples,
        responses=loss,
        rank=ranks,
        ridge=strength,
        prunes=sparsity != 0,
        seed=as_seed(random_state),
        names=coding.names,
    )
    level = x.mean(axis=0)

    def fitted(units: Array) -> Outcome:
        require_memory(x.shape, "A centred copy of the tensors", SMALLER)
        centred = x - level
        centred /= units
        samples = laid_out(centred.reshape(len(x), -1), z, columns / y_units, loss, shape)
        return _with_own_noise(fit, samples)

    outcome, x_units = _in_better_units(fitted, x_units)
    found = outcome.estimate.at(canonical(outcome.estimate.point))

    # Take the estimates and their errors back to the covariates and the tensors as they were given.
    errors, level = sampling_errors(found), (level / x_units).ravel()
    known = _recognised(found, errors.family)
    cautions = [*outcome.cautions, *unidentified(known.family)]
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=3)
    units = np.outer(x_units, 1 / y_units).reshape(shape)
    is_rescaled = bool((units != 1).any())
    effects = back @ found.loss.effects
    effects[0] -= level @ found.point.to_dense().reshape(len(level), -1)
    effects, effect_errors = (
        (own * y_units.ravel()).reshape(len(back), *y.shape[1:])
        for own in (effects, errors.effect_errors(back, level))
    )
    return Regression(
        coefficient=in_given_units(found.point, units) if is_rescaled else found.point,
        family=known.family,
        refusal=known.refusal,
        status=outcome.status,
        dispersion=errors.dispersion,
        degrees_of_freedom=errors.degrees,
        explained_deviance=_explained(found),
        ridge=found.loss.ridge,
        skill=outcome.skill,
        cautions=cautions,
        samples=len(x),
        needs=["offset"] * (offset is not None) + _inputs_of_the_mean(loss.family, inputs or {}),
        modes=_modes(tensors, responses, shape),
        tensor_modes=sample_labels(tensors),
        response_modes=own_modes,
        rescaled=found.point if is_rescaled else None,
        units=units if is_rescaled else None,
        coding=coding,
        effects=effects,
        effect_errors=effect_errors,
        root=errors.root,
        bias=errors.bias,
        flagged=_outliers(found, y.shape, y_units.ravel()),
    )
