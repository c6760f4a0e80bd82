"""Plots and analysis take a solver's result or a bare point, as they take a fit."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import tucker_manifold as tm
from tucker_manifold.manifold.multilinear import multiply, unfold

from ..planted import corrupted

matplotlib.use("agg")

DATA = corrupted()[0]
RANK = (2, 3, 2)
KINDS = ["ours", "stock", "point", "tuple", "list", "tensorly", "skewed"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return tm.decompose(DATA, RANK)


def solved(solver, start):
    problem = tm.EntrywiseLoss(DATA).problem(tm.TuckerManifold(DATA.shape, RANK))
    return solver.run(problem, initial_point=start)


@pytest.fixture(scope="module", params=KINDS)
def case(request, fit):
    """One kind of argument, and the dense tensor that it stands for."""
    rng, point = np.random.default_rng(0), fit.low_rank
    if request.param == "skewed":
        changes = [rng.normal(size=(r, r)) for r in RANK]
    else:
        changes = [np.linalg.qr(rng.normal(size=(r, r)))[0] for r in RANK]
    core = multiply(point.core, [np.linalg.inv(change) for change in changes])
    parts = (core, *(u @ change for u, change in zip(point.factors, changes, strict=True)))
    solvers = {"ours": tm.PrunedGradientDescent(), "stock": TrustRegions(verbosity=0)}
    if request.param in solvers:
        result = solved(solvers[request.param], tm.TuckerPoint(*parts))
        return result, result.point.to_dense()
    forms = {"point": tm.TuckerPoint(*parts), "list": list(parts), "tensorly": (core, parts[1:])}
    return forms.get(request.param, parts), point.to_dense()


def test_scree_draws_the_singular_values_of_the_tensor(case):
    subject, dense = case
    lines = tm.plot.scree(subject).lines
    assert len(lines) == 3
    for k, line in enumerate(lines):
        assert_allclose(line.get_ydata(), np.linalg.svd(unfold(dense, k))[1][: RANK[k]])


def test_maps_and_communities_depend_on_the_tensor_alone(case):
    subject, dense = case
    fit = tm.decompose(dense, RANK, sparsity=0)
    for weighted in (False, True):
        places = tm.analysis.embed(fit, 1, weighted=weighted)
        assert_allclose(tm.analysis.embed(subject, 1, weighted=weighted), places, atol=1e-6)
    assert_allclose(
        tm.plot.embedding(subject, 1, weighted=True).collections[0].get_offsets(), places, atol=1e-6
    )
    for method in ("spectral", "score"):
        found, expected = (tm.analysis.communities(x, 1, 3, method=method) for x in (subject, fit))
        assert_array_equal(found, expected)


def test_a_heat_map_draws_the_tensor_under_the_labels_of_the_data(case):
    subject, dense = case
    assert_allclose(tm.plot.heatmap(subject, {1: 4}).images[0].get_array(), dense[:, 4])
    labels = {name: 10 * np.arange(side) for name, side in zip("abc", DATA.shape, strict=True)}
    for part, array in {"low_rank": dense, "data": DATA}.items():
        ax = tm.plot.heatmap(subject, {"c": 30}, part=part, data=tm.Labelled(DATA, labels))
        assert_allclose(ax.images[0].get_array(), array[:, :, 3])
        assert (ax.get_ylabel(), ax.get_xlabel()) == ("a", "b")
    with pytest.raises(ValueError, match="The data has shape"):
        tm.plot.heatmap(subject, {1: 4}, data=DATA[1:])


def test_a_heat_map_draws_the_sparse_part_where_there_is_one(fit):
    result = solved(tm.PrunedGradientDescent(sparse=tm.SparseComponent()), fit.low_rank)
    plane = result.sparse.toarray()[2]
    assert plane.any()
    assert_allclose(tm.plot.heatmap(result, {0: 2}).images[0].get_array(), plane)
    with pytest.raises(ValueError, match="from_point"):
        tm.plot.heatmap(result.point, {0: 2}, part="sparse")


@pytest.mark.parametrize("solver", [SteepestDescent, ConjugateGradient])
def test_convergence_reads_a_stock_log(solver, fit):
    result = solved(solver(verbosity=0, log_verbosity=1, max_iterations=4), fit.low_rank)
    ax = tm.plot.convergence(result)
    assert_array_equal(ax.lines[0].get_xdata(), range(4))
    assert_array_equal(ax.lines[0].get_ydata(), result.log["iterations"]["gradient_norm"])
    assert ax.get_title() == "Status: max iterations reached"


def test_convergence_says_why_it_has_nothing_to_draw(fit):
    for solver in (SteepestDescent(verbosity=0), TrustRegions(verbosity=0, log_verbosity=1)):
        with pytest.raises(ValueError, match="log_verbosity=1"):
            tm.plot.convergence(solved(solver, fit.low_rank))
    with pytest.raises(ValueError, match="no iterations"):
        tm.plot.convergence(fit.low_rank)
    assert not plt.get_fignums()


def test_what_is_not_a_point_is_refused(fit):
    core, *factors = fit.low_rank
    for wrong in (DATA, "fit", [], [fit.low_rank, np.zeros(3)]):
        with pytest.raises(ValueError, match="Product"):
            tm.plot.scree(wrong)
    with pytest.raises(ValueError, match="NaN"):
        tm.analysis.embed((np.nan * core, *factors), 0)
