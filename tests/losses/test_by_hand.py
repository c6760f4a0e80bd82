"""Hand-written gradients of a penalty, and the checks of any penalty."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import tucker_manifold as tm

from .test_backends import DATA, MANIFOLD, POINT, SHAPE, assert_same_derivatives

CELLS = np.nonzero(DATA > 0)


def by_hand(value, gradient):
    methods = {"value": staticmethod(value), "gradient": staticmethod(gradient)}
    return type("Own", (tm.Penalty,), methods)()


def listed(form, cells=CELLS, y=DATA[CELLS]):
    """Log-cosh at some cells, with a gradient that ``form`` makes from the cells' own."""
    return by_hand(
        lambda point: np.sum(np.log(np.cosh(point.entries(cells) - y))),
        lambda point: form(np.tanh(point.entries(cells) - y), point),
    )


def sparse(slopes, point):
    return scipy.sparse.coo_array((slopes, CELLS), shape=SHAPE)


def dense(slopes, point):
    return sparse(slopes, point).toarray()


def parts(slopes, point):
    g, (c, u, v, w) = dense(slopes, point), point
    return [
        np.einsum("ijk,ia,jb,kc->abc", g, u, v, w),
        np.einsum("ijk,abc,jb,kc->ia", g, c, v, w),
        np.einsum("ijk,abc,ia,kc->jb", g, c, u, w),
        np.einsum("ijk,abc,ia,jb->kc", g, c, u, v),
    ]


def projected_parts(slopes, point):
    core, *factors = parts(slopes, point)
    return core, [g - u @ (u.T @ g) for u, g in zip(point.factors, factors, strict=True)]


FORMS = {
    "sparse": sparse,
    "dense": dense,
    "observations": lambda slopes, point: tm.Observations(CELLS, slopes, SHAPE),
    "point": lambda slopes, point: tm.TuckerPoint(dense(slopes, point), [np.eye(d) for d in SHAPE]),
    "parts": parts,
    "projected parts": projected_parts,
    "tangent": lambda slopes, point: MANIFOLD.projection(point, dense(slopes, point)),
}
EXPECTED = tm.AutogradLoss(lambda x: anp.sum(anp.log(anp.cosh(x - DATA)) * (DATA > 0)))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_gradient_gives_the_same_derivatives(form):
    assert_same_derivatives(listed(FORMS[form]), EXPECTED, 1e-7)


@pytest.mark.parametrize("form", ["sparse", "point", "parts"])
@pytest.mark.parametrize("weak", [0, 1e-10])
def test_a_core_may_be_padded(form, weak):
    core = POINT.core.copy()
    core[-1], core[:, -1] = weak * core[-1], weak * core[:, -1]
    point, penalty = tm.TuckerPoint(core, POINT.factors), listed(FORMS[form])
    assert penalty.check_at(point)
    for ours, theirs in zip(
        *(own.evaluate_at(point).parts for own in (penalty, EXPECTED)), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-13)


def test_nothing_is_dense():
    shape, rng = (20_000,) * 3, np.random.default_rng(0)
    cells = tuple(rng.integers(20_000, size=(3, 500)))
    penalty = listed(lambda slopes, _: tm.Observations(cells, slopes, shape), cells, np.ones(500))
    problem = penalty.problem(tm.TuckerManifold(shape, (1, 2, 2)))
    point = problem.manifold.random_point()
    product = problem.riemannian_hessian(point, problem.riemannian_gradient(point))
    assert 0 < problem.manifold.norm(point, product) < np.inf


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda s, p: sparse(-s, p), "Check its sign"),
        (lambda s, p: sparse(1.05 * s, p), "constant factors"),
        (lambda s, p: sparse(0 * s, p), "not the gradient"),
        (lambda s, p: [parts(s, p)[0], *map(np.zeros_like, p.factors)], "not the gradient"),
        (lambda s, p: tm.TuckerPoint(*parts(s, p)), "not the gradient"),
        (lambda s, p: s, r"shape \(\d+,\).*coo_array"),
        (lambda s, p: parts(s, p)[1:], "the core and the factors have"),
        (lambda s, p: None, "no usable gradient"),
        (lambda s, p: sparse(s + 0j, p), "complex.*Return real numbers"),
        (lambda s, p: dense(s + 0j, p), "complex.*Return real numbers"),
        (lambda s, p: parts(s + 0j, p), "complex.*Return real numbers"),
    ],
)
def test_a_wrong_gradient_is_told_the_mend(form, message):
    with pytest.raises(ValueError, match=message):
        listed(form).problem(MANIFOLD)


RIGHT = {
    "constant": (lambda x: 3.0, np.zeros_like),
    "a kink": (
        lambda x: np.abs(x - POINT.to_dense()).sum(),
        lambda x: np.sign(x - POINT.to_dense()),
    ),
    "a huge constant": (lambda x: 1e14 + np.sum(x**2), lambda x: 2 * x),
    "tiny units": (lambda x: 1e-30 * np.sum(x**4), lambda x: 4e-30 * x**3),
    "quick waves": (lambda x: np.sin(1e5 * x).sum(), lambda x: 1e5 * np.cos(1e5 * x)),
    "single precision": (lambda x: np.sum(x.astype("f") ** 2), lambda x: 2 * x.astype("f")),
    "stationary": (
        lambda x: np.sum((x - POINT.to_dense()) ** 2),
        lambda x: 2 * (x - POINT.to_dense()),
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_gradient_is_never_refused(name):
    value, gradient = RIGHT[name]
    penalty = by_hand(lambda p: value(p.to_dense()), lambda p: gradient(p.to_dense()))
    for seed in range(10):
        assert penalty.check_at(MANIFOLD.random_point(random_state=seed))


@pytest.mark.parametrize("factor", [1, 2])
def test_a_penalty_with_a_domain_is_checked_at_the_first_point_inside_it(factor):
    penalty = by_hand(lambda p: -np.log(p.to_dense()).sum(), lambda p: -factor / p.to_dense())
    problem, inside = penalty.problem(MANIFOLD), tm.hosvd(5 + DATA / 10, MANIFOLD.rank)
    assert problem.cost(POINT) == np.inf
    if factor == 1:
        assert np.isfinite(problem.cost(inside))
    else:
        with pytest.raises(ValueError, match="not the gradient"):
            problem.cost(inside)


def test_a_penalty_is_checked_once():
    calls = []
    penalty = listed(lambda slopes, point: calls.append(1) or sparse(slopes, point))
    penalty.problem(MANIFOLD).cost(POINT)
    calls.clear()
    penalty.problem(MANIFOLD).cost(POINT)
    assert len(calls) == 1


def test_a_value_that_is_only_rounding_is_a_function_of_the_tensor():
    class Skew(tm.Penalty):
        def value(self, point):
            return sum(anp.sum((u.T @ u - np.eye(u.shape[1])) ** 2) for u in point.factors)

    assert Skew().problem(MANIFOLD).cost(POINT) < 1e-25


def test_a_wrong_term_that_a_random_point_hides_is_found_at_the_start():
    side = 300
    laplacian = side**2 * scipy.sparse.diags_array(
        [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)
    )
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))[:, None]
    source = tm.TuckerPoint.from_tensorly((np.ones((1, 1, 1)), [wave] * 3))
    penalty = by_hand(
        lambda p: p.inner(p.mode_product(laplacian, 0)) / 2 - p.inner(source),
        lambda p: p.mode_product(laplacian, 0) - 2 * source,
    )
    with pytest.raises(ValueError, match="not the gradient"):
        penalty.problem(tm.TuckerManifold(source.shape, 1)).cost(source)
