"""What worked with release 0.1.0 goes on working. ``.ci/run`` also runs its notebooks."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm

from .fixtures.release.make import HERE, Gumbel, answers, cases

CASES = cases()
PAGES = ["README", "files", "geometry", "index", "large-data", "losses", "model", "parameters"]


def opened(name):
    family = Gumbel() if name == "own_family" else None
    with np.load(HERE / f"fits/{name}.answers.npz") as recorded:
        return tm.load(HERE / f"fits/{name}.npz", family=family), dict(recorded)


def assert_same_answers(fit, recorded):
    found = answers(fit, recorded.pop("new"))
    assert found.keys() == recorded.keys()
    for key, expected in recorded.items():
        if key == "transform":  # The end of an iteration, where the others are formulas.
            assert_allclose(found[key], expected, rtol=0, atol=1e-5, err_msg=key)
        elif expected.dtype.kind == "f":
            assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12, err_msg=key)
        else:
            assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_the_release_saved_gives_the_same_answers(name):
    assert_same_answers(*opened(name))


@pytest.mark.parametrize("name", CASES)
def test_saving_it_again_loses_nothing(name, tmp_path):
    fit, recorded = opened(name)
    fit.save(tmp_path / "again.npz")
    assert_same_answers(tm.load(tmp_path / "again.npz", family=fit.family), recorded)


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
def test_the_code_in_its_docs_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile((HERE / f"docs/{page}.txt").read_text("utf-8"), page, "exec"), names)
    assert names["tm"] is tm
