"""Random time axes, written in each spelling and read back. CI runs this under two pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tucker_manifold as tm
from tucker_manifold.data.time.axis import TimeAxis

ZONES = [None, "UTC", "America/New_York", "Europe/Berlin", "Australia/Adelaide", "Asia/Kolkata"]
DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d"]
CLOCKS = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"]
SPELLINGS = {
    "YS": ["%Y", "%Y-A1", "%Y-%m-%d"],
    "6MS": [lambda t: f"{t.year}-S{t.month // 6 + 1}", "%Y-%m"],
    "QS": [lambda t: f"Q{t.quarter} {t.year}", lambda t: f"{t.year}Q{t.quarter}"],
    "MS": ["%Y-%m", "%b-%y", "%B %Y", "%Y%m", "%YM%m", "%m/%Y"],
    "W-MON": ["%G-W%V", "%GW%V", "%Y-%m-%d"],
    "D": [*DAYS, "%Y-D%j"],
    "h": CLOCKS,
    "15min": CLOCKS,
    "min": CLOCKS[:2],
}


def read_back(texts, rng, path):
    frame = pd.DataFrame({"period": np.repeat(texts, 2), "shop": ["a", "b"] * len(texts)})
    frame["value"] = np.arange(len(frame))
    frame.iloc[rng.permutation(len(frame))].to_csv(path, index=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dates of 'period' have gaps")
        table = tm.read(path)
    assert_array_equal(np.ravel(table), frame["value"])
    return TimeAxis.of(table.labels)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("step", SPELLINGS)
def test_plain_times(step, seed, tmp_path):
    rng = np.random.default_rng(seed)
    count = 2500 if "min" in step else 400 if step == "h" else 50
    end = pd.Timestamp(rng.choice([2016, 2020, 2024]), 3, 1)  # The leap day lies within.
    end = end.replace(month=1) if step == "6MS" else end
    kept = np.flatnonzero((rng.random(count) < 0.8) | (np.arange(count) == 0))
    times = pd.date_range(end=end, periods=count, freq=step)[kept]
    for form in SPELLINGS[step]:
        texts = list(map(form, times)) if callable(form) else list(times.strftime(form))
        axis = read_back(texts, rng, tmp_path / "in.csv")
        assert_array_equal(axis.moments, times, str(form))
        assert_array_equal(axis.positions, kept, str(form))


@pytest.mark.parametrize("zone", ZONES[1:])
@pytest.mark.parametrize("step", ["D", "h", "30min"])
def test_zoned_times_keep_their_own_clock(step, zone, tmp_path):
    rng = np.random.default_rng(len(zone))
    times = pd.date_range("2024-02-20", "2024-11-10", freq=step, tz=zone)
    times = times[rng.random(len(times)) < 0.9]
    for texts in (times.strftime("%Y-%m-%d %H:%M:%S%z"), [time.isoformat() for time in times]):
        axis = read_back(list(texts), rng, tmp_path / "in.csv")
        assert_array_equal(axis.moments, times.tz_localize(None))
        assert_array_equal(axis.irregular, times.tz_localize(None).duplicated())
