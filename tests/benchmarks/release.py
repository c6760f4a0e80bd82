"""This code beside the release: ``python -m tests.benchmarks release``, in a clone."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from .report import columns, timed
from .scoreboard import ROOT, release_tree
from .workloads import TITLES


def _python(source, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(source)} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-P", *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout


def in_fresh_process(source, name, side, **variables):
    """A workload's seconds at its first call, its least seconds later, and its error."""
    return json.loads(
        _python(source, Path(__file__).with_name("workloads.py"), name, side, **variables)
    )


def _in_turn(measure, release, rounds):
    """The best figures of each side. They take turns, so that a slow spell hits both."""
    pairs = [(measure(release), measure(ROOT)) for _ in range(rounds)]
    return np.min(pairs, axis=0)


def _seconds(command, source):
    return timed(lambda: _python(source, *command))[1]


@columns(
    "Work",
    "Release, seconds",
    "Now",
    "Times faster",
    "In a fresh process",
    "Error over the release's",
)
def fits(quick):
    side, release = 120 if quick else 300, release_tree()
    for name, title in TITLES.items():
        # The first round of a side may have to compile, so each has at least two.
        rounds = 5 if name.startswith(("plain", "small", "medium")) else 2
        old, new = _in_turn(partial(in_fresh_process, name=name, side=side), release, rounds)
        yield title, old[1], new[1], old[1] / new[1], old[0] / new[0], new[2] / old[2]


@columns("Work", "Release, seconds", "Now", "Times faster")
def commands(quick):
    release = release_tree()
    for title, command in (
        ("`import tucker_manifold`", ("-c", "import tucker_manifold")),
        ("The demo", ("-m", "tucker_manifold", "demo", "--force", "--out", release / "demo")),
    ):
        old, new = _in_turn(partial(_seconds, command), release, 3)
        yield title, old, new, old / new
