"""The events command, as a user runs it."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tucker_manifold as tm
from tucker_manifold.cli.main import main
from tucker_manifold.cli.search import increments
from tucker_manifold.cli.wording import amount, period, some_labels

DAYS = pd.date_range("2024-01-01", periods=120)
SHOPS = ["=1+1", "<script>", "c", "d"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command with no pictures, and return its summary."""
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)

    def run(*arguments):
        assert main(["events", *map(str, arguments), "--json", "--force"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def sales(rise=2):
    counts = np.random.default_rng(0).poisson(100, (4, 120))
    counts[:2, 60:63] *= rise
    return counts


def write(**measures):
    index = pd.MultiIndex.from_product([SHOPS, DAYS], names=["shop", "day"])
    pd.DataFrame({name: a.ravel() for name, a in measures.items()}, index).to_csv("in.csv")


def test_the_files_and_the_summary_tell_the_same_inert_event(capsys):
    write(sold=sales())
    assert main(["events", "in.csv"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    first = next(csv.DictReader(Path("tucker-events/events.csv").read_text().splitlines()))
    total = sales()[:2, 60:63].sum()
    assert (first["start"], first["end"]) == ("2024-03-01", "2024-03-03")
    assert (set(first["shop"].split("; ")), float(first["observed"])) == (
        {"'=1+1", "<script>"},
        total,
    )
    assert first["description"].startswith("From 1 March to 3 March 2024, for shop ")
    assert first["description"] in printed
    page = Path("tucker-events/report.html").read_text()
    assert f"sold totalled {total:,}, against" in page
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert set(re.findall(r'src(?:set)?="(\w+):', page)) == {"data"}


def test_quiet_data_says_so_and_earlier_results_are_safe(run, capsys, monkeypatch):
    write(sold=sales(1))
    assert run("in.csv")["events"] == []
    before = {path: path.read_text() for path in Path("tucker-events").iterdir()}
    assert "No events were found" in before[Path("tucker-events/report.html")]
    write(sold=sales())
    assert main(["events", "in.csv"]) == 1
    assert "--force" in capsys.readouterr().err
    monkeypatch.setattr("tucker_manifold.cli.report.for_page", lambda *_: int("no"))
    assert main(["events", "in.csv", "--force"]) == 1
    assert {path: path.read_text() for path in Path("tucker-events").iterdir()} == before


def test_measures_are_told_apart(run):
    heat = np.random.default_rng(1).normal(20, 1, (4, 120))
    heat[:, 60:63] += 10
    write(sold=sales(), heat=heat)
    events = {event["measure"]: event for event in run("in.csv")["events"][:2]}
    assert events["sold"]["observed"] == sales()[:2, 60:63].sum()
    assert f"heat averaged {heat[:, 60:63].mean():.3g}," in events["heat"]["description"]


def test_a_running_total_is_searched_by_its_increments(run):
    counts = sales()
    counts[2], counts[3, 30] = 0, -20
    write(sold=counts.cumsum(axis=1))
    summary = run("in.csv")
    assert re.search(r"is cumulative.*hidden: 1 in all", " ".join(summary["notes"]))
    assert summary["events"][0]["observed"] == counts[:2, 60:63].sum()
    assert "cumulative" not in " ".join(run("in.csv", "--cumulative", "no")["notes"])


def test_growth_is_no_running_total_but_a_meter_is():
    people = tm.Labelled(1e6 * 1.02 ** np.arange(60), {"year": np.arange(1960, 2020)})
    assert increments(people, ["year"]) is None
    meter = tm.Labelled(1e6 + sales()[0].cumsum(), {"day": DAYS})
    assert np.array_equal(increments(meter, ["day"])[1:], sales()[0, 1:])


@pytest.mark.parametrize(
    ("name", "labels", "flags"),
    [
        ("year", range(1900, 2020), []),
        ("when", DAYS.strftime("%Y-%m-%d"), []),
        ("when", DAYS.strftime("%Y-%m-%d"), ["--time", "when"]),
        ("step", range(120), ["--time", "step"]),
        ("step", range(120), ["--time", "step", "--value", "sold"]),
    ],
)
def test_a_single_series(run, name, labels, flags):
    pd.DataFrame({name: labels, "sold": sales()[0]}).to_csv("in.csv", index=False)
    first = run("in.csv", *flags)["events"][0]
    assert (first["start"], first["end"]) == (str(labels[60]), str(labels[62]))
    assert first["measure"] == "sold"


@pytest.mark.parametrize("flags", [[], ["--time", "at"], ["--time", "at", "--modes", "door"]])
def test_a_log_of_timestamps_is_cut_into_parts(run, flags):
    rng = np.random.default_rng(0)
    seconds = np.append(rng.integers(0, 30 * 86400, 4000), 10 * 86400 + rng.integers(0, 7200, 150))
    log = {"at": DAYS[0] + pd.to_timedelta(seconds, "s"), "door": rng.choice(["a", "b"], 4150)}
    pd.DataFrame(log).to_csv("in.csv", index=False)
    summary = run("in.csv", *flags)
    assert summary["time"] == ["at:date", "at:hour"]
    assert summary["events"][0]["start"] == "2024-01-11T00:00"


def test_an_array_has_no_time_until_it_is_named(run):
    np.save("in.npy", sales())
    assert any("--time" in note for note in run("in.npy")["notes"])
    assert run("in.npy", "--time", "1")["events"][0]["start"] == "60"
    scene = np.random.default_rng(0).normal(size=(20, 22, 8))
    scene[4, 5] += 15
    np.save("in.npy", scene)
    first = run("in.npy", "--modes", "y,x,band", "--along", "band")["events"][0]
    assert "4" in first["y"]
    assert "5" in first["x"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--time", "hour"], "No column is named 'hour'"),
        (["--along", "band"], "--along must be one of"),
        (["--family", "other"], "Unknown family"),
        (["--time", "shop"], "too few"),
    ],
)
def test_user_errors_give_one_line(flags, message, capsys):
    write(sold=sales())
    assert main(["events", "in.csv", *flags]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert not Path("tucker-events").exists()


def test_wording():
    assert some_labels(np.arange(100), np.array([40, *range(20, 31)])) == "20 to 30 and 40"
    assert some_labels(np.array(list("abcdef")), np.arange(6)[::-1]) == "f, e, d, c and 2 more"
    assert (amount(1013.26, 1013.21), amount(211939.4)) == ("1,013.26", "211,939")
    assert period(*np.array(["2020-03", "2021-01"], "M8[M]"), "month") == (
        "From March 2020 to January 2021"
    )


@pytest.mark.slow
def test_the_taxi_blizzard_needs_no_flags(run, data_folder):
    events = run(data_folder / "events/nyc_taxi.csv")["events"][:5]
    assert any(e["start"] <= "2015-01-27T12:00" <= e["end"] and e["score"] < 0 for e in events)


@pytest.mark.slow
def test_spain_in_2020_needs_no_flags(run, data_folder):
    events = run(data_folder / "tables/demo_r_mwk_ts.tsv")["events"][:5]
    assert any("ES" in e["geo"] and e["start"].startswith("2020") for e in events)
    assert not any("T" in e["sex"] for e in events)
