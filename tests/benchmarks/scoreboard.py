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


def measured(tree, tasks, workers, without):
    """Yield the figures of each ``(row, seed)``, from processes of one thread each."""
    command = [sys.executable, "-c", WORKER, str(tree), str(ROOT)]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"OMP_NUM_THREADS": "1", "SWITCHED_OFF": " ".join(without)}
    if folder().is_dir():
        environment["TUCKER_MANIFOLD_DATA"] = str(folder())
    processes = [subprocess.Popen(command, env=environment, **options) for _ in range(workers)]
    idle = queue.SimpleQueue()
    for process in processes:
        idle.put(process)

    def ask(task):
        process = idle.get()
        try:
            print(json.dumps(task), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())
        finally:
            idle.put(process)

    try:
        with ThreadPoolExecutor(workers) as pool:
            yield from pool.map(ask, tasks)
    finally:
        for process in processes:
            process.kill()


def figures(tree, tasks, workers, refresh, without=()):
    """Return the figures of each task, and measure those that are not yet in the cache."""
    path = CACHE / f"{'-'.join([tree.name, *without])}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    lacking = [task for task in tasks if refresh or repr(task) not in known]
    if lacking:
        for task, result in zip(lacking, measured(tree, lacking, workers, without), strict=True):
            # A row's first run may have had to compile, so the least time so far is kept.
            least = min(result["seconds"], known.get(repr(task), result)["seconds"])
            known[repr(task)] = result | {"seconds": least}
            path.write_text(json.dumps(known))
    return {task: known[repr(task)] for task in tasks}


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
        "--refresh", action="store_true", help="run both sides again, and keep the least times"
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
    reference = tree if given.without else release_tree()
    theirs = figures(reference, tasks, given.workers, given.refresh)
    ours = figures(tree, tasks, given.workers, given.refresh, given.without)
    lines = [
        line(name, [ours[name, seed] for seed in own], [theirs[name, seed] for seed in own])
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
