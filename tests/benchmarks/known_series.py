"""Real series with known events or a known future, and how a result is scored on each."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

import tucker_manifold as tm

from .known_events import arrays, folder

LOCKDOWN = ("2020-03-17", "2020-06-28")


def chicago(value):
    frame = pd.read_csv(folder() / "series/cta.csv", parse_dates=[0]).drop_duplicates()
    frame = frame.sort_values("service_date").set_index("service_date")[value.split(",")]
    labels = {"day": frame.index, "mode": list(frame)}
    return tm.Labelled(frame.to_numpy(float), labels) if "," in value else frame[value]


def new_york():
    table = tm.read(folder() / "series/mta.csv")
    riders = [i for i, name in enumerate(table.labels[1]) if "%" not in name]
    return tm.Labelled(table[:, riders], {"day": table.labels[0], "mode": table.labels[1][riders]})


def outbreaks(alarms):
    """The outbreaks that are hit, and the false weeks. ``alarms`` marks weeks, given counts."""
    pairs = [(alarms(counts), marked > 0) for counts, marked in arrays("outbreaks").values()]
    return sum((a & b).any() for a, b in pairs), sum((a & ~b).sum() for a, b in pairs)


def rises(counts):
    found, marked = tm.find_events(counts), np.zeros(len(counts), dtype=bool)
    for number in np.flatnonzero(found.table()["score"] > 0):
        marked[found.cells(number)[0]] = True
    return marked


def numenta(starts, names=None):
    """The windows in which one of a file's five strongest events starts, of all; and the events."""
    data, counts = arrays("nab"), np.zeros(3, dtype=int)
    for name in names or sorted({key.partition(":")[0] for key in data}):
        found, windows = starts(data[f"{name}:value"]), data[f"{name}:windows"].reshape(-1, 2)
        hit = sum(any(first <= at <= last for at in found[:5]) for first, last in windows)
        counts += hit, len(windows), len(found)
    return tuple(counts.tolist())


def event_starts(values):
    return tm.find_events(values).table()["start"].tolist()


def tourism():
    """The trips, their dates, the quarters to forecast and the period."""
    data = np.load(folder() / "series/tourism.npz")
    return data["X"], pd.date_range("1998-01", periods=80, freq="QS"), 8, 4


def retail():
    turnover = np.load(folder() / "series/aus_retail.npz")["X"][..., -168:].reshape(-1, 168)
    return (
        turnover[(turnover > 0).all(axis=1)],
        pd.date_range("2005", periods=168, freq="MS"),
        24,
        12,
    )


def scaled_error(guess, values, steps, period):
    """The mean absolute error over that of the last season within the past."""
    past = values[..., :-steps]
    scales = np.abs(past[..., period:] - past[..., :-period]).mean(axis=-1, keepdims=True)
    return float(np.mean(np.abs(guess - values[..., -steps:]) / scales))


def forecast_figures(values, dates, steps, period):
    """Our scaled error, and the share that the 90% interval covers."""
    labels = {f"mode_{k}": np.arange(side) for k, side in enumerate(values.shape[:-1])}
    with warnings.catch_warnings(action="ignore", category=tm.FitWarning):
        ahead = tm.forecast(
            tm.Labelled(values[..., :-steps], labels | {"t": dates[:-steps]}), steps
        )
    truth = values[..., -steps:]
    covered = np.mean((ahead.low.data <= truth) & (truth <= ahead.high.data))
    return scaled_error(ahead.mean.data, values, steps, period), float(covered)


def lasting_noise(seed, feedback):
    """Four quiet series of 300 times, whose noise lasts and is partly shared."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(4, 400)) + 0.7 * rng.normal(size=400)
    return signal.lfilter([1], [1, -feedback], shocks)[:, 100:] + rng.normal(size=(4, 300))


def total_coverage(since, seeds, feedbacks=(0.5, 0.8, 0.95, 1.0)):
    """The share of quiet runs in which the interval of a sum over 30 times holds that sum."""
    runs = (lasting_noise(seed, feedbacks[seed % len(feedbacks)]) for seed in seeds)
    start = since or 200
    totals = (tm.find_events(y, time=1, since=since).total(start, start + 29) for y in runs)
    return float(np.mean([own.low <= own.observed <= own.high for own in totals]))
