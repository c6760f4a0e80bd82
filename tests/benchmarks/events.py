"""Known events, beside plain baselines: ``python -m tests.benchmarks events``."""

import numpy as np
from scipy import ndimage
from sklearn.metrics import roc_auc_score
from statsmodels.nonparametric.smoothers_lowess import lowess
from statsmodels.tsa.seasonal import STL

import tucker_manifold as tm

from . import known_events as known
from .report import columns


def _scaled(residuals):
    """By each row's median size, less the cells that a median fits exactly."""
    sizes = np.where(residuals == 0, np.nan, np.abs(residuals))
    return residuals / np.nanmedian(sizes, axis=-1, keepdims=True)


def seasonal_median(series, period):
    """Each row's median at its phase. With no period, a running median of 21 times."""
    if period is None:
        return ndimage.median_filter(series, (1, 21), mode="nearest")
    phases = np.arange(series.shape[1]) % period
    return np.stack([np.median(series[:, phases == p], axis=1) for p in range(period)], 1)[
        :, phases
    ]


def loess(series, period):
    """Each row's robust trend and season. With no period, the trend alone."""
    if period is None:
        at = np.arange(series.shape[1])
        return np.array([lowess(y, at, 21 / len(at), return_sorted=False) for y in series])
    fits = (STL(y, period, robust=True, trend_jump=20, low_pass_jump=20).fit() for y in series)
    return np.array([fit.trend + fit.seasonal for fit in fits])


BASELINES = (seasonal_median, loess)


def _count_scores(counts, period):
    """Each baseline's scores, on the square root scale, which evens the noise of counts."""
    roots = np.sqrt(counts + 3 / 8)
    return [_scaled(roots - usual(roots, period)) for usual in BASELINES]


def reed_xiaoli(scene):
    pixels = scene.reshape(-1, scene.shape[2]) - scene.mean(axis=(0, 1))
    return np.sum(pixels @ np.linalg.pinv(np.cov(pixels.T)) * pixels, axis=1)[:, None]


def _taxis():
    taxis = tm.datasets.load_taxis()
    found = tm.find_events(taxis)
    windows, days = known.taxi_score(found)
    others = []
    for scores in _count_scores(np.asarray(taxis).reshape(1, -1), 336):
        strongest = np.argsort(-np.abs(scores).reshape(-1, 48).mean(axis=1))[:days]
        others.append(known.windows_touched(taxis.labels["day"][strongest]))
    yield f"Taxis: of 5 labelled windows, touched in {days} days", windows, *others, ""


def _france():
    deaths, offset, alive, wars = known.france()
    found = tm.find_events(deaths, time="year", offset=offset, mask=alive)
    logs = np.log(np.asarray(deaths) + 0.5)[:, :100] - offset[:, :100]  # Few live past 100.
    usual = [f(logs.reshape(-1, logs.shape[2]), None).reshape(logs.shape) for f in BASELINES]
    scores = [np.asarray(found.scores()), *(_scaled(logs - u) for u in usual)]
    precisions = (known.war_precision(own, wars) for own in scores)
    yield "France: average precision of war years", *precisions, ""
    means = [np.asarray(found.expected()), *(np.exp(u + offset[:, :100]) for u in usual)]
    men = (deaths.labels.position("sex", "male"), slice(20, 31))
    before = np.asarray(deaths)[*men, 1913 - 1816].sum()
    title = f"France: men of 20 to 30 expected to die in 1915; {before:,.0f} died in 1913"
    yield title, *(f"{own[*men, 1915 - 1816].sum():,.0f}" for own in means), ""


def _building():
    data = known.arrays("calit2")
    found = tm.find_events(data["X"], time=(1, 2, 3))
    scores = [found.scores(), *_count_scores(data["X"].reshape(2, -1), 336)]
    areas = (known.area(own, data["truth"], 0) for own in scores)
    yield "CalIt2 building: area under the ROC curve, by the largest score", *areas, ""
    means = (np.mean(s, axis=0).ravel() for s in scores)
    areas = (roc_auc_score(data["truth"].ravel(), mean) for mean in means)
    yield "The same by the signed mean score", *areas, ""


def _scenes():
    for title, name in (("HYDICE", "hydice_urban"), ("Airport 1", "abu_airport_1")):
        data = known.arrays(name)
        found = tm.find_events(data["X"], along=2)
        pair = (found.scores(), reed_xiaoli(data["X"] * 1.0))
        ours, theirs = (known.area(scores, data["truth"], -1) for scores in pair)
        yield f"{title} scene: area under the ROC curve", ours, "", "", theirs


@columns("Measure", "Ours", "Seasonal median", "Loess", "RX")
def labelled(quick):
    for rows in (_taxis, _france, _building, _scenes):
        yield from rows()


@columns("Measure", "Value")
def planted(quick):
    seeds = range(100, 102 if quick else 110)
    runs = (known.quiet_counts(seed) for seed in seeds)
    quiet = sum(len(tm.find_events(rng.poisson(means), time=(1, 2))) for means, rng in runs)
    yield f"Events in {len(seeds)} runs of quiet counts", quiet
    runs = map(known.planted_counts, seeds)
    overlaps = [known.overlaps(tm.find_events(y, time=(1, 2)), boxes) for y, boxes in runs]
    yield "Least intersection over union of a planted box", np.min(overlaps)
