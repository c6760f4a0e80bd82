"""Every kind of storage gives the fit of the array in memory."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from dask.distributed import Client, LocalCluster

import tucker_manifold as tm
from tucker_manifold.engine.stores.store import Store

from ..planted import assert_same_fit, corrupted, error, signal

DATA, TRUTH, OUTLIERS = corrupted()
RANK, CHUNKS = (2, 3, 2), (13, 20, 9)
MASK = np.random.default_rng(2).random(DATA.shape) < 0.85
SETTINGS = {
    "plain": {"rank": RANK, "sparsity": 0, "start": "hosvd"},
    "level": {"rank": RANK, "sparsity": 0.08, "mask": MASK},
    "auto": {"weights": np.linspace(1, 2, 22), "offset": np.ones((20, 1)) / 1e3, "mask": MASK},
}


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stored(kind, folder):
    if kind == "memmap":
        np.save(folder / "data.npy", DATA)
        return np.load(folder / "data.npy", mmap_mode="r")
    if kind == "zarr":
        return zarr.create_array(folder / "data.zarr", data=DATA, chunks=CHUNKS)
    return da.from_array(DATA, CHUNKS) if kind == "dask" else scipy.sparse.coo_array(DATA)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("kind", ["memmap", "zarr", "dask", "sparse"])
@pytest.mark.slow
def test_storage_does_not_change_the_fit(kind, setting, tmp_path):
    options = SETTINGS[setting]
    assert_same_fit(
        tm.decompose(stored(kind, tmp_path), **options), tm.decompose(DATA, **options), 1e-6
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("sparsity", [0, 0.1, "auto"])
@pytest.mark.slow
def test_observations_fit_as_a_mask_does(family, sparsity):
    data, truth, _ = corrupted((50, 40, 45), 2, share=0.03 if sparsity else 0)
    data = np.random.default_rng(0).poisson(30 * np.exp(truth / 4)) if family == "poisson" else data
    mask = np.random.default_rng(0).random(data.shape) < 0.15
    listed = tm.Observations(np.argwhere(mask)[::-1], data[mask][::-1], data.shape)
    options = {"family": family, "sparsity": sparsity, "offset": np.log(30) * (family == "poisson")}
    fit = tm.decompose(listed, 2, **options)
    # A long run stops on its cost, and rounding then shows at a thousandth of the noise.
    assert_same_fit(fit, tm.decompose(data, 2, mask=mask, **options), 1e-4)


@pytest.mark.slow
def test_few_cells_of_a_large_tensor_recover_it():
    truth = tm.datasets.simulate_gaussian((4, 4, 4), 2).low_rank.core
    manifold = tm.TuckerManifold((300, 300, 300), 2)
    point, rng = tm.TuckerPoint(truth, manifold.random_point().factors), np.random.default_rng(0)
    cells = np.unravel_index(rng.choice(300**3, 90_000, replace=False), point.shape)
    values = np.einsum(
        "abc,na,nb,nc->n", point.core, *(u[i] for u, i in zip(point.factors, cells, strict=True))
    )
    fit = tm.decompose(tm.Observations(cells, values, point.shape), 2)
    assert manifold.dist(fit.low_rank, point) < 1e-5


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize(
    "options", [{}, {"rank": 2, "sparsity": 0.1}, {"rank": 1, "start": "hosvd"}], ids=str
)
@pytest.mark.slow
def test_five_sides_of_ten_thousand(options):
    rng = np.random.default_rng(0)
    cells = tuple(rng.integers(10_000, size=(5, 60)))
    solver = tm.PrunedGradientDescent(max_iterations=5)
    fit = tm.decompose(
        tm.Observations(cells, rng.normal(3, 1, 60), [10_000] * 5), solver=solver, **options
    )
    assert fit.sparse.shape == (10_000,) * 5
    assert np.isfinite(fit.predict(cells)).all()
    assert np.isfinite(fit.bic)
    with pytest.raises(MemoryError, match=r"800 EB.*predict\(indices\)"):
        fit.predict()


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        (([0, 5], [1, 1]), "Entry 1 has index 5 in mode 0"),
        (([0, -1], [1, 1]), "index -1"),
        (([2, 2], [1, 1]), r"\(2, 1\) is repeated"),
        (([0.5, 1], [1, 1]), "integers"),
        (([0, 1, 2], [1, 1, 2]), "shape"),
    ],
)
def test_bad_observations_are_refused(indices, message):
    with pytest.raises(ValueError, match=message):
        tm.Observations(indices, [1.0, 2.0], (5, 5))


def test_a_huge_sparse_array_is_fitted_from_its_nonzeros():
    patch, side = signal((12, 12, 12), 2), 200_000
    places = np.random.default_rng(0).choice(side, 12, replace=False)
    cells = tuple(places[index.ravel()] for index in np.indices(patch.shape))
    array = scipy.sparse.coo_array((patch.ravel(), cells), shape=(side,) * 3)
    fit = tm.decompose(array, 2, sparsity=0)
    assert np.allclose(fit.predict(cells), patch.ravel(), atol=1e-6)
    assert fit.explained_deviance == pytest.approx(1)
    with pytest.raises(ValueError, match="sparsity=0"):
        tm.decompose(array, 2)


def test_sparse_least_squares_has_the_dense_derivatives_and_rank():
    thin = DATA * (DATA > 1)
    manifold = tm.TuckerManifold(thin.shape, RANK)
    problem = tm.EntrywiseLoss(scipy.sparse.coo_array(thin), ridge=0.5).problem(manifold)
    point = manifold.random_point()
    assert problem.cost(point) == pytest.approx(
        tm.EntrywiseLoss(thin, ridge=0.5).value(point.to_dense())
    )
    assert tm.check_gradient(problem)
    assert tm.check_hessian(problem)
    padded = scipy.sparse.coo_array(
        (TRUTH.ravel(), tuple(np.indices(TRUTH.shape).reshape(3, -1))), shape=(300,) * 3
    )
    assert tm.decompose(padded, sparsity=0).rank == RANK


@pytest.mark.parametrize("kind", ["float32", "sparse"])
def test_no_dense_float64_copy_is_made(kind):
    truth = signal((160, 160, 160), 1)
    data = (
        truth.astype(np.float32)
        if kind == "float32"
        else scipy.sparse.coo_array(truth * (truth > 5))
    )
    solver = tm.PrunedGradientDescent(sparse=tm.SparseComponent(threshold=50), max_iterations=1)
    problem, start = tm.TuckerManifold(truth.shape, 1), tm.hosvd(truth, 1)

    def run():
        solver.run(tm.EntrywiseLoss(data).problem(problem), initial_point=start)

    run()  # This loads the compiler, whose memory is not the fit's.
    assert peak_bytes(run) < 0.8 * truth.nbytes


def test_an_impossible_rank_is_refused_before_allocating():
    huge = np.broadcast_to(1.0, (3000, 3000, 3000))
    with pytest.raises(MemoryError, match=r"TB.*Lower the rank"):
        tm.decompose(huge, 3000)


def test_predictions_can_be_lazy():
    offset = np.linspace(0, 1, 22)
    lazy = tm.decompose(
        da.from_array(DATA, CHUNKS), RANK, offset=da.from_array(offset, 5), sparsity=0
    )
    assert lazy.predict().chunks == da.from_array(DATA, CHUNKS).chunks
    assert np.allclose(lazy.predict().compute(), lazy.predict(lazy=False))
    assert np.allclose(lazy.predict(([1, 2], 3, 4)), lazy.predict(lazy=False)[[1, 2], 3, 4])
    local = tm.decompose(DATA, RANK)
    assert np.allclose(local.predict(lazy=True)[3:9, 2].compute(), local.predict()[3:9, 2])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("options", [{}, {"rank": 2, "sparsity": 0.1}], ids=["auto", "level"])
@pytest.mark.slow
def test_a_cluster_gives_the_local_fit_and_never_ships_the_store(
    client, options, monkeypatch, tmp_path
):
    data = corrupted(rank=2)[0]
    zarr.create_array(tmp_path / "data.zarr", data=data, chunks=(12, 20, 22))
    monkeypatch.setattr(Store, "__reduce__", lambda self: pytest.fail("a store was pickled"))
    fit = tm.decompose(da.from_zarr(tmp_path / "data.zarr"), **options)
    assert_same_fit(fit, tm.decompose(data, **options), 1e-6)


@pytest.mark.slow
def test_a_small_worker_is_not_asked_to_hold_the_compiler(client, monkeypatch):
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", "auto")
    monkeypatch.setattr("tucker_manifold.engine.kernels.policy.is_wanted", lambda work: True)
    lazy = da.from_array(DATA, CHUNKS)
    for worker in client.cluster.scheduler.workers.values():
        monkeypatch.setattr(worker, "memory_limit", 2 * 10**9)
    assert tm.EntrywiseLoss(lazy).compiled
    monkeypatch.setattr(worker, "memory_limit", 320 * 10**6)
    small, local = tm.EntrywiseLoss(lazy), tm.EntrywiseLoss(DATA)
    assert (small.compiled, local.compiled) == (False, True)
    assert not local.varied(store=small.store).compiled


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client):
    def kill(iterate):
        if iterate.iteration == 2:
            client.restart_workers(list(client.nthreads())[:1])

    def fit(data, callback):
        solver = tm.PrunedGradientDescent(callback=callback)
        return tm.decompose(data, RANK, sparsity=0.1, start="hosvd", solver=solver)

    survived = fit((da.from_array(DATA, (6, 20, 22)) + 0).persist(), kill)
    assert survived.iterations > 2
    assert error(survived, fit(DATA, None).predict()) < 1e-8


def kept_as(kind, array, folder):
    if kind == "zarr":
        return zarr.create_array(folder / f"{len([*folder.iterdir()])}", data=array, chunks=CHUNKS)
    return da.from_array(array, CHUNKS) if kind == "dask" else array


def hiding(kind, how, data, seen, tables, folder):
    """Return the arguments of a fit in which only some cells count."""
    data, tables = np.where(seen | (how != "nan"), data, np.nan), dict(tables)
    if how != "nan":
        tables[how] = seen if how == "mask" else np.where(seen, tables["weights"], 0.0)
    if kind == "listed":
        listed = seen | (np.arange(seen.size).reshape(seen.shape) % 50 == 0)
        data = tm.Observations(listed.nonzero(), data[listed], data.shape)
    named = {"data": data, **tables}
    return {name: kept_as(kind, table, folder) for name, table in named.items()}


@pytest.mark.parametrize("kind", ["dense", "listed", "dask", "zarr"])
@pytest.mark.parametrize(("seed", "how"), [(0, "mask"), (1, "nan"), (2, "weights")])
@pytest.mark.slow
def test_tables_need_not_be_finite_at_hidden_cells(kind, seed, how, tmp_path):
    rng = np.random.default_rng(seed)
    seen = rng.random(DATA.shape) < (0.17 if kind == "listed" else 0.8)
    tables = {"offset": rng.normal(4, 0.5, DATA.shape), "weights": rng.uniform(1, 2, DATA.shape)}
    counts = rng.poisson(np.exp(TRUTH / 3 + tables["offset"]))
    junk = rng.choice([-np.inf, np.inf, np.nan], DATA.shape)
    spoilt = {name: np.where(seen, table, junk) for name, table in tables.items()}
    options = {
        "rank": RANK,
        "family": "poisson",
        "sparsity": 0,
        "ridge": 0,
        "start": tm.hosvd(TRUTH / 3, RANK),
    }
    fit = tm.decompose(**hiding(kind, how, counts, seen, spoilt, tmp_path), **options)
    assert_same_fit(fit, tm.decompose(counts, mask=seen, **tables, **options), 1e-4)
    assert error(fit, TRUTH / 3) < 0.15
    fit.save(tmp_path / "fit.npz")
    for each in (fit, tm.load(tmp_path / "fit.npz")):
        means = np.exp(fit.low_rank.to_dense() + spoilt["offset"])
        np.testing.assert_allclose(np.asarray(each.predict()), means)
        for end in each.interval(weights=spoilt["weights"]):
            assert not end[means == 0].any()
            assert np.array_equal(np.isnan(end), np.isnan(means))


@pytest.mark.parametrize("kind", ["dense", "listed", "dask", "zarr"])
@pytest.mark.parametrize("name", ["offset", "weights"])
@pytest.mark.parametrize("value", [-np.inf, np.inf, np.nan])
def test_a_table_that_is_not_finite_at_an_observed_cell_is_named(kind, name, value, tmp_path):
    seen = np.random.default_rng(0).random(DATA.shape) < 0.1
    table = np.where(seen, 1.0, value)
    seen[15, 3, 11], table[15, 3, 11] = True, value
    arguments = hiding(kind, "mask", DATA, seen, {name: table}, tmp_path)
    with pytest.raises(ValueError, match=rf"{name} has .* cell \(15, 3, 11\)\. .*mask="):
        tm.decompose(**arguments, family="auto")


@pytest.mark.parametrize("kind", ["dense", "dask", "zarr"])
def test_nan_does_not_conceal_a_negative_weight(kind, tmp_path):
    weights = kept_as(kind, np.where(MASK, -2.0, np.nan), tmp_path)
    with pytest.raises(ValueError, match="the least is -2"):
        tm.EntrywiseLoss(DATA, mask=MASK, weights=weights)


@pytest.mark.parametrize("kind", ["listed", "dask", "zarr", "sparse"])
@pytest.mark.parametrize("seed", range(2))
def test_a_mask_broadcasts_in_every_storage(kind, seed, tmp_path):
    rng = np.random.default_rng(seed)
    small, seen = rng.random((24, 1, 22)) < 0.7, rng.random(DATA.shape) < 0.1
    if kind == "listed":
        data = tm.Observations(seen.nonzero(), DATA[seen], DATA.shape)
    else:
        data, seen = stored(kind, tmp_path), True
    loss = tm.EntrywiseLoss(data, mask=kept_as(kind, small, tmp_path))
    assert loss.value(TRUTH) == pytest.approx(np.sum((DATA - TRUTH) ** 2 * small * seen) / 2)


@pytest.mark.slow
def test_a_worker_too_small_for_its_imports_is_refused():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", memory_limit="160MB", **options) as cluster,
        Client(cluster),
        pytest.raises(MemoryError, match="Raise memory_limit"),
    ):
        tm.decompose(da.from_array(DATA, CHUNKS), RANK)


@pytest.mark.parametrize("chunks", [(7, 20, 22), (2, 5, 6)], ids=["few", "many"])
def test_all_totals_are_merged_however_many_chunks_there_are(chunks):
    point = tm.hosvd(DATA, RANK)
    loss = tm.EntrywiseLoss(da.from_array(DATA, chunks))
    cost = loss.problem(tm.TuckerManifold(DATA.shape, RANK)).cost(point)
    assert cost == pytest.approx(np.sum((point.to_dense() - DATA) ** 2) / 2)
