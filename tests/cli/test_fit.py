"""The command, as a user runs it."""

import csv
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.cli.main import main

from ..planted import corrupted

DATA, _, OUTLIERS = corrupted((10, 12, 14), 2)
NAMES = ["007", "<script>", "=1+1", "@x", "NA", "a", "b", "c", "d", "e"]
FIT = [
    "fit",
    "in.csv",
    "--modes",
    "../who,=what,when",
    "--value",
    "usd",
    "--rank",
    "2",
    "--out",
    "out",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = {"../who": NAMES, "=what": range(12), "when": range(14)}
    tm.Labelled(DATA, labels).to_xarray().to_series().rename("usd").to_csv("in.csv")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.mark.slow
def test_fit_writes_labelled_and_inert_results(folder, capsys):
    assert main([*FIT, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["rank"], summary["outliers"], summary["converged"]) == (
        [2, 2, 2],
        OUTLIERS.sum(),
        True,
    )
    assert sorted(path.name for path in folder.iterdir()) == ["in.csv", "out"]
    assert len(contents(folder)) == len(summary["files"]) == 6
    assert sorted(tm.load("out/model.npz").labels[0]) == NAMES
    header, *rows = csv.reader((folder / "out/outliers.csv").read_text().splitlines())
    assert header == ["../who", "'=what", "when", "observed", "expected", "score"]
    assert {row[0] for row in rows} >= {"007", "NA", "'=1+1", "'@x"}
    page = (folder / "out/report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert set(re.findall(r'src="(\w+):', page)) == {"data"}


def test_earlier_results_are_safe(folder, capsys, monkeypatch):
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    assert main(FIT) == 0
    assert "Most surprising cells" in capsys.readouterr().out
    before = contents(folder)
    assert main(FIT) == 1
    assert "--force" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr("tucker_manifold.cli.report.for_page", lambda *_: open("no/such/file"))  # noqa: SIM115
        assert main([*FIT, "--rank", "1", "--force"]) == 1
    assert contents(folder) == before
    np.save("in.npy", DATA[0])
    assert main(["fit", "in.npy", "--rank", "1", "--out", "out", "--force"]) == 0
    assert sorted(contents(folder))[:3] == [
        "factors_0_mode_0.csv",
        "factors_1_mode_1.csv",
        "model.npz",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nothing.csv"], "does not exist"),
        ([*FIT, "--value", "eur"], "No column"),
        ([*FIT, "--rank", "99"], "rank of mode 0"),
        ([*FIT, "--rank", "two"], "--rank"),
        ([*FIT, "--family", "poisson"], "non-negative"),
        ([*FIT, "--family", "other"], "Unknown family"),
        ([*FIT, "--sparsity", "2"], "sparsity"),
        ([*FIT, "--log1p"], "above -1"),
        ([*FIT, "--out", "in.csv"], "is a file"),
        ([], "required"),
    ],
)
def test_user_errors_give_one_line(arguments, message, capsys, folder):
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    out, err = capsys.readouterr()
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert not (folder / "out").exists()


def test_an_unfinished_fit_says_so_everywhere(folder, capsys, monkeypatch):
    monkeypatch.setattr("tucker_manifold.model.arguments._MOST_ITERATIONS", 0)
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    assert main(FIT) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert "did not converge" in (folder / "out/report.html").read_text()


def test_demo_finds_the_blizzard(folder, capsys):
    assert main(["demo"]) == 0
    assert re.findall(r"2013-\d\d-\d\d", capsys.readouterr().out)[:2] == [
        "2013-02-08",
        "2013-02-09",
    ]
    assert "2013-02-08" in (folder / "tucker-demo/report.html").read_text()


@pytest.mark.parametrize("rank", ["3", "12"])
@pytest.mark.slow
def test_trade_report_shows_fuels_and_cork(folder, data_folder, rank):
    tm.datasets.load_trade().to_xarray().to_series().rename("usd").to_csv("trade.csv")
    assert main(["fit", "trade.csv", "--log1p", "--rank", rank, "--sparsity", "0.03"]) == 0
    page = (folder / "tucker-results/report.html").read_text()
    assert "<td>Algeria</td><td>27 mineral fuels</td>" in page
    assert "<td>Portugal</td><td>45 cork</td>" in page


def test_fit_tells_a_happening_once_and_in_the_files_units(folder, capsys, monkeypatch):
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    sold = np.random.default_rng(0).poisson(1000, (30, 60))
    sold[:4, 20:24] *= 4
    sold[9, 50] *= 2
    labels = {"shop": [f"s{i}" for i in range(30)], "year": range(1950, 2010)}
    tm.Labelled(sold, labels).to_xarray().to_series().rename("sold").to_csv("in.csv")
    assert main(["fit", "in.csv", "--log1p", "--rank", "1", "--out", "out"]) == 0
    printed, page = capsys.readouterr().out, (folder / "out/report.html").read_text()
    first = next(csv.DictReader((folder / "out/outliers.csv").read_text().splitlines()))
    observed, expected = float(first["observed"]), float(first["expected"])
    assert observed == sold[int(first["shop"][1:]), int(first["year"]) - 1950]
    assert expected == pytest.approx(1000, rel=0.05)
    assert f"<td>{observed:.4g}</td><td>{expected:.4g}</td>" in page
    assert re.search(
        rf"{observed:.4g} +{expected:.4g} .*16 cells.*1970 to 1973\n +s9 +2000", printed
    )
    assert "sold, fitted as log" in printed
    assert "sold, fitted as log" in page


def test_fit_chooses_a_family(capsys, monkeypatch):
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    np.save("in.npy", np.random.default_rng(0).poisson(2, (15, 15, 6)))
    assert main(["fit", "in.npy", "--rank", "1", "--family", "auto", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["family"].startswith("Poisson")


@pytest.mark.slow
def test_a_closed_pipe_ends_the_command_quietly(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tucker_manifold", "demo", "--out", tmp_path]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
