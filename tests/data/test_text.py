"""Encodings, compression and spellings of dates, on small seeded tables."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import tucker_manifold as tm

WESTERN = ["Zürich", "São Tomé", "Åland", "€ & £", "½ ± ¼"]
# Labels that look nothing like prose, so that a guess by statistics would prefer another encoding.
ANY = [*WESTERN, "東京", "Мοskva²", "§§§¶¶", "😀→∑", "ÀÉÎÕÜ", "\x01\x02"]  # noqa: RUF001


def table(seed, pool, layout="long"):
    """Return the text of a table with three labels from a pool, and its values by label."""
    rng = np.random.default_rng(seed)
    years = range(2000, 2000 + rng.integers(2, 60))
    labels = rng.choice(pool, 3, replace=False).tolist()
    values = {label: rng.integers(100, size=len(years)).tolist() for label in labels}
    if layout == "wide":
        rows = [["place", *years], *([label, *own] for label, own in values.items())]
    else:
        rows = [["place", "year", "value"]]
        rows += [[k, *cell] for k, own in values.items() for cell in zip(years, own, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows), values


@pytest.fixture
def read(tmp_path):
    def read(content, name="in.csv", **options):
        (tmp_path / name).write_bytes(content)
        found = tm.read(tmp_path / name, **options)
        return dict(zip(found.labels[0].tolist(), np.asarray(found).tolist(), strict=True))

    return read


def zipped(content, names=("in.csv",)):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stored.getvalue()


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("seed", range(8))
def test_unicode_is_read_exactly_and_in_silence(read, seed, layout):
    text, values = table(seed, ANY, layout)
    with warnings.catch_warnings(action="error", category=UserWarning):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            assert read(text.encode(encoding)) == values, encoding


@pytest.mark.parametrize("seed", range(8))
def test_a_code_page_is_never_read_in_silence(read, seed):
    text, values = table(seed, WESTERN)
    with pytest.warns(UserWarning, match="Line 2 is not UTF-8.*Windows-1252"):
        assert read(text.encode("cp1252")) == values
    text, values = table(seed, ["Москва", "Казань", "Пермь"])
    with pytest.warns(UserWarning, match="encoding="):
        read(text.encode("cp1251"))
    assert read(text.encode("cp1251"), encoding="cp1251") == values


def test_a_mark_overrules_the_encoding_that_is_named(read):
    text, values = table(0, WESTERN)
    for encoding in ("utf-8-sig", "utf-16"):
        assert read(text.encode(encoding), encoding="cp850") == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b,value\né,p,1\n".encode() + b"\xe9,q,2\n", {}, "Line 3 is not valid UTF-8"),
        (b"a,b,value\n\x81,p,1\n", {}, "Line 2 is not valid UTF-8"),
        (b"a,b,value\n\xe9,p,1\n", {"encoding": "ascii"}, "Line 2 is not valid ascii"),
        (b"a,b,value\nx,p,1\n", {"encoding": "klingon"}, "Unknown encoding"),
        (b"a,b,value\nx,p,1\n\0\0y,p,2\n", {}, "not a text file"),
        (b"a,b,value\nx,p,1\n\0\0y,p,22\n", {}, "not a text file"),
        (zipped(b"a,b\nx,p\n", ["one.csv", "two.csv"]), {}, "holds 2 files"),
    ],
    ids=["mixed", "no code page", "named", "unknown", "zeros", "zeros, odd", "archive"],
)
def test_text_that_cannot_be_read_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compression_goes_by_content_and_is_limited(read, pack, monkeypatch):
    text, values = table(0, WESTERN)
    for name in ("in.csv", "in.csv.gz"):
        assert read(pack(text.encode()), name) == values
    monkeypatch.setattr("tucker_manifold.data.readers.text.total_memory", lambda: 8 * 10**4)
    with pytest.raises(MemoryError, match="over 10 kB"):
        read(pack(text.encode() + b"\n" * 10**5))


DAYS = ["%Y/%m/%d", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%d.%m.%y", "%m/%d/%Y"]


@pytest.mark.parametrize("clock", ["", " %H:%M", " %I:%M:%S %p"])
@pytest.mark.parametrize("day", DAYS)
@pytest.mark.filterwarnings("ignore:The dates")
def test_dates_are_read_in_any_case(day, clock):
    minutes = np.random.default_rng(0).choice(50 * 365 * 1440, 60, replace=False)
    moments = pd.Timestamp("1962-01-01") + pd.to_timedelta(np.sort(minutes), "min")
    moments = moments if clock else moments.normalize().unique()
    for case in (str, str.upper, str.lower):
        frame = pd.DataFrame({"t": map(case, moments.strftime(day + clock)), "s": "a", "value": 1})
        assert np.array_equal(
            tm.from_frame(frame, modes=["t", "s"], value="value").labels[0], moments
        )


@pytest.mark.parametrize("code", ["10.20.30", "12-10-11", "2024 1 5", "10, 11, 2012", "May 12"])
def test_codes_are_not_taken_for_dates(code):
    frame = pd.DataFrame({"code": code, "s": ["a", "b"], "value": 1})
    assert tm.from_frame(frame, modes=["code", "s"], value="value").labels[0].tolist() == [code]
