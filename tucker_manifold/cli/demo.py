"""The demo: a year of flights, and the days that stand out."""

from __future__ import annotations

import argparse

import numpy as np

from ..datasets import load_flights
from ..estimation.decompose import decompose
from ..results.views import outlier_columns
from .outputs import earlier_results, write_results
from .report import can_plot


def run_demo(arguments: argparse.Namespace) -> int:
    """Fit the flight counts, and print the days with the most unusual hours."""
    flights = load_flights()
    fit = decompose(flights, (3, 2, 3), family="poisson")
    days, hours = np.unique(outlier_columns(fit)["day"], return_counts=True)
    departures = dict(zip(flights.labels["day"], flights.sum(axis=(0, 2)), strict=True))
    print("Departures from New York in 2013: 3 airports x 365 days x 19 hours.")
    print(f"Poisson fit of rank {fit.rank}: {fit.status.value}, {hours.sum()} unusual cells.\n")
    print("Most unusual days   unusual cells   departures")
    for i in np.argsort(-hours, kind="stable")[:5]:
        print(f"{days[i]!s:<17} {hours[i]:>15} {departures[days[i]]:>12}")
    print(f"\nA typical day has {np.median(list(departures.values())):.0f} departures.")
    folder = arguments.out
    if not can_plot():
        print('For a report with pictures, install the plot extra: pip install ".[plot]"')
    elif earlier_results(folder) and not arguments.force:
        print(f"The earlier results in {folder} were kept. Pass --force to overwrite them.")
    else:
        write_results(folder, fit, flights, "Departures from New York in 2013", [])
        print(f"The report is in {folder / 'report.html'}.")
    return 0
