"""What MATLAB, Tensor Toolbox, NetCDF and Zarr files mean, beyond their stored numbers."""

import struct

import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import tucker_manifold as tm

from .test_files import ARRAY, dense

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr")
DIMS = ["x", "y", "z"]


def test_matlab_arrays_have_the_class_that_matlab_shows(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"x": (ARRAY > 5).astype(np.uint8)})
    assert tm.read(path).dtype == np.uint8
    uint8, double = (struct.pack("<3I", 6, 8, code) for code in (9, 6))  # The array's flags.
    path.write_bytes(path.read_bytes().replace(uint8, double))
    assert np.array_equal(2 * tm.read(path) - 1, np.where(ARRAY > 5, 1.0, -1.0))
    scipy.io.savemat(path, {"z": ARRAY * 1j, "b": ARRAY > 5})
    assert tm.read(path, variable="b").dtype == bool
    with pytest.raises(ValueError, match="complex"):
        tm.read(path, variable="z")


def test_binary_data_sets_do_not_wrap_round(data_folder):
    for load in (tm.datasets.load_kinship, tm.datasets.load_coauthors):
        assert (2 * load()[:9] - 1).min() == -1


def test_arrays_in_matlab_structs_and_cells(tmp_path):
    runs = np.array([(ARRAY,), (-ARRAY,)], dtype=[("x", object)])
    cell = np.array(["text", 2 * ARRAY], dtype=object)
    scipy.io.savemat(tmp_path / "one.mat", {"s": {"inner": {"x": ARRAY}, "n": 3, "t": "text"}})
    assert np.array_equal(dense(tmp_path / "one.mat"), ARRAY)
    scipy.io.savemat(tmp_path / "old.mat", {"runs": runs, "c": cell})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        refs = [file.create_dataset(f"#refs#/{n}", data=n * ARRAY.T).ref for n in (1, -1, 2)]
        file.create_dataset("runs/x", data=[refs[:2]], dtype=h5py.ref_dtype)
        file.create_dataset("c", data=[refs[1:]], dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["zeros/jc"] = np.zeros(4, np.uint64)
        file["zeros"].attrs["MATLAB_sparse"] = 2
    for path in (tmp_path / "old.mat", tmp_path / "new.mat"):
        assert np.array_equal(dense(path, variable="runs(2).x"), -ARRAY)
        assert np.array_equal(dense(path, variable="c{2}"), 2 * ARRAY)
    with pytest.raises(ValueError, match=r"variable=.*runs\(1\)\.x"):
        tm.read(tmp_path / "old.mat")
    assert np.array_equal(dense(tmp_path / "new.mat", variable="zeros"), np.zeros((2, 3)))


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("matrix\n2\n2 3\n0\n1\n2\n3\n4\n5\n", "rows"),
        ("matrix\n2 \n2 3 \n0\n3\n1\n4\n2\n5\n", "columns"),
    ],
)
def test_a_matrix_file_of_either_toolbox(text, order, tmp_path):
    path, expected = tmp_path / "m.tns", [[0, 1, 2], [3, 4, 5]]
    path.write_text(text + "  \n")
    with pytest.warns(UserWarning, match=f"read by {order}.*matrix_order="):
        assert dense(path).tolist() == expected
    path.write_text(text.replace(" \n", "\n"))
    assert dense(path, matrix_order=order).tolist() == expected


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_netcdf_cells_never_written_are_missing(dtype, tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, side in zip(DIMS, ARRAY.shape, strict=True):
            file.createDimension(dim, side)
        variable = file.createVariable("v", dtype, DIMS)
        variable.scale_factor = 0.5
        variable[0] = ARRAY[0]
        point = np.ones(ARRAY.shape)
        loss = tm.EntrywiseLoss(variable, "gaussian")
        assert loss.value(point) == tm.EntrywiseLoss(ARRAY, "gaussian", mask=ARRAY < 12).value(
            point
        )
    expected = np.where(ARRAY < 12, ARRAY, np.nan)
    assert np.array_equal(dense(tmp_path / "a.nc"), expected, equal_nan=True)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_calendars_and_bytes(engine, tmp_path):
    coords = {
        "x": np.array([b"JFK", b"LGA"]),
        "y": ("y", [58, 59, 60], {"units": "days since 2000-01-01", "calendar": "noleap"}),
        "z": ("z", [0.5, 1.5, 2.5, 3.5], {"units": "months since 1960-01-01"}),
    }
    array = xr.DataArray(ARRAY, dims=DIMS, coords=coords, name="wet", attrs={"units": "days"})
    array.to_netcdf(tmp_path / "a.nc", engine=engine)
    table = tm.read(tmp_path / "a.nc")
    assert np.array_equal(table, ARRAY)
    assert table.labels["x"].tolist() == ["JFK", "LGA"]
    assert table.to_xarray().y.dt.day.values.tolist() == [28, 1, 2]
    assert table.labels["z"].tolist() == [0.5, 1.5, 2.5, 3.5]
    assert "months since 1960" in repr(table)


def test_a_netcdf_group_inherits_coordinates(tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = dict(zip(DIMS, ARRAY.shape, strict=True))
        file.create_variable("x", ["x"], data=[10, 20])
        file.create_group("sea/deep").create_variable("salt", DIMS, data=ARRAY)
    for variable in (None, "sea/deep/salt", "/sea/deep/salt"):
        table = tm.read(tmp_path / "a.nc", variable=variable)
        assert np.array_equal(table, ARRAY)
        assert table.labels["x"].tolist() == [10, 20]


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_inside_an_xarray_store_is_decoded(version, tmp_path):
    values = np.where(ARRAY == 7, np.nan, ARRAY / 2)
    dataset = xr.Dataset({"v": (DIMS, values), "w": (DIMS, ARRAY)}, {"x": [10, 20]})
    packed = {"v": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}}
    dataset.to_zarr(tmp_path / "a.zarr", encoding=packed, zarr_format=version)
    table = tm.read(tmp_path / "a.zarr" / "v")
    assert np.array_equal(table, values, equal_nan=True)
    assert table.labels["x"].tolist() == [10, 20]


def test_a_plain_zarr_group(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("note", data=np.arange(3))
    group.create_group("run").create_array("v", data=ARRAY)
    assert np.array_equal(dense(tmp_path / "a.zarr"), ARRAY)
