"""Published tables are read with no flags, or with those of their first message."""

import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm


def advised(path, **options):
    """The table, as the flags of the first message read it, and that message."""
    with pytest.raises(ValueError, match="can be read with") as error:
        tm.read(path, **options)
    words = shlex.split(str(error.value).rpartition("(--")[2].removesuffix(")."))
    flags = {name.lstrip("-"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    return tm.read(path, **options | flags), str(error.value)


def test_exact_repeats_are_named(data_folder):
    path = data_folder / "series/cta.csv"
    frame = pd.read_csv(path, parse_dates=[0]).drop_duplicates().sort_values("service_date")
    table, message = advised(path)
    assert "exact copy" in message
    assert_array_equal(table.to_frame()["total_rides"], frame["total_rides"])
    table, _ = advised(path, value="bus,rail_boardings")
    assert_array_equal(table, frame[["bus", "rail_boardings"]])


def test_all_doubts_come_in_one_message(data_folder):
    table, message = advised(path := data_folder / "series/sfo.csv")
    assert "repeats the cell" in message and "are absent" in message
    sums = pd.read_csv(path).groupby(list(table.labels))["Passenger Count"].sum()
    assert_array_equal(table, sums.to_xarray().fillna(0))
    table, _ = advised(path := data_folder / "series/ili.csv")
    frame = pd.read_csv(path, skiprows=1, na_values="X").set_index(list(table.labels))
    assert_allclose(table, frame["%UNWEIGHTED ILI"].to_xarray())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The dates of 'Hour Ending' have gaps")
def test_tables_that_need_no_flags(data_folder):
    path = data_folder / "series/mta.csv"
    assert_array_equal(tm.read(path), pd.read_csv(path, sep=";", index_col=0))
    path = data_folder / "series/ercot2021.xlsx"
    assert_array_equal(table := tm.read(path), pd.read_excel(path, index_col=0))
    assert table.labels[0][23] == np.datetime64("2021-01-02")


def test_advice_that_fails_is_not_given(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b,v\nx,p,X\nx,q,2\ny,p,3 kg\ny,q,4\nz,p,5\nz,q,6\n")
    with pytest.raises(ValueError, match=r"Line 2: 'X'.*Line 4: '3 kg'") as error:
        tm.read(path)
    assert "can be read with" not in str(error.value)


@pytest.mark.parametrize("amounts", [("12 CR", 2, 3, 4), ("12 CR", "5 DR", "7 CR", 4)])
@pytest.mark.parametrize("order", ["abv", "avb"])
def test_credits_among_amounts_are_refused(amounts, order, tmp_path):
    frame = pd.DataFrame({"a": [*"xxyy"], "b": [*"pqpq"], "v": amounts})
    frame[list(order)].to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match="Line 2: '12 CR'"):
        tm.read(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("place", "content", "message"),
    [("A3", "#REF!", "Row 3 has a spreadsheet error"), ("C4", "=C2+1", "C4 has a formula")],
)
def test_what_a_spreadsheet_failed_to_calculate_is_refused(place, content, message, tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b", "v"], ["x", "p", 1], ["x", "q", 2], ["y", "p", 3], ["y", "q", 4]):
        book.active.append(row)
    book.active[place] = content
    book.save(tmp_path / "t.xlsx")
    with (
        pd.option_context("io.excel.xlsx.reader", "calamine"),
        pytest.raises(ValueError, match=message),
    ):
        tm.read(tmp_path / "t.xlsx")


def test_a_parquet_folder_is_read_as_its_files_are(tmp_path):
    days = pd.date_range("2024-01-01", periods=2)
    first = pd.DataFrame({"day": days.tz_localize("Asia/Tokyo"), "shop": "a", "v": [1, 2]})
    second = pd.DataFrame({"V": [3.5, 4.5], "Shop": "b", "day": days.tz_localize("Asia/Tokyo")})
    files = [tmp_path / "1.parquet", tmp_path / "2.parquet"]
    first.to_parquet(files[0]), second.to_parquet(files[1])
    (tmp_path / "_SUCCESS").touch()
    for source in (tmp_path, files):
        assert_array_equal(tm.read(source), [[1, 3.5], [2, 4.5]])
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"year": [2020, 2020, 2021, 2021], "a": [*"xyxy"], "v": [1, 2, 3, 4]})
    frame.write_parquet(tmp_path / "parts", partition_by="year")
    assert_array_equal(tm.read(tmp_path / "parts"), [[1, 2], [3, 4]])
