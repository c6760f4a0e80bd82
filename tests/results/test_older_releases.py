"""What worked with each release goes on working. ``.ci/run`` also runs their notebooks."""

import math
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import tucker_manifold as tm
from tucker_manifold.results import older_formats

from ..fixtures.format_4 import make as fourth
from ..fixtures.release import make as first
from ..fixtures.release_2 import make as second
from ..fixtures.release_3 import make as third

ROOT = Path(__file__).parents[2]
RELEASES = {"first": first, "second": second, "third": third, "fourth": fourth}
CASES = [(release, name) for release, made in RELEASES.items() for name in made.cases()]
PAGES = [
    (release, page.stem)
    for release, made in RELEASES.items()
    for page in sorted(made.HERE.glob("docs/*.txt"))
]
# The first two releases took the noise of new slices from their whole batch. Other slices in the
# batch moved a row by up to 0.3 of a typical slice. That was corrected, so their recorded rows
# cannot be matched exactly. These have moved by more than 0.0015 of a typical slice, and are also
# compared with a dense reference.
MOVED = {
    ("first", "shrunk"): 0.007,
    ("second", "slices"): 0.007,
    ("second", "function"): 0.015,
    ("second", "units"): 0.025,
    ("second", "shrunk"): 0.075,
    ("second", "capped"): 0.3,
}


def opened(release, name):
    family, folder = first.Gumbel() if "own_family" in name else None, RELEASES[release].HERE
    with np.load(folder / f"fits/{name}.answers.npz") as recorded:
        return tm.load(folder / f"fits/{name}.npz", family=family), dict(recorded)


def assert_same_rows(release, name, fit, rows, recorded):
    """Compare the rows of new slices with the third release's, and with the file's own release's.

    The second release could also cap the influence of a cell, as Huber's loss does. Today's loss
    gives a gross cell none.
    """
    if release in ("third", "fourth"):
        assert_allclose(rows, recorded, rtol=0, atol=1e-5)
        return
    with np.load(third.HERE / "converted/rows.npz") as later:
        # A shrunk fit of version 1 had a floor under its ridges, which is not converted.
        tolerance = 3e-4 if (release, name) == ("first", "shrunk") else 1e-5
        assert_allclose(rows, later[f"{release} {name}"], rtol=0, atol=tolerance)
    core = fit.low_rank.core.reshape(fit.rank[0], -1)
    typical = np.linalg.norm(fit.low_rank.factors[0] @ core) / np.sqrt(fit.shape[0])
    change = np.linalg.norm((rows - recorded) @ core, axis=1).max()
    assert change < MOVED.get((release, name), 0.0015) * typical


def assert_same_answers(release, name, fit, recorded):
    asked = {key: recorded.pop(key) for key in ("new", "cells", "data") if key in recorded}
    found = RELEASES[release].answers(fit, **asked)
    assert found.keys() == recorded.keys()
    for key, expected in recorded.items():
        if key == "transform":
            assert_same_rows(release, name, fit, found[key], expected)
        elif expected.dtype.kind == "f":
            assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12, err_msg=key)
        else:
            assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_fit_that_the_release_saved_gives_the_same_answers(release, name):
    assert_same_answers(release, name, *opened(release, name))


@pytest.mark.parametrize(("release", "name"), CASES)
@pytest.mark.slow
def test_saving_it_again_loses_nothing(release, name, tmp_path):
    fit, recorded = opened(release, name)
    fit.save(tmp_path / "again.npz")
    again = tm.load(tmp_path / "again.npz", family=fit.family)
    assert_same_answers(release, name, again, recorded)


def reference_row(fit, values):
    """Fit one new Gaussian slice by reweighted least squares, from the numbers in the file alone.

    A cell's weight is its chance of being noise. The slice's variance is a multiple of the fit's,
    at least 1, which a gamma-divergence estimates with four more cells of the fit's own variance.
    """
    known, cells = fit.uncertainty, np.isfinite(values)
    design = np.einsum("abc,jb,kc->jka", fit.low_rank.core, *fit.low_rank.factors[1:])[cells]
    y, centre = values[cells], np.zeros(fit.rank[0])
    if known is None:  # Version 1 holds no noise, and a shrunk fit's rows have a plain ridge.
        prior = fit.shrinkage * fit.shape[0] * np.eye(fit.rank[0])
        variance, tables, function, widening, least = 1e-12, 1.0, None, 1.0, 0.0
    else:
        noise, prior = known.noise, np.zeros((fit.rank[0],) * 2)
        units = known.units.at([np.zeros(len(y), int), *cells.nonzero()])
        design, y = design / np.reshape(units, (-1, 1)), y / units
        tables = math.prod(own[0] for own in noise.tables if len(own) == 1) * np.ones(cells.shape)
        variance, tables, function = noise.variance, tables[cells], noise.function
        widening, least = noise.widening**2, noise.least
        if known.holds_rows:
            directions = known.point.factors[0] @ np.linalg.pinv(known.modes[0].normaliser)
            turn = np.linalg.lstsq(fit.low_rank.factors[0], directions)[0]
            prior = turn * known.modes[0].ridges @ turn.T
            centre = np.linalg.solve(turn.T, known.modes[0].centre)
    weights, multiple = np.ones(len(y)), np.var(y) / variance
    for _ in range(300):
        pull = design.T @ (weights * y) + prior @ centre
        row = np.linalg.solve(design.T * weights @ design + prior, pull)
        factors = tables * (function.at(design @ row) if function else 1.0)
        squares = (y - design @ row) ** 2 / np.maximum(variance * factors * multiple, least)
        kept = np.exp(-squares / 8)
        multiple = max((1.25 * multiple * kept @ squares + 4) / (kept.sum() + 4), multiple / 1.2, 1)
        weights = special.expit((fit.threshold**2 - squares / widening) / 2)
    return row


@pytest.mark.parametrize(("release", "name"), MOVED)
def test_rows_that_have_moved_since_their_release_are_those_of_a_dense_reference(release, name):
    fit, recorded = opened(release, name)
    expected = [reference_row(fit, values) for values in recorded["new"].astype(float)]
    assert_allclose(fit.transform(recorded["new"], 0), expected, rtol=0, atol=1e-5)


def test_a_file_that_the_third_release_saved_again_keeps_its_variance_polynomial():
    fit = tm.load(third.HERE / "converted/function.npz")
    assert_same_answers("second", "function", fit, opened("second", "function")[1])


@pytest.mark.parametrize("name", ["function", "forecast", "capped", "kept"])
def test_the_variance_polynomial_of_a_large_fit_is_interpolated(name, monkeypatch):
    monkeypatch.setattr(older_formats, "_LARGEST_TABLE", 0)
    fit, recorded = opened("second", name)
    low, high = recorded["interval"][-1]
    misses = np.abs(np.array(fit.interval(tuple(recorded["cells"]), 0.95)) - [low, high])
    assert not fit.uncertainty.unseen
    assert (misses < 1e-3 * (high - low)).all()


@pytest.mark.parametrize(("release", "page"), PAGES)
@pytest.mark.slow
def test_the_code_in_its_docs_runs(release, page, tmp_path, monkeypatch):
    code = (RELEASES[release].HERE / f"docs/{page}.txt").read_text("utf-8")
    today = ROOT / "README.md" if page == "README" else ROOT / f"docs/{page}.md"
    if today.exists() and code == first.as_text(first.code_blocks(today)):
        pytest.skip("The page has the same code today, and test_package.py runs that.")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, page, "exec"), names)
    assert names["tm"] is tm
