"""The summary of a fit, and its rotation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.multivariate.factor_rotation import rotate_factors

import tucker_manifold as tm

from ..planted import corrupted

GROUPS = np.arange(24) % 3


def grouped(seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.eye(3)[GROUPS] * rng.uniform(0.7, 1.3, (24, 1))
    truth = tm.to_dense(
        rng.normal(size=(3, 3, 2)), loadings, *map(rng.normal, (0, 0), (1, 1), ((15, 3), (10, 2)))
    )
    return rng.normal(truth, 0.2)


def shares(column):
    return np.array([float(text.rstrip("%")) / 100 for text in column])


def test_the_summary_adds_up_and_agrees_with_dense_formulas():
    data = corrupted(share=0)[0] + 3
    names = {"<site>": np.arange(24), "day": np.arange(20), "hour": np.arange(22)}
    fit = tm.decompose(tm.Labelled(data, names), (3, 4, 3))
    summary, dense = fit.summary(), fit.low_rank.to_dense()
    table, values = summary.tables["Components"], np.linalg.svd(dense.reshape(24, -1))[1][:3]
    assert_allclose(shares(table["share of the fit"])[:3], values**2 / np.sum(dense**2), atol=6e-4)
    explained = 1 - np.mean((data - dense) ** 2) / data.var()
    assert shares(table["deviance explained"])[:3].sum() == pytest.approx(explained, abs=2e-3)
    largest = summary.tables["Largest entries of the core"]["entry"][0]
    assert abs(float(largest)) == pytest.approx(np.abs(fit.low_rank.core).max(), rel=1e-3)
    assert "held-out skill" in str(summary) and max(map(len, str(summary).splitlines())) <= 100
    assert "&lt;site&gt;" in summary._repr_html_() and "<site>" not in summary._repr_html_()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_varimax_finds_planted_groups_as_statsmodels_does(seed):
    fit = tm.decompose(grouped(seed), (3, 3, 2))
    factor = fit.rotated("varimax").low_rank.factors[0]
    assert len(set(zip(factor.argmax(axis=1), GROUPS, strict=True))) == 3
    assert np.sort(np.abs(factor), axis=1)[:, :2].max() < 0.05
    theirs = rotate_factors(np.array(fit.low_rank.factors[0]), "varimax", tol=1e-10)[0]
    assert_allclose(np.abs(factor.T @ theirs).max(axis=1), 1, atol=1e-6)


def test_kaisers_normalisation_rotates_as_the_rows_of_length_one_do():
    rng = np.random.default_rng(0)
    rows = (np.eye(3)[np.arange(18) % 3] + rng.normal(0, 0.3, (18, 3))) * rng.lognormal(
        size=(18, 1)
    )
    fit = tm.decompose(rows @ rng.normal(size=(3, 12)), 3, sparsity=0)
    factor = np.array(fit.low_rank.factors[0])
    unit_rows = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    theirs = factor @ rotate_factors(unit_rows, "varimax", tol=1e-10)[1]
    ours, plain = (fit.rotated(modes=0, normalize=own).low_rank.factors[0] for own in (True, False))
    assert_allclose(np.abs(ours.T @ theirs).max(axis=1), 1, atol=1e-6)
    assert np.abs(plain.T @ theirs).max(axis=1).min() < 0.999


def test_a_rotation_survives_everywhere_and_changes_nothing_else(tmp_path):
    data = grouped()
    fit = tm.decompose(data, (3, 3, 2))
    fit.rotated(modes=0).save(tmp_path / "fit.npz")
    turned = tm.load(tmp_path / "fit.npz")
    assert not np.allclose(turned.factor(0), fit.factor(0), atol=0.05)
    assert_allclose(turned.factor(1), fit.factor(1))
    for method in ("predict", "interval", "confidence"):
        assert_allclose(getattr(turned, method)(), getattr(fit, method)(), atol=1e-8)
    assert_allclose(turned.transform(data, 0), turned.factor(0), atol=1e-3)
    assert_allclose(*(tm.analysis.embed(f, 0, weighted=True) for f in (fit, turned)), atol=1e-4)
    assert_allclose(*(np.sum(f.standard_errors(0) ** 2, axis=1) for f in (fit, turned)), rtol=1e-6)
    adopted = tm.Decomposition.from_point(turned.low_rank, data)
    assert_allclose(adopted.factor(0), turned.factor(0))
    with pytest.raises(ValueError, match="from_point"):
        fit.rotated("promax")


def test_tied_modes_rotate_together():
    point = tm.TuckerManifold((15, 15, 6), 2, tied=[(0, 1)]).random_point()
    data = np.random.default_rng(0).normal(point.to_dense(), 0.002)
    turned = tm.decompose(data, 2, tied=[(0, 1)]).rotated(modes=[0])
    assert_allclose(*turned.low_rank.factors[:2])
