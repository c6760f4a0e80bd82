"""Timing, memory and tables for the benchmarks."""

import os
import platform
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import threadpoolctl


@dataclass(frozen=True)
class Table:
    """A suite's table. ``rows(quick)`` measures and yields its rows."""

    header: tuple[str, ...]
    rows: Callable

    @property
    def suite(self):
        return self.rows.__module__.rpartition(".")[2]

    @property
    def name(self):
        return f"{self.suite}.{self.rows.__name__}"


def columns(*header):
    """Declare a function of ``quick`` that yields rows to be a table of its suite."""
    return lambda rows: Table(header, rows)


def machine():
    """What the times depend on."""
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()[0]
    return {
        "Cores": os.cpu_count(),
        "Threads": blas["num_threads"],
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "Numba": version("numba"),
        "BLAS": f"{blas['internal_api']} {blas.get('architecture', '')}".strip(),
    }


def timed(work, repeats=1):
    """Return the last result and the least time. Work of over 5 seconds is not repeated."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        if times[-1] > 5:
            break
    return result, min(times)


def peak_megabytes(work):
    """The most memory that a separate, traced run allocates at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def cell(value):
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value)


def line(row):
    return f"| {' | '.join(map(cell, row))} |"


def table(title, header, rows):
    """Print a Markdown table, row by row as it is computed, and return it."""
    lines = [line(header), "|" + "---|" * len(header)]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append(line(row))
        print(lines[-1], flush=True)
    return "\n".join(lines)
