"""One call from a loss to its minimum over tensors of low Tucker rank."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

from ...data.labelled import Labels
from ...doubts import FitWarning
from ...engine.threads import CORES
from ...families.base import require_positive
from ...losses.base import Loss, Preconditioned, require_shape, unscaled
from ...losses.entrywise import EntrywiseLoss
from ...manifold.manifold import Seed
from ...manifold.multilinear import Shape
from ...manifold.point import TuckerPoint, TuckerTangent
from ...manifold.ranks import Rank, validate_shape
from ...manifold.tied import validate_tied
from ...results.minimum import Minimum
from ...solvers.descent import PrunedGradientDescent
from ...solvers.progress import Progress, rank_ticks
from ...solvers.pruning.sparse import SparseComponent
from ..arguments import Arguments, given_rank, given_start, sparse_component
from ..estimate import as_seed
from .plans import Criterion, of_any_loss, of_cells, of_readings


def minimize(
    loss: Loss,
    rank: Rank | Literal["auto"] = "auto",
    shape: Sequence[int] | None = None,
    *,
    sparsity: float | Literal["auto"] | SparseComponent = "auto",
    validation: Loss | None = None,
    tolerance: float | None = None,
    preconditioner: Callable[[TuckerPoint, TuckerTangent], TuckerTangent] | None = None,
    tied: Iterable[Iterable[int | str]] | None = None,
    start: Literal["auto"] | TuckerPoint | Minimum = "auto",
    solver: PrunedGradientDescent | None = None,
    random_state: Seed = 0,
    progress: Progress = "auto",
) -> Minimum:
    """Minimise ``L(T + S)`` over a tensor ``T`` of low Tucker rank and a sparse part ``S``.

    It starts from the leading direction of the gradient, and raises the rank step by step.
    A loss *has observations* if it is an ``EntrywiseLoss``, an ``OperatorLoss`` or a
    ``RegressionLoss``, or a sum with one of them, of which the first counts. Those observations
    are held out and pruned. An ``EntrywiseLoss`` is fitted as by :func:`decompose`.

    Parameters
    ----------
    loss : Loss
        ``L``: any loss or penalty, or a sum of multiples of them.
    rank : "auto", int or sequence of int
        The highest Tucker rank. Directions that the solution does not use are dropped.
        ``"auto"`` chooses it by ``validation``, by ``tolerance`` or by held-out observations,
        or else takes that of ``start``.
    shape : sequence of int, optional
        That of ``T``. It is needed unless the loss or the start has one.
    sparsity : "auto", float or SparseComponent
        ``"auto"`` prunes the observations of large standardised residual, and nothing if the loss
        has none. A number is the paper's level: the largest share of each slice's cells that
        ``S`` may hold. For an operator it is the share of readings to leave out. 0 turns it off.
    validation : Loss, optional
        A second loss, such as that of other data. The rank at which it is least is chosen.
    tolerance : float, optional
        The rank is raised until that changes ``T`` by less than this share of its norm.
    preconditioner : callable, optional
        ``preconditioner(point, tangent)`` applies an approximate inverse of the Hessian. It is
        called at lower ranks too, on the way to the final one.
    tied : sequence of groups of modes, optional
        The modes of a group share one factor, as in ``[(0, 1)]``.
    start : "auto", TuckerPoint or Minimum
        A start of any rank, in place of the one from the gradient.
    solver : PrunedGradientDescent, optional
        Settings for the last run, such as its ``tolerance`` and its ``max_iterations``.
    random_state : int, Generator or None
        Seeds the search for directions, and the observations that are held out.
    progress : "auto" or bool
        Whether to show a progress bar; ``"auto"`` shows one on a terminal, after a second.

    Returns
    -------
    Minimum

    Warns
    -----
    FitWarning
        If the last run did not converge, or the fit fails on held-out observations.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> import tucker_manifold as tm
    >>> data = tm.TuckerManifold((8, 9, 10), 2).random_point().to_dense()
    >>> loss = tm.AutogradLoss(lambda x: anp.sum((x - data) ** 2))
    >>> tm.minimize(loss, shape=data.shape, tolerance=1e-6).rank
    (2, 2, 2)
    """
    _require_loss(loss, "loss")
    first = getattr(start, "low_rank", start)
    shape = _shape(loss, shape, first)
    labels = loss.mode_labels() or Labels.numbered(shape)
    modes = validate_tied(tied, shape, labels.number)
    ranks, whole = given_rank(rank, first, shape, modes)
    criterion = _criterion(validation, tolerance, shape, labels)
    factor, observed, others = _parted(loss, shape, labels)
    if preconditioner is not None:
        others.append(Preconditioned(preconditioner))

    with CORES.reserved(), rank_ticks(progress, "Minimising") as tick:
        given = Arguments(
            rank=ranks,
            whole=whole,
            point=given_start(first, shape, None),
            sparse=sparse_component(sparsity, solver),
            tied=modes,
            penalties=tuple(others),
            solver=solver,
            seed=as_seed(random_state),
            tick=tick,
        )
        if isinstance(observed, EntrywiseLoss):
            found, doubts = of_cells(observed, given, criterion)
        elif observed is not None:
            found, doubts = of_readings(observed, given, criterion)
        else:
            found, doubts = of_any_loss(shape, given, criterion)
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return _times(found, factor)


def _require_loss(loss: Any, name: str) -> None:
    if not isinstance(loss, Loss):
        raise ValueError(
            f"{name} must be a Loss or a Penalty, not {type(loss).__name__}. Wrap a function of "
            "the dense tensor in AutogradLoss, and data in EntrywiseLoss."
        )


def _shape(loss: Loss, shape: Sequence[int] | None, start: Any) -> Shape:
    """Return the shape that was given, or else that of a term of the loss, or of the start."""
    sources = [*(unscaled(term)[1] for term in loss.summands()), start]
    known = [getattr(source, "shape", None) for source in sources]
    shape = next((own for own in (shape, *known) if own is not None), None)
    if shape is None:
        raise ValueError(
            "The loss does not say what shape the tensor has. Give it, as in shape=(30, 20, 10)."
        )
    return validate_shape(shape)


def _criterion(validation: Any, tolerance: Any, shape: Shape, labels: Labels) -> Criterion:
    if validation is not None and tolerance is not None:
        raise ValueError("validation and tolerance each choose the rank. Give only one of them.")
    if validation is not None:
        _require_loss(validation, "validation")
        validation = validation.for_tensor(shape, labels)
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    return Criterion(validation, tolerance)


def _parted(loss: Loss, shape: Shape, labels: Labels) -> tuple[float, Any, list[Loss]]:
    """Write a loss as ``factor * (observed + others)``, where ``observed`` may be None."""
    terms = loss.summands()
    for place, (factor, term) in enumerate(map(unscaled, terms)):
        observed = term.observed()
        if observed is not None and factor > 0:
            require_shape(observed.shape, shape)
            others = [own.for_tensor(shape, labels) for own in terms[:place] + terms[place + 1 :]]
            return factor, observed, [own if factor == 1 else own / factor for own in others]
    return 1.0, None, [term.for_tensor(shape, labels) for term in terms]


def _times(found: Minimum, factor: float) -> Minimum:
    """Return the minimum of a multiple of the loss."""
    history = tuple(
        replace(own, cost=factor * own.cost, gradient_norm=factor * own.gradient_norm)
        for own in found.history
    )
    return replace(found, cost=factor * found.cost, history=history)
