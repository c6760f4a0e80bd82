"""What worked with each release goes on working. ``.ci/run`` also runs their notebooks."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm

from ..fixtures.release import make as first
from ..fixtures.release_2 import make as second
from ..fixtures.release_3 import make as third

ROOT = Path(__file__).parents[2]
RELEASES = {"first": first, "second": second, "third": third}
CASES = [(release, name) for release, made in RELEASES.items() for name in made.cases()]
PAGES = [
    (release, page.stem)
    for release, made in RELEASES.items()
    for page in sorted(made.HERE.glob("docs/*.txt"))
]


def opened(release, name):
    family, folder = first.Gumbel() if "own_family" in name else None, RELEASES[release].HERE
    with np.load(folder / f"fits/{name}.answers.npz") as recorded:
        return tm.load(folder / f"fits/{name}.npz", family=family), dict(recorded)


def assert_same_slices(fit, rows, recorded, share):
    """The releases took the noise from the whole batch, so their rows depended on the batch.

    For the capped fit, that moved a slice by up to 0.4 of a typical one.
    """
    core = fit.low_rank.core.reshape(fit.rank[0], -1)
    typical = np.linalg.norm(fit.low_rank.factors[0] @ core) / np.sqrt(fit.shape[0])
    change = np.linalg.norm((rows - recorded) @ core, axis=1).max()
    assert change < share * typical


def assert_same_answers(release, name, fit, recorded):
    asked = {key: recorded.pop(key) for key in ("new", "cells", "data") if key in recorded}
    found = RELEASES[release].answers(fit, **asked)
    assert found.keys() == recorded.keys()
    for key, expected in recorded.items():
        if key == "transform" and release == "third":  # It is the end of an iteration.
            assert_allclose(found[key], expected, rtol=0, atol=1e-5, err_msg=key)
        elif key == "transform":
            share = 0.4 if name == "capped" else 0.1 if fit.shrinkage else 0.03
            assert_same_slices(fit, found[key], expected, share)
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
