"""Shifts, ``since`` and ``total``."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.metrics import roc_auc_score

import tucker_manifold as tm

from ..benchmarks import known_series as known


def weekly(seed, series=5, days=400):
    """Means with a week and a slight trend, and noise that lasts."""
    rng, time = np.random.default_rng(seed), np.arange(days)
    means = (
        rng.uniform(200, 2000, (series, 1)) * np.where(time % 7 > 4, 0.6, 1) * np.exp(time / 4000)
    )
    shocks = rng.normal(size=(series, days)) + rng.normal(size=days)
    return means, np.exp(signal.lfilter([0.02], [1, -0.6], shocks)), rng


def daily(values):
    days = pd.date_range("2022-01-03", periods=values.shape[1])
    return tm.Labelled(values, {"shop": [f"s{i}" for i in range(len(values))], "day": days})


@pytest.mark.parametrize("seed", range(4))
def test_a_lasting_change_is_one_shift_and_a_later_span_is_judged_against_it(seed):
    means, noise, rng = weekly(seed)
    factor, start, changed = (0.5, 1.6)[seed % 2], 120 + 50 * seed, means.copy()
    changed[:3, start:] *= factor
    struck = changed.copy()
    struck[1, 350:353] *= 2
    found = tm.find_events(daily(rng.poisson(struck * noise)))
    table = found.table().sort_values("kind")
    assert table["kind"].tolist() == ["shift", "span"]
    shift, span = table.itertuples()
    assert shift.shop == ("s0", "s1", "s2") and found.cells(shift.Index)[1].min() == start
    assert shift.observed / shift.expected == pytest.approx(factor, rel=0.06)
    assert np.sign(shift.score) == np.sign(factor - 1)
    assert span.expected == pytest.approx(changed[1, 350:353].sum(), rel=0.08)
    assert_allclose(found.expected().sum(axis=1), means.sum(axis=1), rtol=0.04)


def test_a_change_that_is_undone_is_one_span():
    means, noise, rng = weekly(0)
    means[2, 150:230] *= 0.5
    (row,) = tm.find_events(rng.poisson(means * noise), time=1).table().itertuples()
    assert (row.start, row.end, row.kind, row.mode_0) == (150, 229, "span", (2,))


@pytest.mark.parametrize("seed", range(10))
def test_an_outbreak_of_weeks_does_not_become_the_usual(seed):
    weeks = np.arange(208)
    counts = np.random.default_rng(seed).poisson(1 + 9 * np.exp(-(((weeks - 100) / 7) ** 2)))
    found = tm.find_events(counts)
    assert 100 in found.cells(0)[0] and found.expected()[100] < 2.5


def test_since_learns_from_the_past_alone():
    means, noise, rng = weekly(0)
    counts = rng.poisson(means * noise)
    counts[0, 100:103] *= 3
    changed = counts.copy()
    changed[:, 330:] //= 2
    changed[4, 310:312] *= 2
    quiet, found = (tm.find_events(daily(y), since="2022-10-30") for y in (counts, changed))
    assert len(quiet) == 0
    assert_array_equal(quiet.expected(), found.expected())
    assert [(found.cells(n)[1].min(), found.table()["kind"][n]) for n in range(2)] in (
        [(330, "shift"), (310, "span")],
        [(310, "span"), (330, "shift")],
    )
    total = found.total("2022-11-29", where={"shop": ["s0", "s1"]})
    assert total.observed == changed[:2, 330:].sum()
    assert total.expected == pytest.approx(found.expected()[:2, 330:].sum())
    assert total.observed < total.low < total.expected < total.high
    for since, message in (
        ("2024-01-01", "runs from 2022-01-03"),
        (3, "3 observed times before since"),
    ):
        with pytest.raises(ValueError, match=message):
            tm.find_events(daily(counts), since=since)


@pytest.mark.slow
@pytest.mark.parametrize("since", [None, 260])
def test_the_interval_of_a_total_covers(since):
    assert 0.82 <= known.total_coverage(since, range(100)) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("value", ["total_rides", "bus,rail_boardings"])
def test_chicago(value, data_folder):
    found = tm.find_events(data := known.chicago(value))
    table = found.table()
    assert (table["kind"][0], str(table["start"][0])[:7]) == ("shift", "2020-03")
    assert not ((table["start"].dt.to_period("M") == "2020-01") & (table["score"] > 0)).any()
    assert ((table["start"] <= "2011-02-02") & (table["end"] >= "2011-02-02")).any()
    for own in (found, tm.find_events(data, since=known.LOCKDOWN[0])):
        assert 115e6 < own.total(*known.LOCKDOWN).expected < 145e6


@pytest.mark.slow
def test_new_york(data_folder):
    table = tm.find_events(known.new_york()).table()
    first = table.iloc[0]
    assert first["score"] < 0 and str(first["start"])[:7] == "2020-03"
    assert len(first["mode"]) == 7 and table["start"][:10].min() == first["start"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The dates of")
def test_the_end_of_the_texan_storm_is_no_shift(data_folder):
    table = tm.find_events(tm.read(known.folder() / "series/ercot2021.xlsx")).table()
    assert str(table["start"][0].date()) == "2021-02-15" and set(table["kind"]) == {"span"}


@pytest.mark.parametrize("seed", range(3))
def test_series_that_step_by_different_amounts_make_one_shift(seed):
    means, noise, rng = weekly(seed)
    means[:, 150:] *= np.array([0.05, 0.05, 0.1, 0.6, 1])[:, None]
    (row,) = tm.find_events(rng.poisson(means * noise), time=1).table().itertuples()
    assert (row.start, row.kind, row.mode_0) == (150, "shift", (0, 1, 2, 3))


@pytest.mark.parametrize(
    "family", ["bernoulli", "negative_binomial", "student_t", "tweedie", "beta"]
)
def test_a_long_event_is_found_under_any_family(family):
    rng, means = np.random.default_rng(0), np.full((4, 300), 0.1)
    means[:, 100:112] = 0.9
    draws = {
        "bernoulli": lambda: rng.random(means.shape) < means,
        "negative_binomial": lambda: rng.negative_binomial(10, 1 / (1 + 10 * means)),
        "student_t": lambda: means + 0.1 * rng.standard_t(4, means.shape),
        "tweedie": lambda: rng.gamma(rng.poisson(30 * means), 1.0),
        "beta": lambda: rng.beta(20 * means, 20 - 20 * means),
    }
    y = draws[family]()
    first = tm.find_events(y, time=1, family=family).table().iloc[0]
    assert abs(first["start"] - 100) <= 1 and abs(first["end"] - 111) <= 1 and first["score"] > 0
    with warnings.catch_warnings(action="ignore", category=tm.FitWarning):
        ahead = tm.forecast(y[:, 150:], 5, time=1, family=family)
    assert ahead.mean.mean() == pytest.approx(y[:, 150:].mean(), rel=0.3)
    assert (ahead.low <= ahead.high).all()


@pytest.mark.slow
def test_numenta_outbreaks_and_a_building(data_folder):
    hit, _, listed = known.numenta(known.event_starts)
    assert hit > 31 and listed <= 250  # The five values furthest from the median hit 31.
    hit, false_weeks = known.outbreaks(known.rises)
    assert hit >= 6 and false_weeks < 50  # A Poisson quantile hits 6, with 39.
    building = known.arrays("calit2")
    scores = tm.find_events(building["X"], time=(1, 2, 3)).scores().mean(axis=0)
    assert roc_auc_score(building["truth"].ravel(), scores.ravel()) >= 0.85


def test_amounts_are_never_expected_to_be_negative():
    y = np.abs(
        np.append(np.linspace(5, 0, 40), np.zeros(20))
        + np.random.default_rng(0).normal(0, 0.01, 60)
    )
    found = tm.find_events(y, family="gaussian", since=30)
    assert found.expected().min() == 0 <= found.total().low
