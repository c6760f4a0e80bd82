"""``decompose`` with tied modes, and with a mode left whole."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm

from ..planted import error, signal, support

TIED = [(0, 1)]
UPPER = np.triu(np.ones((30, 30), bool))[..., None]
pytestmark = pytest.mark.filterwarnings("ignore:No finite optimum")


def mirrored(array):
    return np.where(UPPER, array, array.transpose(1, 0, 2))


def planted(seed=0, *, symmetric=True):
    point = tm.TuckerManifold((30, 30, 10), (3, 3, 2), tied=TIED, random_state=seed).random_point()
    truth = point.to_dense()
    truth = truth + truth.transpose(1, 0, 2) if symmetric else truth
    return truth / truth.std()


def noisy(seed=0):
    rng, truth = np.random.default_rng(seed), planted(seed)
    outliers = mirrored(rng.random(truth.shape) < 0.03)
    return mirrored(rng.normal(truth, 0.1)) + 8 * outliers, truth, outliers


def assert_symmetric(fit):
    assert np.array_equal(*fit.low_rank.factors[:2])
    for array in (fit.low_rank.to_dense(), fit.sparse.toarray()):
        assert_allclose(array, array.transpose(1, 0, 2), atol=1e-9)


@pytest.mark.parametrize("rank", [(3, 3, 2), "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_a_symmetric_tensor_gets_a_symmetric_fit_with_its_outliers(rank, seed):
    data, truth, outliers = noisy(seed)
    fit = tm.decompose(data, rank, tied=TIED)
    assert_symmetric(fit)
    assert fit.rank == (3, 3, 2) and fit.tied == ((0, 1),)
    assert error(fit, truth) < 0.025
    assert (support(fit) != outliers).sum() <= 10
    assert len(fit.outliers()) == (support(fit) & UPPER).sum()


def test_directed_data_shares_the_factor_and_keeps_its_asymmetry():
    truth = planted(symmetric=False)
    fit = tm.decompose(np.random.default_rng(0).normal(truth, 0.1), (3, 3, 2), tied=TIED)
    assert np.array_equal(*fit.low_rank.factors[:2])
    assert error(fit, truth) < 0.02


DRAWS = {
    "bernoulli": lambda rng, eta: 1.0 * (rng.random(eta.shape) < special.expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(9, 1 / 9, eta.shape)),
    "gamma": lambda rng, eta: np.exp(eta) * rng.gamma(9, 1 / 9, eta.shape),
    "student_t": lambda rng, eta: eta + 0.3 * rng.standard_t(3, eta.shape),
}


@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.slow
def test_each_family_gains_from_the_tie(family):
    truth = planted() * (1.5 if family == "bernoulli" else 0.6)
    data = mirrored(DRAWS[family](np.random.default_rng(0), truth))
    fit = tm.decompose(data, (3, 3, 2), family=family, tied=TIED)
    assert_symmetric(fit)
    loose = tm.decompose(data, (3, 3, 2), family=family, ridge=0)
    assert error(fit, truth) < min(0.6, 1.1 * error(loose, truth))


def test_an_edge_counts_once_however_it_is_stored():
    rng = np.random.default_rng(0)
    counts = mirrored(rng.poisson(np.exp(planted() / 2))).astype(float)
    cells = np.nonzero(np.broadcast_to(UPPER, counts.shape))
    forms = [
        scipy.sparse.coo_array(counts),
        np.where(UPPER, counts, np.nan),
        tm.Observations(cells, counts[cells], counts.shape),
    ]
    options = {"family": "poisson", "tied": TIED, "sparsity": 0, "ridge": 0}
    fit = tm.decompose(counts, (3, 3, 2), **options)
    for form in forms:
        other = tm.decompose(form, (3, 3, 2), **options)
        assert error(other, fit.low_rank.to_dense()) < 0.02
        assert other.bic == pytest.approx(fit.bic, abs=1)
    # The likelihood of one triangle has no slope there, along any symmetric direction.
    manifold = tm.TuckerManifold(counts.shape, (3, 3, 2), tied=TIED)
    slope = UPPER * (fit.predict() - counts)
    tangent = manifold.projection(fit.low_rank, slope + slope.transpose(1, 0, 2))
    assert manifold.norm(fit.low_rank, tangent) < 0.5


def test_a_mirror_does_not_reveal_a_held_out_cell():
    noise = mirrored(np.random.default_rng(0).normal(size=(30, 30, 10)))
    with pytest.warns(tm.FitWarning, match="held-out"):
        fit = tm.decompose(noise, tied=TIED)
    assert fit.validation.skill < 0.07 and max(fit.rank) <= 2


def test_self_loops_can_be_left_out():
    data, truth, _ = noisy()
    data[np.arange(30), np.arange(30)] = 0
    fit = tm.decompose(data, (3, 3, 2), tied=TIED, self_loops=False)
    assert error(fit, truth) < 0.03
    assert not support(fit)[np.arange(30), np.arange(30)].any()
    with pytest.raises(ValueError, match="tied="):
        tm.decompose(data, 2, self_loops=False)


def test_a_hypergraph_has_one_factor():
    rng, groups = np.random.default_rng(0), np.arange(36) % 2
    triples = [
        triple
        for triple in itertools.combinations(range(36), 3)
        if rng.random() < (0.05 if np.ptp(groups[list(triple)]) else 0.4)
    ]
    graph = tm.from_hyperedges(triples)
    fit = tm.decompose(graph, 2, family="bernoulli", tied=[(0, 1, 2)], self_loops=False)
    dense = fit.low_rank.to_dense()
    for order in itertools.permutations(range(3)):
        assert_allclose(dense, dense.transpose(order), atol=1e-9)
    found = tm.analysis.communities(fit, 0, 2)
    assert len(set(zip(found, groups[np.asarray(graph.labels[0], int)], strict=True))) == 2


def test_a_tied_fit_is_saved_resumed_and_has_intervals(tmp_path):
    data, truth, _ = noisy()
    labels = {"from": np.arange(30), "to": np.arange(30), "layer": np.arange(10)}
    data = tm.Labelled(data, labels)
    fit = tm.decompose(data, (3, 3, 2), tied=[("from", "to")])
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz")
    assert (loaded.tied, repr(loaded)) == (fit.tied, repr(fit))
    assert loaded.outliers().equals(fit.outliers())
    assert_symmetric(tm.decompose(data, (4, 4, 2), tied=TIED, start=loaded))
    low, high = map(np.asarray, loaded.interval())
    fresh = np.random.default_rng(9).normal(truth, 0.1)
    assert np.mean((low <= fresh) & (fresh <= high)) == pytest.approx(0.9, abs=0.025)
    assert_allclose(low, low.transpose(1, 0, 2), atol=1e-8)


def test_a_mode_left_whole(tmp_path):
    truth = signal((25, 14, 12), (4, 2, 2))
    data = np.random.default_rng(0).normal(truth, 0.1)
    data[3, 4, 5] += 9
    fit = tm.decompose(data, (None, 2, 2))
    assert fit.rank == (25, 2, 2)
    assert np.array_equal(fit.low_rank.factors[0], np.eye(25))
    assert_allclose(fit.predict(), tm.decompose(data, (4, 2, 2)).predict(), atol=1e-9)
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz")
    assert_allclose(loaded.interval(), tm.decompose(data, (4, 2, 2)).interval(), atol=1e-8)
    assert_allclose(loaded.transform(data[:, :3], 1), fit.low_rank.factors[1][:3], atol=0.01)
    assert tm.decompose(data, (None, 3, 3), start=loaded).rank == (25, 3, 3)


def test_a_triangle_among_zeros_is_named():
    with pytest.warns(tm.FitWarning, match="One triangle"):
        tm.decompose(noisy()[0] * UPPER, 2, tied=TIED, sparsity=0)


@pytest.mark.slow
def test_the_tie_does_not_hide_components_from_the_automatic_rank():
    errors = []
    for seed in range(6):
        truth = planted(seed) / 2
        counts = mirrored(np.random.default_rng(seed + 50).poisson(2 * np.exp(truth)))
        options = {"family": tm.Poisson(intensity=2), "tied": TIED, "self_loops": False}
        errors.append(
            [error(tm.decompose(counts, r, **options), truth) for r in ("auto", (3, 3, 2))]
        )
    assert np.median(np.divide(*np.transpose(errors))) < 1.15
