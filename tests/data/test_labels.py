"""Labels on results, analysis and plots."""

import itertools

import matplotlib
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

import tucker_manifold as tm

from ..planted import corrupted

matplotlib.use("agg")

DATA, TRUTH, OUTLIERS = corrupted()
NAMES = [r"$\broken{$", "<b>", "_hidden", *(f"station {i}" for i in range(21))]
LABELS = {
    "$a^$": NAMES,
    "day": np.datetime64("2024-01-01") + np.arange(20),
    "score": np.arange(22) * 5,
}
TABLE = tm.Labelled(DATA, LABELS)


@pytest.fixture(scope="module")
def fit():
    return tm.decompose(TABLE, (2, 3, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot

    matplotlib.pyplot.close("all")


def test_labels_follow_the_data(fit):
    assert fit.labels == fit.predict().labels == LABELS
    assert fit.factor("$a^$").index.tolist() == NAMES
    assert list(fit.outliers()) == ["$a^$", "day", "score_label", "observed", "expected", "score"]
    assert np.allclose((TABLE - fit.predict())[OUTLIERS], fit.sparse.toarray()[OUTLIERS])
    assert "rank: (2, 3, 2)" in repr(fit)
    assert (
        "<b>"
        not in tm.decompose(
            TABLE[:3] * 0 + tm.Labelled(DATA[:3], LABELS | {"$a^$": ["<b>"] * 3}), 2
        )._repr_html_()[20:]
    )
    with pytest.raises(ValueError, match="labels"):
        fit.transform(tm.Labelled(DATA, LABELS | {"score": np.arange(22)}), "day")


def test_xarray_in_gives_xarray_out_and_tables_align_by_name():
    array = TABLE.to_xarray()
    offset = xr.DataArray(np.linspace(0, 9, 20), dims="day")
    fit = tm.decompose(array + offset, (2, 3, 2), offset=offset, mask=(array < 99).T)
    assert fit.predict().coords.equals(array.coords)
    assert float(abs(fit.predict() - offset - TRUTH).mean()) < 0.02


def test_embedding_keeps_distances(fit):
    assert np.allclose(
        pdist(tm.analysis.embed(fit, "day", dimensions=4)), pdist(fit.low_rank.factors[1])
    )
    slices = fit.low_rank.to_dense().reshape(24, -1)
    assert np.allclose(pdist(tm.analysis.embed(fit, 0, weighted=True)), pdist(slices))


def test_score_finds_communities_that_degrees_hide():
    rng, groups = np.random.default_rng(0), np.arange(60) % 3
    degrees = rng.lognormal(0, 1, 60)
    network = np.outer(degrees, degrees) * (0.3 + (groups[:, None] == groups))
    fit = tm.decompose(network, 3, sparsity=0)
    assert adjusted_rand_score(tm.analysis.communities(fit, 0, 3, method="score"), groups) == 1
    assert adjusted_rand_score(tm.analysis.communities(fit, 0, 3), groups) < 0.5


def test_every_plot_draws_hostile_labels_on_the_given_axes(fit):
    found = tm.select(DATA, [1, 2], [0, 0.1])
    plots = [
        lambda ax: tm.plot.convergence(fit, ax=ax),
        lambda ax: tm.plot.scree(fit, ax=ax),
        lambda ax: tm.plot.selection(found, ax=ax),
        lambda ax: tm.plot.embedding(fit, 0, groups=NAMES[:3] * 8, ax=ax),
        lambda ax: tm.plot.heatmap(fit, {"day": "2024-01-04"}, ax=ax),
        lambda ax: tm.plot.heatmap(fit, {0: NAMES[0]}, part="low_rank", ax=ax),
    ]
    for draw in plots:
        ax = draw(None)
        ax.figure.draw_without_rendering()
        assert draw(ax) is ax


def test_heat_maps_show_the_slice_asked_for(fit):
    parts = {"data": DATA, "low_rank": np.asarray(fit.predict()), "sparse": fit.sparse.toarray()}
    for part, array in parts.items():
        ax = tm.plot.heatmap(fit, {"score": 15}, part=part, data=TABLE)
        assert np.allclose(ax.images[0].get_array(), array[:, :, 3])
    with pytest.raises(ValueError, match="no label 16"):
        tm.plot.heatmap(fit, {"score": 16})


def test_names_on_a_map_do_not_overlap(fit):
    ax = tm.plot.embedding(fit, 0)
    ax.figure.draw_without_rendering()
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) >= 22
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_functions_of_small_integers_keep_full_precision():
    table = tm.Labelled(np.full((1, 1), 200, np.uint8), {"a": [1], "b": [1]})
    assert np.log1p(table)[0, 0] == np.log(201)


def test_notes_and_measure_are_shown_and_kept():
    labels = {"a": [1, 2], "b": ["x"]}
    table = tm.Labelled(np.ones((2, 1)), labels, notes=["Rows were added."], measure="sales")
    assert repr(tm.Labelled(table.data, labels)) == "Labelled(a: 2, b: 1)"
    for result in (table, np.log1p(table), 2 * table):
        assert repr(result) == "Labelled(a: 2, b: 1)\n  Rows were added."
        assert result.to_xarray().name == "sales"


def test_a_month_is_written_as_a_month_and_found_by_either_spelling():
    months = np.arange("2024-01", "2024-04", dtype="M8[M]")
    labels = tm.Labelled(np.ones((3, 2)), {"month": months, "shop": ["a", "b"]}).labels
    assert labels.position("month", "2024-03") == labels.position("month", "2024-03-01") == 2
    with pytest.raises(ValueError, match=r"it has \['2024-01', "):
        labels.position("month", "March")
