"""Data whose spectrum has no gap: the shrinkage penalty, and the search that uses it."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import sklearn.datasets

import tucker_manifold as tm
from tucker_manifold.losses.penalties import OnAnyFactors
from tucker_manifold.model.noise.tail import tail_end
from tucker_manifold.model.priors.core import CorePrior
from tucker_manifold.model.priors.shrunk import ShrunkPenalty
from tucker_manifold.solvers.pruning.rule import Rule
from tucker_manifold.solvers.stages import Pruned

from ..benchmarks import cases, real
from ..planted import error, support


def kronecker_core(rng, shape=(30, 25, 20)):
    """A core drawn from the prior, and each entry's variance in the prior's own directions."""
    spectra = [20 / np.arange(1, side + 1) ** 1.5 for side in shape]
    variances = functools.reduce(np.multiply.outer, spectra)
    turns = [np.linalg.qr(rng.standard_normal((side, side)))[0] for side in shape]
    return np.sqrt(variances) * rng.standard_normal(shape), variances, turns


def test_the_learnt_prior_shrinks_nearly_as_well_as_the_true_one():
    rng = np.random.default_rng(1)
    core, variances, turns = kronecker_core(rng)
    noisy = core + rng.standard_normal(core.shape)
    prior = CorePrior.learnt(tm.to_dense(noisy, *turns), 1.0)
    maps = [own.T @ true for own, true in zip(prior.rotations, turns, strict=True)]
    ours = tm.to_dense(noisy, *maps) * prior.shrinkage_factors - tm.to_dense(core, *maps)
    best = noisy * variances / (variances + 1) - core
    assert np.linalg.norm(best) < np.linalg.norm(ours) < 1.25 * np.linalg.norm(best)


def test_the_prior_has_fewer_parameters_as_the_noise_grows():
    core = kronecker_core(np.random.default_rng(2), (4, 5, 3))[0]
    counts = [
        CorePrior.learnt(core, noise).shrinkage_factors.sum() for noise in (1e-8, 10, 1e3, 1e9)
    ]
    assert counts == sorted(counts, reverse=True)
    assert (counts[0], counts[-1]) == pytest.approx((60, 0), abs=0.01)


@pytest.mark.parametrize("rank", [(3, 4, 2), (7, 4, 5)], ids=str)
def test_the_slope_in_a_chart_is_the_derivative_of_the_cost(rank):
    rng = np.random.default_rng(3)
    counts, weights = rng.poisson(4, (7, 6, 5)), rng.uniform(0.2, 3, (7, 1, 5))
    loss = tm.EntrywiseLoss(counts, "poisson", weights=weights, ridge=0.3)
    rest = Pruned(loss, Rule(), [OnAnyFactors(tm.Roughness(1, 2.0))])
    start = rest.evaluate(tm.TuckerManifold(counts.shape, rank).random_point(), curvature=True)
    penalty = ShrunkPenalty(start, rest.evaluate, 0.5, loss.store, {})
    whole, chart = replace(rest, penalties=[*rest.penalties, penalty]), penalty.chart
    size = sum(part.size for part in chart.origin)
    here, along = (chart.coordinates(chart.tangent(rng.normal(0, 0.1, size))) for _ in "ab")

    def at(vector):
        return whole.evaluate(tm.TuckerPoint(*map(np.add, chart.tangent(vector), chart.origin)))

    rise = at(here + 1e-6 * along).cost - at(here - 1e-6 * along).cost
    assert at(here).slope @ along == pytest.approx(rise / 2e-6, rel=1e-4)


def test_a_tail_ends_only_before_a_separate_group():
    rng = np.random.default_rng(0)
    heavy = rng.standard_t(2, 30_000)
    assert tail_end(heavy**2, 3.0) == np.inf
    assert 15 < tail_end(np.append(heavy, rng.normal(150, 10, 500)) ** 2, 3.0) < 100


@functools.cache
def fitted(shape):
    case = cases.gapless(shape, 0)
    return case, case.fit()


@pytest.mark.parametrize("shape", [(24, 20, 22), (10, 9, 11, 8)], ids=str)
@pytest.mark.slow
def test_it_beats_every_plain_rank_that_knows_the_outliers(shape):
    case, fit = fitted(shape)
    ranks = [[min(r, side) for side in shape] for r in (4, 6, 8, 11, 14)][
        : 5 if len(shape) == 3 else 2
    ]
    assert error(fit, case.truth) < min(
        case.error(rank, sparsity=0, mask=~case.outliers) for rank in ranks
    )
    assert np.mean(support(fit)[case.outliers & ~np.isnan(case.data)]) > 0.75


@pytest.mark.slow
def test_a_long_thin_tensor_comes_near_the_best_plain_rank_that_knows_the_outliers():
    ratios = []
    for case in (cases.gapless((300, 8, 7), seed) for seed in range(4)):
        plain = (case.error((r, 8, 7), sparsity=0, mask=~case.outliers) for r in (11, 14))
        ratios.append(case.error() / min(plain))
    assert np.mean(ratios) < 1.1


def test_a_shrunk_fit_does_not_depend_on_units():
    case, fit = fitted((24, 20, 22))
    other = tm.decompose(1e-9 * case.data)
    assert other.shrinkage == pytest.approx(1e-18 * fit.shrinkage, rel=0.1)
    assert error(other, 1e-9 * case.truth) == pytest.approx(error(fit, case.truth), rel=0.05)


def test_a_shrunk_fit_does_not_depend_on_a_baseline():
    case, fit = fitted((24, 20, 22))
    raised = tm.decompose(case.data + 1e6).predict() - 1e6
    assert np.linalg.norm(raised - case.truth) < 1.15 * np.linalg.norm(fit.predict() - case.truth)


def test_a_saved_shrunk_fit_resumes_and_transforms(tmp_path):
    case, fit = fitted((24, 20, 22))
    fit.save(tmp_path / "fit.npz")
    again = case.fit(start=tm.load(tmp_path / "fit.npz"))
    assert (again.rank, again.shrinkage) == (fit.rank, fit.shrinkage)
    assert np.array_equal(again.predict(), fit.predict())
    again = case.fit(fit.rank, start=fit, solver=tm.PrunedGradientDescent())
    assert again.shrinkage == fit.shrinkage
    assert error(again, case.truth) < 1.05 * error(fit, case.truth)
    assert np.allclose(fit.transform(case.data[:3], 0), fit.low_rank.factors[0][:3], atol=0.15)


def test_the_rank_of_a_shrunk_fit_is_not_trusted_without_its_shrinkage():
    case, fit = fitted((24, 20, 22))
    with pytest.warns(tm.FitWarning) as caught:
        assert case.fit(fit.rank).shrinkage == 0
    assert any("observed cells" in str(warning.message) for warning in caught)


def test_a_fixed_step_runs_without_shrinkage():
    case, _ = fitted((24, 20, 22))
    fit = case.fit(solver=tm.PrunedGradientDescent(step=1.0, max_iterations=2000))
    assert (fit.converged, fit.shrinkage) == (True, 0)
    assert error(fit, case.truth) < 0.35


@pytest.mark.parametrize("rank", [(15, 15, 3), "auto"], ids=str)
@pytest.mark.slow
def test_texture_is_not_taken_for_outliers(rank):
    photo = sklearn.datasets.load_sample_image("china.jpg")[::5, ::5].astype(float)
    held = np.random.default_rng(0).random(photo.shape) < 0.2
    task = real.HeldOut(photo, ~held, held)
    robust, plain = (task.score(task.fit(rank, sparsity=s).predict()) for s in ("auto", 0))
    assert robust < 1.1 * plain


def test_a_scale_does_not_collapse_under_shrinkage():
    case = cases.gapless((24, 20, 22), 1, share=0)
    fit = tm.decompose(case.data, family="student_t")
    assert 0.07 < fit.family.scale < 0.2


@pytest.mark.parametrize(("family", "most"), [("gaussian", 24.9), ("poisson", 28)])
@pytest.mark.slow
def test_hangzhou_error(family, most, data_folder):
    task = real.hangzhou(family=family)
    assert task.score(task.fit().predict()) < most


@pytest.mark.parametrize("name", ["covid19_serology", "IL2data"])
@pytest.mark.slow
def test_real_data_is_predicted_better_than_by_tensorly(name):
    task = real.shipped(name)
    theirs = min(task.tensorly([r] * task.data.ndim) for r in range(2, 7))
    fit = task.fit()
    assert task.score(fit.predict()) < theirs
    assert fit.shrinkage > 0


@pytest.mark.slow
def test_kinship_precision(data_folder):
    task = real.kinship()
    assert task.score(task.fit().predict()) >= 0.90
