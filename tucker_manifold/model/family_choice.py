"""Choose a family from the data's support, and from the likelihood of held-out cells.

Densities and probabilities are put on common ground by one partition of the line: each
distinct response of a sample owns the values nearest to it. A family is scored by the
chance ``P`` that it gives to a held-out response's part, so rounding, ties and units
favour no family. The score of a cell is ``log((1 - e) P + e Q)``, where ``Q`` is that part's
share of the sample and ``e`` the share of gross outliers, which thus cost all families alike.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import scipy
from scipy import special

from ..doubts import FitWarning
from ..engine.stores.blocks import Block, CellBlock
from ..engine.stores.coordinate import CoordinateStore
from ..engine.stores.dense import DenseStore, Fields
from ..engine.stores.store import Store
from ..engine.stores.tables import Totals
from ..families.base import Family
from ..families.beta_binomial import BetaBinomial
from ..families.binomial import Binomial
from ..families.candidates import (
    MOST_LEVELS,
    Candidate,
    Support,
    candidates,
    evident_family,
    simplest_family,
)
from ..families.dirichlet_multinomial import DirichletMultinomial
from ..families.gaussian import Gaussian
from ..families.multinomial import Multinomial
from ..families.ordinal import Ordinal
from ..families.parameters import settings
from ..families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from ..losses.entrywise import EntrywiseLoss
from ..manifold.multilinear import Array
from ..results.model import Model
from .holdout import choose

Fit: TypeAlias = Callable[[Store, Family], Model]

_GLANCE = 1000  # Most data shows too many levels in so few cells, which saves a sort.
_CELLS_A_SLICE = 60  # Enough for a pilot to learn some ten numbers for each slice.
_FEWEST_CELLS = 2**13  # With fewer, a pilot is no quicker.
_DENSE_ENOUGH = 0.2  # From this share of all cells, a dense array is quicker than a list.
_HELD_SHARE, _MOST_HELD = 0.2, 2000  # So many cells show a gain of about _WORTHWHILE.
_OUTLIERS = 0.02  # The share e. A larger one would excuse a family for tails that it lacks.
_SPREAD_QUANTILES = (0.1, 0.4, 0.7, 0.9, 1.0)  # A first look, since the likelihood has plateaus.
_WORTHWHILE = 0.02  # Nats a cell: a variance a third too small, as a pilot's own error can make it.
_NEGATIVE = 0.05  # The share of predicted counts below 0 that deserves a warning.
_FEWEST_FIBRES = 10  # So many do not share a total by chance.
_MOST_SHARES = 2**24  # Cells. A family over fibres holds them all in memory.
_SEED = 2**30


def _support(store: Store) -> Support:
    def visit(block: Block, totals: Totals) -> None:
        y = block.y.ravel()  # Hidden cells hold observed values.
        levels = np.unique(y[:_GLANCE])
        if len(levels) <= MOST_LEVELS:
            levels = np.union1d(levels, y[~np.isin(y, levels)])
        totals.collect("values", (np.append(levels[: MOST_LEVELS + 1], [y.min(), y.max()]),))
        totals.add("fractions", np.count_nonzero(y != np.floor(y)))

    if store.summary.count == 0:
        raise ValueError("The data is empty: every cell is missing, masked or of weight 0.")
    totals = store.support.map_reduce(visit)
    unlisted = [0.0] * (store.support.summary.count < store.summary.count)
    values = np.union1d(totals.columns("values")[0], unlisted).tolist()
    levels = tuple(values) if len(values) <= MOST_LEVELS else ()
    trials = "trials" in store.layout.inputs
    return Support(values[0], values[-1], not totals["fractions"], levels, trials)


def guess_family(store: Store) -> Family:
    """Return the simplest family for the data's support, in one pass and with no fit.

    That is ``Binomial`` given trials, ``Bernoulli`` for 0 and 1, ``Poisson`` for counts,
    ``Ordinal`` for two other values, and ``Gaussian`` for all else.
    """
    return simplest_family(_support(store))


def _in_memory(store: Store) -> tuple[Store, CellBlock]:
    """Return a sample that is large enough for a pilot, as a store and as a list of cells."""
    shape, order, count = store.shape, len(store.shape), store.summary.count
    fraction = min(1.0, max(_FEWEST_CELLS, _CELLS_A_SLICE * sum(shape)) / count)

    def visit(block: Block, totals: Totals) -> None:
        picked = block.subsample(fraction, _SEED)
        picked = picked if block.weights is None else picked & (block.weights > 0)
        totals.collect("cells", block.columns(np.flatnonzero(picked)))

    columns = store.map_reduce(visit).columns("cells")
    by_index = np.lexsort(columns[order - 1 :: -1])  # So that storage makes no difference.
    columns = [column[by_index] for column in columns[: order + 3]]
    every = CellBlock.from_columns(shape, columns, ())
    *indices, y, weights, offset = columns
    fields = Fields(
        y,
        None,
        weights if store.weighted else None,
        None if store.layout.offset is None else offset,
    )
    layout = replace(store.layout, chunks=None)
    if len(y) < _DENSE_ENOUGH * store.size:
        listed = CoordinateStore(shape, indices, y, fields.weights, fields.offset, layout=layout)
        return listed, every

    def dense(column: Array) -> Array:
        table = np.full(shape, np.nan if column is y else 0.0)
        table[tuple(indices)] = column
        return table

    return DenseStore(fields.map(dense), layout), every


class _Partition:
    """The parts of the line that held-out responses lie in. The outermost have no end."""

    def __init__(self, y: Array, sample: Array) -> None:
        values, counts = np.unique(sample, return_counts=True)
        edges, places = (values[1:] + values[:-1]) / 2, np.searchsorted(values, y)
        self.y, self.shares = y, counts[places] / len(sample)
        self.first, self.last = places == 0, places == len(edges)
        self.low, self.high = (edges.take(at, mode="clip") for at in (places - 1, places))

    def scores(self, cdf: Callable[[Array], Array]) -> Array:
        """Return each cell's log-likelihood under a distribution function."""
        below = np.where(self.first, 0.0, cdf(self.low))
        chances = np.fmax(np.where(self.last, 1.0, cdf(self.high)) - below, 0.0)
        return np.log((1 - _OUTLIERS) * chances + _OUTLIERS * self.shares)


def _scores(candidate: Candidate, pilot: Model, held: Block, parts: _Partition) -> Array:
    """Return the held-out log-likelihoods, at the spread that makes their sum largest."""
    if candidate.shares and candidate.law:
        laws = (partial(candidate.law, share=share) for share in candidate.shares)
        options = (replace(candidate, law=law, shares=()) for law in laws)
        return max((_scores(own, pilot, held, parts) for own in options), key=np.sum)
    eta, law, family = held.predictor(pilot.low_rank), candidate.law, pilot.family
    if law is None:
        assert isinstance(family, Ordinal)
        levels, cuts = np.array(family.levels), np.array(family.cuts)
        return parts.scores(
            lambda y: special.expit(cuts[np.searchsorted(levels, y, "right") - 1] - eta)
        )
    mean = eta if candidate.power == 0 else family.mean(eta)

    def at(log_spread: float) -> Array:
        return parts.scores(lambda y: law(y, mean, math.exp(log_spread)))

    if candidate.power is None:
        return at(-math.inf)
    # The best spread is a mean of Pearson's squares, so it lies among them.
    logs = np.log((parts.y - mean) ** 2 / np.abs(mean) ** candidate.power)
    logs = logs[np.isfinite(logs)]
    grid = np.quantile(logs if len(logs) else [0.0], _SPREAD_QUANTILES)
    peak = int(np.argmax([at(x).sum() for x in grid]))
    bounds = grid.take([peak - 1, peak + 1], mode="clip")
    best = scipy.optimize.minimize_scalar(
        lambda x: -at(x).sum(), bounds=bounds, options={"xatol": 0.05}
    )
    return at(best.x)


def _mode_of_shares(store: Store, support: Support) -> int | None:
    """Return the mode along which counts share out one total, or their trials, if there is one."""
    if not (support.counts and support.high > max(support.low, 1)):
        return None
    shape, trials = store.shape, store.layout.inputs.get("trials")
    fibres = {k: (*shape[:k], 1, *shape[k + 1 :]) for k in range(len(shape)) if shape[k] > 1}
    fibres = {k: sides for k, sides in fibres.items() if math.prod(sides) <= store.largest_table}

    def visit(block: Block, totals: Totals) -> None:
        for k, sides in fibres.items():
            block.add_into(totals.table(("total", k), sides), block.y * block.seen())
            block.add_into(totals.table(("seen", k), sides), block.seen())

    if store.size > _MOST_SHARES:
        return None
    sums = store.map_reduce(visit)
    for k in fibres:
        totals, whole = sums["total", k], sums["seen", k] == shape[k]
        if whole.sum() < _FEWEST_FIBRES or sums["seen", k][~whole].any():
            continue
        if trials is None or trials.shape[k] == 1:
            wanted = totals.max() if trials is None else np.asarray(trials)
            if np.all((totals == wanted)[whole]):
                return k
    return None


def _plain_or_dispersed(store: Store, fit: Fit, plain: Family, dispersed: Family) -> Family:
    """Choose between counts out of a total and their overdispersed form, by a pilot of the latter.

    Its precision ``phi`` multiplies the variance at ``n`` trials by ``(n + phi) / (1 + phi)``. The
    pilot rests on inliers and allows for its own parameters, so it needs no held-out cells.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        pilot = fit(store, dispersed)
    precision = settings(pilot.family)["precision"].value
    trials = pilot.inputs_at(store.sample.indices)["trials"]
    return dispersed if _matters(np.maximum((trials + precision) / (1 + precision), 1.0)) else plain


def _matters(ratios: Array) -> bool:
    """Tell whether a law loses enough by variances that are so many times too small, if normal."""
    return bool(np.mean(ratios - 1 - np.log(ratios)) / 2 > _WORTHWHILE)


def choose_family(store: Store, fit: Fit) -> Family:
    """Return the simplest family whose held-out likelihood is not clearly below the best.

    Parameters
    ----------
    store : Store
        The data. Its support gives the candidates.
    fit : callable
        ``fit(store, family)`` makes a pilot fit. It is called at most four times, as a rule on a
        sample of the cells that has the data's shape and labels, and is held in memory.

    Returns
    -------
    Family
        With its free parameters still to be estimated.

    Raises
    ------
    ValueError
        If there is an offset, and the support does not tell on which link's scale.
    """
    support = _support(store)
    evident = evident_family(support)
    along = _mode_of_shares(store, support)
    if along is not None:
        return _plain_or_dispersed(store, fit, Multinomial(along), DirichletMultinomial(along))
    if isinstance(evident, Binomial) and support.whole and support.high > 1:
        return _plain_or_dispersed(store, fit, evident, BetaBinomial())
    if evident:
        return evident
    cells, sample = _in_memory(store)
    rivals = candidates(support, sample.y, None if store.layout.offset is None else sample.offset)
    folds = EntrywiseLoss(cells).folds(
        min(_HELD_SHARE, _MOST_HELD / max(len(sample.y), 1)), _SEED + 1
    )
    if len(rivals) == 1 or not folds or np.ptp(folds[0][0].extremes) == 0:
        return rivals[0].family
    training, held = folds[0][0], folds[0][1].sample
    parts, pilot = _Partition(held.y, sample.y), cache(partial(fit, training))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", FitWarning)
        scores = [_scores(c, pilot(c.pilot), held, parts) for c in rivals]
        best = rivals[choose(scores, _WORTHWHILE)].family
        if not isinstance(best, ZeroInflatedNegativeBinomial):
            return best
        # Its dispersion may only have taken up the error of a pilot that knew of no extra zeros.
        own = pilot(best)
        counts = np.exp(held.predictor(own.low_rank))[held.y > 0]
        dispersion = settings(own.family)["dispersion"].value
    return best if _matters(1 + dispersion * counts) else ZeroInflatedPoisson()


def warn_of_negative_counts(store: Store, fit: Model) -> None:
    """Name the mend if the Gaussian family predicts many counts to be below 0."""
    if not isinstance(fit.family, Gaussian) or fit.specification.sparse.level != "auto":
        return  # Least squares, or the paper's rule, was asked for on purpose.
    cells = store.sample
    if cells.y.min() != 0 or cells.y.max() < 2 or np.any(cells.y != np.floor(cells.y)):
        return
    share = np.mean(cells.predictor(fit.low_rank) < -0.01)
    if share > _NEGATIVE:
        warnings.warn(
            f"The data looks like counts, but {share:.0%} of its predictions are negative. Use "
            "family='poisson' or 'negative_binomial', whose means are positive.",
            FitWarning,
            stacklevel=3,
        )
