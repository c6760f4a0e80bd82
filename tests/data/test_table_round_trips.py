"""Random labelled tensors, written in each shape and format, come back exactly."""

import numpy as np
import pandas as pd
import pytest

import tucker_manifold as tm

SHAPES = ["long", "values", "wide", "parts", "files"]
FORMATS = ["csv", "large csv", "semicolons", "utf-16", "spaces", "xlsx", "parquet", "frame"]
WORDS = ["007", "7", "1.1", "1.10", "NA", "é 漢", "a,b", "x;y", "<b>", "null", "-3"]


def random_cells(rng, shape):
    """Return a tensor as a Series, whose labels are in the order that reading gives."""
    sides = rng.integers(2, 5, 3)
    first = pd.Timestamp("2023-12-13") + pd.Timedelta(days=int(rng.integers(0, 10)))
    last = {
        "values": [f"m{k}" for k in range(sides[2])],
        "parts": pd.date_range(first, periods=48, freq="h"),
    }.get(shape, pd.date_range(first, periods=sides[2]))
    labels = [
        [*map(str, rng.choice(WORDS, sides[0], replace=False)), "text"],
        np.sort(rng.choice(2000, sides[1], replace=False)) - 1000,
        last,
    ]
    index = pd.MultiIndex.from_product(labels, names=["a", "b", "t"])
    values = rng.integers(-(10**9), 10**9, len(index)) / 10.0 ** rng.integers(0, 9, len(index))
    values[1:][rng.random(len(index) - 1) < 0.15] = np.nan
    values[0] = 0.5  # It shows the decimal mark.
    return pd.Series(values, index, name="v"), labels


def write(frame, path, form):
    path = path.with_suffix({"xlsx": ".xlsx", "parquet": ".parquet"}.get(form, ".csv"))
    styles = {
        "semicolons": {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        "utf-16": {"sep": "\t", "encoding": "utf-16", "na_rep": ":"},
        "spaces": {"sep": " ", "na_rep": "."},
    }
    if form == "xlsx":
        frame.to_excel(path, index=False)
    elif form == "parquet":
        frame.rename(columns=str).to_parquet(path)
    else:
        frame.to_csv(path, index=False, **styles.get(form, {}))
    return path


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("shape", SHAPES)
def test_round_trip(shape, form, seed, tmp_path, monkeypatch):
    rng = np.random.default_rng([seed, SHAPES.index(shape), FORMATS.index(form)])
    cells, labels = random_cells(rng, shape)
    frame, options = cells.reset_index(), {"modes": ["a", "b", "t"], "value": "v"}
    if shape in ("values", "wide"):
        frame = cells.unstack("t").reset_index()
        options = {
            "modes": ["a", "b"],
            **({"wide": "t"} if shape == "wide" else {"value": labels[2]}),
        }
    elif shape == "parts":
        options["modes"] = ["a", "b", "t:date", "t:hour"]
    options = options if seed == 0 or shape == "parts" else {}
    frame = frame.sample(frac=1, random_state=seed)
    if form == "large csv":
        monkeypatch.setattr("tucker_manifold.data.readers.tables._QUICK_FROM", 0)
    if form == "frame":
        table = tm.from_frame(frame, **options)
    else:
        pieces = [frame[::2], frame[1::2]] if shape == "files" else [frame]
        paths = [write(piece, tmp_path / f"t{k}", form) for k, piece in enumerate(pieces)]
        table = tm.read(paths, **options)
    assert sorted(table.labels[0]) == sorted(labels[0])
    np.testing.assert_array_equal(table.labels[1], labels[1])
    np.testing.assert_array_equal(
        table.labels[2], np.array(labels[2])[:: 24 if shape == "parts" else 1]
    )
    order = [labels[0].index(label) for label in table.labels[0]]
    np.testing.assert_array_equal(table, cells.to_numpy().reshape(table.shape)[order])
