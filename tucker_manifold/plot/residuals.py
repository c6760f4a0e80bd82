"""The two plots by which a family is checked."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..data.labelled import unlabel
from ..data.observations import Observations
from ..extras import require
from ..results.decomposition import Decomposition

_MOST_POINTS = 4000
_GROUPS = 10


def residuals(fit: Decomposition, data: Any, *, mask: Any = None, ax: Any = None) -> Any:
    """Plot the quantile residuals against the normal quantiles, and against the fitted values.

    Under the right family, the points on the left lie on the diagonal. On the right, the lines join
    the 5%, 50% and 95% quantiles in each tenth of the fitted values, and keep to the dotted ones.

    Parameters
    ----------
    fit : Decomposition
    data, mask
        As in :meth:`Decomposition.residuals`.
    ax : pair of matplotlib.axes.Axes, optional

    Returns
    -------
    pair of matplotlib.axes.Axes
    """
    if ax is not None and np.size(ax) != 2:
        raise ValueError("ax must be a pair of axes, as from plt.subplots(1, 2).")
    found = unlabel(fit.residuals(data, mask=mask))[0]
    if not isinstance(found, Observations):
        cells = np.nonzero(~np.isnan(found))
        found = Observations(cells, np.asarray(found)[cells], fit.shape)
    scores, means = found.values, fit.predict(tuple(found.indices))
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(1, 2, figsize=(8.0, 3.6), layout="constrained")[1]
    left, right = np.ravel(ax)

    # These ranks are even on the normal scale, so that every point of the tails is drawn.
    count, ordered = len(scores), np.sort(scores)
    reach = -special.ndtri(0.5 / count)
    ranks = count * special.ndtr(np.linspace(-reach, reach, _MOST_POINTS))
    ranks = np.unique(ranks.astype(int).clip(0, count - 1))
    left.plot(special.ndtri((ranks + 0.5) / count), ordered[ranks], ".", markersize=3)
    left.axline((0, 0), slope=1, color="black", linewidth=0.8)
    left.set(xlabel="normal quantile", ylabel="quantile residual", title=type(fit.family).__name__)

    some = np.random.default_rng(0).permutation(count)[:_MOST_POINTS]
    right.plot(means[some], scores[some], ".", markersize=2, alpha=0.4)
    groups = np.array_split(np.argsort(means, kind="stable"), min(_GROUPS, count))
    centres = [np.median(means[group]) for group in groups]
    for chance in (0.05, 0.5, 0.95):
        right.plot(centres, [np.quantile(scores[group], chance) for group in groups], color="C3")
        right.axhline(special.ndtri(chance), color="black", linewidth=0.8, linestyle=":")
    is_wide = means.min() > 0 and means.max() > 30 * means.min()
    right.set(
        xlabel="fitted value", ylabel="quantile residual", xscale="log" if is_wide else "linear"
    )
    return ax
