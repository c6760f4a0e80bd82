"""A user's own pruning rule, one-sided rules, and rules for whole fibres and slices."""

import dask.array as da
import numpy as np
import pytest

import tucker_manifold as tm

from .. import reference
from ..benchmarks import cases
from ..planted import assert_same_fit, corrupted, error, signal, support

RANK = (2, 3, 2)
DATA, TRUTH, OUTLIERS = corrupted(size=2.0, share=0.04)
ABOVE = OUTLIERS & (DATA > TRUTH)
CLEAN = np.random.default_rng(0).normal(TRUTH, 0.1)


class Upward(tm.SparseComponent):
    def active(self, score, indices):
        return score > 5


class Known(tm.SparseComponent):
    def __init__(self, bad):
        self.bad = bad

    def active(self, score, indices):
        return self.bad[indices]


@pytest.mark.parametrize("rank", [RANK, "auto"], ids=str)
@pytest.mark.parametrize("rule", [Upward(), tm.SparseComponent(side="above", threshold=5)], ids=str)
@pytest.mark.slow
def test_an_upward_rule_is_least_squares_without_the_high_cells(rule, rank):
    fit = tm.decompose(DATA, rank, sparsity=rule)
    assert fit.converged
    assert np.mean(support(fit) != ABOVE) < 5e-4
    assert (fit.sparse.data > 0).all()
    assert error(fit, tm.decompose(DATA, RANK, sparsity=0, mask=~ABOVE).predict()) < 5e-3


@pytest.mark.parametrize("level", [0.05, "auto"])
def test_below_mirrors_above(level):
    above, below = (tm.SparseComponent(level, side=side) for side in ("above", "below"))
    high, low = tm.decompose(DATA, RANK, sparsity=above), tm.decompose(-DATA, RANK, sparsity=below)
    assert error(high, -low.predict()) < 1e-3
    assert (low.sparse.data < 0).all() and low.sparse.nnz > 0.9 * ABOVE.sum()


def test_the_one_sided_slice_rule_ranks_only_that_side():
    rule, point = tm.SparseComponent(0.05, side="above"), tm.hosvd(TRUTH, RANK)
    fit = tm.Decomposition.from_point(point, DATA, sparsity=rule)
    assert np.array_equal(support(fit), reference.active(np.maximum(DATA - TRUTH, 0), 0.05))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", ["array", "dask", "list"])
@pytest.mark.slow
def test_a_rule_sees_true_indices_on_any_storage(kind, monkeypatch, tmp_path):
    monkeypatch.setattr("tucker_manifold.engine.stores.inputs._DENSE_ENOUGH", 1.0)
    mask = np.random.default_rng(1).random(DATA.shape) < 0.8
    data = np.where(mask, DATA, np.nan)
    stored = {
        "array": data,
        "dask": da.from_array(data, (13, 20, 22)),
        "list": tm.Observations(mask.nonzero(), DATA[mask], DATA.shape),
    }
    options = {"weights": np.linspace(1, 2, 22), "offset": 0.001}
    start = tm.hosvd(TRUTH, RANK)
    fit = tm.decompose(stored[kind], start=start, sparsity=Known(OUTLIERS), **options)
    assert np.array_equal(support(fit), OUTLIERS & mask)
    masked = tm.decompose(data, RANK, sparsity=0, mask=~OUTLIERS, **options)
    assert error(fit, masked.low_rank.to_dense()) < 1e-4
    fit.save(tmp_path / "fit.npz")
    assert_same_fit(tm.load(tmp_path / "fit.npz"), fit)


def test_cells_that_a_rule_names_do_not_raise_the_rank():
    bad = np.zeros(CLEAN.shape, dtype=bool)
    bad[:12, :10, :11] = True
    fit = tm.decompose(CLEAN + 0.3 * bad, sparsity=Known(bad))
    assert fit.rank == RANK
    assert error(fit, TRUTH) < 0.02


def test_a_rule_can_build_on_the_default():
    class Early(tm.SparseComponent):
        def active(self, score, indices):
            return super().active(score, indices) & (indices[0] < 20)

    found = support(tm.decompose(DATA, RANK, sparsity=Early()))
    assert np.array_equal(found[:20], OUTLIERS[:20])
    assert not found[20:].any()


def test_a_rule_scores_counts_by_signed_deviance():
    mean = 30 * np.exp(TRUTH / 4)
    counts = np.random.default_rng(0).poisson(mean * np.where(OUTLIERS, 5, 1))
    fit = tm.decompose(counts, family="poisson", offset=np.log(30), sparsity=Upward())
    assert np.mean(support(fit) != OUTLIERS) < 1e-3
    assert error(fit, TRUTH / 4) < 0.15


@pytest.mark.parametrize("rank", [RANK, "auto"], ids=str)
@pytest.mark.parametrize(("along", "sides"), [(2, (24, 20, 1)), ((0, 2), (1, 20, 1))], ids=str)
@pytest.mark.slow
def test_whole_groups_are_removed_though_their_cells_are_mild(along, sides, rank):
    rng = np.random.default_rng(2)
    bad = np.broadcast_to(rng.permutation(np.prod(sides)).reshape(sides) % 20 == 0, CLEAN.shape)
    data = CLEAN + bad * rng.normal(0, 0.4, CLEAN.shape)
    for level in ("auto", 0.05):
        fit = tm.decompose(data, rank, sparsity=tm.SparseComponent(level, along=along))
        assert np.array_equal(support(fit), bad)
        assert np.abs(fit.predict() - TRUTH)[~bad].mean() < 0.012
    assert tm.decompose(CLEAN, RANK, sparsity=tm.SparseComponent(along=along)).sparse.nnz == 0


def test_groups_take_names_and_a_side():
    truth = signal((20, 18, 30), 2)
    data = np.random.default_rng(0).normal(truth, 0.1)
    data[3, 4] += 0.5
    data[7, 9] -= 0.5
    labelled = tm.Labelled(data, {"row": range(20), "column": range(18), "band": range(30)})
    fit = tm.decompose(labelled, 2, sparsity=tm.SparseComponent(along="band", side="below"))
    assert np.argwhere(support(fit).any(axis=2)).tolist() == [[7, 9]]


def test_faulty_rules_are_named():
    class Floats(tm.SparseComponent):
        def active(self, score, indices):
            return score

    with pytest.raises(ValueError, match=r"Floats\.active must return booleans"):
        tm.decompose(DATA, RANK, sparsity=Floats())
    with pytest.raises(ValueError, match=r"Upward\(\)"):
        tm.decompose(DATA, RANK, sparsity=Upward)
    with pytest.raises(ValueError, match="neither a level"):
        Upward(0.1)
    with pytest.raises(ValueError, match="side"):
        tm.SparseComponent(side="up")
    with pytest.raises(ValueError, match="not all"):
        tm.decompose(DATA, RANK, sparsity=tm.SparseComponent(along=(0, 1, 2)))


@pytest.mark.parametrize("rule", [Upward(), tm.SparseComponent(along=2)], ids=["own", "along"])
@pytest.mark.slow
def test_a_rule_ends_a_shrunk_search(rule):
    case = cases.gapless((16, 14, 15), 0, share=0)
    fit = case.fit(sparsity=rule)
    assert fit.shrinkage > 0
    assert error(fit, case.truth) < 1.2 * case.error()
