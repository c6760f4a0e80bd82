"""Array formats, and saved fits."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

import tucker_manifold as tm

from ..families.test_conformance import Gumbel
from ..planted import corrupted

ARRAY = np.arange(24.0).reshape(2, 3, 4)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "version_1.npz"


def dense(path, **options):
    return np.asarray(tm.read(path, **options))


def test_format_samples(data_folder):
    folder = data_folder / "formats"
    amino = dense(folder / "tensor_toolbox/aminoacids.mat")
    assert amino.shape == (5, 201, 61)
    for name in ("aminoacid_data.txt", "aminoacid_data_dense.txt"):
        np.testing.assert_allclose(dense(folder / "genten" / name), amino, atol=1e-9)
    small = dense(folder / "frostt/small.tns")
    assert (small.shape, small.sum(), small[1, 1, 1], small[0, 2, 0]) == ((2, 3, 2), 21, 6, 2)
    for one, zero in [
        ("frostt/small4", "frostt/small4_zeroidx"),
        ("pyttb/sptensor", "pyttb/sptensor_0_based"),
    ]:
        assert np.array_equal(dense(folder / f"{one}.tns"), dense(folder / f"{zero}.tns"))
    assert dense(folder / "frostt/small4.tns")[1, 1, 2, 1] == 5
    assert np.array_equal(
        dense(folder / "pyttb/tensor.tns"), np.arange(1, 28).reshape(3, 3, 3, order="F")
    )
    with pytest.warns(UserWarning, match="read by rows"):
        assert dense(folder / "pyttb/matrix.tns").tolist() == [[1, 5], [2, 6], [3, 7], [4, 8]]
    assert dense(folder / "pyttb/ktensor.tns")[0, 0, 0] == 3 * 1 * 2 * 3 + 2 * 5 * 7 * 6
    assert np.einsum("iii->i", dense(folder / "tensor_toolbox/sptensor_small.tns")).tolist() == [
        1,
        2,
        3,
    ]
    assert tm.read(data_folder / "kinship/alyawarradata.mat").shape == (104, 104, 26)


@pytest.mark.parametrize("seed", range(12))
def test_random_coordinate_files_round_trip(seed, tmp_path):
    rng, base, toolbox = np.random.default_rng(seed), seed % 2, seed % 3
    truth = rng.normal(size=rng.integers(1, 5, rng.integers(2, 6)))
    truth.ravel()[1:-1] *= rng.random(max(truth.size - 2, 0)) < 0.5
    lines = [
        " ".join(map(str, (*(cell + base), truth[tuple(cell)])))
        for cell in rng.permutation(np.argwhere(truth))
    ]
    head = (
        ["sptensor", truth.ndim, " ".join(map(str, truth.shape)), len(lines)]
        if toolbox
        else ["# note"]
    )
    (tmp_path / "t.tns").write_text(
        "\r\n".join(map(str, head + lines)), encoding=("utf-8", "utf-16")[seed > 7]
    )
    assert np.array_equal(dense(tmp_path / "t.tns"), truth)
    assert np.isnan(dense(tmp_path / "t.tns", absent="missing")).sum() == (truth == 0).sum()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sptensor\n2\n2 2\n2\n1 1 5\n3 1 5", "Line 6: index 3 of mode 0 is out of range"),
        ("1 1 5\n-1 2 5", "Line 2: index -1"),
        ("1 1 5\n1.5 2 5", "Line 2: index 1.5"),
        ("1 1 5\n# note\n1 1 6", "Line 3 repeats"),
        ("1 1 5\n1 2", "Line 2 must hold 2 indices"),
        ("1 1 5\n1 2 x", "Line 2.*not a number"),
        ("sptensor\n2\n2 2\n3\n1 1 5", "promises 3 cells"),
        ("tensor\n3\n100000 100000 100000\n1", "promises 1,000,000,000,000,000 values"),
        ("1 1 5\n99999999999 1 5", "too large"),
        ("tensor\n3", "file ends"),
    ],
)
def test_a_broken_coordinate_file_names_the_line(content, message, tmp_path):
    (tmp_path / "t.tns").write_text(content)
    with pytest.raises(ValueError, match=message):
        tm.read(tmp_path / "t.tns")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", ARRAY)
    assert list(tm.read(tmp_path / "a.npy", modes=["x", "y", "z"]).labels) == ["x", "y", "z"]
    np.savez(tmp_path / "a.npz", one=ARRAY, two=-ARRAY, note=np.arange(3))
    with pytest.raises(ValueError, match="variable="):
        tm.read(tmp_path / "a.npz")
    assert np.array_equal(dense(tmp_path / "a.npz", variable="two"), -ARRAY)
    scipy.sparse.save_npz(tmp_path / "s.npz", scipy.sparse.csr_array(ARRAY[0]))
    assert np.array_equal(dense(tmp_path / "s.npz"), ARRAY[0])
    np.save(tmp_path / "p.npy", ARRAY.astype(object))
    with pytest.raises(ValueError, match="objects"):
        tm.read(tmp_path / "p.npy")


@pytest.mark.parametrize("kind", ["plain", "tensor", "sptensor"])
def test_matlab_files_of_both_generations(kind, tmp_path):
    size = np.array([ARRAY.shape], dtype=float)
    value = {
        "plain": ARRAY,
        "tensor": {"data": ARRAY, "size": size},
        "sptensor": {
            "subs": np.argwhere(ARRAY) + 1.0,
            "vals": ARRAY[ARRAY > 0][:, None],
            "size": size,
        },
    }[kind]
    scipy.io.savemat(tmp_path / "old.mat", {"X": value, "note": "text"})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, array in {"": value}.items() if kind == "plain" else value.items():
            file[f"X/{name}".rstrip("/")] = array.T
        file["note"] = np.ones((5, 5, 5), dtype=np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    for name in ("old.mat", "new.mat"):
        assert np.array_equal(dense(tmp_path / name), ARRAY)


def test_matlab_factored_objects(tmp_path):
    point, cell = tm.hosvd(ARRAY, 2), np.empty(3, dtype=object)
    for k in range(3):
        cell[k] = point.factors[k]
    core = {"data": point.core, "size": [2, 2, 2]}
    scipy.io.savemat(
        tmp_path / "f.mat", {"T": {"core": core, "u": cell}, "K": {"lambda": [2.0, 3], "u": cell}}
    )
    assert np.allclose(dense(tmp_path / "f.mat", variable="T"), ARRAY)
    assert np.allclose(
        dense(tmp_path / "f.mat", variable="K"), np.einsum("r,ir,jr,kr", [2, 3], *cell)
    )


@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_netcdf_and_zarr(tmp_path):
    array = xr.DataArray(ARRAY, dims=["x", "y", "z"], coords={"x": ["NA", "007"]}, name="v")
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    array.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for name in ("a.nc", "a.zarr"):
        table = tm.read(tmp_path / name, modes=["z", "x", "y"])
        assert np.array_equal(np.asarray(table), ARRAY.transpose(2, 0, 1))
        assert table.labels["x"].tolist() == ["NA", "007"]
    zarr.create_array(tmp_path / "bare.zarr", data=ARRAY)
    assert np.array_equal(dense(tmp_path / "bare.zarr"), ARRAY)


@pytest.mark.parametrize("ending", ["npy", "npz", "mat", "nc", "xlsx", "parquet", "pdf"])
@pytest.mark.parametrize("content", [b"", b"just some text\n" * 20], ids=["empty", "text"])
def test_a_file_that_is_not_what_its_name_says(ending, content, tmp_path):
    (tmp_path / f"a.{ending}").write_bytes(content)
    with pytest.raises(ValueError, match=rf"a\.{ending}: .*format"):
        tm.read(tmp_path / f"a.{ending}")


def example(seed):
    """Return data and options that vary in family, labels, offset and pruning."""
    rng, (data, truth, _) = np.random.default_rng(seed), corrupted((12, 9, 10), 2, seed=seed)
    family = ["gaussian", tm.Poisson(intensity=3), "negative_binomial", tm.Quantile(0.7)][seed % 4]
    data = rng.poisson(20 * np.exp(truth / 4)) if seed % 4 in (1, 2) else data
    days = np.datetime64("2024-01-01") + np.arange(9)
    labels = {"who/what": [f"={i}漢" for i in range(12)], "day": days, "x": np.linspace(0, 1, 10)}
    data = [data, tm.Labelled(data, labels), tm.Labelled(data, labels).to_xarray()][seed % 3]
    return data, {
        "family": family,
        "offset": [None, rng.normal(0, 0.1, 10)][seed % 2],
        "sparsity": ["auto", 0, 0.1][seed // 2 % 3],
    }


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_saved_fit_comes_back_whole(seed, tmp_path):
    data, options = example(seed)
    fit = tm.decompose(data, 3, **options)
    fit.save(tmp_path / "model")
    back = tm.load(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    for name in (
        "family",
        "labels",
        "history",
        "status",
        "bic",
        "threshold",
        "ridge",
        "explained_deviance",
    ):
        assert getattr(back, name) == getattr(fit, name)
    assert type(back.predict()) is type(fit.predict())
    assert np.allclose(back.predict(), fit.predict(), rtol=1e-13)
    assert back.outliers().drop(columns="expected").equals(fit.outliers().drop(columns="expected"))
    assert np.allclose(back.transform(data, 0), fit.transform(data, 0))


def test_the_version_1_file_still_opens():
    fit = tm.load(FIXTURE)
    assert (fit.family, fit.rank, fit.converged) == (tm.Poisson(intensity=2.0), (1, 1, 1), True)
    assert fit.outliers().iloc[0].tolist()[:4] == ["NA", np.datetime64("2024-01-03"), 5, 5000]
    # The file is a fit of these exact means, with one cell raised to 5000.
    means = np.einsum("i,j,k", np.arange(1, 6), np.arange(2, 8), np.arange(3, 10))
    assert np.allclose(fit.predict(), means, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_with_your_own_family_needs_it_back(tmp_path):
    fit = tm.decompose(corrupted((12, 9, 10), 2, share=0)[0], 2, family=Gumbel(), sparsity=0)
    fit.save(tmp_path / "m.npz")
    for family in (None, tm.Gaussian()):
        with pytest.raises(ValueError, match="Gumbel"):
            tm.load(tmp_path / "m.npz", family=family)
    assert np.allclose(tm.load(tmp_path / "m.npz", family=Gumbel()).predict(), fit.predict())


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, whole, arrays = tmp_path / "m.npz", FIXTURE.read_bytes(), dict(np.load(FIXTURE))
    spot = whole.index(arrays["factor_1"].tobytes("A"))
    for content in (b"", whole[:-200], whole[:spot] + b"\xff\x00" + whole[spot + 2 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            tm.load(path)
    for name in arrays:
        np.savez(path, **{key: value for key, value in arrays.items() if key != name})
        with pytest.raises(ValueError, match="damaged"):
            tm.load(path)
    np.savez(path, **arrays | {"header": json.dumps({"format": "tucker_manifold", "version": 5})})
    with pytest.raises(ValueError, match=r"version 5, newer.*Upgrade"):
        tm.load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "m.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        tm.load(FIXTURE).save(tmp_path / "m.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
