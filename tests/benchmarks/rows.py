"""The rows of the scoreboard. Each takes a seed, fits with the defaults, and returns its figures.

They use public names only, so that the same code measures a release and the working tree.
``python -m tests.benchmarks.rows`` reads one ``[row, seed]`` a line, and answers in JSON.
"""

import importlib
import json
import os
import sys
import time
import warnings
from functools import partial

import numpy as np

import tucker_manifold as tm

from ..planted import error
from . import accuracy, cases, guard, ordinary, published, real, rules
from .known_events import folder

EXACT = 1e-8  # Errors below this are rounding, and count as equal.
_MANY_FITS = {"breakdown_map", "good_fits_are_called_failed"}


def timed(work):
    """Return the result and its processor time, which other programs disturb little."""
    began = time.process_time()
    result = work()
    return result, time.process_time() - began


def _figures(fit, seconds, miss, **more):
    known = {"error": float(miss), "seconds": seconds, "outliers": int(fit.sparse.nnz)}
    return known | {"rank": fit.rank} | more


def _planted(name, seed):
    case = accuracy.PLANTED[name](*accuracy.SHAPES[seed % 3], 20 + seed)
    fit, seconds = timed(case.fit)
    return _figures(fit, seconds, max(error(fit, case.truth), EXACT), true_rank=case.rank)


def _gapless(shape, seed):
    case = cases.gapless(shape, 20 + seed)
    fit, seconds = timed(case.fit)
    return _figures(fit, seconds, error(fit, case.truth))


def _scene(seed):
    video, background = cases.scene(20 + seed)
    fit, seconds = timed(lambda: tm.decompose(video, (30, 30, 1)))
    return _figures(fit, seconds, real.root_mean_square(background[..., None], fit.predict()))


def _ordinary(case, seed):
    data, truth = case(np.random.default_rng(100 + seed))
    fit, seconds = timed(lambda: tm.decompose(data, **ordinary.CASES[case][0]))
    return _figures(fit, seconds, np.linalg.norm(fit.predict() - truth) / np.linalg.norm(truth))


def _held_out(make, seed, **options):
    task = make(seed)
    fit, seconds = timed(lambda: task.fit(random_state=seed, **options))
    score = task.score(fit.predict())
    miss = 1 - score if task.family == "bernoulli" else score  # A precision becomes an error.
    return _figures(fit, seconds, miss, covered=real.coverage(fit, task.data, task.scored))


def _last_week(load, seed):
    data = np.asarray(load(), float)
    last = np.broadcast_to(np.arange(data.shape[1])[:, None] >= data.shape[1] - 7, data.shape)
    return _held_out(lambda _: real.HeldOut(data, ~last, last), seed, structure={1: tm.Ordered()})


def _published(file, family, seed):
    labelled = tm.read(folder() / "tables" / file, totals="drop")
    data = np.asarray(labelled, float)
    held = (np.random.default_rng(seed).random(data.shape) < 0.1) & np.isfinite(data)
    fit, seconds = timed(lambda: tm.decompose(labelled, family=family, mask=~held))
    scored = held & (data > 0)
    miss = np.median(np.abs(np.asarray(fit.predict())[scored] / data[scored] - 1))
    return _figures(fit, seconds, miss, covered=real.coverage(fit, data, held))


def _guarded(prepare, seed):
    call, miss = prepare(seed)
    fit, seconds = timed(call)
    figures = {"error": float(miss(fit)), "seconds": seconds, "rank": fit.rank}
    return figures | {"outliers": len(fit.outliers())}


def _shared_case(case, seed):
    """A figure within its limit counts as the limit, and a limit of 0 is for a count."""
    (figure, limit), seconds = timed(lambda: case(seed))
    miss = max(figure, limit) if limit else 1 + max(figure, 0)
    return {"error": float(miss), "seconds": seconds, "outliers": 0, "rank": ()}


def _shared_cases(name):
    """The cases of one file beside the real data, or none where that folder is absent."""
    if not (folder().parent / "cases").is_dir():
        return []
    sys.path.append(str(folder().parent / "cases"))
    return importlib.import_module(name).CASES


def _rows():
    for name in accuracy.PLANTED:
        yield f"planted: {name}", partial(_planted, name), 9
    for shape in ((40, 50, 30), (20, 15, 12, 18), (1000, 12, 10)):
        yield f"no gap: {shape}", partial(_gapless, shape), 3
    yield "scene", _scene, 6
    for case in ordinary.CASES:
        yield f"ordinary: {case.__name__.replace('_', ' ')}", partial(_ordinary, case), 10
    tasks = {
        "trade": real.trade,
        "kinship": real.kinship,
        "Hangzhou, Gaussian": partial(real.hangzhou, family="gaussian"),
        "Hangzhou, Poisson": real.hangzhou,
    }
    for name, make in tasks.items():
        yield f"held out: {name}", partial(_held_out, make), 3
    for name, seeds in (
        ("covid19_serology", 6),
        ("IL2data", 6),
        ("kinetic", 3),
        ("indian_pines", 1),
    ):
        yield f"held out: {name}", partial(_held_out, partial(real.shipped, name)), seeds
    ordered = {1: tm.Ordered(), 2: tm.Ordered()}
    for kind, share in real.HANGZHOU_MASKS:
        row = partial(
            _held_out, lambda _, mask=(kind, share): real.hangzhou_masked(*mask), structure=ordered
        )
        yield f"Hangzhou mask: {kind}, {share}", row, 2
    yield "forecast: Hangzhou", partial(_last_week, tm.datasets.load_hangzhou), 2
    yield "forecast: flights", partial(_last_week, tm.datasets.load_flights), 2
    for name, (file, family, _) in published.TABLES.items():
        seeds = {"gapminder.tsv": 6, "owid_deaths.csv": 2}.get(file, 3)
        yield f"published: {name}", partial(_published, file, family), seeds
    for name, (prepare, seeds) in guard.ROWS.items():
        yield name, partial(_guarded, prepare), seeds
    for case in _shared_cases("outliers"):
        seeds = 1 if case.__name__ in _MANY_FITS else 3
        yield f"case: {case.__name__.replace('_', ' ')}", partial(_shared_case, case), seeds
    for case in _shared_cases("fits"):
        seeds = 2 if case.__name__.startswith("outliers_follow") else 10
        yield f"mended: {case.__name__.replace('_', ' ')}", partial(_shared_case, case), seeds


# From each row's name to its function and its number of seeds.
ROWS = {name: (row, seeds) for name, row, seeds in _rows()}


def measure(name, seed):
    """Return a row's figures. A fit that raises an error has an infinite one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figures = ROWS[name][0](seed)
        except (ValueError, np.linalg.LinAlgError) as fault:
            print(f"{name}, seed {seed}: {fault!r}", file=sys.stderr)
            figures = {"error": np.inf, "seconds": np.nan, "outliers": 0, "rank": ()}
    doubts = [str(w.message) for w in caught if issubclass(w.category, tm.FitWarning)]
    return figures | {"warnings": doubts}


if __name__ == "__main__":
    rules.switch_off(os.environ.get("SWITCHED_OFF", "").split())
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)
