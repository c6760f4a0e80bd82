"""``forecast`` on planted series, and on real ones beside the plain baselines."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm

from ..benchmarks import known_series as known

pytestmark = pytest.mark.filterwarnings("ignore:The last (value|season) did better")
DAYS = pd.date_range("2024-01-01", periods=150, name="day")
WEEK = np.array([1, 1, 1, 1, 1, 0.6, 0.3])[DAYS.day_of_week]


def shops(counts, days=DAYS):
    return tm.Labelled(counts, {"shop": [f"s{i}" for i in range(len(counts))], "day": days})


@pytest.mark.parametrize("size", [0.3, 5, 1000])
def test_counts_are_unbiased_covered_and_whole(size):
    means = size * np.linspace(1, 3, 12)[:, None] * WEEK
    counts = np.random.default_rng(0).poisson(means)
    ahead = tm.forecast(shops(counts[:, :136], DAYS[:136]), 14)
    assert_array_equal(ahead.mean.labels["day"], DAYS[136:])
    assert ahead.mean.sum() == pytest.approx(means[:, 136:].sum(), rel=0.01 + 0.1 / size**0.5)
    assert ahead.low.min() >= 0 and not (ahead.high.data % 1).any()
    assert (
        np.mean((ahead.low.data <= counts[:, 136:]) & (counts[:, 136:] <= ahead.high.data)) > 0.84
    )
    table = ahead.backtest
    assert table.index.tolist() == ["model", "last value", "last season"]
    assert table["error"]["last value"] == pytest.approx(
        np.abs(counts[:, 122:136] - counts[:, [121]]).mean()
    )


def test_random_walks_are_covered_at_every_horizon():
    covered = []
    for seed in range(4):
        walks = np.random.default_rng(seed).normal(size=(40, 150)).cumsum(axis=1)
        ahead = tm.forecast(walks[:, :130], 20, time=1)
        covered.append((ahead.low <= walks[:, 130:]) & (walks[:, 130:] <= ahead.high))
    assert all(0.84 < part.mean() < 0.96 for part in np.split(np.array(covered), 2, axis=2))


def test_the_horizon_does_not_change_the_fit():
    walks = np.random.default_rng(0).normal(size=(5, 100)).cumsum(axis=1)
    near, far = (tm.forecast(walks, steps, time=1) for steps in (2, 50))
    for name in ("mean", "low", "high"):
        assert_allclose(getattr(near, name), getattr(far, name)[:, :2], atol=1e-8)


def test_a_baseline_that_wins_gets_a_warning():
    y = np.append(np.arange(57.0), [56, 56, 56]) + np.random.default_rng(0).normal(0, 0.01, 60)
    with pytest.warns(tm.FitWarning, match="The last value did better"):
        tm.forecast(y, 3)


def test_every_form_comes_back_with_its_dates():
    counts = np.random.default_rng(0).poisson(100 * WEEK, (2, 150))
    array = xarray.DataArray(counts.T, {"day": DAYS, "shop": ["a", "b"]})
    assert str(tm.forecast(array, 3).mean["day"].values[0])[:10] == "2024-05-30"
    working = pd.Series(counts[0], DAYS)[DAYS.day_of_week < 5]
    assert pd.DatetimeIndex(tm.forecast(working, 4).mean.labels[0]).day.tolist() == [30, 31, 3, 4]
    folded = tm.from_frame(pd.DataFrame({"day": DAYS, "value": counts[0]}))
    assert_allclose(tm.forecast(folded, 5).mean, tm.forecast(pd.Series(counts[0], DAYS), 5).mean)


def test_an_exposure_may_reach_into_the_future():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1e3, 1e4, (3, 105))
    counts = rng.poisson(0.1 * exposure[:, :100])
    assert_allclose(
        tm.forecast(counts, 5, time=1, offset=np.log(exposure)).mean,
        0.1 * exposure[:, 100:],
        rtol=0.03,
    )
    kept = tm.forecast(counts, 1, time=1, offset=np.log(exposure[:, :100]))
    assert_allclose(kept.mean, 0.1 * exposure[:, 99:100], rtol=0.03)


def test_odd_series_do_not_spoil_the_others():
    data = np.random.default_rng(0).normal(10, 1, (5, 80))
    data[0], data[1], data[2, :-1], data[3, 40:] = 7.0, np.nan, np.nan, np.nan
    mean = tm.forecast(data, 3, time=1).mean
    assert np.isnan(mean[1]).all()
    assert_allclose(mean[0], 7, rtol=0.01)
    assert_allclose(mean[2:], 10, atol=2.5)


@pytest.mark.parametrize(
    ("times", "steps", "options", "message"),
    [
        (5, 1, {"time": 1}, "5 observed times"),
        (50, 0, {"time": 1}, "at least 1"),
        (50, 51, {"time": 1}, "only 50 times"),
        (50, 1, {}, "Name it with time="),
        (50, 1, {"time": 1, "level": 90}, "level"),
    ],
)
def test_unusable_requests_are_named(times, steps, options, message):
    with pytest.raises(ValueError, match=message):
        tm.forecast(np.ones((2, times)), steps, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "limit"), [(known.tourism, 0.93), (known.retail, 0.89)])
def test_real_series(load, limit, data_folder):
    error, covered = known.forecast_figures(*load())
    assert error <= limit and 0.85 <= covered <= 0.95


@pytest.mark.parametrize("seed", range(3))
def test_intermittent_demand_keeps_its_mean(seed):
    rng = np.random.default_rng(seed)
    happens = rng.random((6, 300)) < 0.2
    for sizes in (rng.poisson(20, happens.shape), rng.gamma(0.8, 10, happens.shape)):
        y = sizes * happens
        assert tm.forecast(y, 30, time=1).mean.mean() == pytest.approx(y.mean(), rel=0.2)


@pytest.mark.parametrize("last", [10, 150, 200, 1000])
def test_one_odd_last_value_is_no_new_level_but_may_be(last):
    ahead = tm.forecast(np.append(np.random.default_rng(0).normal(100, 2, 99), last), 3)
    assert_allclose(ahead.mean, 100, rtol=0.03)
    assert (ahead.low < last).all() and (last < ahead.high).all()


def test_a_straight_line_and_a_geometric_one_both_go_on():
    noise, time = np.random.default_rng(0).normal(size=52), np.arange(52)
    for y in (100 + 10 * time + noise, np.exp(0.05 * time + 0.01 * noise)):
        assert_allclose(tm.forecast(y[:40], 12).mean, y[40:], rtol=0.04)


def test_a_table_of_working_days_has_no_weekend():
    days = pd.bdate_range("2024-01-01", periods=153)
    table = tm.from_frame(pd.DataFrame({"date": days[:150], "price": np.linspace(1, 2, 150)}))
    assert_array_equal(tm.forecast(table, 3).mean.labels[0], days[150:])
