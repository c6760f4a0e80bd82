"""Timing, memory and tables for the benchmarks."""

import time
import tracemalloc

import numpy as np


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


def table(title, header, rows):
    """Print a Markdown table, row by row as it is computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
