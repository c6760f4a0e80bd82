"""The compiled pass against the NumPy pass, and when it is used."""

import os
import subprocess
import sys
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from threadpoolctl import threadpool_limits

import tucker_manifold as tm
from tucker_manifold.engine.kernels import elementary, tiles
from tucker_manifold.engine.stores.blocks import Block
from tucker_manifold.engine.stores.dense import DenseStore
from tucker_manifold.engine.stores.spectral import contract_store
from tucker_manifold.engine.tracer.formula import traced
from tucker_manifold.losses.passes import formula_for
from tucker_manifold.model.noise.model import NoiseModel, VarianceFunction, Weighting
from tucker_manifold.model.noise.tail import Tail
from tucker_manifold.solvers.pruning.mixture_rule import MixtureRule

FAMILIES = {
    "gaussian": (tm.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "poisson": (tm.Poisson(intensity=3), lambda rng, eta: rng.poisson(3 * np.exp(eta))),
    "bernoulli": (tm.Bernoulli(scale=2), lambda rng, eta: rng.logistic(eta) > 0),
    "gamma": (tm.Gamma(), lambda rng, eta: rng.gamma(3, np.exp(eta))),
    "huber": (tm.Huber(delta=0.7), lambda rng, eta: rng.normal(eta)),
    "student": (tm.StudentT(scale=2), lambda rng, eta: rng.normal(eta)),
    "quantile": (tm.Quantile(0.3, smoothing=0.2), lambda rng, eta: rng.normal(eta)),
    "spread": (tm.NegativeBinomial(dispersion=0.3), lambda rng, eta: rng.poisson(np.exp(eta))),
    "inflated": (tm.ZeroInflatedPoisson(share=0.2), lambda rng, eta: rng.poisson(np.exp(eta))),
    "tweedie": (tm.Tweedie(dispersion=1.0), lambda rng, eta: rng.poisson(np.exp(eta)) * 0.7),
    "probit": (tm.Bernoulli(link="probit", scale=0.3), lambda rng, eta: rng.normal(eta) > 0),
    "ordinal": (tm.Ordinal(), lambda rng, eta: np.digitize(rng.logistic(eta), [-2, 0, 1, 3])),
    "censored": (
        tm.CensoredGaussian(lower=-0.5, upper=1, scale=0.4),
        lambda rng, eta: rng.normal(eta).clip(-0.5, 1),
    ),
    "binomial": (tm.Binomial(), lambda rng, eta: rng.binomial(5, special.expit(eta))),
}


def rules(point, rng):
    shape = point.shape
    tables = (rng.uniform(0.5, 2, (shape[0], *[1] * (len(shape) - 1))),)
    flat, heavy = NoiseModel(0.3, Tail.crossing_at(2.5)), NoiseModel(0.1, Tail(0.1, 4.0, 3.0, 2.0))
    weighted = replace(heavy, tables=tables, weighting=Weighting(power=0.5, misfit=True))
    function = VarianceFunction(np.array([-0.6, -0.1, 0.0, 0.7]), np.array([0.2, 1.5, 0.9, 3.0]))
    return [
        None,
        MixtureRule(replace(flat, function=function, point=point)),
        MixtureRule(replace(weighted, function=function, point=point, least=0.05)),
        MixtureRule(flat),
        MixtureRule(heavy),
        MixtureRule(replace(heavy, variance=1e-7, tail=Tail(0.1, 2.0, 3.0))),
        MixtureRule(replace(flat, tables=tables)),
        MixtureRule(weighted, side=1),
        MixtureRule(flat, side=-1),
    ]


def compare(name, shape, rank, form):
    rng, (family, draw) = np.random.default_rng(0), FAMILIES[name]
    point = tm.TuckerManifold(shape, rank).random_point()
    point = tm.TuckerPoint(point.core * 0.5 / point.to_dense().std(), point.factors)
    data = draw(rng, point.to_dense()) * 1.0
    options = {"inputs": {"trials": rng.integers(5, 9, shape)}} if name == "binomial" else {}
    if form == "tables":
        data = np.where(rng.random(shape) < 0.2, np.nan, data).astype(np.float32)
        options |= {"weights": rng.uniform(0, 2, shape[-1]), "offset": rng.normal(0, 0.1, shape)}
    elif form == "list":
        cells = tuple(rng.permutation(np.argwhere(rng.random(shape) < 0.6)).T)
        data = tm.Observations(cells, data[cells], shape)
    assert_same_passes(tm.EntrywiseLoss(data, family, ridge=0.1, **options), point, rng)


def assert_same_passes(loss, point, rng):
    for rule in rules(point, rng):
        states = []
        for loss.compiled in (False, True):
            # Under a new noise model, nothing is remembered from the other pass.
            own = rule and replace(rule, noise=replace(rule.noise))
            states.append(loss.conclude(point, loss.sweep(point, own, True), True))
        assert formula_for(loss, rule) is not None
        expected, actual = states
        assert actual.pruned == expected.pruned
        assert_allclose([actual.cost, actual.noise], [expected.cost, expected.noise], 1e-10, 1e-15)
        for a, b in zip(*([*s.parts, *s.curvature] for s in states), strict=True):
            assert_allclose(a, b, atol=1e-10 * np.abs(a).max())
    pairs = (
        contract_store(loss.store, lambda block: block.y, point.factors, contract)
        for contract in (Block.contract, loss.contraction)
    )
    for a, b in zip(*pairs, strict=True):
        assert_allclose(a, b, atol=1e-12 * np.abs(a).max())


@pytest.mark.parametrize("form", ["plain", "tables", "list"])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((30, 41), 4),
        ((9, 20, 33), (2, 3, 5)),
        ((40, 30, 5), 2),
        ((6, 7, 20), (5, 5, 18)),
        ((3, 4, 700), 2),
        ((5, 6, 7, 13), (2, 3, 2, 4)),
        ((3, 4, 5, 4, 12), 2),
    ],
)
def test_every_layout_gives_the_numpy_pass(shape, rank, form):
    compare("gaussian", shape, rank, form)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_gives_the_numpy_pass(name):
    compare(name, (9, 20, 33), 3, "tables")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (elementary.exp, np.exp),
        (elementary.log, np.log),
        (elementary.log1p, np.log1p),
        (elementary.expit, special.expit),
    ],
)
def test_elementary_functions_are_right_to_rounding(ours, theirs):
    sizes = np.r_[np.geomspace(1e-300, 700, 3000), np.linspace(0, 3, 999), 1e3, 1e300, np.inf]
    values = np.r_[sizes, -sizes, np.nan]
    with np.errstate(all="ignore"):
        assert_allclose([ours(x) for x in values], theirs(values), rtol=2e-15, atol=1e-306)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(elementary.gammaln, special.gammaln), (elementary.psi, special.psi)]
)
def test_the_gamma_functions_are_scipys(ours, theirs):
    values = np.r_[np.geomspace(1e-200, 1e200, 3000), np.linspace(0.01, 30, 999)]
    assert_allclose([ours(x) for x in values], theirs(values), rtol=1e-14, atol=2e-14)


def test_powers_are_numpys():
    values = np.array([-np.inf, -2.5, -2, -1, -0.5, 0, 0.5, 1, 2, 3, np.inf])
    with np.errstate(all="ignore"):
        ours = [[elementary.power(base, exponent) for exponent in values] for base in values]
        assert_allclose(ours, values[:, None] ** values, rtol=1e-14)


@pytest.mark.parametrize("name", ["erfcx", "log_ndtr"])
def test_normal_tails_are_right_to_twelve_digits(name):
    sizes = np.r_[np.geomspace(1e-300, 1e100, 2000), np.linspace(0, 26, 999), np.inf]
    values, ours = np.r_[sizes, -sizes, np.nan], getattr(elementary, name)
    with np.errstate(all="ignore"):
        assert_allclose([ours(x) for x in values], getattr(special, name)(values), 1e-12, 1e-306)


@pytest.mark.parametrize("shape", [(30, 41), (20, 15, 33), (5, 6, 7, 13)])
@pytest.mark.parametrize("side", ["both", "above"])
def test_the_slice_rule_picks_the_same_cells(shape, side, monkeypatch):
    data = np.round(np.random.default_rng(0).standard_t(2, shape), 1)  # With ties.
    solver = tm.PrunedGradientDescent(sparse=tm.SparseComponent(0.1, side=side), max_iterations=4)
    runs = []
    for choice in ("never", "always"):
        monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", choice)
        problem = tm.EntrywiseLoss(data).problem(tm.TuckerManifold(shape, 2))
        runs.append(solver.run(problem, initial_point=tm.hosvd(data, 2)).sparse.toarray())
    assert_allclose(*runs, atol=1e-10)
    assert runs[0].any()


def _compared(values, by_row, by_column):
    return {"high": values > by_row, "low": values < by_column}


@pytest.mark.parametrize("length", [1, 5, 63, 64, 65, 300, 1027])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
def test_selected_cells_are_those_that_numpy_finds(length, share):
    values = np.random.default_rng(0).random((23, length))
    by_row = 1 - share * (np.arange(23)[:, None] // 4 % 2)  # Neighbours share a value.
    given = values, 1.0 * by_row, np.full((1, length), 1.0 * share)
    found = tiles.run(
        *traced(_compared, *given), values.shape, by_slice=["high"] * 2, selected=["high", "low"]
    )
    expected = _compared(*given)
    for name, chosen in expected.items():
        assert found[name].tolist() == np.flatnonzero(chosen).tolist()
    assert_allclose(found["by_slice"][0], expected["high"].sum(axis=1))


def test_a_whole_fit_is_the_same_compiled_on_any_threads(monkeypatch):
    rng = np.random.default_rng(0)
    data = tm.datasets.simulate_gaussian((70, 60, 80), 3, outliers=0.05).data
    data = data + rng.normal(size=data.shape) * np.geomspace(0.003, 0.05, 80)
    fits = []
    for choice, threads in (("never", 2), ("always", 2), ("always", 1)):
        monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", choice)
        with threadpool_limits(threads):
            fits.append(tm.decompose(data, 3))
    for fit in fits[1:]:
        assert_allclose(fit.predict(), fits[0].predict(), atol=1e-8)
        assert fit.sparse.nnz == fits[0].sparse.nnz


@pytest.mark.parametrize(
    ("name", "side"), [("gaussian", "both"), ("gaussian", "above"), ("poisson", "both")]
)
@pytest.mark.parametrize("local", [True, False], ids=["on threads", "as on workers"])
def test_screening_changes_nothing_in_a_fit(name, side, local, monkeypatch):
    monkeypatch.setattr(DenseStore, "local", local)
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "always")
    rng, (family, draw) = np.random.default_rng(0), FAMILIES[name]
    eta = tm.TuckerManifold((30, 20, 40), 2).random_point().to_dense()
    data = draw(rng, eta / eta.std() + 1) + 40.0 * (rng.random(eta.shape) < 0.03)
    data[0, 1:] = np.nan  # The cells of a thin slice have a high leverage.
    options = {"weights": rng.uniform(0.5, 2, 40), "offset": rng.normal(0, 0.1, eta.shape)}
    fits = []
    for large in (np.inf, 0):
        monkeypatch.setattr("tucker_manifold.solvers.pruning.mixture_rule.LARGE", large)
        sparsity = tm.SparseComponent(side=side)
        fits.append(tm.decompose(data, 3, family=family, sparsity=sparsity, **options))
    expected, actual = fits
    assert expected.sparse.nnz > 300
    assert actual.flagged.indices[0].dtype == np.int32
    assert_allclose(actual.sparse.toarray(), expected.sparse.toarray(), atol=1e-10)
    assert_allclose(actual.outliers(fdr=0.5).p_value, expected.outliers(fdr=0.5).p_value, 1e-4)
    assert_allclose(actual.bic, expected.bic, 1e-10)
    assert_allclose(actual.explained_deviance, expected.explained_deviance, 1e-10)
    assert str(actual) == str(expected)


def test_the_screening_does_not_ship_the_store(monkeypatch):
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "always")
    monkeypatch.setattr("tucker_manifold.solvers.pruning.mixture_rule.LARGE", 0)
    monkeypatch.setattr(DenseStore, "__reduce__", lambda self: pytest.fail("a store was pickled"))
    shipped, run_pass = [], DenseStore._run

    def as_on_a_worker(store, visit, *arguments):
        shipped.append((visit.__qualname__, cloudpickle.dumps(visit)))
        return run_pass(store, visit, *arguments)

    monkeypatch.setattr(DenseStore, "_run", as_on_a_worker)
    tm.decompose(tm.datasets.simulate_gaussian((20, 20, 20), 2, outliers=0.05).data, 2)
    assert "in_two_steps.<locals>.visit" in dict(shipped)


@pytest.mark.slow
def test_a_narrow_likelihood_passes_the_comparison_with_numpy(monkeypatch):
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "always")
    data = np.random.default_rng(0).standard_cauchy((20, 30)).clip(0.0)
    assert formula_for(tm.EntrywiseLoss(data, tm.CensoredGaussian(scale=1e-6)), None) is not None


def test_a_mixed_family_gives_the_numpy_pass():
    rng, names = np.random.default_rng(0), ["gaussian", "poisson", "bernoulli", "huber"] * 2
    point = tm.TuckerManifold((9, 8, 33), 3).random_point()
    eta = point.to_dense()
    data = np.stack([FAMILIES[n][1](rng, eta[:, j]) for j, n in enumerate(names)], axis=1) * 1.0
    data[rng.random(data.shape) < 0.2] = np.nan
    family = tm.Mixed(1, [FAMILIES[n][0] for n in names], dispersions=rng.uniform(0.5, 2, 8))
    assert_same_passes(tm.EntrywiseLoss(data, family, ridge=0.1), point, rng)


def test_the_ridge_counts_in_a_box_with_no_data():
    rng = np.random.default_rng(0)
    data, point = rng.normal(size=(60, 50, 50)), tm.TuckerManifold((60, 50, 50), 20).random_point()
    data[30:] = np.nan
    assert_same_passes(tm.EntrywiseLoss(data, ridge=0.1), point, rng)


@pytest.mark.slow
def test_the_same_call_gives_the_same_bits_whatever_ran_before():
    run("""
import numpy as np
flights = np.asarray(tm.datasets.load_flights(), float)[:, :150]
middling = tm.datasets.simulate_gaussian((45,) * 3, 2).data
fits = []
for _ in range(2):
    fits.append([tm.decompose(values) for values in (flights, middling, middling)])
    tm.decompose(tm.datasets.simulate_gaussian((70,) * 3, 2).data)
for first, later in zip(*fits):
    assert np.array_equal(first.predict(), later.predict())
    assert np.array_equal(first.sparse.toarray(), later.sparse.toarray())
""")


def test_a_wrong_choice_is_named(monkeypatch):
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "yes")
    with pytest.raises(ValueError, match="'auto', 'always' or 'never'"):
        tm.decompose(np.eye(4), 1)


def test_a_loss_that_cannot_be_traced_keeps_the_numpy_pass():
    class Own(tm.Gaussian):
        def loss(self, y, eta):
            return (y - eta).reshape(eta.shape) ** 4

    loss = tm.EntrywiseLoss(np.ones((3, 4)), Own())
    loss.compiled = True
    assert formula_for(loss, None) is None


def run(code, **variables):
    start = (
        "import sys, tucker_manifold as tm; data = tm.datasets.simulate_gaussian((30,) * 3, 2)\n"
    )
    environment = {k: v for k, v in os.environ.items() if k != "TUCKER_MANIFOLD_COMPILE"}
    command = [sys.executable, "-c", start + code]
    done = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.slow
def test_small_fits_do_not_import_numba():
    run("tm.decompose(data.data); assert 'numba' not in sys.modules")


@pytest.mark.slow
def test_compiling_is_announced_once_and_kept(tmp_path):
    variables = {"TUCKER_MANIFOLD_COMPILE": "always", "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (run("tm.decompose(data.data, 2)", **variables) for _ in range(2))
    assert (first.count("compiling"), second) == (1, "")
    for index in tmp_path.rglob("*.nbi"):  # As a full disk leaves them.
        index.write_bytes(b"")
    assert "compiling" in run("tm.decompose(data.data, 2)", **variables)
    for code in tmp_path.rglob("*.nbc"):  # As a power cut leaves them.
        with code.open("r+b") as file:
            file.seek(512)
            file.write(bytes(4096))
    damaged, mended = (run("tm.decompose(data.data, 2)", **variables) for _ in range(2))
    assert (damaged.count("compiling"), mended) == (1, "")


@pytest.mark.slow
def test_with_nowhere_to_write_it_compiles_and_says_so():
    code = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
assert data.error(tm.decompose(data.data, 2).low_rank) < 0.3
"""
    assert "NUMBA_CACHE_DIR" in run(code, TUCKER_MANIFOLD_COMPILE="always")


WITHOUT_NUMBA = """
import numpy as np
listed = tm.Observations(np.nonzero(data.data < 0), data.data[data.data < 0], (30,) * 3)
for sparsity in ("auto", 0.1):
    assert data.error(tm.decompose(data.data, 2, sparsity=sparsity).low_rank) < 0.3
tm.decompose(listed, 2)
assert "tucker_manifold.engine.kernels.building" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["variable", "file", "import"])
def test_a_compiler_that_is_off_or_broken_gives_the_numpy_pass(fault, tmp_path):
    variables, code = {"TUCKER_MANIFOLD_COMPILE": "always"}, WITHOUT_NUMBA
    if fault == "variable":
        variables["NUMBA_DISABLE_JIT"] = "1"
    elif fault == "file":
        pytest.importorskip("yaml")
        (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
        code = f"import os; os.chdir({str(tmp_path)!r})" + code
    else:
        (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
        code = f"sys.path.insert(0, {str(tmp_path)!r})" + code
    run(code, **variables)
