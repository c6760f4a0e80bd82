"""Logs that start and end at any moment, in any zone, and the periods that they cannot fill."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tucker_manifold as tm

ZONES = [None, "America/New_York", "Europe/London", "Australia/Sydney"]
PARTS = {  # The days of the log, and its rows an hour.
    "date hour": (60, 100),
    "date": (80, 100),
    "hour": (20, 200),
    "week weekday": (80, 100),
    "week": (400, 10),
    "year month": (1500, 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("parts", PARTS)
def test_steady_logs_give_no_event(parts):
    days, rate = PARTS[parts]
    events = []
    for seed in range(8):
        rng, zone = np.random.default_rng(seed), ZONES[seed % 4]
        change = {1: "03-10", 2: "03-31", 3: "04-07", 5: "11-03", 6: "10-27", 7: "10-06"}
        start = pd.Timestamp(f"2024-{change.get(seed, '06-01')}", tz="UTC")
        start -= pd.Timedelta(days=days * rng.uniform(0.3, 0.7))
        seconds = rng.uniform(0, days * 86400, rng.poisson(24 * days * rate)).astype(int)
        log = pd.DataFrame(
            {"t": (start + pd.to_timedelta(seconds, "s")).tz_convert(zone), "a": "x"}
        )
        table = tm.from_frame(log, modes=["a", *(f"t:{part}" for part in parts.split())])
        events.append(len(tm.find_events(table)))
    assert sum(events) <= 1, events


def test_incomplete_periods_are_missing_and_noted():
    days = pd.date_range("2024-01-03", "2024-03-05")
    frame = pd.DataFrame({"day": days, "shop": "a", "sold": 1})
    options = {"value": "sold", "repeats": "sum"}
    weeks = tm.from_frame(frame, modes="shop,day:week", **options)
    assert_array_equal(weeks[0], [np.nan, *[7] * 8, np.nan])
    assert "The week from 2024-01-01 is incomplete" in repr(weeks)
    assert_array_equal(
        tm.from_frame(frame, modes="shop,day:month", **options)[0], [np.nan, 29, np.nan]
    )
    working = frame[(days.day_of_week < 5) & (days >= "2024-01-08") & (days <= "2024-03-01")]
    assert_array_equal(tm.from_frame(working, modes="shop,day:week", **options)[0], [5] * 8)
    means = tm.from_frame(frame, modes="shop,day:week", value="sold", repeats="mean")
    assert_array_equal(means[0], [1] * 10)


def test_a_shop_that_is_shut_at_night_keeps_its_first_night():
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    log = pd.DataFrame({"t": hours[(hours.hour >= 9) & (hours.hour < 17)]})
    assert not np.isnan(tm.from_frame(log, modes="t:date,t:hour")).any()


def test_the_skipped_hour_is_missing_and_the_repeated_one_loses_no_row():
    times = pd.date_range("2024-03-01", "2024-11-10 23:00", freq="h", tz="America/Chicago")
    frame = pd.DataFrame({"t": times, "value": 1.0 * (np.arange(len(times)) % 2)})
    counts, readings = tm.from_frame(frame[["t"]], modes="t:date,t:hour"), tm.from_frame(frame)
    assert np.argwhere(np.isnan(counts.data)).tolist() == [[9, 2]]
    assert np.nansum(counts) == len(times)
    assert readings[247, 1] == 0.5 and "mean of both passes" in repr(readings)


def test_times_that_do_not_exist_are_missing_among_counted_rows():
    days = pd.date_range("2019-01-01", "2020-12-31")
    frame = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day})
    table = tm.from_frame(frame, modes="year,month,day")
    assert np.nansum(table) == np.isfinite(table.data).sum() == 731
    weeks = tm.from_frame(days.isocalendar(), modes="year,week")
    assert np.isnan(weeks[0, 52]) and weeks[1, 51] == 7


def test_readings_at_uneven_times_need_no_flag():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(200, 900, 2000).cumsum(), "s")
    frame = pd.DataFrame(
        {"t": times, "sensor": rng.choice(["a", "b"], 2000), "heat": rng.random(2000)}
    )
    for own, keys in ((frame.drop(columns="sensor"), []), (frame, [frame["sensor"]])):
        table = tm.from_frame(own)
        means = own["heat"].groupby([times.floor("h"), *keys]).mean()
        np.testing.assert_allclose(table.to_frame()["heat"], means)
        assert "averaged" in repr(table)


def test_rates_and_late_starts_are_missing_unasked():
    frame = pd.DataFrame({"shop": [*"aaaaaabbb"], "year": np.r_[2000:2006, 2003:2006], "sold": 1})
    assert_array_equal(tm.from_frame(frame)[1], [np.nan] * 3 + [1] * 3)
    with pytest.raises(ValueError, match="zeros or unknown"):
        tm.from_frame(frame.drop(index=4))
    assert np.isnan(tm.from_frame(frame.drop(index=4).rename(columns={"sold": "rate"}))[0, 4])
