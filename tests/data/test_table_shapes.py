"""Wide tables, several values, timestamps, totals and the roles that columns get."""

import datetime
import json
import shlex
import time
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tucker_manifold as tm
from tucker_manifold.cli.main import main
from tucker_manifold.data.time.modes import moments, time_modes

NAN = np.nan
SQUARE = [[1, 2], [3, 4]]


@pytest.fixture(params=["small", "as if large"])
def read(request, tmp_path, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr("tucker_manifold.data.readers.tables._QUICK_FROM", 0)

    def read(content, **options):
        (tmp_path / "t.csv").write_text(content, encoding="utf-8")
        return tm.read(tmp_path / "t.csv", **options)

    return read


@pytest.fixture
def cases(data_folder):
    return data_folder.parent / "cases" / "tables"


def square(*cells):
    return "a;b;v\nx;p;{}\nx;q;{}\ny;p;{}\ny;q;{}\n".format(*cells)


def texts(labels):
    return np.asarray(labels).astype(str).tolist()


@pytest.mark.parametrize(
    ("name", "modes", "expected", "note"),
    [
        ("codes.csv", "code item", [[3, 7], [4, 8], [1, 5], [2, 6]], "'value'"),
        ("colon.csv", "country series", [[1, NAN], [3, 4]], "'value'"),
        ("dollars.csv", "shop item", [[2, 1], [4, 3]], "in $"),
        ("footer.csv", "country series", SQUARE, "footer"),
        ("total_label.csv", "shop item", [[2, 1], [4, 3]], "'Total' in 'shop'"),
        ("total_total.csv", "shop item", [[2, 1], [4, 3]], "'Total' in 'item'"),
        ("events_hour.csv", "site day hour", [1, 0, 0, 0, 0, 1, 0, 1, 0, 1, 0, 0], "rows"),
        ("eurostat.tsv", "sex unit geo time", [13, 12, 23, NAN, 33, 32, 43, 42], "Flags"),
        ("value_columns.csv", "country year variable", range(1, 9), "'flu', 'falls'"),
        ("wide_years.csv", "country series year", [*range(1, 10), 1, 3, 5], "'2019' to '2021'"),
        ("spaces.txt", "Year Age variable", np.r_[11, 12, 2, 3, 10, 13, 1, 2] / 1e3, "'Male'"),
        ("spaces_title.txt", "Year Age variable", np.r_[11, 12, 2, 3, 10, 13, 1, 2] / 1e3, "Age"),
    ],
)
def test_awkward_files_are_read_with_their_roles_shown(cases, name, modes, expected, note):
    table = tm.read(cases / name)
    assert list(table.labels) == modes.split()
    assert_array_equal(np.ravel(table), np.ravel(expected))
    assert note in repr(table)


def test_awkward_files_name_the_place(cases):
    with pytest.raises(ValueError, match="Line 4: '#DIV/0!'"):
        tm.read(cases / "one_bad_value.csv")
    with pytest.raises(ValueError, match=r"BB.*2024-01-02"):
        tm.decompose(tm.read(cases / "negative.csv"), 1, family="poisson")
    for name, mend in (("gap_day.csv", "'day:date'"), ("timestamps.csv", "'time:hour'")):
        with pytest.warns(UserWarning, match=mend):
            tm.read(cases / name)
    days = tm.read(cases / "gap_day.csv", modes=["site", "day:date"])
    assert_array_equal(days, [[1, 1, 0, 0, 1], [1, 0, 0, 1, 1]])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("1,5 €", "-2 €", "€3", ".."), [1.5, -2, 3, NAN]),
        (("$1,200.50", "($2)", "-$3", "."), [1200.5, -2, -3, NAN]),
        (("1 p", "2 bep", ": c", ":"), [1, 2, NAN, NAN]),
        (("1*", "2 (e)", "3 [p]", "#N/A"), [1, 2, 3, NAN]),
    ],
)
def test_amounts_and_the_marks_of_offices(read, cells, expected):
    table = read(square(*cells))
    assert_array_equal(np.ravel(table), expected)
    assert table.measure == "v"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (square(1, 2, "oops", 4), {}, "Line 4: 'oops'"),
        ("a,b,v,w\nx,p,1,5\nx,q,oops,6\ny,p,3,7\ny,q,4,8", {}, "Line 3, column 'v'"),
        (square(1, "2 bn", 3, 4), {}, "Line 3: '2 bn'"),
        (square("1%", "2%", "3%", "4%"), {}, "Line 2: '1%'"),
        (square("$1", "€2", "$3", "$4"), {}, "Line 3.*one currency"),
        ("a,2019,2020\nx,1,2\ny,3,oops", {}, "Line 3, column '2020': 'oops'"),
        ("a,2019,2019\nx,1,2\ny,3,4", {}, "named '2019'"),
        ("a,10,20\nx,1,2", {}, "wide="),
        ("a,2019,2020\nx,1,2", {"wide": "year", "value": "v"}, "not both"),
        ("a b c\nx p 1\nx q 2\ny 3\ny q 4", {}, "Line 4 has fewer fields"),
        ("a,t\nx,2024-01-01\ny,soon\nz,2024-01-02", {"modes": "a,t:date"}, "Line 3: 'soon'"),
        ("a,t\nx,2024-01-01", {"modes": "a,t:decade"}, "parts are"),
        ("a,t\nx,2024-01-01", {"modes": "t:month,t:week"}, "overlap"),
        ("a,b\\time\t2019\nx\t1", {}, "Line 2 starts with 'x'"),
    ],
)
def test_a_table_that_is_not_plain_names_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_the_options_that_an_error_offers_can_be_copied(read, tmp_path, capsys):
    rows = [f"{a},{b},{i}.5,{i % 5 + i}" for i, (a, b) in enumerate(["xp", "xq", "yp", "yq"] * 2)]
    with pytest.raises(ValueError, match="'the shop', 'item', 'kg', 'usd'") as error:
        read("\n".join(["the shop,item,kg,usd", *rows]))
    flags = shlex.split(str(error.value).split("(")[1].split(")")[0])
    out = ["--out", str(tmp_path / "out"), "--repeats", "sum", "--rank", "1", "--json"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, *out]) == 0
    roles = json.loads(capsys.readouterr().out)["reading"]
    assert roles[:2] == ["Modes: 'the shop', 'item'.", "Value: 'usd'."]
    assert "Left out: 'kg'" in roles[2]


def test_columns_that_describe_a_mode_are_left_out(read):
    rows = "x,XX,1.5,2019,1\nx,XX,1.5,2020,2\ny,,2.5,2019,3\ny,,2.5,2020,4"
    table = read("land,code,height,year,v\n" + rows)
    assert list(table.labels) == ["land", "year"]
    assert_array_equal(table, SQUARE)
    assert "'code'" in repr(table)
    assert "'height'" in repr(table)


def test_classes_among_numbers_are_labels(read):
    assert_array_equal(read("a,rooms\n" + "x,1\nx,2\ny,3+\n" * 2), [[2, 2, 0], [0, 0, 2]])


def test_a_footer_may_hold_the_delimiter(read):
    table = read(square(1, 2, 3, 4) + "\nSource: one office; another; a third; and more\n")
    assert_array_equal(table, SQUARE)
    with pytest.raises(ValueError, match="Line 6 has more fields"):
        read(square(1, 2, 3, 4) + "Note: a label;p;1;5\n")


def test_a_world_bank_download(read):
    table = read(
        '"Data Source","Indicators",\n\n"Last Updated","2024-01-01",\n\n'
        "Country Name,Country Code,Series Name,Series Code,2019 [YR2019],2020 [YR2020],\n"
        "Peru,PER,Births,B.1,1,..,\nTogo,TGO,Births,B.1,3,4,\nWorld,WLD,Births,B.1,4,4,\n"
        ",,,,,\nData from database: Indicators,,,,,\n",
        totals="drop",
    )
    assert list(table.labels) == ["Country Name", "Series Name", "year"]
    assert table.labels["year"].tolist() == [2019, 2020]
    assert_array_equal(table[:, 0], [[1, NAN], [3, 4]])


@pytest.mark.parametrize(
    ("headings", "name", "labels"),
    [
        ("2020W53,2021-W01", "week", ["2020-12-28", "2021-01-04"]),
        ("2020M12,2021M01", "month", ["2020-12", "2021-01"]),
        ("2020Q4,Q1 2021", "quarter", ["2020-10", "2021-01"]),
        ("Dec-20,Jan-21", "month", ["2020-12", "2021-01"]),
        ("1/22/20,1/23/20", "date", ["2020-01-22", "2020-01-23"]),
        ("Jan,Feb", "month", ["Jan", "Feb"]),
    ],
)
def test_headings_become_calendar_values(read, headings, name, labels):
    table = read(f"a,{headings},Total\nx,1,2,3\ny,3,4,7\nTotal,4,6,10")
    assert_array_equal(table, SQUARE)
    assert texts(table.labels[name]) == labels
    assert time_modes(table.labels) == [name]


def test_totals_can_be_kept_and_headings_can_be_any_labels(read):
    assert read("a,2019,2020\nx,1,2\ny,3,4\nTotal,4,6", totals="keep").shape == (3, 2)
    assert read("a,20,10\nx,2,1\ny,4,3", wide="age").labels["age"].tolist() == [10, 20]
    assert_array_equal(read("a,p,q\nx,1,2\ny,3,4", modes=["a"], wide="b"), SQUARE)
    assert_array_equal(
        read("a  b  v\nNew York  p  1\nNew York  q  2\nRio  p  3\nRio  q  4"), SQUARE
    )


@pytest.mark.parametrize(
    "parts",
    [
        "date hour", "date time", "week weekday", "week weekday hour", "year month",
        "year month date", "year week weekday", "year quarter month", "quarter date",
        "year date hour", "month", "hour",
    ],
)  # fmt: skip
def test_every_event_falls_in_the_cell_of_its_moment(parts):
    steps = np.random.default_rng(0).integers(0, 48 * 500, 300)
    stamps = np.datetime64("2019-12-29T00:00") + steps * np.timedelta64(30, "m")
    names = [f"t:{part}" for part in parts.split()]
    table = tm.from_frame(pd.DataFrame({"t": stamps, "a": "x"}), modes=[*names[::-1], "a"])
    assert time_modes(table.labels) == names
    starts, counts = moments(table.labels, names).ravel(), table[..., 0].T.ravel()
    on = ~np.isnan(counts)
    assert not np.isnat(starts[on]).any()
    assert len(np.unique(np.diff(starts[on]))) == 1
    real = ~np.isnat(starts)
    cells = np.searchsorted(starts[real].astype("M8[m]"), stamps, side="right") - 1
    expected = np.bincount(cells, minlength=real.sum())
    assert_array_equal(counts[on], expected[on[real]])
    # The record holds only a part of its first and of its last month.
    assert np.count_nonzero(expected[~on[real]]) == 2 * ("month" in names[-1])


def test_time_is_found_from_plain_names():
    labels = {"day": np.r_[30, 31], "shop": np.r_[1, 2], "Year": np.r_[2024], "month": ["Apr"]}
    assert time_modes(labels) == ["Year", "month", "day"]
    assert texts(moments(labels, time_modes(labels)).ravel()) == ["2024-04-30", "NaT"]
    assert moments(labels, ["Year", "shop"]) is None
    assert moments(labels, ["month", "day"]) is None
    assert time_modes({"shop": np.r_[1, 2]}) == []


def test_days_off_the_calendar_are_missing_in_a_sparse_tensor_too(monkeypatch):
    frame = pd.DataFrame({"t": ["2024-01-03", "2024-01-12"], "a": ["x", "y"]})
    dense = tm.from_frame(frame, modes="t:week,a,t:weekday")
    monkeypatch.setattr("tucker_manifold.data.readers.assemble._DENSE_CELLS", 0)
    sparse = tm.from_frame(frame, modes="t:week,a,t:weekday")
    assert sparse.data.nnz == 10
    assert_array_equal(sparse, dense)


@pytest.mark.parametrize("stray", ["9999-12-31", "1900-01-01"])
def test_a_stray_date_is_refused_quickly_with_its_line(read, stray):
    began = time.process_time()
    with pytest.raises(ValueError, match=f"Line 3: the date {stray}"):
        read(f"a,t\nx,2024-01-01\ny,{stray}\nx,2024-01-02", modes="a,t:date,t:hour")
    with pytest.raises(ValueError, match=f"header: the date {stray}"):
        read(f"a,2024-01-01,2024-01-02,{stray}\nx,1,2,3", modes="a,t:date", wide="t")
    assert time.process_time() - began < 2


def test_several_files(tmp_path):
    files = {
        "n.csv": "a,b,v\nx,p,1\nx,q,2.125",
        "s.csv": "V;b;a\n3,5;p;y\n4.000;q;y",
        "w.csv": "a,c\nx,y",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    north, south, west = (tmp_path / name for name in files)
    assert_array_equal(tm.read([north, south]), [[1, 2.125], [3.5, 4000]])
    with pytest.raises(ValueError, match=r"n\.csv and w\.csv differ in 'b', 'c', 'v'"):
        tm.read([north, west])
    west.write_text(files["n.csv"])
    with pytest.raises(ValueError, match=r"Line 2 of w\.csv repeats.*line 2 of n\.csv"):
        tm.read([north, west])


def test_frames_of_other_kinds(tmp_path):
    frame = pd.DataFrame({"a": ["007", "007", "7", "7"], "b": [1, 2, 1, 2], "v": [1, 2, 3, 4]})
    frame.to_parquet(tmp_path / "folder", partition_cols=["a"])
    assert_array_equal(tm.read(tmp_path / "folder", modes="a,b", value="v"), SQUARE)
    for cells in ([Decimal("1.250"), pd.NA, 3, 4], pd.array([1.25, pd.NA, 3, 4], "Float64")):
        table = tm.from_frame(frame.convert_dtypes().assign(v=cells))
        assert_array_equal(table, [[1.25, NAN], [3, 4]])
    twice = pd.concat([frame, frame.assign(v=frame.v + 2)])
    for source in (twice, twice.set_index(["a", "b"]).v):
        assert_array_equal(tm.from_frame(source, modes=["a", "b"], repeats="mean") - 1, SQUARE)
    polars = pytest.importorskip("polars")
    for source in (polars.from_pandas(frame), polars.from_pandas(frame).lazy()):
        assert_array_equal(tm.from_frame(source), SQUARE)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (np.array([1, 2**63, 2**63 + 1], np.uint64), ["1", str(2**63), str(2**63 + 1)]),
        (pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo"), ["2024-01-01", "2024-01-02"]),
        (["2024-01-01T00:00+09:00", "2024-01-02T00:00+09:00"], ["2024-01-01", "2024-01-02"]),
        (
            ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00"],
            ["2024-10-27T00:30:00", "2024-10-27T01:30:00"],
        ),
        (
            [datetime.timedelta(seconds=s) for s in (-20, -3, 1)],
            [f"{s} seconds" for s in (-20, -3, 1)],
        ),
        (["-0.5", "0.12345678", "0.2"], ["-0.5", "0.12345678", "0.2"]),
    ],
)
def test_labels_are_kept_in_their_natural_order(cells, labels):
    table = tm.from_frame(pd.DataFrame({"a": cells[::-1], "b": "x"}), repeats="count")
    assert list(map(str, table.labels["a"])) == labels


def test_labels_that_may_be_slips_get_a_warning(read):
    with pytest.warns(UserWarning, match="kept as different labels"):
        read("a,2019,2020\nd'or,1,2\nd\u2019or.,3,4")
    with pytest.warns(UserWarning, match="spreadsheet's numbers"):
        read("a,date,v\nx,45301,1\nx,45302,2")
