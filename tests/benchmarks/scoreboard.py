"""Our errors over the release's: ``python -m tests.benchmarks.scoreboard [PATTERN]``.

A row's ratio is the geometric mean over its seeds. Judge a change to a default by the geometric
mean of all rows, and never by one row. With ``--without RULE``, the ratios are those of the working
tree without that rule over the tree with it. All figures are kept in ``.scoreboard/``, under a
digest of the code that made them.
"""

import argparse
import hashlib
import io
import json
import os
import queue
import re
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .known_events import folder
from .report import table
from .rows import ROWS
from .rules import RULES

RELEASE = "de217db"
ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".scoreboard"
# The first path holds the package to measure, and the second these benchmarks.
WORKER = (
    "import runpy, sys; sys.path[:0] = sys.argv[1:];"
    "runpy.run_module('tests.benchmarks.rows', run_name='__main__')"
)


def release_tree():
    """Return a folder that holds the release's package."""
    tree = CACHE / RELEASE
    if not tree.is_dir():
        command = ["git", "archive", RELEASE, "tucker_manifold"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(tree, filter="data")
    return tree


def working_tree():
    """Return a folder that holds a copy of the package, which later edits cannot disturb."""
    package = ROOT / "tucker_manifold"
    source = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    tree = CACHE / hashlib.sha256(source).hexdigest()[:12]
    if not tree.is_dir():
        shutil.copytree(package, tree / package.name)
    return tree


class Side:
    """A version of the package, less some rules, with the figures that are known of it."""

    def __init__(self, tree, without=()):
        self.tree, self.without = tree, without
        self.path = CACHE / f"{'-'.join([tree.name, *without])}.json"
        self.known = json.loads(self.path.read_text()) if self.path.exists() else {}

    def worker(self):
        """Start a process of one thread, which measures the tasks that it is sent."""
        command = [sys.executable, "-c", WORKER, str(self.tree), str(ROOT)]
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = os.environ | {"OMP_NUM_THREADS": "1", "SWITCHED_OFF": " ".join(self.without)}
        if folder().is_dir():
            environment["TUCKER_MANIFOLD_DATA"] = str(folder())
        return subprocess.Popen(command, env=environment, **options)


def _ask(process, task):
    print(json.dumps(task), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def measure(sides, tasks, workers, rounds):
    """Measure each ``(row, seed)`` that a side lacks. With ``rounds``, measure all, so many times.

    The sides take turns on each task, since a machine's speed drifts. A first run may have had to
    compile, so the least time is kept.
    """
    teams = [{side: side.worker() for side in sides} for _ in range(workers)]
    idle = queue.SimpleQueue()
    for team in teams:
        idle.put(team)

    def in_turns(task):
        team = idle.get()
        try:
            runs = {side: [] for side in sides if rounds or repr(task) not in side.known}
            for side in [*runs] * (rounds or 1):
                runs[side].append(_ask(team[side], task))
            return runs
        finally:
            idle.put(team)

    try:
        with ThreadPoolExecutor(workers) as pool:
            for task, runs in zip(tasks, pool.map(in_turns, tasks), strict=True):
                for side, own in runs.items():
                    side.known[repr(task)] = min(own, key=lambda run: run["seconds"])
                    side.path.write_text(json.dumps(side.known))
    finally:
        for team in teams:
            for process in team.values():
                process.kill()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def line(name, ours, theirs):
    """Return a row of the table, given the figures of each seed on both sides."""
    errors = [geometric_mean(run["error"] for run in side) for side in (ours, theirs)]
    seconds = [sum(run["seconds"] for run in side) for side in (ours, theirs)]

    def both(summary):
        return f"{summary(ours)} ({summary(theirs)})"

    def rank(runs):
        if "true_rank" in runs[0]:
            return f"{sum(run['rank'] == run.get('true_rank') for run in runs)} of {len(runs)} true"
        return "x".join(map(str, runs[0]["rank"]))

    def covered(runs):
        return f"{np.mean([run.get('covered', np.nan) for run in runs]):.2f}"

    return (
        name,
        *errors,
        errors[0] / errors[1],
        seconds[0] / seconds[1],
        both(rank),
        both(lambda runs: max(run["outliers"] for run in runs)),
        both(covered) if "covered" in theirs[0] else "",
        both(lambda runs: sum(bool(run["warnings"]) for run in runs)),
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.scoreboard")
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for rows")
    parser.add_argument("--seeds", type=int, default=10, help="the most seeds of a row")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument(
        "--rounds", type=int, default=0, help="for times: run both sides in turn, so many times"
    )
    parser.add_argument("--without", nargs="+", default=[], choices=RULES, metavar="RULE")
    given = parser.parse_args()
    seeds = {
        name: range(min(count, given.seeds))
        for name, (_, count) in ROWS.items()
        if re.search(given.pattern, name)
    }
    if not seeds:
        parser.error(f"no row matches {given.pattern!r}: choose from {list(ROWS)}")
    tasks = [(name, seed) for name, own in seeds.items() for seed in own]
    tree = working_tree()
    sides = Side(tree, given.without), Side(tree if given.without else release_tree())
    measure(sides, tasks, given.workers, given.rounds)
    lines = [
        line(name, *([side.known[repr((name, seed))] for seed in own] for side in sides))
        for name, own in seeds.items()
    ]
    title = f"The working tree ({RELEASE} in brackets)"
    if given.without:
        title = f"Without {', '.join(given.without)} (the working tree in brackets)"
    header = ["Row", "Error", "Reference", "Ratio", "Time ratio", "Rank", "Most outliers"]
    table(title, [*header, "Covered", "Warned"], lines)
    print()
    for what, column in (("Error", 3), ("Time", 4)):
        worst = max(lines, key=lambda row: row[column])
        mean = geometric_mean(row[column] for row in lines)
        print(f"{what}: geometric mean {mean:.3f}, worst {worst[column]:.3f} ({worst[0]})")


if __name__ == "__main__":
    main()
