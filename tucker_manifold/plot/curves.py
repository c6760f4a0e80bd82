"""Line plots: convergence, singular values, and selection scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from ..analysis.factors import Subject, point_and_names
from ..manifold.point import singular_values
from ..model.selection import Selection
from ..results.decomposition import Decomposition
from ..solvers.descent import PrunedResult
from .text import axes, legend


def _finish(ax: Any, x: str, y: str) -> Any:
    ax.set(xlabel=x, ylabel=y)
    ax.locator_params(axis="x", integer=True)
    return ax


def _progress(fit: Decomposition | OptimizerResult) -> tuple[list[int], list[float], str]:
    """Return the steps taken before each recorded gradient, its norm, and why the run ended."""
    if isinstance(fit, Decomposition | PrunedResult):
        steps = [record.iteration for record in fit.history]
        return steps, [record.gradient_norm for record in fit.history], fit.status.value
    if not isinstance(fit, OptimizerResult):
        raise ValueError(
            f"A {type(fit).__name__} has no iterations. Pass a Decomposition or a solver's result."
        )
    norms = ((fit.log or {}).get("iterations") or {}).get("gradient_norm")
    if not norms:
        raise ValueError(
            "This result has no log of its gradients. Give SteepestDescent or ConjugateGradient "
            "log_verbosity=1. TrustRegions keeps no log."
        )
    reason = str(fit.stopping_criterion).removeprefix("Terminated - ").partition(" after ")[0]
    return list(range(len(norms))), norms, reason


def convergence(fit: Decomposition | OptimizerResult, *, ax: Any = None) -> Any:
    """Plot the norm of the Riemannian gradient at each iteration.

    Parameters
    ----------
    fit : Decomposition or a solver's result
        One of pymanopt's solvers must have run with ``log_verbosity=1``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps, norms, status = _progress(fit)
    ax = axes(ax)
    ax.plot(steps, norms, marker=".")
    ax.set(yscale="log" if min(norms) > 0 else "linear", title=f"Status: {status}")
    return _finish(ax, "iteration", "gradient norm")


def scree(fit: Subject, *, ax: Any = None) -> Any:
    """Plot the singular values of each mode of the low-rank part.

    Fit a generous rank to see where they fall off.

    Parameters
    ----------
    fit : Decomposition, a solver's result or a point
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    point, names = point_and_names(fit)
    ax, spectra = axes(ax), singular_values(point)
    lines = [ax.plot(np.arange(1, len(values) + 1), values, marker=".")[0] for values in spectra]
    legend(ax, lines, list(names))
    ax.set(yscale="log" if spectra[0][0] > 0 else "linear", title="Singular values")
    return _finish(ax, "direction", "singular value")


def selection(found: Selection, *, ax: Any = None) -> Any:
    """Plot BIC or validation scores, and ring the best.

    With several sparsity levels there is one curve a rank; otherwise one over the ranks.

    Parameters
    ----------
    found : Selection
        A result of ``select``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, rows = axes(ax), found.candidates
    by_level = len({row.sparsity for row in rows}) > 1

    def place(row: Any) -> str:
        return str(row.sparsity) if by_level else ",".join(map(str, row.rank))

    curves: dict[str, list[Any]] = {}
    for row in rows:
        curves.setdefault(f"rank {row.rank}" if by_level else "", []).append(row)
    lines = [
        ax.plot(list(map(place, c)), [row.score for row in c], marker=".")[0]
        for c in curves.values()
    ]
    ax.plot(place(found.best), found.best.score, "ko", fillstyle="none", markersize=11)
    if by_level:
        legend(ax, lines, list(curves))
    if len(set(map(place, rows))) > 7:
        ax.tick_params(axis="x", rotation=90)
    score = "BIC" if found.criterion == "bic" else "held-out deviance"
    ax.set(xlabel="sparsity" if by_level else "rank", ylabel=score)
    return ax
