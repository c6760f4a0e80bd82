"""One call from samples to a fitted regression."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from scipy import special

from ...data.labelled import Labels, unlabel
from ...doubts import FitWarning
from ...families.base import Family
from ...families.registry import as_family
from ...families.working import source_family
from ...losses.ridge import require_ridge
from ...manifold.manifold import Seed
from ...manifold.multilinear import Array, Shape, triangle
from ...manifold.point import TuckerPoint, canonical
from ...manifold.ranks import Rank, compressed_rank, dimension
from ...results.observations import response_mean
from ..estimate import as_seed
from .covariates import Coding
from .plan import Regressed, fit_samples
from .profile import Information, ProfileLoss
from .result import Regression
from .samples import laid_out, require_one_index, response_loss, sample_labels, stacked

_BY_CHANCE = 1e-3  # A known dispersion is kept, unless the residuals reject it at this level.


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


def _outliers(found: Regressed, shape: Shape) -> Array:
    """Return one row for each rejected response: its place, value, mean and score."""
    loss, scores = found.loss, found.noise.scores
    cells = np.flatnonzero(loss.robustness == 0)
    cells = cells[np.argsort(-scores.take(cells), kind="stable")]
    means = response_mean(
        loss.responses.family, loss.fitted(found.point), dict(loss.samples.inputs)
    )
    columns = (own.take(cells) for own in (loss.samples.y, means, scores))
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
        ``w`` and ``o``: a number, one value a sample, or one a response.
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
    require_one_index(tensors, responses, covariates, weights, offset)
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
    loss = response_loss(columns, as_family(family), weights, offset, inputs)
    level = x.reshape(len(x), -1).mean(axis=0)
    samples = laid_out(x.reshape(len(x), -1) - level, z, columns, loss, shape)

    found, status, skill, cautions = fit_samples(
        samples,
        loss,
        ranks,
        strength,
        prunes=sparsity != 0,
        seed=as_seed(random_state),
        names=coding.names,
    )
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    found = found.at(canonical(found.point))

    # Take the effects and their errors back to the covariates and the tensors as they were given.
    fisher, dispersion, degrees = fisher_information(found.loss, found.point)
    effects, slopes = back @ found.loss.effects, back @ fisher.effect_slopes
    effects[0] -= level @ found.point.to_dense().reshape(len(level), -1)
    slopes[:, 0] += (level @ fisher.span.reshape(len(level), -1)).reshape(len(slopes), -1)
    variances = np.einsum("ac,kcd,ad->ak", back, fisher.effect_covariances, back)
    variances += np.sum((slopes @ fisher.root) ** 2, axis=2).T
    return Regression(
        coefficient=found.point,
        family=source_family(found.loss.family),
        status=status,
        dispersion=float(dispersion),
        degrees_of_freedom=degrees,
        explained_deviance=_explained(found),
        ridge=found.loss.ridge,
        skill=skill,
        cautions=cautions,
        samples=len(x),
        needs=["offset"] * (offset is not None) + _inputs_of_the_mean(loss.family, inputs or {}),
        modes=_modes(tensors, responses, shape),
        tensor_modes=sample_labels(tensors),
        coding=coding,
        effects=effects.reshape(len(back), *y.shape[1:]),
        effect_errors=np.sqrt(dispersion * variances).reshape(len(back), *y.shape[1:]),
        root=np.sqrt(dispersion) * fisher.root,
        flagged=_outliers(found, y.shape),
    )


# The dispersion of a regression, and the covariance of its estimates.


def fisher_information(
    loss: ProfileLoss, point: TuckerPoint
) -> tuple[Information, float, float | None]:
    """Return the expected information of the inliers, and the dispersion that scales its inverse.

    For a generalised linear model the dispersion is Pearson's, or the family's own. For any other
    loss it is that of Huber's sandwich.
    The third value is its degrees of freedom, unless it is known.
    """
    samples, family = loss.samples, loss.family
    eta, kept = loss.fitted(point), loss.weights > 0
    with np.errstate(all="ignore"):
        expected = np.where(kept, loss.weights * loss.expected_curvatures(eta), 0.0) + 1e-300
        observed, slopes = (
            (loss.weights * method(samples.y, eta, **samples.inputs))[kept]
            for method in (family.curvature, family.gradient)
        )
    fisher = Information(samples, point, expected, loss.ridge)
    fitted = dimension(samples.shape, point.rank) + loss.effects.size
    spare = max(kept.sum() - (fisher.leverages.sum() if loss.ridge else fitted), 1.0)
    excess = observed - expected[kept]
    # The mean curvature is the expected one, unless the loss is no likelihood of these responses.
    differs = abs(excess.sum()) > -special.ndtri(_BY_CHANCE / 2) * np.linalg.norm(excess)
    slope = observed.sum() / expected[kept].sum() if differs else 1.0
    pearson = float(np.sum(slopes**2 / expected[kept])) / spare
    known = family.loss_scale or float(loss.responses.unbounded)
    if known and not differs:
        typical = float(np.sum(slopes**2) / expected[kept].sum()) * kept.sum() / spare
        if loss.chance_of_dispersion(min(pearson, typical) / known, spare) > _BY_CHANCE:
            return fisher, known, None
    return fisher, pearson / max(slope, 1e-6) ** 2, float(spare)
