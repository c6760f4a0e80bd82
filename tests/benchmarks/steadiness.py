"""How much a fit follows its seed: ``python -m tests.benchmarks steadiness``."""

import warnings

import numpy as np
import tensorly
from scipy.optimize import linear_sum_assignment

import tucker_manifold as tm

from .known_events import folder
from .report import table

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


def run(quick):
    counts = ((name, outlier_counts(name)) for name in list(TABLES)[: 2 if quick else None])
    rows = ((name, min(own), max(own), max(own) / max(min(own), 1)) for name, own in counts)
    table("Outliers over six seeds", ["Data", "Fewest", "Most", "Ratio"], rows)
    rows = (("Default", misplaced_pupils()), ("`sparsity=0`", misplaced_pupils(sparsity=0)))
    table("A school's classes", ["Fit", "Pupils misplaced, of 327"], rows)
