"""Communities of real and planted networks: ``python -m tests.benchmarks networks``."""

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import SpectralClustering

import tucker_manifold as tm

from .known_events import folder
from .report import columns, timed


def contacts(name):
    """A hypergraph of contacts, and each person's known group."""
    with np.load(folder() / f"networks/{name}.npz") as file:
        edges, groups = file["edges"], np.unique(file["label"], return_inverse=True)[1]
    graph = tm.from_hyperedges([edge[edge >= 0].tolist() for edge in edges])
    return graph.data, groups[np.asarray(graph.labels[0], int)]


def _members(rng, size, count):
    """Groups of unequal size, and degrees that vary over a decade."""
    activity = rng.lognormal(0, 0.6, size)
    return rng.choice(count, size, p=rng.dirichlet(np.full(count, 20))), activity / activity.mean()


def hypergraph(seed):
    """Triples, of which those within one of four groups are 25 times as likely."""
    rng = np.random.default_rng(seed)
    groups, activity = _members(rng, 200, 4)
    triples = rng.choice(200, (9000, 3), p=activity / 200)
    kept = (np.ptp(groups[triples], axis=1) == 0) | (rng.random(len(triples)) < 0.04)
    triples = triples[kept & (np.diff(np.sort(triples)) > 0).all(axis=1)]
    graph = tm.from_hyperedges(triples.tolist())
    return graph.data, groups[np.asarray(graph.labels[0], int)]


def layers(seed, *, opposed=False, directed=False):
    """Six layers on three groups. If opposed, half join unlike nodes, and their sum is flat."""
    rng = np.random.default_rng(seed)
    groups, activity = _members(rng, 150, 3)
    alike = (groups[:, None] == groups)[..., None] ^ (opposed & (np.arange(6) % 2 == 1))
    chances = np.outer(activity, activity)[..., None] * np.where(alike, 0.04, 0.008)
    edges = (rng.random(chances.shape) < chances) * np.triu(np.ones((150, 150)), 1)[..., None]
    if directed:
        lower = (rng.random(chances.shape) < chances) * np.tril(np.ones((150, 150)), -1)[..., None]
        return edges + lower, groups
    return edges + edges.transpose(1, 0, 2), groups


def _confusion(found, known):
    counts = np.zeros((max(found.max(), known.max()) + 1,) * 2)
    np.add.at(counts, (found, known), 1)
    return counts


def misplaced(found, known):
    counts = _confusion(found, known)
    return int(len(found) - counts[linear_sum_assignment(-counts)].sum())


def f1(found, known):
    """The F1 of each group with its best match, averaged over the groups of both sides."""
    counts = _confusion(found, known)
    scores = 2 * counts / (counts.sum(axis=0) + counts.sum(axis=1)[:, None]).clip(1)
    return float(scores.max(axis=0).mean() + scores.max(axis=1).mean()) / 2


def spectral(graph, count):
    """The baseline: spectral clustering of the graph summed over all modes but two."""
    cells = scipy.sparse.coo_array(graph)
    summed = scipy.sparse.coo_array((cells.data, cells.coords[:2]), cells.shape[:2]).toarray()
    np.fill_diagonal(summed, 0)
    summed = summed + summed.T + 0.1 * summed.mean()
    return SpectralClustering(count, affinity="precomputed", random_state=0).fit_predict(summed)


def _row(name, networks):
    figures = []
    for graph, known in networks:
        count = int(known.max()) + 1
        ours, seconds = timed(
            lambda graph=graph, count=count: tm.analysis.communities(graph, 0, count)
        )
        both = (ours, spectral(graph, count))
        figures.append(
            [measure(own, known) for measure in (misplaced, f1) for own in both] + [seconds]
        )
    return name, *np.mean(figures, axis=0)


@columns(
    "Network",
    "Misplaced",
    "By spectral clustering",
    "F1 score",
    "That of spectral clustering",
    "Seconds",
)
def communities(quick):
    seeds = range(100, 102 if quick else 110)
    networks = {
        "High school, 327 pupils": [contacts("high_school")],
        "Workplace, 92 people": [contacts("workplace")],
        "Planted hypergraph, 200 nodes": map(hypergraph, seeds),
        "Six layers, 150 nodes": map(layers, seeds),
        "The same, directed": (layers(seed, directed=True) for seed in seeds),
        "The same, where half of the layers join unlike nodes": (
            layers(seed, opposed=True) for seed in seeds
        ),
    }
    for name, own in networks.items():
        yield _row(name, own)
