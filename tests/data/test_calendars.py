"""Awkward spellings of time and of missing values, each beside its plain twin."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray

import tucker_manifold as tm
from tucker_manifold.cli.main import main
from tucker_manifold.data.time.modes import moments, time_modes


@pytest.fixture
def cases(data_folder):
    return data_folder.parent / "cases/calendars"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "in.csv").write_text(text)
        return tm.read(tmp_path / "in.csv", **options)

    return read


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [
        ("months_by_name.csv", "2016-01", np.timedelta64(1, "M")),
        ("quarters_first.csv", "2004-01", np.timedelta64(3, "M")),
        ("eurostat_years.tsv", "1990", np.timedelta64(1, "Y")),
        ("eurostat_semesters.tsv", "2007-01", np.timedelta64(6, "M")),
        ("utc_suffix.csv", "2024-01-01T00", np.timedelta64(1, "h")),
        ("months_as_numbers.csv", "2005-07", np.timedelta64(1, "M")),
        ("sdmx_months.csv", "2018-01", np.timedelta64(1, "M")),
    ],
)
def test_time_is_found_and_in_order(cases, name, first, step):
    labels = tm.read(cases / name).labels
    found = moments(labels, time_modes(labels)).ravel()
    assert len(found) > 20
    assert np.array_equal(found, np.datetime64(first) + step * np.arange(len(found)))


def events(path, capsys, tmp_path):
    assert main(["events", str(path), "--json", "--out", str(tmp_path / "out"), "--force"]) == 0
    return [round(event["score"], 3) for event in json.loads(capsys.readouterr().out)["events"]]


def plain_months(texts):
    return pd.to_datetime(texts.str.strip().replace({"-S1": "-01", "-S2": "-07"}, regex=True))


TWINS = {  # From a file to its column of time, and how pandas reads that.
    "months_by_name.csv": ("period", lambda t: pd.to_datetime(t, format="%b-%y")),
    "months_as_numbers.csv": ("Activity Period", lambda t: pd.to_datetime(t, format="%Y%m")),
    "quarters_first.csv": (
        "period",
        lambda t: pd.PeriodIndex(t.str[3:] + t.str[:2], freq="Q").start_time,
    ),
    "sdmx_months.csv": ("TIME_PERIOD", plain_months),
    "eurostat_years.tsv": (None, plain_months),
    "eurostat_semesters.tsv": (None, plain_months),
    "utc_suffix.csv": ("ts", lambda t: pd.to_datetime(t.str[:19])),
    "clock_change.csv": ("t", lambda t: pd.to_datetime(t.str[:19])),
}
# These hold noise alone, so the values of some hours are doubled: for the clock, across its change.
QUIET = {"utc_suffix.csv": "2024-01-20 0[3-8]", "clock_change.csv": "2024-11-03T0[0-5]"}


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.slow
def test_the_events_are_those_of_a_twin_with_plain_dates(
    cases, name, capsys, tmp_path, monkeypatch
):
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    (column, dates), mark = TWINS[name], "\t" if name.endswith("tsv") else ","
    path = cases / name
    frame = pd.read_csv(path, dtype=str, sep=mark)
    if name in QUIET:
        frame["value"] = frame["value"].astype(int)
        frame.loc[frame[column].str.match(QUIET[name]), "value"] *= 2
        path = tmp_path / name
        frame.to_csv(path, index=False)
    if column is None:
        frame.columns = [frame.columns[0], *dates(frame.columns[1:].to_series()).astype(str)]
    else:
        frame[column] = dates(frame[column])
        frame = frame.drop_duplicates(list(frame)[:-1]) if "clock" in name else frame
    frame.to_csv(tmp_path / "twin.csv", index=False, sep=mark)
    expected = events(tmp_path / "twin.csv", capsys, tmp_path)
    assert expected and events(path, capsys, tmp_path) == expected


def test_the_headline_says_first_that_no_time_was_found(read, capsys, tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(20, 20)))
    assert main(["events", str(tmp_path / "in.npy"), "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.startswith("No time was found")


def test_midnight_centuries_and_mixed_dates(cases):
    hours = tm.read(cases / "hour24.csv").to_frame()
    assert hours.iloc[1].tolist() == [pd.Timestamp("2021-01-14"), 0, 2]
    table = tm.read(cases / "two_digit_years.csv")
    assert str(table.labels["date"][0]) == "1960-06-15" and "read as 1960 to" in repr(table)
    with pytest.raises(ValueError, match=r"Line 2 .*13/01/2024.* line 4 .*01/14/2024"):
        tm.read(cases / "mixed_dates.csv")


@pytest.mark.parametrize("seed", range(10))
def test_two_digit_years_are_one_run(read, seed):
    rng = np.random.default_rng(seed)
    last = rng.integers(1985, 2026)
    days = pd.date_range(f"{last - rng.integers(1, 80)}-03-15", f"{last}-03-15", freq="12MS")
    for form in ("%d-%b-%y", "%y%m%d"):
        text = "t,s,value\n" + "".join(f"{day:{form}},{s},1\n" for day in days for s in "ab")
        table = read(text, **({} if "-" in form else {"date_format": form}))
        assert np.array_equal(table.labels["t"], days)


def test_marks_for_missing_values(cases, read):
    assert np.isnan(np.asarray(tm.read(cases / "dash.csv"))[0, 1])
    assert np.asarray(tm.read(cases / "eurostat_three_decimals.tsv")).min() < 2
    text = "state,year,rate\nX,2020,X\nX,2021,-9999\nB,2020,2.5\nB,2021,3\n"
    frame = pd.read_csv(io.StringIO(text))
    for table in (read(text, missing="X,-9999"), tm.from_frame(frame, missing=["X", -9999])):
        assert table.labels["state"].tolist() == ["B", "X"]
        np.testing.assert_array_equal(table, [[2.5, 3], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="No column or heading fits"):
        read(text, date_format="%d.%m.%y")


def test_a_declared_format_serves_headings_and_names_a_misfit(read):
    table = read("shop,d01_02_24,d02_02_24\nA,1,2\nB,3,4\n", date_format="d%d_%m_%y")
    assert table.labels[1].astype(str).tolist() == ["2024-02-01", "2024-02-02"]
    with pytest.raises(ValueError, match="Line 4"):
        read("t,s,value\n1.2.24,a,1\n2.2.24,a,1\n30.2.24,a,1\n", date_format="%d.%m.%y")


def test_week_99_is_left_out_of_a_long_table(read):
    rows = "".join(f"2020-W{week},{shop},1\n" for week in ("01", "02", "99") for shop in "ab")
    table = read("week,shop,value\n" + rows)
    assert table.shape == (2, 2) and "2020-W99" in repr(table)


def test_totals_among_arrow_strings_are_left_out():
    frame = pd.DataFrame({"a": ["x", "y", "Total"] * 2, "b": [*"pppqqq"], "value": range(6)})
    assert tm.from_frame(frame.convert_dtypes(dtype_backend="pyarrow")).shape == (2, 2)


def test_netcdf_bounds_and_unsigned_numbers(tmp_path):
    values = np.array([[32769, 1], [2, 3]], np.uint16)
    field = xarray.Variable(("x", "y"), values.view(np.int16), {"_Unsigned": "true"})
    x = xarray.Variable("x", [0.0, 1.0], {"bounds": "x_bounds"})
    data = xarray.Dataset({"x_bounds": (("x", "ends"), np.eye(2)), "field": field}, {"x": x})
    data.to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    np.testing.assert_array_equal(tm.read(tmp_path / "in.nc"), values)


def test_a_tensor_gives_its_table_back():
    frame = pd.DataFrame({"a": [*"xxy"], "b": [1, 2, 2], "sold": [1.0, 0.0, 3.0]})
    table = tm.from_frame(frame, modes=["a", "b"], value="sold", absent="missing")
    pd.testing.assert_frame_equal(table.to_frame(), frame, check_dtype=False)
