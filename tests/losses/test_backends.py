"""Losses and penalties that autograd, PyTorch or JAX differentiate."""

import copy
import pickle
import sys

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import TrustRegions

import tucker_manifold as tm

from ..planted import error, signal

SHAPE = (6, 7, 5)
MANIFOLD = tm.TuckerManifold(SHAPE, (2, 3, 2))
POINT = MANIFOLD.random_point(random_state=0)
TANGENT = MANIFOLD.random_tangent_vector(POINT, random_state=1)
DATA = np.random.default_rng(0).normal(size=SHAPE)
MODULES = {"autograd": "autograd.numpy", "torch": "torch", "jax": "jax.numpy"}
OTHERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("torch", "jax")]
every_backend = pytest.mark.parametrize("backend", ["autograd", *OTHERS])
other_backends = pytest.mark.parametrize("backend", OTHERS)


def library(backend):
    return pytest.importorskip(MODULES[backend], reason=f"the extra {backend} is not installed")


def own(backend, array):
    return array if backend == "autograd" else library(backend).asarray(array)


class LogCosh(tm.Loss):
    def __init__(self, data):
        self.data = data

    def value(self, array):
        return np.sum(np.log(np.cosh(array - self.data)))

    def euclidean_gradient(self, array):
        return np.tanh(array - self.data)

    def euclidean_hessian(self, array, direction):
        return direction / np.cosh(array - self.data) ** 2


class Weighted(tm.Penalty):
    def __init__(self, backend, strength=1.0):
        self.backend, self.strength = backend, strength

    def value(self, point):
        return self.strength * (point.core**2).sum()


def log_cosh(backend, data):
    xp, data = library(backend), own(backend, data)
    return lambda x: xp.sum(xp.log(xp.cosh(x - data)))


def penalty_of(value, backend):
    return type("Own", (tm.Penalty,), {"value": staticmethod(value), "backend": backend})()


def assert_same_derivatives(loss, expected, tolerance=1e-11):
    ours, theirs = loss.problem(MANIFOLD), expected.problem(MANIFOLD)
    assert ours.cost(POINT) == pytest.approx(theirs.cost(POINT), rel=tolerance)
    for a, b in (
        [problem.riemannian_gradient(POINT) for problem in (ours, theirs)],
        [problem.riemannian_hessian(POINT, TANGENT) for problem in (ours, theirs)],
    ):
        assert MANIFOLD.norm(POINT, a - b) <= tolerance * MANIFOLD.norm(POINT, b)


@every_backend
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_derivatives_are_exact_in_double_precision_whatever_the_data(backend, dtype):
    function, expected = log_cosh(backend, DATA.astype(dtype)), LogCosh(DATA.astype(dtype))
    loss, x = tm.AutogradLoss(function, backend=backend), POINT.to_dense()
    assert_same_derivatives(loss, expected)
    assert_same_derivatives(penalty_of(lambda p: function(tm.to_dense(*p)), backend), expected)
    assert loss.value(x) == pytest.approx(expected.value(x), rel=1e-12)
    assert_allclose(loss.euclidean_gradient(x[::-1]), expected.euclidean_gradient(x[::-1]))


@every_backend
def test_a_value_and_gradient_take_one_call(backend):
    calls, function = [], log_cosh(backend, DATA)
    loss = tm.AutogradLoss(lambda x: calls.append(1) or function(x), backend=backend)
    loss.evaluate_at(POINT)
    assert len(calls) == 1


@every_backend
@pytest.mark.parametrize("constant", [0, 2.5, "own"])
def test_a_constant_has_no_derivatives(backend, constant):
    library(backend)
    value = own(backend, np.ones(1)) if constant == "own" else constant
    for loss in (
        tm.AutogradLoss(lambda x: value, backend=backend),
        penalty_of(lambda p: value, backend),
    ):
        problem = loss.problem(MANIFOLD)
        assert problem.cost(POINT) == np.asarray(value).item()
        assert not MANIFOLD.norm(POINT, problem.riemannian_gradient(POINT))
        assert not MANIFOLD.norm(POINT, problem.riemannian_hessian(POINT, TANGENT))


@every_backend
def test_a_function_may_branch_on_values_mask_and_work_in_place(backend):
    xp, data = library(backend), own(backend, DATA)

    def function(x):
        x -= data
        return xp.sum(x[x > 0] ** 2) if xp.sum(x**2) > 1 else 0.0

    expected = tm.AutogradLoss(lambda x: anp.sum(anp.maximum(x - DATA, 0) ** 2))
    assert_same_derivatives(tm.AutogradLoss(function, backend=backend), expected)


@every_backend
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x**2, r"returns 210\. Add them with \w+\.sum"),
        (lambda x: (x.sum(), x), "the loss alone"),
        (lambda x: None, "not a NoneType"),
        (lambda x: (1j * x).sum(), r"complex.*\.abs"),
        (lambda x: np.linalg.norm(np.asarray(x, float)), "set backend"),
        (lambda x: (x @ x).sum(), r"failed \(\w+Error: "),
    ],
)
def test_a_faulty_function_is_told_the_mend(backend, function, message):
    library(backend)
    with pytest.raises(ValueError, match=message):
        tm.AutogradLoss(function, backend=backend).evaluate_at(POINT)


@pytest.mark.parametrize("written", MODULES)
@pytest.mark.parametrize("backend", MODULES)
@pytest.mark.slow
def test_a_function_of_another_library_is_told_of_backend(written, backend):
    library(backend)
    function = log_cosh(written, DATA)
    penalty = penalty_of(lambda p: function(tm.to_dense(*p)), backend)
    for loss in (tm.AutogradLoss(function, backend=backend), penalty):
        if written == backend:
            continue
        with pytest.raises(ValueError, match=f"With backend='{backend}'.*set backend"):
            loss.problem(MANIFOLD).cost(POINT)


@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_a_missing_library_names_its_extra(backend, monkeypatch):
    monkeypatch.setitem(sys.modules, backend, None)
    with pytest.raises(ImportError, match=rf"tucker-manifold\[{backend}\]"):
        tm.AutogradLoss(sum, backend=backend)
    with pytest.raises(ImportError, match=rf"tucker-manifold\[{backend}\]"):
        Weighted(backend).problem(MANIFOLD)


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match=r"one of.*'torch'.*not 'pytorch'"):
        tm.AutogradLoss(sum, backend="pytorch")


@every_backend
def test_changed_variables_are_followed(backend):
    xp, penalty, settings = library(backend), Weighted(backend), {}
    loss = tm.AutogradLoss(lambda x: settings["weight"] * xp.sum((x - batch) ** 2), backend=backend)
    x = POINT.to_dense()
    for weight, shift in [(1.0, 0), (1.0, 0), (2.0, 0), (2.0, 1), (2.0, 1), (2.0, 1), (3.0, 2)]:
        settings["weight"], penalty.strength, batch = weight, weight, shift
        assert loss.evaluate_at(POINT).cost == pytest.approx(weight * np.sum((x - shift) ** 2))
        assert penalty.evaluate_at(POINT).cost == pytest.approx(weight * np.sum(x**2))


@every_backend
def test_a_used_penalty_can_be_copied_and_pickled(backend):
    library(backend)
    penalty = Weighted(backend)
    cost = penalty.problem(MANIFOLD).cost(POINT)
    for twin in (copy.copy(penalty), copy.deepcopy(penalty), pickle.loads(pickle.dumps(penalty))):
        twin.strength = 3.0
        assert twin.problem(MANIFOLD).cost(POINT) == pytest.approx(3 * cost)


@other_backends
def test_a_fit_through_a_single_precision_operation_is_as_precise_as_that(backend):
    xp, truth = library(backend), signal(SHAPE, 2)
    matrix = np.random.default_rng(0).normal(size=(9, 5)).astype(np.float32)
    if backend == "torch":
        measure = xp.nn.Linear(5, 9, bias=False)
        measure.weight.data = xp.asarray(matrix)
    else:
        lax, kernel = sys.modules["jax"].lax, xp.asarray(matrix[:, :, None])

        def measure(x):
            return lax.conv(x.transpose(0, 2, 1), kernel, (1,), "VALID").transpose(0, 2, 1)

    seen = own(backend, (truth @ matrix.T).astype(np.float32))
    loss = tm.AutogradLoss(lambda x: xp.sum((measure(x) - seen) ** 2), backend=backend)
    problem, start = loss.problem(tm.TuckerManifold(SHAPE, 2)), tm.hosvd(truth + DATA / 10, 2)
    for solver in (tm.PrunedGradientDescent(), TrustRegions(verbosity=0, max_iterations=20)):
        assert error(solver.run(problem, initial_point=start).point, truth) < 1e-5
    assert backend != "torch" or measure.weight.grad is None


@pytest.mark.slow
def test_jax_in_32_bits_gets_double_precision_and_keeps_its_setting():
    jnp, jax = library("jax"), sys.modules["jax"]
    with jax.enable_x64(False):
        data = DATA.copy()
        function = jax.jit(lambda x: jnp.sum(jnp.log(jnp.cosh(x - data))))
        assert function(jnp.ones(SHAPE)).dtype == np.float32
        assert_same_derivatives(tm.AutogradLoss(function, backend="jax"), LogCosh(data))
        assert function(jnp.ones(SHAPE)).dtype == jnp.asarray(data).dtype == np.float32


@pytest.mark.slow
def test_torch_needs_no_global_mode_and_no_second_derivative():
    torch = library("torch")
    centres = DATA.reshape(-1, 5)[:4]
    loss = tm.AutogradLoss(
        lambda x: torch.cdist(x.reshape(-1, 5), torch.asarray(centres), p=3).sum(), backend="torch"
    )
    cubes = tm.AutogradLoss(
        lambda x: anp.sum(anp.sum(anp.abs(x.reshape((-1, 1, 5)) - centres) ** 3, -1) ** (1 / 3))
    )
    with torch.no_grad():
        assert_same_derivatives(loss, cubes, 1e-6)


@pytest.mark.slow
def test_a_detached_value_is_not_taken_for_a_constant():
    library("torch")
    loss = tm.AutogradLoss(lambda x: np.sum(x.detach().numpy() ** 2), backend="torch")
    with pytest.raises(ValueError, match=r"lost its derivative.*backend"):
        loss.evaluate_at(POINT)


@every_backend
def test_a_penalty_may_use_the_arithmetic_of_points(backend):
    library(backend)
    other, cells = tm.hosvd(DATA, 2), np.nonzero(DATA > 1)
    matrix, y = np.random.default_rng(1).normal(size=(3, 7)), other.to_dense()

    def value(point):
        product = point.hadamard(point - other).inner(other) + point.mode_product(matrix, 1).norm()
        return product + (point.entries(cells) ** 3).sum() + (point.to_dense() ** 4).sum()

    def dense(x):
        product = anp.sum(x * (x - y) * y) + anp.sqrt(anp.sum(anp.einsum("ijk,lj", x, matrix) ** 2))
        return product + anp.sum(x[cells] ** 3) + anp.sum(x**4)

    assert_same_derivatives(penalty_of(value, backend), tm.AutogradLoss(dense))


@other_backends
def test_decompose_takes_a_penalty_of_any_backend(backend):
    library(backend)
    data = signal(SHAPE, 2) + DATA / 10
    ours, theirs = (
        tm.decompose(data, 2, penalty=Weighted(name, 0.1)) for name in (backend, "autograd")
    )
    assert error(ours, theirs.predict()) < 1e-6


@other_backends
def test_a_hand_written_gradient_gets_and_may_return_the_backends_arrays(backend):
    xp, data = library(backend), own(backend, DATA)
    penalty = penalty_of(lambda p: log_cosh(backend, DATA)(tm.to_dense(*p)), backend)
    type(penalty).gradient = lambda self, p: xp.tanh(tm.to_dense(*p) - data)
    assert_same_derivatives(penalty, LogCosh(DATA), 1e-7)


@pytest.mark.slow
def test_a_backward_in_numpy_keeps_its_share_of_the_hessian():
    torch = library("torch")

    class Outside(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.array = x.detach().numpy()
            return torch.tensor(LogCosh(DATA).value(context.array))

        @staticmethod
        def backward(context, slope):
            return slope * torch.from_numpy(np.tanh(context.array - DATA))

    loss = tm.AutogradLoss(lambda x: Outside.apply(x) + (x**2).sum(), backend="torch")
    assert_same_derivatives(loss, LogCosh(DATA) + Weighted("autograd"), 1e-7)


@every_backend
def test_a_function_may_draw_its_own_batch(backend):
    library(backend)
    ours, theirs = np.random.default_rng(0), np.random.default_rng(0)
    loss = tm.AutogradLoss(lambda x: x[ours.integers(6, size=3)].sum(), backend=backend)
    for _ in range(3):
        expected = POINT.to_dense()[theirs.integers(6, size=3)].sum()
        assert loss.evaluate_at(POINT).cost == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-4, 1e-2, 0.3])
def test_a_noisy_fit_in_single_precision_converges_where_one_in_double_does(noise):
    torch, truth = library("torch"), signal(SHAPE, 2)

    def fit(seed, dtype):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(5, 9))
        matrix, seen = (
            torch.tensor(own, dtype=dtype) for own in (matrix, rng.normal(truth @ matrix, noise))
        )
        loss = tm.AutogradLoss(lambda x: ((x @ matrix - seen) ** 2).mean(), backend="torch")
        problem = loss.problem(tm.TuckerManifold(SHAPE, 2))
        return tm.PrunedGradientDescent().run(problem, initial_point=tm.hosvd(truth + DATA / 10, 2))

    for seed in range(10):
        single, double = fit(seed, torch.float32), fit(seed, torch.float64)
        assert single.converged
        assert error(single.point, double.point.to_dense()) < 1e-5
