"""How much a fit follows its seed: ``python -m tests.benchmarks steadiness``."""

import warnings

import numpy as np
import tensorly
from scipy.optimize import linear_sum_assignment

import tucker_manifold as tm

from .known_events import folder
from .report import columns

TABLES = {
    "Flights": (tm.datasets.load_flights, "gaussian"),
    "Gapminder": (lambda: tm.read(folder() / "tables/gapminder.tsv"), "gaussian"),
    "US births": (lambda: tm.read(folder() / "tables/births.csv"), "poisson"),
    "Eurostat": (lambda: tm.read(folder() / "tables/demo_r_mwk_ts.tsv", totals="drop"), "poisson"),
    "COVID serology": (lambda: tensorly.datasets.load_covid19_serology().tensor, "gaussian"),
    "IL-2": (lambda: tensorly.datasets.load_IL2data().tensor, "gaussian"),
    "Tourism": (lambda: np.load(folder() / "series/tourism.npz")["X"], "gaussian"),
    "Hangzhou": (tm.datasets.load_hangzhou, "gaussian"),
}


def outlier_counts(name):
    """The number of outliers at the automatic rank, under each of six seeds."""
    load, family = TABLES[name]
    data = load()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.FitWarning)
        return [tm.decompose(data, family=family, random_state=s).sparse.nnz for s in range(6)]


def misplaced_pupils(**options):
    """How many of a school's 327 pupils SCORE puts in the wrong class, from a fit of rank 9."""
    with np.load(folder() / "networks/high_school.npz") as file:
        edges, classes = file["edges"], np.unique(file["label"], return_inverse=True)[1]
    graph = tm.from_hyperedges([edge[edge >= 0].tolist() for edge in edges])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.FitWarning)
        fit = tm.decompose(graph, 9, **options)
    found, counts = tm.analysis.communities(fit, 0, 9, method="score"), np.zeros((9, 9))
    np.add.at(counts, (found, classes[np.asarray(graph.labels[0], int)]), 1)
    return int(len(found) - counts[linear_sum_assignment(-counts)].sum())


@columns("Data", "Fewest", "Most")
def outliers(quick):
    for name in list(TABLES)[: 2 if quick else None]:
        counts = outlier_counts(name)
        yield name, min(counts), max(counts)
