"""Tables as they were published, less a tenth of their cells: part of the accuracy benchmark."""

import warnings

import numpy as np

import tucker_manifold as tm

from . import real
from .known_events import folder
from .report import table, timed

# Each file, with its family and the mode that is its time.
TABLES = {
    "Gapminder, three indicators": ("gapminder.tsv", "gaussian", 1),
    "Eurostat's weekly deaths, Poisson": ("demo_r_mwk_ts.tsv", "poisson", 3),
    "US births, Poisson": ("births.csv", "poisson", 0),
    "Causes of death, Poisson": ("owid_deaths.csv", "poisson", 1),
    'Causes of death, `family="auto"`': ("owid_deaths.csv", "auto", 1),
}


def _interpolated(series):
    known = np.flatnonzero(np.isfinite(series))
    return np.interp(np.arange(len(series)), known, series[known]) if len(known) else series


def _row(file, family, time):
    labelled = tm.read(folder() / "tables" / file, totals="drop")
    data = np.asarray(labelled, float)
    held = (np.random.default_rng(0).random(data.shape) < 0.1) & np.isfinite(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No finite optimum", tm.FitWarning)
        fit, seconds = timed(lambda: tm.decompose(labelled, family=family, mask=~held))
    guesses = fit.predict(), np.apply_along_axis(_interpolated, time, np.where(held, np.nan, data))
    scored, most = held & (data > 0), np.fmax.reduce(data, axis=time, keepdims=True)
    return (
        *(f"{np.nanmedian(np.abs(guess[scored] / data[scored] - 1)):.1%}" for guess in guesses),
        np.nanmax(guesses[0] / (most + 1)),
        f"{fit.sparse.nnz / (np.isfinite(data) & ~held).sum():.1%}",
        real.coverage(fit, data, held),
        seconds,
    )


def _with_gaps(quick):
    """A tenth of the series is hidden whole, or a quarter for the first 40% of its times."""
    deaths = tm.read(folder() / "tables" / "owid_deaths.csv", totals="drop")
    tables = {
        "Flights": tm.datasets.load_flights(),
        "Gapminder": tm.read(folder() / "tables" / "gapminder.tsv"),
        "Causes of death, logarithms": np.log1p(np.asarray(deaths)),
    }
    for name, given in list(tables.items())[: 1 if quick else None]:
        data = np.asarray(given, float)
        draws = np.random.default_rng(0).random((len(data), 1, data.shape[2]))
        early = (np.arange(data.shape[1]) < 0.4 * data.shape[1])[:, None]
        masks = [np.broadcast_to(m, data.shape) for m in (draws < 0.1, (draws < 0.25) & early)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tm.FitWarning)
            yield name, *(real.coverage(tm.decompose(data, mask=~m), data, m) for m in masks)


def run(quick):
    header = ["Table", "Median error", "Interpolation", "Highest", "Flagged", "Covered", "Seconds"]
    chosen = list(TABLES.items())[: 1 if quick else None]
    table("Published tables", header, ((name, *_row(*entry)) for name, entry in chosen))
    table("Gaps", ["Table", "Covered, whole series", "Covered, late starts"], _with_gaps(quick))
