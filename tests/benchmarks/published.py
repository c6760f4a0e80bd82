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


def run(quick):
    header = ["Table", "Median error", "Interpolation", "Highest", "Flagged", "Covered", "Seconds"]
    chosen = list(TABLES.items())[: 1 if quick else None]
    table("Published tables", header, ((name, *_row(*entry)) for name, entry in chosen))
