"""Gaps, forecasts and lasting events, beside baselines: ``python -m tests.benchmarks series``."""

import importlib
import sys
import warnings

import numpy as np
from scipy import stats

import tucker_manifold as tm

from . import known_series as known
from .known_events import folder
from .report import peak_megabytes, table, timed


def _cases(name):
    sys.path.append(str(folder().parent / "cases"))
    return importlib.import_module(name)


def _panels(seed):
    panels = _cases("panels")
    for kind in ("cells", "runs", "future"):
        rows = []
        for data in map(panels.load, panels.SOURCES):
            hidden = panels.hide(data, kind, seed)
            gappy = np.where(hidden, np.nan, data)
            fit = tm.decompose(gappy, family="auto", structure={1: tm.Ordered()})
            low, high = fit.interval()
            errors = (panels.score(own, data, hidden) for own in (fit.impute(gappy), fit.predict()))
            rows.append([*errors, np.mean(((low <= data) & (data <= high))[hidden])])
        ours, low_rank, covered = np.transpose(rows)
        yield kind, stats.gmean(ours), ours.max(), stats.gmean(low_rank), covered.mean()


def _forecasts():
    from statsforecast.models import AutoETS, Theta

    for load in (known.tourism, known.retail):
        values, _, steps, period = task = load()
        past = values.reshape(-1, values.shape[-1])[:, :-steps]
        guesses = [
            [peer(season_length=period).forecast(y, steps)["mean"] for y in past]
            for peer in (AutoETS, Theta)
        ]
        guesses += [past[:, np.arange(steps) % period - period], past[:, [-1] * steps]]
        shaped = (np.reshape(guess, (*values.shape[:-1], steps)) for guess in guesses)
        others = (known.scaled_error(guess, values, steps, period) for guess in shaped)
        yield load.__name__, *known.forecast_figures(*task), *others


def _lasting():
    riders = known.chicago("total_rides")
    totals = (tm.find_events(riders, since=since) for since in (None, known.LOCKDOWN[0]))
    expected = "; ".join(f"{found.total(*known.LOCKDOWN).expected / 1e6:.1f}" for found in totals)
    yield (
        "Chicago: millions expected; with since",
        expected,
        riders["2019-03-19":"2019-06-30"].sum() / 1e6,
    )
    alarms = (known.rises, lambda counts: counts > stats.poisson.ppf(0.999, counts.mean()))
    yield "Outbreaks: hit; false weeks", *("{}; {}".format(*known.outbreaks(own)) for own in alarms)
    starts = (known.event_starts, lambda y: np.argsort(-np.abs(y - np.median(y)))[:5].tolist())
    yield (
        "Numenta: windows hit; of; events",
        *("{}; {}; {}".format(*known.numenta(own)) for own in starts),
    )


def _growth(times):
    def costs(count):
        rng, steps = np.random.default_rng(0), np.arange(count)
        y = np.sin(2 * np.pi * steps / 24) + rng.normal(size=(5, count))
        works = (lambda: tm.find_events(y, time=1), lambda: tm.forecast(y, 24, time=1))
        return np.array([*(timed(work)[1] for work in works), peak_megabytes(works[0])])

    short, long = costs(times), costs(10 * times)
    return [(times, *short), (10 * times, *long), ("Ratio", *(long / short))]


def run(quick):
    warnings.simplefilter("ignore")
    table("Lasting events", ["Measure", "Ours", "Baseline"], _lasting())
    seeds = range(100, 140 if quick else 300)
    rows = ((str(since), known.total_coverage(since, seeds)) for since in (None, 260))
    table("Coverage of a total", ["Since", "Covered"], rows)
    runs = ((case, np.array([case(s) for s in range(10)])) for case in _cases("series").CASES)
    rows = ((case.__name__, float(own[:, 0].max()), float(own[0, 1])) for case, own in runs)
    table("Simulated cases, ten seeds", ["Case", "Worst", "Limit"], rows)
    header = ["Times", "Events, seconds", "Forecast, seconds", "Events, MB"]
    table("Five series as the record grows", header, _growth(2000 if quick else 10_000))
    header = ["Data", "Ours", "Covered", "AutoETS", "Theta", "Last season", "Last value"]
    table("Forecasts: mean absolute scaled error", header, _forecasts())
    if not quick:
        header = ["Hidden", "Ours", "Worst panel", "Low-rank part", "Covered"]
        table("Nine panels: error over that of interpolation", header, _panels(seed=7))
