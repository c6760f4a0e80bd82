"""Alignment by name, the caller's own coordinates, and the arrays of neighbouring libraries."""

import datetime
import multiprocessing
import subprocess
import sys
import threading

import dask.array as da
import h5py
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import tucker_manifold as tm
from tucker_manifold.engine import memory
from tucker_manifold.engine.threads import CORES, share_out

RNG = np.random.default_rng(0)
DATA = np.einsum("i,j,k", *RNG.uniform(1, 3, (3, 6))) + RNG.normal(0, 0.05, (6, 6, 6))
DATA[1, 2, 3] += 40
SEEN = RNG.random(DATA.shape) < 0.9
POINT = tm.hosvd(np.where(DATA > 40, DATA - 40, DATA), 1)
TABLE = tm.Labelled(DATA, {"a": list("uvwxyz"), "b": np.arange(6) * 2, "c": np.arange(6) + 1})
TURNED = ["c", "a", "b"]


def described(data, **options):
    return tm.Decomposition.from_point(POINT, data, **options)


def fitted(data, **options):
    return np.asarray(tm.decompose(data, 1, sparsity=0, ridge=0, **options).predict())


@pytest.mark.parametrize("form", [lambda t: t, tm.Labelled.to_xarray], ids=["labelled", "xarray"])
def test_named_modes_in_another_order_are_aligned(form):
    def turned(values):
        return form(tm.Labelled(values, TABLE.labels).with_modes(TURNED))

    tables = {"mask": SEEN, "weights": 1 + DATA / 50, "offset": np.sin(DATA) / 50}
    named = {name: turned(table) for name, table in tables.items()}
    fit = described(TABLE, **named)
    assert fit.bic == pytest.approx(described(DATA, **tables).bic)
    assert np.allclose(fit.transform(turned(DATA), "a", **named), fit.transform(DATA, 0, **tables))
    filled = fit.impute(turned(DATA), mask=named["mask"])
    assert np.array_equal(filled, np.where(SEEN, DATA, fit.predict()))
    ax = matplotlib.figure.Figure().subplots()
    tm.plot.heatmap(fit, {"a": "v"}, part="data", data=turned(DATA), ax=ax)
    assert np.array_equal(ax.images[0].get_array(), DATA[1])
    along_a = form(tm.Labelled(np.arange(6) / 99, {"a": TABLE.labels["a"]}))
    assert described(TABLE, offset=along_a).layout.offset.shape == (6, 1, 1)
    trials = np.ceil(DATA)
    shares = described(TABLE * 0, family="binomial", inputs={"trials": turned(trials)}, sparsity=0)
    assert np.array_equal(shares.layout.inputs["trials"], trials)


def test_one_named_slice_and_arithmetic_are_aligned():
    fit, array = described(TABLE), TABLE.to_xarray()
    one = fit.transform(array.isel(a=2).T, "a", mask=array.copy(data=SEEN).isel(a=2).T)
    assert np.allclose(one, fit.transform(DATA[2], 0, mask=SEEN[2]))
    unlabelled = described(DATA).transform(array[2], 0, mask=array.copy(data=SEEN)[2].T)
    assert np.allclose(one, unlabelled)
    assert not np.asarray(TABLE - TABLE.with_modes(TURNED)).any()


def test_a_plain_table_is_laid_out_as_the_data_beside_it():
    fit, turned, seen = described(TABLE), TABLE.with_modes(TURNED), SEEN.transpose(2, 0, 1)
    assert np.array_equal(fit.impute(turned, mask=seen), fit.impute(DATA, mask=SEEN))
    along_b = np.arange(6) / 9
    rows = fit.transform(turned, "a", mask=seen, offset=along_b)
    assert np.allclose(rows, fit.transform(DATA, 0, mask=SEEN, offset=along_b[:, None]))


def test_dimensions_need_not_be_named_by_text():
    array = xr.DataArray(DATA, dims=[0, 1, 2])
    assert (array - described(array).predict()).dims == (0, 1, 2)


def test_other_labels_are_refused_and_nameless_tables_go_by_position():
    backwards = tm.Labelled(SEEN, {**TABLE.labels, "a": list("zyxwvu")})
    with pytest.raises(ValueError, match="mask has other labels in the mode 'a'"):
        described(TABLE, mask=backwards)
    nameless = tm.Labelled(SEEN, {f"mode_{k}": range(6) for k in range(3)})
    assert described(TABLE, mask=nameless).bic == described(DATA, mask=SEEN).bic


def test_a_start_is_aligned_by_modes_and_labels():
    data = TABLE.to_xarray().transpose(*TURNED).isel(a=[3, 0, 1, 5, 4, 2])
    start, points = described(TABLE), []
    solver = tm.PrunedGradientDescent(callback=lambda iterate: points.append(iterate.point))
    tm.decompose(data, start=start, solver=solver, ridge=0)
    expected = start.predict().to_xarray().transpose(*TURNED).sel(a=data.a)
    assert np.allclose(points[0].to_dense(), expected, atol=0.2)


COORDINATES = {
    "cftime": lambda: xr.date_range("2001-02-26", periods=6, calendar="360_day", use_cftime=True),
    "date": lambda: [datetime.date(2024, 1, day) for day in range(1, 7)],
    "period": lambda: pd.period_range("2024Q1", periods=6, freq="Q"),
    "zoned": lambda: pd.date_range("2024-03-28", periods=6, tz="Europe/Paris"),
    "offset": lambda: pd.date_range("2024-03-28T00:00+05:30", periods=6),
    "interval": lambda: pd.interval_range(0, 6),
    "bytes": lambda: np.array([b"JFK", b"LGA", b"EWR", b"A", b"B", "é".encode()]),
    "levels": lambda: pd.MultiIndex.from_product([["p", "q"], [1, 2, 3]], names=["s", "n"]),
}


@pytest.mark.parametrize("kind", COORDINATES)
def test_results_carry_the_callers_coordinates(kind, tmp_path):
    index = COORDINATES[kind]()
    own = xr.Coordinates.from_pandas_multiindex(index, "a") if kind == "levels" else {"a": index}
    array = xr.DataArray(DATA, dims=["a", "b", "c"], coords=own, name="rain")
    array = array.assign_coords(height=2.0, lat=("b", np.arange(6.0), {"units": "degrees"}))
    fit = described(array, mask=array < 99)
    fit.save(tmp_path / "fit")
    for result in (fit, tm.load(tmp_path / "fit")):
        assert (array - result.predict()).shape == DATA.shape
        xr.testing.assert_identical(result.impute(array), array)
        assert result.outliers()["a"][0] == index[1]
        assert list(result.factor("a").index) == list(index)


def test_masked_and_unevenly_chunked_dask_arrays():
    masked = da.ma.masked_array(da.from_array(DATA, chunks=3), ~SEEN)
    fit = described(DATA, mask=SEEN)
    assert np.array_equal(fit.impute(masked), np.where(SEEN, DATA, fit.predict()))
    gapped = da.from_array(DATA, chunks=((0, 6, 0), 6, 6))
    found = described(gapped, weights=da.ones(6, chunks=((3, 0, 3),)), sparsity=0)
    assert found.bic == pytest.approx(described(DATA, sparsity=0).bic)


def test_an_hdf5_offset(tmp_path):
    offset = np.sin(DATA) / 50
    with h5py.File(tmp_path / "o.h5", "w") as file:
        stored = file.create_dataset("o", data=offset, chunks=(2, 4, 3))
        fit, plain = described(DATA, offset=stored), described(DATA, offset=offset)
        pd.testing.assert_frame_equal(fit.outliers(), plain.outliers())
        cells = np.nonzero(SEEN)
        assert np.allclose(fit.predict(cells), plain.predict(cells))


def test_repeats_in_a_boolean_sparse_array_stay_true():
    cells = tuple(np.tile(index, 2) for index in np.nonzero(DATA > 8))
    array = scipy.sparse.coo_array((np.ones(len(cells[0]), bool), cells), shape=DATA.shape)
    assert np.allclose(fitted(array), fitted(DATA > 8), atol=1e-4)


@pytest.mark.parametrize("fill", [0.0, np.nan, 5.0])
def test_pydata_sparse_arrays(fill):
    sparse = pytest.importorskip("sparse")
    dense = np.where(SEEN, DATA, fill)
    array = sparse.COO(
        np.argwhere(SEEN).T,
        DATA[SEEN],
        DATA.shape,
        fill_value=fill,
        sorted=True,
        has_duplicates=False,
    )
    for data in (array, xr.DataArray(array), da.from_array(array, chunks=(3, 6, 6), asarray=False)):
        assert described(data, sparsity=0).bic == pytest.approx(described(dense, sparsity=0).bic)


def test_pandas_na_is_missing():
    objects, expected = np.where(SEEN, DATA.astype(object), pd.NA), described(DATA, mask=SEEN)
    listed = tm.Observations(np.nonzero(DATA), objects.ravel(), DATA.shape)
    for data in (objects, listed):
        assert described(data).bic == pytest.approx(expected.bic)
        assert np.array_equal(expected.impute(data), expected.impute(DATA, mask=SEEN))


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("writer", ["zarr", "xarray"])
def test_a_zarr_table_stays_on_disk(writer, tmp_path):
    path = tmp_path / "t.zarr"
    if writer == "zarr":
        zarr.create_array(path, data=DATA, chunks=(3, 6, 6), dimension_names=list("abc"))
    else:
        TABLE.to_xarray().chunk(a=3).to_dataset(name="v").to_zarr(path, consolidated=False)
    table, turned = 2 * np.log1p(tm.read(path, modes=TURNED)), 2 * np.log1p(DATA.transpose(2, 0, 1))
    assert described(table, sparsity=0).bic == pytest.approx(described(turned, sparsity=0).bic)
    next(path.rglob("c/1/0/0")).write_bytes(b"Reading this chunk is an error.")
    table = 2 * np.log1p(tm.read(path, modes=TURNED))
    assert (table.dtype, table.size, table.nbytes) == (float, 216, 1728)
    keys = np.s_[0, 1], np.s_[..., 2::-1, -1], np.s_[[4, 1], None, [0, 2]], np.s_[SEEN[0, 0], :3]
    for key in keys:
        assert np.array_equal(table[key], turned[key])
    with pytest.raises(RuntimeError):
        np.asarray(table)


@pytest.mark.skipif(sys.platform != "linux", reason="It needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_forked_during_a_fit_can_fit(monkeypatch):
    monkeypatch.setattr("tucker_manifold.engine.threads._allowed_threads", lambda: 2)
    inside, done = threading.Event(), threading.Event()

    def hold():
        with CORES.reserved():
            share_out(list, [1, 2])
            with CORES._lock:
                inside.set()
                done.wait()

    def work():
        assert share_out(list, [1, 2]) == [[1], [2]]
        assert fitted(DATA).shape == DATA.shape

    thread = threading.Thread(target=hold)
    child = multiprocessing.get_context("fork").Process(target=work)
    thread.start()
    inside.wait()
    child.start()
    done.set()
    thread.join()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="It needs ulimit -v.")
@pytest.mark.slow
def test_ulimit_is_seen():
    program = """
import resource, tucker_manifold as tm
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, used + 10**8))
tm.Observations(([0], [0]), [1.0], (5000, 5000)).to_dense()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "needs 200 MB of memory, and ulimit leaves" in ended.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:memory:/jobs/7", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_a_nested_cgroup_is_seen(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(line + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_machine_memory", memory._machine_memory.__wrapped__)
    with pytest.raises(MemoryError, match="this machine has 1 MB"):
        tm.Observations(([0], [0]), [1.0], (500, 500)).to_dense()
