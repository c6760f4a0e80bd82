"""The commands ``forecast`` and ``fill``, and ``events`` on lasting changes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.cli.main import main

DAYS = pd.date_range("2024-01-01", periods=120)
MEANS = np.outer([100, 400, 900], np.where(DAYS.day_of_week > 4, 0.5, 1))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([*arguments, "--json", "--out", "out"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def long_table(values):
    index = pd.MultiIndex.from_product(
        [["a", "b", "c"], DAYS.strftime("%d.%m.%Y")], names=["shop", "day"]
    )
    return pd.DataFrame({"sold": values.ravel()}, index).reset_index()


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
def test_the_forecast_is_that_of_the_function(run):
    long_table(np.random.default_rng(0).poisson(MEANS)).to_csv("in.csv", index=False)
    assert run("forecast", "in.csv", "--steps", "7")["times"] == ["2024-04-30", "2024-05-06"]
    written = pd.read_csv("out/forecast.csv")
    assert list(written) == ["shop", "day", "measure", "mean", "low", "high"]
    assert_allclose(written["mean"], tm.forecast(tm.read("in.csv"), 7).mean.ravel())
    assert "last season" in Path("out/report.html").read_text()


def test_fill_names_its_family_and_needs_no_low_rank_part(run):
    values = np.random.default_rng(0).normal(100, 1, MEANS.shape).round(2)
    values[0, 20:25] = np.nan
    long_table(values).to_csv("in.csv", index=False)
    summary = run("fill", "in.csv")
    assert summary["warnings"] == []
    assert "The family is Gaussian" in summary["notes"][-2]
    assert "mostly from neighbours" in summary["notes"][-1]
    assert_allclose(pd.read_csv("out/gaps.csv")["filled"], 100, atol=1)


def test_a_long_table_keeps_its_rows_and_gains_those_it_lacked(run):
    frame = long_table(np.random.default_rng(0).poisson(MEANS)).astype(str)
    frame.loc[[5, 200], "sold"] = ["", "X"]
    frame.loc[360] = ["Total", "01.01.2024", "1400"]
    frame.drop(index=300).to_csv("in.csv", sep=";", index=False)
    assert run("fill", "in.csv", "--missing", "X")["filled"] == 3
    written = pd.read_csv("out/filled.csv", sep=";", dtype=str)
    filled = written[written["filled"] == "True"]
    assert (
        filled[["shop", "day"]].values.tolist()
        == frame.loc[[5, 200, 300], ["shop", "day"]].values.tolist()
    )
    assert_allclose(filled["sold"].astype(float), MEANS.ravel()[[5, 200, 300]], rtol=0.1)
    assert (
        written.drop(filled.index).values[:, :3].tolist()
        == frame.drop([5, 200, 300]).values.tolist()
    )


def test_a_wide_table_keeps_its_layout(run):
    years = [str(year) for year in range(2000, 2020)]
    cells = np.outer([1, 2, 3], np.arange(10.0, 30)).astype(str).astype(object)
    cells[1, 4:6] = ":"
    frame = pd.DataFrame(cells, pd.Index(["N,AT", "N,BE", "N,CH"], name="unit,geo\\time"), years)
    frame.to_csv("in.tsv", sep="\t")
    run("fill", "in.tsv")
    written = pd.read_csv("out/filled.csv", sep="\t", index_col=0).fillna("")
    assert written.index.equals(frame.index) and written["filled"].tolist() == [
        "",
        "2004; 2005",
        "",
    ]
    assert_allclose(written.iloc[1, 4:6].astype(float), [28, 30], rtol=0.01)


def test_a_single_series_is_filled_only_within_its_record(run):
    frame = pd.DataFrame({"day": DAYS, "sold": np.random.default_rng(0).poisson(MEANS[2])})[2:-3]
    frame.drop(index=50).to_csv("in.csv", index=False)
    assert run("fill", "in.csv")["filled"] == 1
    last = pd.read_csv("out/filled.csv").iloc[-1]
    assert last["day"] == "2024-02-20" and last["sold"] == pytest.approx(900, rel=0.1)


def test_measures_that_move_together_give_one_row(run):
    counts = np.random.default_rng(0).poisson(MEANS * np.where(np.arange(120) >= 90, 0.4, 1))
    frame = pd.DataFrame(counts.T, DAYS.rename("day"), ["bus", "rail", "ferry"])
    frame.assign(system=frame.sum(axis=1)).to_csv("in.csv")
    summary = run("events", "in.csv", "--since", "2024-03-20")
    (event,) = summary["events"]
    assert (event["start"], event["kind"], event["measure"]) == (
        "2024-03-31",
        "shift",
        "bus; rail; ferry",
    )
    assert event["observed"] == counts[:, 90:].sum()
    assert "The whole record" in Path("out/report.html").read_text()


def test_closed_days_are_not_filled_and_a_new_row_keeps_its_zone(run):
    hours = pd.date_range("2024-01-01", periods=24 * 35, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"t": hours, "heat": np.random.default_rng(0).normal(20, 1, len(hours))})
    frame[hours.day_of_week < 5].drop(index=30).to_csv("in.csv", index=False)
    summary = run("fill", "in.csv")
    assert summary["filled"] == 1
    assert pd.read_csv("out/filled.csv")["t"].iloc[-1] == "2024-01-02 06:00:00+01:00"
    assert pd.read_csv("out/gaps.csv")["time"].tolist() == ["2024-01-02T06:00"]
