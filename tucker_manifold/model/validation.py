"""Tell whether a fit has failed: compare its held-out cells with the baseline's, and its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..manifold.multilinear import Array
from ..manifold.point import constant, distance, spread
from ..results.validation import Validation
from .baseline import fit_baseline, intercept
from .estimate import SATURATED, Estimate
from .holdout import Holdout, Prediction, choose, standard_error
from .noise.cells import least_variance
from .noise.scale import robust_variance

_EXACT = 0.1  # A mean deviance, over the least variance, that leaves nothing to predict.
_NEGLIGIBLE = 1e-4  # Of the baseline's variance: so small an error is no failure.
_WILDEST = 30.0  # Times the limit, so that one wild prediction does not decide alone.
_FAR_BETTER = 0.7  # A few dozen cells can leave even such a ratio within its standard error.
_THIN = 3  # Cells a parameter, below which a false minimum can pass for noise.
_SCATTERED, _SURE = 0.1, 0.9  # A share of all cells, and the skill that no false minimum reaches.
_FAR_MOVE = 0.3  # Of the fit's variation.
_FAR_WORSE = 0.5  # In the mean of log(1 + z^2). Twice the error adds about that much.


def _bounded_deviances(ours: Prediction, baseline: Prediction) -> tuple[Array, Array]:
    """Return both models' deviances, in units of the baseline's variance.

    A cell that is an outlier to both says nothing, and no other counts past the baseline's
    threshold. But where the fit misses by more than that and the baseline, the fault is its own.
    """
    deviances, null = (np.fmin(own.cells.deviance(), 1e300) for own in (ours, baseline))
    own_limit, limit = (own.variances * own.noise.tail.threshold**2 for own in (ours, baseline))
    counted = ((deviances <= own_limit) | (null <= limit)) / baseline.noise.variance
    wild = np.clip(deviances - np.maximum(null, limit), 0.0, _WILDEST * limit)
    return (np.minimum(deviances, limit) + wild) * counted, np.minimum(null, limit) * counted


def _beats(ours: Prediction, other: Prediction) -> bool:
    """Tell whether the fit is far better than a simpler model, or the rule of choice prefers it."""
    deviances, simpler = _bounded_deviances(ours, other)
    return (
        bool(deviances.sum() < _FAR_BETTER * simpler.sum()) or choose([-simpler, -deviances]) == 1
    )


def _overfits(estimate: Estimate, ours: Prediction, floor: float) -> bool:
    """Tell whether held-out residuals are far larger than the fit's own, given its parameters."""
    loss, noise = estimate.loss, ours.noise
    own, leverage = loss.sampled(estimate.point), estimate.freedom.total / loss.store.summary.count
    growth = 1 / (1 - min(leverage, SATURATED))
    squares = [own.deviance() * growth**2, ours.cells.deviance()]
    squares = [d / noise.factors(c.block) for d, c in zip(squares, (own, ours.cells), strict=True)]
    variance = robust_variance(squares[0], least_variance(loss)) + floor
    fitted, held_out = (np.fmin(np.log1p(values / variance), 10.0) for values in squares)
    return bool(held_out.mean() - fitted.mean() > _FAR_WORSE + 2 * standard_error(held_out))


def with_stability(validation: Validation, before: Estimate, after: Estimate) -> Validation:
    """Note if a thin fit may be in a false minimum: the held-out cells move such a fit far."""
    store, plain = after.loss.store, not (after.shrinkage or after.task.structure)
    cells = store.summary.count / after.freedom.total
    far = cells < _THIN and distance(before.point, after.point) > _FAR_MOVE * spread(after.point)
    # Among few and scattered cells, a false minimum leaves residuals that pass for noise.
    scattered = cells < _THIN + 1 and store.summary.count < _SCATTERED * store.size
    return replace(
        validation, unstable=bool(plain and (far or (scattered and validation.skill < _SURE)))
    )


def validate(estimate: Estimate, holdout: Holdout) -> Validation | None:
    """Judge an estimate from the training cells, or return None if no cells were held out."""
    if not holdout.usable:
        return None
    loss, noise = estimate.loss, estimate.noise_model()
    with np.errstate(all="ignore"):
        ours = holdout.predict(loss, estimate.point, noise)
        plain = replace(noise, tables=(), function=None)
        baseline = holdout.predict(loss, fit_baseline(loss), plain)
        # Where the slices have no effects, the baseline fits noise, and even a constant beats it.
        level = holdout.predict(loss, constant(loss.shape, intercept(loss)), plain)
        deviances, null = _bounded_deviances(ours, baseline)
        exact = max(deviances.mean(), null.mean()) < _EXACT
        # A density in the data's own units is that in the fit's, over the unit.
        log_unit = float(np.mean(np.log(estimate.units.at(holdout.cells.grid))))
        return Validation(
            score=float(ours.scores.mean()) - log_unit,
            baseline=float(baseline.scores.mean()) - log_unit,
            skill=0.0 if exact else float(1 - deviances.sum() / max(null.sum(), _EXACT)),
            cells=len(null),
            beats_baseline=bool(exact or (_beats(ours, baseline) and _beats(ours, level))),
            overfits=_overfits(estimate, ours, _NEGLIGIBLE * baseline.noise.variance),
        )
