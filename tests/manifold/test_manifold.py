"""One conformance suite, run over every kind of shape."""

import copy
import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
import tensorly
from numpy.testing import assert_allclose
from tensorly.decomposition import tucker

import tucker_manifold as tm
from tucker_manifold.manifold.cell_lists import entries
from tucker_manifold.manifold.point import spread
from tucker_manifold.manifold.ranks import feasible_rank
from tucker_manifold.manifold.tangent import Frame
from tucker_manifold.solvers.preconditioner import Preconditioner, mode_metrics

from .. import reference

SHAPES = [
    ((7, 5), (2, 2)),
    ((5, 6, 7), (2, 3, 4)),
    ((4, 6, 5), (4, 2, 3)),
    ((6, 1, 5), (2, 1, 2)),
    ((60, 3, 2), (3, 2, 2)),
    ((4, 3, 5, 4), (2, 2, 3, 1)),
    ((3, 4, 3, 3, 2), (2, 2, 2, 2, 2)),
]


@pytest.fixture(params=SHAPES, ids=str)
def case(request):
    manifold = tm.TuckerManifold(*request.param)
    point = manifold.random_point()
    array = np.random.default_rng(1).standard_normal(manifold.shape)
    return manifold, point, manifold.random_tangent_vector(point), array


def smooth_problem(manifold, array):
    @pymanopt.function.autograd(manifold)
    def cost(*point):
        return anp.sum(anp.log(anp.cosh(tm.to_dense(*point) - array)))

    return pymanopt.Problem(manifold, cost)


def assert_orthonormal(point):
    for u in point.factors:
        assert_allclose(u.T @ u, np.eye(u.shape[1]), atol=1e-12)


def test_projection_is_the_dense_least_squares_one(case):
    manifold, point, _, array = case
    got = manifold.tangent_to_dense(point, manifold.projection(point, array))
    assert_allclose(got, reference.project(point.to_dense(), array, manifold.rank), atol=1e-9)


def test_sparse_and_tucker_forms_project_like_dense(case):
    manifold, point, _, array = case
    other = manifold.random_point()
    thin = array * (array > 0.5)
    forms = [(scipy.sparse.coo_array(thin), thin), (other, other.to_dense())]
    for form, dense in [*forms, (other.to_tensorly(), other.to_dense())]:
        gap = manifold.projection(point, form) - manifold.projection(point, dense)
        assert manifold.norm(point, gap) < 1e-10


def test_dimension_is_that_of_the_tangent_space(case):
    manifold, point, _, _ = case
    draws = [manifold.random_tangent_vector(point) for _ in range(manifold.dim + 5)]
    rows = [manifold.tangent_to_dense(point, v).ravel() for v in draws]
    assert np.linalg.matrix_rank(rows) == manifold.dim


def test_metric_and_distance_are_frobenius(case):
    manifold, point, v, array = case
    w, other = manifold.projection(point, array), manifold.random_point()
    dense = [manifold.tangent_to_dense(point, t) for t in (v, w)]
    assert isinstance(manifold.inner_product(point, v, w), np.float64)
    assert_allclose(manifold.inner_product(point, v, w), np.vdot(*dense))
    assert_allclose(manifold.norm(point, v), 1)
    assert_allclose(
        manifold.dist(point, other), np.linalg.norm(point.to_dense() - other.to_dense())
    )


def test_retraction_and_transport_match_dense(case):
    manifold, point, v, _ = case
    dense = manifold.tangent_to_dense(point, v)
    moved = manifold.retraction(list(point), tuple(v))
    assert_allclose(
        moved.to_dense(), reference.hosvd(point.to_dense() + dense, moved.rank), atol=1e-9
    )
    carried = manifold.tangent_to_dense(moved, manifold.transport(point, moved, v))
    assert_allclose(carried, reference.project(moved.to_dense(), dense, moved.rank), atol=1e-8)
    assert tm.check_retraction(manifold)


def test_derivatives_pass_the_checks_away_from_critical_points(case):
    problem = smooth_problem(case[0], case[3])
    assert tm.check_gradient(problem)
    assert tm.check_hessian(problem)


def test_dense_and_factor_hessians_agree(case):
    manifold, point, v, array = case
    slope = np.tanh(point.to_dense() - array)
    product = (1 - slope**2) * manifold.tangent_to_dense(point, v)
    dense = manifold.euclidean_to_riemannian_hessian(point, slope, product, v)
    factored = smooth_problem(manifold, array).riemannian_hessian(point, v)
    assert manifold.norm(point, dense - factored) < 1e-9


def test_preconditioner_inverts_a_separable_weighting(case):
    manifold, point, v, _ = case
    weights = [np.random.default_rng(d).uniform(0.1, 9, d) for d in manifold.shape]
    weighted = reference.times(manifold.tangent_to_dense(point, v), list(map(np.diag, weights)))
    frame = Frame(point)
    solved = Preconditioner(frame.point, mode_metrics(weights))(
        frame.coordinates(manifold.projection(point, weighted))
    )
    assert_allclose(solved, frame.coordinates(v), atol=1e-9)


def test_copies_pickles_and_arithmetic(case):
    manifold, point, v, _ = case
    for item in (point, v):
        for twin in (copy.deepcopy(item), pickle.loads(pickle.dumps(item))):
            assert type(twin) is type(item)
            assert all(map(np.array_equal, twin, item))
    assert manifold.norm(point, np.float64(2) * v - (v + v) + (-v) / 2 + v * 0.5) == 0


def test_hosvd_matches_reference_with_ordered_signed_factors(case):
    manifold, _, _, array = case
    point = tm.hosvd(array, manifold.rank)
    assert_allclose(point.to_dense(), reference.hosvd(array, manifold.rank), atol=1e-10)
    assert_orthonormal(point)
    for k, u in enumerate(point.factors):
        assert (np.diff(np.linalg.norm(reference.unfold(point.core, k), axis=1)) <= 0).all()
        assert_allclose(u.max(axis=0), np.abs(u).max(axis=0))


def test_hooi_and_conversion_agree_with_tensorly():
    array = tm.datasets.simulate_gaussian((12, 13, 14), 2, outliers=0, noise=0.03).data
    theirs = tucker(array, [2, 2, 2], tol=1e-14)
    assert_allclose(tm.hooi(array, 2).to_dense(), tensorly.tucker_to_tensor(theirs), atol=1e-6)
    point = tm.TuckerPoint.from_tensorly((theirs.core, [u * [2, 5] for u in theirs.factors]))
    assert_orthonormal(point)
    scaled = reference.times(theirs.core, [u * [2, 5] for u in theirs.factors])
    assert_allclose(tensorly.tucker_to_tensor(point.to_tensorly()), scaled, atol=1e-10)


def test_factors_stay_orthonormal_over_many_retractions():
    manifold = tm.TuckerManifold((5, 4, 7), (3, 3, 4))
    point = manifold.random_point()
    for i in range(1000):
        length = (1e-14, 0.3, 0.0)[i % 3]
        point = manifold.retraction(point, length * manifold.random_tangent_vector(point))
    assert_orthonormal(point)


def test_ill_conditioned_core_keeps_its_weak_direction():
    manifold = tm.TuckerManifold((8, 9, 7), 2)
    core = np.zeros((2, 2, 2))
    core[0, 0, 0], core[1, 1, 1] = 1, 1e-9
    point = tm.TuckerPoint(core, manifold.random_point().factors)
    v = manifold.random_tangent_vector(point)
    again = manifold.projection(point, manifold.tangent_to_dense(point, v))
    assert manifold.norm(point, again - v) < 1e-5
    assert manifold.dist(point, manifold.retraction(point, 0 * v)) < 1e-14


def test_huge_shapes_need_no_dense_tensor():
    manifold = tm.TuckerManifold(np.full(5, 10_000), 2)
    assert manifold.dim == 32 + 5 * 2 * 9998
    point = manifold.random_point()
    v = manifold.random_tangent_vector(point)
    assert manifold.norm(point, manifold.transport(point, point, v)) == pytest.approx(1)
    with pytest.raises(MemoryError, match=r"800 EB.*some cells only"):
        manifold.retraction(point, v).to_dense()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells")  # The data is noise.
def test_no_square_matrix_on_a_long_side():
    array = np.random.default_rng(0).standard_normal((4, 20_000, 3))
    tracemalloc.start()
    tm.hooi(array, 2, max_iterations=2)
    tm.decompose(array, 2, start="hosvd")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((3, 3, 6), "mode 2 is 6.*at most 5"),
        ((3, 3), "2 entries.*3 modes"),
        ((0, 1, 1), "mode 0 is 0.*at least 1"),
        ((5, 2, 2), "mode 0 is 5.*at most 4"),
        (2.5, "integer"),
        (True, "integer"),
    ],
)
def test_impossible_ranks_name_the_mode_and_bound(rank, message):
    for build in (tm.hosvd, tm.decompose, lambda a, r: tm.TuckerManifold(a.shape, r)):
        with pytest.raises(ValueError, match=message):
            build(np.ones((10, 10, 5)), rank)


def test_random_points_follow_their_seed():
    a, b, c = (tm.TuckerManifold((4, 5), 2, random_state=s).random_point() for s in (1, 1, 2))
    assert np.array_equal(a.core, b.core)
    assert not np.array_equal(a.core, c.core)


def test_checks_fail_on_what_is_wrong():
    manifold = tm.TuckerManifold((5, 6, 7), 2)

    class Wrong(tm.Loss):
        def value(self, array):
            return np.sum(array**4)

        def euclidean_gradient(self, array):
            return 3.9 * array**3

        def euclidean_hessian(self, array, direction):
            return direction

    class Sloppy(tm.TuckerManifold):
        def retraction(self, point, tangent_vector):
            return super().retraction(point, 1.1 * tangent_vector)

    assert not tm.check_gradient(Wrong().problem(manifold))
    assert not tm.check_hessian(Wrong().problem(manifold))
    assert not tm.check_retraction(Sloppy((5, 6, 7), 2))
    gauged = pymanopt.function.autograd(manifold)(lambda *point: anp.sum(point[1] ** 4))
    assert "rotated" in tm.check_gradient(pymanopt.Problem(manifold, gauged)).message


def test_spread_is_the_norm_about_the_mean_under_any_baseline(case):
    manifold, point, _, _ = case
    dense = point.to_dense()
    assert_allclose(spread(point), np.linalg.norm(dense - dense.mean()))
    lifted = tm.hosvd(dense + 1e8, feasible_rank(manifold.shape, [r + 1 for r in manifold.rank]))
    assert_allclose(spread(lifted), spread(point), rtol=1e-5)


def test_many_cells_of_a_large_tensor_match_the_dense_ones():
    point = tm.TuckerManifold((150, 140, 130), (20, 25, 22)).random_point()
    cells = tuple(np.random.default_rng(0).integers(0, point.shape, (20_000, 3)).T)
    assert_allclose(entries(point.core, point.factors, cells), point.to_dense()[cells], atol=1e-12)


def test_a_fit_survives_a_failure_of_the_quick_svd(monkeypatch):
    data = tm.datasets.simulate_gaussian((12, 10, 9), 2, outliers=0.05).data
    expected = tm.decompose(data, 2).predict()

    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert np.allclose(tm.decompose(data, 2).predict(), expected, atol=1e-6)
