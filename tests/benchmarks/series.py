"""Gaps, forecasts and lasting events, beside baselines: ``python -m tests.benchmarks series``."""

import importlib
import sys
from functools import partial

import numpy as np
from scipy import stats

import tucker_manifold as tm

from . import known_series as known
from .known_events import folder
from .report import columns, peak_megabytes, timed

GAPS = {
    "cells": "A tenth of the cells",
    "runs": "A quarter of the times, in 30% of the series",
    "future": "The last tenth of the times",
}
FORECASTS = {
    "Australian tourism: 304 series, the last 8 quarters": known.tourism,
    "Australian retail: 148 series, the last 24 months": known.retail,
}


@columns("Hidden", "Ours, geometric mean", "Worst panel", "The low-rank part alone", "Covered")
def gaps(quick):
    sys.path.append(str(folder().parent / "cases"))
    panels = importlib.import_module("panels")
    sources = list(panels.SOURCES)[: 1 if quick else None]
    for kind, title in GAPS.items():
        rows = []
        for data in map(panels.load, sources):
            hidden = panels.hide(data, kind, seed=7)
            gappy = np.where(hidden, np.nan, data)
            fit = tm.decompose(gappy, family="auto", structure={1: tm.Ordered()})
            low, high = fit.interval()
            errors = (panels.score(own, data, hidden) for own in (fit.impute(gappy), fit.predict()))
            rows.append([*errors, np.mean(((low <= data) & (data <= high))[hidden])])
        ours, low_rank, covered = np.transpose(rows)
        yield title, stats.gmean(ours), ours.max(), stats.gmean(low_rank), covered.mean()


@columns("Data", "Ours", "Covered", "AutoETS", "Theta", "Last season", "Last value")
def forecasts(quick):
    from statsforecast.models import AutoETS, Theta

    for title, load in list(FORECASTS.items())[: 1 if quick else None]:
        values, _, steps, period = task = load()
        past = values.reshape(-1, values.shape[-1])[:, :-steps]
        guesses = [
            [peer(season_length=period).forecast(y, steps)["mean"] for y in past]
            for peer in (AutoETS, Theta)
        ]
        guesses += [past[:, np.arange(steps) % period - period], past[:, [-1] * steps]]
        shaped = (np.reshape(guess, (*values.shape[:-1], steps)) for guess in guesses)
        others = (known.scaled_error(guess, values, steps, period) for guess in shaped)
        yield title, *known.forecast_figures(*task), *others


def _chicago():
    riders = known.chicago("total_rides")
    whole, earlier = (
        tm.find_events(riders, since=since).total(*known.LOCKDOWN).expected / 1e6
        for since in (None, known.LOCKDOWN[0])
    )
    return (
        "Chicago's boardings, 17 March to 28 June 2020: millions expected",
        f"{whole:.1f}, or {earlier:.1f} when only the earlier days are fitted (`since=`)",
        "The same weeks of 2019",
        riders["2019-03-19":"2019-06-30"].sum() / 1e6,
    )


def _outbreaks():
    alarms = (known.rises, lambda counts: counts > stats.poisson.ppf(0.999, counts.mean()))
    ours, theirs = ("{}, with {} false weeks".format(*known.outbreaks(own)) for own in alarms)
    baseline = "Above the Poisson 99.9% point of the mean"
    return "Of seven outbreaks, those found", ours, baseline, theirs


def _numenta():
    hit, windows, events = known.numenta(known.event_starts)
    theirs, _, _ = known.numenta(lambda y: np.argsort(-np.abs(y - np.median(y)))[:5].tolist())
    return (
        f"Numenta's 24 real series: of {windows} labelled windows, those in which one of the "
        "series' five strongest events begins",
        f"{hit}, with {events} events in all",
        "The five values furthest from the median",
        theirs,
    )


@columns("Lasting events", "Ours", "Baseline", "Its figure")
def lasting_events(quick):
    yield _chicago()
    yield _outbreaks()
    if not quick:
        yield _numenta()


@columns("Fitted to", "Covered")
def totals(quick):
    seeds = range(100, 110 if quick else 300)
    yield "All times", known.total_coverage(None, seeds)
    yield "The earlier times alone (`since=`)", known.total_coverage(260, seeds)


def _cycles(times):
    noise = np.random.default_rng(0).normal(size=(5, times))
    return np.sin(2 * np.pi * np.arange(times) / 24) + noise


@columns("Work", "Seconds", "Over those of a tenth of the times", "The same ratio of memory")
def long_records(quick):
    times = 500 if quick else 10_000
    records = _cycles(times), _cycles(10 * times)
    forecasting = [partial(tm.forecast, y, 24, time=1) for y in records]
    finding = [partial(tm.find_events, y, time=1) for y in records]
    forecasting[0]()  # This compiles.
    short, long = (timed(work)[1] for work in forecasting)
    yield "`forecast`", long, long / short, "not traced"
    short, long = (timed(work, 2)[1] for work in finding)
    less, more = map(peak_megabytes, finding)
    yield "`find_events`", long, long / short, more / less
