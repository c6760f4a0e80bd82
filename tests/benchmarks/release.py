"""This code beside the release: ``python -m tests.benchmarks release``, in a clone."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from .report import table, timed
from .scoreboard import ROOT, release_tree

WORKLOADS = {
    "robust": "Rank 3, 5% gross outliers",
    "missing": "The same with a fifth missing",
    "poisson": "Poisson at rank 4, 5% bursts",
    "automatic": "The first with the automatic rank",
    "medium": "The first at 100³",
    "hangzhou": "Hangzhou with defaults, 30% hidden",
    "listed": "400³ of rank 8 from 0.6% of its cells, automatic rank",
    "dask": "The first on two Dask workers",
    "slice_rule": "One iteration at `sparsity=0.05`",
    "small": "40³ at rank 3",
    "small_automatic": "30³ with the automatic rank",
}


def _python(source, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(source)} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-P", *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout


def _work(source, name, side, **variables):
    return json.loads(
        _python(source, Path(__file__).with_name("workloads.py"), name, side, **variables)
    )


def _in_turn(measure, release, rounds):
    """The best of each side. They take turns, so that a slow spell of the machine hits both."""
    pairs = [(measure(release), measure(ROOT)) for _ in range(rounds)]
    return map(min, zip(*pairs, strict=True))


def _seconds(command, source):
    return timed(lambda: _python(source, *command))[1]


def _rows(release, side):
    for name in ("robust", "poisson", "slice_rule"):  # These fill the compile cache.
        _work(ROOT, name, 60, TUCKER_MANIFOLD_COMPILE="always")
    _work(ROOT, "listed", 30, TUCKER_MANIFOLD_COMPILE="always")
    for name in ("robust", "poisson", "slice_rule", "listed"):
        _work(release, name, 30, TUCKER_MANIFOLD_COMPILE="always")
    for name, title in WORKLOADS.items():
        rounds = 3 if name.startswith(("small", "medium")) else 1
        old, new = _in_turn(partial(_work, name=name, side=side), release, rounds)
        yield title, old[0], new[0], old[0] / new[0], new[1] / old[1]
    for title, command in (
        ("`import tucker_manifold`", ("-c", "import tucker_manifold")),
        ("The demo", ("-m", "tucker_manifold", "demo", "--force", "--out", release / "demo")),
    ):
        old, new = _in_turn(partial(_seconds, command), release, 2)
        yield title, old, new, old / new, ""


def run(quick):
    side = 120 if quick else 300
    with tempfile.TemporaryDirectory() as name:
        header = ["Work", "Release, seconds", "Now", "Times faster", "Error over the release's"]
        table(f"Beside the release, at {side}³", header, _rows(release_tree(), side))
        cold, warm = (_work(ROOT, "robust", side, NUMBA_CACHE_DIR=name)[0] for _ in range(2))
        print(f"\nCompiling adds {cold - warm:.1f} seconds to the first large fit.")
