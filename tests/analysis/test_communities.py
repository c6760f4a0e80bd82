"""Communities of real and planted networks, beside spectral clustering."""

import numpy as np
import pytest

import tucker_manifold as tm

from ..benchmarks import networks


@pytest.mark.usefixtures("data_folder")
def test_a_schools_classes_and_a_workplaces_departments():
    graph, classes = networks.contacts("high_school")
    assert networks.misplaced(tm.analysis.communities(graph, 0, 9), classes) <= 3
    graph, departments = networks.contacts("workplace")
    found = tm.analysis.communities(graph, 0, departments.max() + 1)
    assert networks.f1(found, departments) >= 0.8


PLANTED = {
    "hypergraph": networks.hypergraph,
    "layers": networks.layers,
    "directed": lambda seed: networks.layers(seed, directed=True),
    "opposed": lambda seed: networks.layers(seed, opposed=True),
}


@pytest.mark.parametrize("kind", PLANTED)
@pytest.mark.slow
def test_planted_groups_are_found_as_well_as_by_spectral_clustering(kind):
    ours = theirs = 0
    for graph, known in map(PLANTED[kind], range(3)):
        count = known.max() + 1
        ours += networks.misplaced(tm.analysis.communities(graph, 0, count), known)
        theirs += networks.misplaced(networks.spectral(graph, count), known)
    assert ours <= min(theirs + 3, 0.15 * 3 * len(known))


def test_rows_at_unit_length_ignore_the_degrees():
    groups, degrees = np.arange(60) % 3, np.geomspace(0.05, 20, 60)
    rows = degrees[:, None] * np.eye(3)[groups]
    point = tm.hosvd(np.einsum("ia,ja,ka->ijk", rows, rows, np.eye(3) + 1), 3)
    assert networks.misplaced(tm.analysis.communities(point, 0, 3, method="spherical"), groups) == 0
    assert networks.misplaced(tm.analysis.communities(point, 0, 3), groups) > 10


@pytest.mark.parametrize(
    ("data", "message"),
    [(np.zeros((5, 5)), "some edges"), (-np.ones((5, 5)), "positive"), (np.ones((5, 4)), "nodes")],
)
def test_what_is_no_network_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        tm.analysis.communities(data, 0, 2)
