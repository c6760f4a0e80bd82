"""Data whose events are known, real and planted, and how a result is scored on each."""

import os
from pathlib import Path

import numpy as np
from scipy import signal
from sklearn.metrics import average_precision_score, roc_auc_score

import tucker_manifold as tm

from ..conftest import SHARED

# The five anomaly windows of the Numenta benchmark.
TAXI_WINDOWS = [
    ("2014-10-30", "2014-11-03"),
    ("2014-11-25", "2014-11-29"),
    ("2014-12-23", "2014-12-27"),
    ("2014-12-29", "2015-01-03"),
    ("2015-01-24", "2015-01-29"),
]


def folder():
    return Path(os.environ.get("TUCKER_MANIFOLD_DATA", SHARED))


def arrays(name):
    return dict(np.load(folder() / "events" / f"{name}.npz"))


def windows_touched(days):
    ends = np.array(TAXI_WINDOWS, "M8[D]")
    return sum(bool(((first <= days) & (days <= last)).any()) for first, last in ends)


def taxi_score(found):
    """The windows and the days that the ten strongest events touch."""
    days = np.unique(np.concatenate([found.cells(i)[0] for i in range(min(10, len(found)))]))
    return windows_touched(found.names["day"][days]), len(days)


def france():
    """Deaths, the log of the exposure, which cells have any exposure, and the war years."""
    known = arrays("mortality_france")
    labels = {name: known[name] for name in ("sex", "age", "year")}
    alive = known["exposure"] > 0
    offset = np.log(np.where(alive, known["exposure"], 1.0))
    return tm.Labelled(known["X"], labels), offset, alive, known["truth"]


def war_precision(scores, truth):
    """Years are ranked by their largest score above the usual."""
    return average_precision_score(truth, np.nanmax(scores, axis=(0, 1)))


def area(scores, truth, axis):
    """The area under the ROC curve, by the largest absolute score along an axis."""
    return roc_auc_score(truth.ravel(), np.abs(np.asarray(scores)).max(axis=axis).ravel())


def quiet_counts(seed, sites=12, days=70):
    """Hourly counts with a trend, daily and weekly cycles, and noise that lasts for hours."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days)
    daily = np.sin(2 * np.pi * (hours / 24 + rng.uniform(0, 0.2, (sites, 1))))
    weekend = (hours // 24 % 7 > 4) * rng.uniform(-0.5, 0.1, (sites, 1))
    trend = hours / len(hours) * rng.normal(0.2, 0.1, (sites, 1))
    shocks = rng.normal(size=(sites, len(hours))) + 0.5 * rng.normal(size=len(hours))
    lasting = 0.05 * signal.lfilter([1], [1, -0.8], shocks)
    means = np.exp(rng.uniform(2, 6, (sites, 1)) + 0.8 * daily + weekend + trend + lasting)
    return means.reshape(sites, days, 24), rng


def planted_counts(seed):
    """Such counts with three events, and a mask of each."""
    means, rng = quiet_counts(seed)
    boxes = np.zeros((3, *means.shape), dtype=bool)
    first, second, third = rng.permutation(np.arange(5, 60, 10))[:3]
    boxes[0, rng.integers(12), first] = True
    boxes[1, :, second, 9:15] = True
    boxes[2, rng.choice(12, 4, replace=False), third : third + 3] = True
    for box, factor in zip(boxes, (0.4, 1.7, 1.5), strict=True):
        means[box] *= factor
    return rng.poisson(means), boxes


def overlaps(found, boxes):
    """Each box's best intersection over union among the six strongest events."""
    best = np.zeros(len(boxes))
    for number in range(min(6, len(found))):
        event = np.zeros(boxes.shape[1:], dtype=bool)
        event[found.cells(number)] = True
        best = np.maximum(best, [(box & event).sum() / (box | event).sum() for box in boxes])
    return best
