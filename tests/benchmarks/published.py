"""Tables as they were published, with cells hidden: ``python -m tests.benchmarks published``."""

import numpy as np

import tucker_manifold as tm

from . import real
from .known_events import folder
from .report import columns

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
    fit = tm.decompose(labelled, family=family, mask=~held)
    guesses = fit.predict(), np.apply_along_axis(_interpolated, time, np.where(held, np.nan, data))
    scored = held & (data > 0)
    errors = [np.nanmedian(np.abs(guess[scored] / data[scored] - 1)) for guess in guesses]
    return *(f"{error:.1%}" for error in errors), f"{real.coverage(fit, data, held):.2f}"


@columns("Table", "Median error", "Linear interpolation", "Covered")
def hidden_cells(quick):
    for name, (file, family, time) in list(TABLES.items())[: 1 if quick else None]:
        if family != "auto":
            yield name, *_row(file, family, time)
