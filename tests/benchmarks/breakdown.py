"""Where the default breaks down: ``python -m tests.benchmarks breakdown``."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import tensorly.decomposition

import tucker_manifold as tm

from ..planted import error, signal
from .cases import Case
from .report import columns

SHAPES = {2: (150, 120), 3: (30, 28, 26), 4: (14, 13, 12, 11)}
SHARES = (0.1, 0.2, 0.3, 0.4)
SIZES = ((5, 15), (15, 50), (50, 150))  # In deviations of the noise.
RANK, NOISE, COUNT = 3, 0.2, 50.0


class Setting(NamedTuple):
    family: str
    order: int
    gaps: float
    share: float
    size: tuple
    sides: int

    def case(self, seed):
        """A count that an outlier would make negative is 0."""
        rng, shape = np.random.default_rng([seed, 3]), SHAPES[self.order]
        truth, outliers = signal(shape, RANK, seed), rng.random(shape) < self.share
        moves = outliers * rng.uniform(*self.size, shape) * rng.choice([1, -1][: self.sides], shape)
        if self.family == "gaussian":
            data, family = rng.normal(truth + NOISE * moves, NOISE), "gaussian"
        else:
            truth, family = 0.4 * truth, tm.Poisson(intensity=COUNT)
            means = COUNT * np.exp(truth)
            data = np.round(rng.poisson(means) + np.sqrt(means) * moves).clip(0)
        data = np.where(rng.random(shape) < self.gaps, np.nan, data)
        return Case(data, truth, (RANK,) * self.order, outliers, family)


SETTINGS = [
    Setting(*own)
    for own in itertools.product(("gaussian", "poisson"), SHAPES, (0, 0.3), SHARES, SIZES, (1, 2))
]
NEAR = 1.5  # Times the oracle's error.


def default_fit(case, rank):
    """Return the default's error, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tm.decompose(case.data, rank, family=case.family)
    return error(fit, case.truth), bool(caught)


def papers_rule(case, share):
    """The slice rule, told the rank and the share of outliers, from the HOSVD."""
    return case.error(case.rank, sparsity=min(1.1 * share + 0.05, 0.49), start="hosvd")


def convex_rpca(case):
    """TensorLy's method at the better of two weights. It fits counts by their roots."""
    seen, counts = ~np.isnan(case.data), case.family != "gaussian"
    data = np.nan_to_num(np.sqrt(case.data) if counts else case.data)
    errors = []
    for weight in np.array([1, 2]) * data.ndim / np.sqrt(data.size / min(data.shape)):
        low, _ = tensorly.decomposition.robust_pca(data, 1.0 * seen, reg_E=weight, verbose=0)
        low = np.log(low.clip(1) ** 2 / COUNT) if counts else low
        errors.append(np.linalg.norm(low - case.truth) / np.linalg.norm(case.truth))
    return min(errors)


def _ratios(setting, seed, *, peers):
    """Return each method's error over the oracle's, and whether ours failed with no warning."""
    case = setting.case(seed)
    ours = [default_fit(case, rank) for rank in (RANK, "auto")]
    others = [papers_rule(case, setting.share), convex_rpca(case)] if peers else [np.nan] * 2
    ratios = np.array([own for own, _ in ours] + others) / case.oracle()
    return ratios, sum(own > NEAR and not fit[1] for own, fit in zip(ratios, ours, strict=False))


def _row(name, results):
    ratios = np.array([own for own, _ in results])
    shares = [np.mean(own[np.isfinite(own)] <= NEAR) for own in ratios.T]
    medians = np.nanmedian(ratios, axis=0)
    cells = [f"{share:.0%} ({median:.3g})" for share, median in zip(shares, medians, strict=True)]
    return name, len(results), *cells, sum(silent for _, silent in results)


@columns(
    "Settings",
    "Number",
    "Default, rank given",
    "Default, automatic rank",
    "The paper's rule",
    "TensorLy's `robust_pca`",
    "Our failures with no warning",
)
def by_setting(quick):
    """The peers are slow, so they run on every fifth setting."""
    chosen = list(enumerate(SETTINGS))[:: 145 if quick else 1]
    results = {own: _ratios(own, 5000 + k, peers=k % 5 == 0) for k, own in chosen}
    yield _row("All", list(results.values()))
    titles = {
        "share": "{:.0%} outliers",
        "size": "{0[0]} to {0[1]} deviations",
        "sides": "Sides: {}",
        "family": "`{}`",
        "order": "Order {}",
        "gaps": "{:.0%} missing",
    }
    for field, title in titles.items():
        for value in sorted({getattr(own, field) for own in results}):
            part = [result for own, result in results.items() if getattr(own, field) == value]
            yield _row(title.format(value), part)
