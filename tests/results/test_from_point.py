"""Any solver's result as a ``Decomposition``, and ``decompose`` from its public parts."""

import re
from pathlib import Path

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm

from ..planted import assert_same_fit, corrupted, error, support

DATA, TRUTH, OUTLIERS = corrupted()
RANK = (2, 3, 2)


def test_a_bare_point_gets_labels_outliers_and_a_file(tmp_path):
    labels = {name: np.arange(side) + 100 for name, side in zip("abc", DATA.shape, strict=True)}
    point = tm.hosvd(TRUTH, RANK)
    fit = tm.Decomposition.from_point(tuple(point), tm.Labelled(DATA, labels))
    assert error(fit, TRUTH) < 1e-12
    assert np.array_equal(support(fit), OUTLIERS)
    assert_allclose(fit.outliers()["score"].max(), np.abs(DATA - TRUTH).max() / 0.1, rtol=0.05)
    assert (fit.status, fit.converged, fit.outliers()["a"].min()) == (tm.Status.GIVEN, False, 100)
    assert point.core.flags.writeable
    fit.save(tmp_path / "fit.npz")
    assert_same_fit(tm.load(tmp_path / "fit.npz"), fit)


@pytest.mark.parametrize("steps", [1, 500])
@pytest.mark.parametrize("stock", [False, True])
def test_a_result_brings_its_status(stock, steps):
    problem = tm.EntrywiseLoss(DATA, mask=~OUTLIERS).problem(tm.TuckerManifold(DATA.shape, RANK))
    solver = tm.PrunedGradientDescent(max_iterations=steps)
    if stock:
        solver = pymanopt.optimizers.ConjugateGradient(max_iterations=steps, verbosity=0)
    result = solver.run(problem, initial_point=tm.hosvd(DATA.clip(-2, 2), RANK))
    fit = tm.Decomposition.from_point(result, DATA)
    assert fit.status is (tm.Status.CONVERGED if steps > 1 else tm.Status.MAX_ITERATIONS)
    assert fit.iterations == result.iterations


def test_a_familys_parameter_is_estimated_at_the_point():
    mean = 50 * np.exp(TRUTH / 3)
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + mean))
    fit = tm.Decomposition.from_point(
        tm.hosvd(TRUTH / 3, RANK), counts, family="negative_binomial", offset=np.log(50)
    )
    assert fit.family.dispersion == pytest.approx(0.1, rel=0.06)
    assert_allclose(fit.predict(), mean)


def test_a_point_of_another_shape_is_named():
    with pytest.raises(ValueError, match=r"point has shape \(23, 20, 22\)"):
        tm.Decomposition.from_point(tm.hosvd(DATA[1:], RANK), DATA)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_docs_rebuild_decompose(family):
    page = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
    code = next(
        c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "def rebuilt" in c
    )
    names = {"tm": tm}
    exec(code[code.index("def rebuilt") : code.index("\n\n\n")], names)
    counts = np.random.default_rng(0).poisson(np.exp(TRUTH / 3 + 3 * OUTLIERS + 3))
    data = np.where(DATA % 1 < 0.8, {"gaussian": DATA, "poisson": counts}[family], np.nan)
    rank = {"gaussian": RANK, "poisson": (3, 4, 3)}[family]
    ours = names["rebuilt"](data, rank, family)
    assert_same_fit(ours, tm.decompose(data, rank, family=family, ridge=0), 1e-3)
    assert ours.converged
