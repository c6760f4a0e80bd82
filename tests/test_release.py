"""What worked with each release goes on working. ``.ci/run`` also runs the first's notebooks."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm

from .fixtures.release import make as first
from .fixtures.release_2 import make as second

RELEASES = {"first": first, "second": second}
CASES = [(release, name) for release, made in RELEASES.items() for name in made.cases()]
PAGES = [
    (release, page.stem)
    for release, made in RELEASES.items()
    for page in sorted(made.HERE.glob("docs/*.txt"))
]


def opened(release, name):
    family, folder = first.Gumbel() if name == "own_family" else None, RELEASES[release].HERE
    with np.load(folder / f"fits/{name}.answers.npz") as recorded:
        return tm.load(folder / f"fits/{name}.npz", family=family), dict(recorded)


def assert_same_answers(release, fit, recorded):
    asked = {key: recorded.pop(key) for key in ("new", "cells") if key in recorded}
    found = RELEASES[release].answers(fit, **asked)
    assert found.keys() == recorded.keys()
    for key, expected in recorded.items():
        if key == "transform":  # The end of an iteration, where the others are formulas.
            assert_allclose(found[key], expected, rtol=0, atol=1e-5, err_msg=key)
        elif expected.dtype.kind == "f":
            assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12, err_msg=key)
        else:
            assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_fit_that_the_release_saved_gives_the_same_answers(release, name):
    assert_same_answers(release, *opened(release, name))


@pytest.mark.parametrize(("release", "name"), CASES)
def test_saving_it_again_loses_nothing(release, name, tmp_path):
    fit, recorded = opened(release, name)
    fit.save(tmp_path / "again.npz")
    assert_same_answers(release, tm.load(tmp_path / "again.npz", family=fit.family), recorded)


@pytest.mark.parametrize(("release", "page"), PAGES)
@pytest.mark.slow
def test_the_code_in_its_docs_runs(release, page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names, path = {}, RELEASES[release].HERE / f"docs/{page}.txt"
    exec(compile(path.read_text("utf-8"), page, "exec"), names)
    assert names["tm"] is tm
