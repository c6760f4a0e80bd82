"""Tables as people really save them."""

import bz2
import gzip
import itertools
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tucker_manifold as tm

PLACES = ["007", "=1+1", "Côte d'Ivoire", "NA", "<b>", "Korea, Rep."]
DAYS = pd.to_datetime(["2023-12-28", "2024-01-02", "2024-02-13"])
SIZES = [2, 10, 100]
VALUES = np.random.default_rng(0).integers(-(10**8), 10**9, (6, 3, 3)) / 100
OPTIONS = {"modes": ["place", "day", "size"], "value": "usd"}

pytestmark = pytest.mark.filterwarnings("ignore:The dates of .day. have gaps")


def text(
    delimiter=",",
    number="{:.2f}".format,
    date="%Y-%m-%d",
    pad="",
    names=("place", "day", "size", "usd"),
):
    rows = [names]
    for (i, place), (j, day), (k, size) in itertools.product(
        *map(enumerate, (PLACES, DAYS, SIZES))
    ):
        rows.append((place, day.strftime(date), str(size), number(VALUES[i, j, k])))
    quoted = [[f'"{c}"' if delimiter in c else pad + c + pad for c in row] for row in rows]
    return "".join(delimiter.join(row) + "\n" for row in quoted)


def grouped(group, mark):
    return lambda x: f"{x:,.2f}".translate({ord(","): group, ord("."): mark})


def assert_clean(table):
    order = [PLACES.index(label) for label in table.labels["place"]]
    assert sorted(order) == list(range(6))
    assert np.array_equal(table.labels["day"], DAYS.to_numpy())
    assert table.labels["size"].tolist() == SIZES
    assert np.allclose(np.asarray(table), VALUES[order], rtol=1e-15, atol=0)


def read(folder, content, name="table.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tm.read(folder / name, **options)


SAVED = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf16": text("\t").encode("utf-16"),
    "utf16 unmarked": text().encode("utf-16-le"),
    "semicolons": text(";", grouped("", ",")),
    "german": text(";", grouped(".", ","), "%d.%m.%Y"),
    "french": text(";", grouped("\u202f", ","), "%d/%m/%Y"),
    "american": text(",", grouped(",", "."), "%m/%d/%Y"),
    "swiss": text("|", grouped("'", "."), "%d %b %Y"),
    "long dates": text(date="%B %d, %Y"),
    "midnight": text(date="%Y-%m-%d 00:00:00"),
    "title": 'Trade, by day\n"two\nlines",,,\n\n' + text(),
    "sep line": "sep=;\n" + text(";"),
    "empty rows": text().replace("\n", "\n\n,,,\n", 3) + " \n,,,\n",
    "spaces": text(pad=" "),
    "header case": text(names=("Place ", "DAY", " Size", "USD")),
    "windows": text().replace("\n", "\r\n"),
    "old mac": text().replace("\n", "\r"),
    "trailing": text().replace("\n", ",\n"),
    "gzip": gzip.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
}


@pytest.fixture(autouse=True, params=["small", "as if large"])
def parser(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr("tucker_manifold.data.readers.tables._QUICK_FROM", 0)


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_one(form, tmp_path):
    assert_clean(read(tmp_path, SAVED[form], **OPTIONS))


@pytest.mark.parametrize("form", ["clean", "german", "title", "empty rows", "trailing"])
def test_modes_default_to_the_other_columns(form, tmp_path):
    assert_clean(read(tmp_path, SAVED[form], value="usd"))


def test_a_legacy_code_page_is_read_with_a_warning_or_by_name(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        assert_clean(read(tmp_path, text().encode("cp1252"), **OPTIONS))
    assert_clean(read(tmp_path, text().encode("cp850"), encoding="cp850", **OPTIONS))


def test_other_containers(tmp_path):
    assert_clean(read(tmp_path, bz2.compress(text("\t").encode()), "t.tsv.bz2", **OPTIONS))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", text())
    assert_clean(tm.read(tmp_path / "t.zip", **OPTIONS))
    frame = pd.read_csv(tmp_path / "t.zip", keep_default_na=False, parse_dates=["day"])
    assert_clean(tm.from_frame(frame, **OPTIONS))
    assert_clean(tm.from_frame(frame.set_index(OPTIONS["modes"])["usd"], value="usd"))
    frame.to_parquet(tmp_path / "t.parquet")
    assert_clean(tm.read(tmp_path / "t.parquet", **OPTIONS))
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        pd.DataFrame({"notes": ["none"]}).to_excel(writer, sheet_name="About")
        frame.to_excel(writer, sheet_name="Data", startrow=2, index=False)
        writer.sheets["Data"]["A1"] = "A title"
        for cell in writer.sheets["Data"]["A"]:
            cell.data_type = "s" if cell.value else cell.data_type
    assert_clean(tm.read(tmp_path / "t.xlsx", **OPTIONS))


@pytest.mark.parametrize(
    ("content", "message", "mend", "expected"),
    [
        (
            "a,b,v\nx,p,1\ny,q,2",
            "2 of the 4 cells are absent",
            {"absent": "zero"},
            [[1, 0], [0, 2]],
        ),
        (
            "a,b,v\nx,p,1\ny,q,",
            "absent='missing'",
            {"absent": "missing"},
            [[1, np.nan], [np.nan] * 2],
        ),
        ("a,b,v\nx,p,1\n\nx,p,2", "Line 4 repeats.*line 2", {"repeats": "sum"}, [[3]]),
        ("a,b,v\nx,p,1\nx,p,2\nx,p,NA", "repeats=", {"repeats": "mean"}, [[1.5]]),
        ("a;b;v\nx;p;1.234", "Line 2: '1.234'.*decimal=", {"decimal": ","}, [[1234]]),
        ('a,b,v\nx,p,"1,234"', "thousands", {"decimal": ","}, [[1.234]]),
        ("a,b,v\n01/02/2024,p,1\n02/01/2024,p,2", "day first", {"dates": "dmy"}, [[2], [1]]),
    ],
)
def test_an_ambiguous_table_names_the_choice(content, message, mend, expected, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, value="v")
    np.testing.assert_array_equal(np.asarray(read(tmp_path, content, value="v", **mend)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b,v\n", "empty"),
        ("a,b,w\nx,p,1", "No column is named 'v'"),
        ("a,V,V \nx,1,1", "More than one column"),
        ("a,b,v\nx,p,1\nx,q,12 kg", "Line 3: '12 kg' is not a number"),
        ("a;b;v\nx;p;1,5\nx;q;2.5", "Line 3: '2.5'"),
        ("a,b,v\nx,p,1\nTotal,,1", "Line 3 has no 'b'"),
        ("a,b,v\nx,p,1\nx,q,1,5", "Line 3 has more fields"),
        ("a,b,v\n" + "x,p,1\n" * 400 + "x,q,1,5", "Line 402 has more fields"),
        ('a,b,v\nx,p,1\n"x,q,1', "quote"),
        ("a,b,v\nx,p,inf", "Line 2: the value is infinite"),
        ("x,p,1\nx,q,2", "not a header"),
        (b"\x89PNG\x00\x01\x02\xff" * 9, "not a text file|not valid"),
        (gzip.compress(text().encode(), mtime=0)[:-40], "damaged"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_a_broken_table_names_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, value="v", repeats="sum", absent="zero")


def test_grouping_that_shows_only_late_is_not_taken_for_decimals(tmp_path):
    rows = "".join(f"{i};p;{i}\n" for i in range(500)) + "500;p;1.250\n"
    assert read(tmp_path, "a;b;v\n" + rows, value="v")[500, 0] == 1250


def test_rows_with_no_value_column_are_events(tmp_path):
    assert np.asarray(read(tmp_path, "a,b\nx,p\nx,p\ny,q")).tolist() == [[2, 0], [0, 1]]
    with pytest.raises(ValueError, match=r"\['usd'\] with value="):
        read(tmp_path, text(), modes=OPTIONS["modes"])
    assert read(tmp_path, text(), modes=OPTIONS["modes"], repeats="count").sum() == 54


@pytest.mark.parametrize(
    "labels",
    [
        ["item 2", "Item 9", "item 10"],
        ["-3.5", "-1", "0.25", "0.5", "10"],
        ["007", "7", "10"],
        ["Jan", "Feb", "Apr", "December"],
        ["2023 Q4", "2024 Q1"],
    ],
)
def test_labels_sort_naturally_and_stay_text(labels):
    frame = pd.DataFrame({"a": labels[::-1], "b": "x"})
    assert tm.from_frame(frame, repeats="count").labels["a"].tolist() == labels


@pytest.mark.parametrize("seed", range(25))
def test_random_tables_round_trip(seed, tmp_path):
    rng = np.random.default_rng(seed)
    letters = list("abcé漢 ,;|\"'\t\n=$<")
    names = [
        sorted({"x" + "".join(rng.choice(letters, 4)) + "y" for _ in range(rng.integers(2, 6))})
        for _ in range(rng.integers(2, 5))
    ]
    truth = rng.normal(0, 10.0 ** rng.integers(-9, 9), [len(n) for n in names])
    truth[rng.random(truth.shape) < 0.2] = np.nan
    frame = pd.Series(
        truth.ravel(), pd.MultiIndex.from_product(names, names=list("abcd")[: len(names)]), name="v"
    )
    style = {
        "sep": rng.choice(list(",;\t")),
        "decimal": rng.choice(list(".,")),
        "encoding": rng.choice(["utf-8", "utf-16"]),
    }
    frame.sample(frac=1, random_state=seed).to_csv(
        tmp_path / "t.csv", **{k: str(v) for k, v in style.items()}
    )
    table = tm.read(tmp_path / "t.csv", value="v")
    order = [[n.index(label) for label in table.labels[k]] for k, n in enumerate(names)]
    np.testing.assert_allclose(np.asarray(table), truth[np.ix_(*order)], rtol=1e-11)


def test_a_vast_thin_table_stays_a_list_and_is_refused_a_dense_pass():
    frame = pd.DataFrame({name: np.arange(3000) for name in "abcv"})
    assert isinstance(tm.from_frame(frame, value="v", absent="missing").data, tm.Observations)
    table = np.log1p(tm.from_frame(frame, value="v", absent="zero"))
    assert scipy.sparse.issparse(table.data)
    with pytest.raises(ValueError, match=r"2\.7e\+10 cells"):
        tm.decompose(table)


def test_networks():
    graph = tm.from_hyperedges([("ann", "bo"), ("bo", "cy", "di"), ("ed",), ("bo", "ann")])
    cells = np.asarray(graph)
    assert graph.labels[0].tolist() == ["ann", "bo", "cy", "di", "ed"]
    assert (cells.sum(), cells[0, 0, 1], cells[3, 1, 2], cells[0, 1, 2], cells[1, 1, 1]) == (
        30,
        1,
        1,
        0,
        0,
    )
    assert all(np.array_equal(cells, cells.transpose(p)) for p in itertools.permutations(range(3)))
    edges = [("a", "b", "road"), ("c", "a", "air")]
    assert np.argwhere(np.asarray(tm.from_layers(edges, directed=True))).tolist() == [
        [0, 1, 1],
        [2, 0, 0],
    ]
    assert tm.from_layers(pd.DataFrame(edges)).sum() == 4


def test_near_twin_labels_and_spreadsheet_errors_are_not_silent(tmp_path):
    with pytest.warns(UserWarning, match="'Peru' and 'peru'"):
        read(tmp_path, "a,b\nPeru,x\nperu,x")
    pd.DataFrame({"a": ["x"], "b": ["y"], "v": ["#DIV/0!"]}).to_excel(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="Row 2: '#ERROR'"):
        tm.read(tmp_path / "t.xlsx", value="v")
