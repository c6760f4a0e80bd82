"""Hidden cells of real tensors: ``python -m tests.benchmarks held_out``.

Our figures are those of the scoreboard's rows.
"""

import numpy as np

from . import real
from .report import columns
from .rows import ROWS, measure

TITLES = {
    "trade": "Trade, norm of the error",
    "kinship": "Kinship, 1 - average precision",
    "Hangzhou, Gaussian": "Hangzhou, RMSE, Gaussian",
    "Hangzhou, Poisson": "Hangzhou, RMSE, Poisson",
}
# Each of TensorLy's data sets, with its title and the ranks that TensorLy may try.
SHIPPED = {
    "covid19_serology": ("COVID serology", [(r,) * 3 for r in range(2, 9)]),
    "IL2data": ("IL-2", [(r,) * 4 for r in range(2, 7)]),
    "kinetic": (
        "Kinetic",
        [(r,) * 4 for r in (4, 8, 15)] + [(15, 12, 10, 4), (40, 12, 10, 4), (64, 12, 10, 3)],
    ),
    "indian_pines": (
        "Indian Pines",
        [(60, 60, 20), (90, 90, 16), (100, 100, 10), (100, 100, 30), (145, 145, 6)],
    ),
}


def _figures(row, most_seeds):
    """A row's mean error, its rank at the first seed, and its mean coverage."""
    seeds = range(min(ROWS[row][1], most_seeds))
    runs = [measure(row, seed) for seed in seeds]
    covered = np.mean([run["covered"] for run in runs])
    return np.mean([run["error"] for run in runs]), runs[0]["rank"], f"{covered:.2f}"


@columns("Data", "Our error", "Rank", "Covered")
def real_tensors(quick):
    for name, title in TITLES.items():
        error, rank, covered = _figures(f"held out: {name}", 1 if quick else 3)
        # An interval for a binary cell nearly always holds it.
        yield title, error, rank, "" if name == "kinship" else covered


@columns("Data", "Our RMSE", "Rank", "Covered", "TensorLy's best")
def against_tensorly(quick):
    for name, (title, grid) in list(SHIPPED.items())[: 2 if quick else None]:
        theirs = min(map(real.shipped(name).tensorly, grid))
        yield title, *_figures(f"held out: {name}", 1), theirs


@columns("Hidden", "Share", "Our RMSE", "Published", "Covered")
def hangzhou_masks(quick):
    for (kind, share), published in list(real.HANGZHOU_MASKS.items())[: 1 if quick else None]:
        error, _, covered = _figures(f"Hangzhou mask: {kind}, {share}", 1 if quick else 2)
        yield kind.capitalize(), share, error, published, covered
