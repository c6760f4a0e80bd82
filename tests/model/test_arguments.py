"""Weights, offsets, ridge, degenerate data, regression, selection and the fit's methods."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import tucker_manifold as tm

from ..planted import assert_same_fit, corrupted, error, signal, support

DATA, TRUTH, OUTLIERS = corrupted()
RANK = (2, 3, 2)
COUNTS = np.random.default_rng(0).poisson(np.exp(TRUTH / 3) * 8)


@pytest.mark.parametrize("sparsity", [0, 0.1, "auto"])
def test_offsets_shift_and_equal_weights_cancel(sparsity):
    offset = np.random.default_rng(0).normal(0, 9, DATA.shape)
    plain = tm.decompose(DATA, RANK, sparsity=sparsity)
    other = tm.decompose(DATA + offset, RANK, sparsity=sparsity, offset=offset, weights=7.0)
    assert_same_fit(other, plain, 2e-3)


def test_precisions_help_as_weights_and_are_learnt_without():
    sizes = np.geomspace(0.02, 1, 22)
    data = np.random.default_rng(0).normal(TRUTH, sizes)
    weighted = tm.decompose(data, RANK, weights=sizes**-2)
    assert error(weighted, TRUTH) < 0.8 * error(tm.decompose(data, RANK, sparsity=0), TRUTH)
    assert error(tm.decompose(data, RANK), TRUTH) < 1.1 * error(weighted, TRUTH)
    assert weighted.sparse.nnz == 0


def test_ridge_shrinks_least_squares_by_its_factor():
    fit = tm.decompose(TRUTH, RANK, sparsity=0, ridge=0.25)
    assert_allclose(fit.predict(), TRUTH / 1.25, atol=1e-6)
    assert (fit.ridge, tm.decompose(TRUTH, RANK).ridge) == (0.25, 0)


@pytest.mark.parametrize("ridge", ["auto", 0])
def test_separable_labels_give_a_finite_fit_and_a_warning(ridge):
    labels = signal((15, 16, 17), 1) > 0
    with pytest.warns(tm.FitWarning) as caught:
        fit = tm.decompose(labels, 1, family="bernoulli", ridge=ridge)
    assert any("separable" in str(warning.message) for warning in caught)
    assert np.array_equal(fit.predict() > 0.5, labels)
    assert ridge == 0 or np.abs(fit.low_rank.to_dense()).max() < 100


def test_a_slice_of_zero_counts():
    counts = COUNTS.copy()
    counts[3] = 0
    with pytest.warns(tm.FitWarning, match="No finite optimum.*mode 0, slice 3"):
        fit = tm.decompose(counts, family="poisson")
    assert fit.converged
    assert fit.predict()[3].max() < 0.1


def test_one_count_of_a_billion():
    counts = COUNTS.copy()
    counts[1, 2, 3] = 1e9
    fit = tm.decompose(counts, family=tm.Poisson(intensity=8))
    assert error(fit, TRUTH / 3) < 0.15
    assert fit.outliers().iloc[0].tolist()[:4] == [1, 2, 3, 1e9]
    assert fit.sparse.toarray()[1, 2, 3] == pytest.approx(np.log(1e9 / fit.predict((1, 2, 3))))


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("sparsity", [0, 0.05])
def test_one_count_of_a_billion_stays_finite_without_the_automatic_rule(sparsity):
    counts = COUNTS.copy()
    counts[1, 2, 3] = 1e9
    solver = tm.PrunedGradientDescent(max_iterations=50)
    fit = tm.decompose(counts, 3, family="poisson", sparsity=sparsity, solver=solver)
    assert np.isfinite(fit.predict()).all()
    assert np.isfinite(fit.bic)


def test_outlier_table_is_sorted_and_agrees_with_the_fit():
    fit = tm.decompose(DATA, RANK)
    table = fit.outliers()
    cells = tuple(table[f"mode_{k}"].to_numpy() for k in range(3))
    assert table["score"].is_monotonic_decreasing
    assert table["score"].min() > fit.threshold
    assert_allclose(table["observed"], DATA[cells])
    assert_allclose(table["observed"] - table["expected"], fit.sparse.toarray()[cells])
    assert_allclose(table["score"], np.abs(DATA - TRUTH)[cells] / 0.1, rtol=0.08)


@pytest.mark.parametrize("sparsity", [0, 0.07, "auto"])
def test_bic_and_explained_deviance_follow_their_formulas(sparsity):
    fit = tm.decompose(DATA, RANK, sparsity=sparsity)
    kept, cost = ~support(fit), (fit.sparse.nnz + np.dot(RANK, DATA.shape)) * np.log(DATA.size)
    squares = np.sum((DATA - fit.predict())[kept] ** 2)
    assert fit.bic == pytest.approx(cost + DATA.size * np.log(squares))
    assert fit.explained_deviance == pytest.approx(1 - squares / (DATA[kept].var() * kept.sum()))


def test_bic_and_explained_deviance_of_counts():
    family, counts = tm.Poisson(intensity=8), COUNTS * (1 + 20 * OUTLIERS)
    fit = tm.decompose(counts, RANK, family=family)
    eta, kept = fit.low_rank.to_dense(), ~support(fit)
    cost = (fit.sparse.nnz + np.dot(RANK, DATA.shape)) * np.log(DATA.size)
    assert fit.bic == pytest.approx(
        cost + 16 * family.loss(counts, eta + fit.sparse.toarray()).sum()
    )
    y = counts[kept]
    ratio = special.kl_div(y, fit.predict()[kept]).sum() / special.kl_div(y, y.mean()).sum()
    assert fit.explained_deviance == pytest.approx(1 - ratio)


def test_imputation_fills_only_what_is_missing():
    mask = np.random.default_rng(1).random(DATA.shape) < 0.7
    fit = tm.decompose(DATA, RANK, mask=mask)
    for filled in (fit.impute(np.where(mask, DATA, np.nan)), fit.impute(DATA, mask=mask)):
        assert np.array_equal(filled[mask], DATA[mask])
        assert np.abs(filled - TRUTH)[~mask].mean() < 0.03


def test_warm_starts_are_quick_and_may_change_rank():
    fit = tm.decompose(DATA, RANK)
    again = tm.decompose(DATA, start=fit)
    assert again.iterations <= 5
    assert_same_fit(again, fit, 1e-4)
    assert_same_fit(tm.decompose(DATA, RANK, start=tm.decompose(DATA, 2)), fit, 1e-3)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("family", ["gaussian", "poisson", "huber"])
@pytest.mark.slow
def test_transform_predicts_new_slices_despite_outliers_and_gaps(mode, family):
    counts = family == "poisson"
    data, truth = (COUNTS * (1 + 20 * OUTLIERS), TRUTH / 3) if counts else (DATA, TRUTH)
    offset = np.log(8) if counts else None
    old, new = np.split(data, [15], axis=mode)
    fit = tm.decompose(old, RANK, family=family, offset=offset)
    new = np.where(np.random.default_rng(0).random(new.shape) < 0.7, new, np.nan)
    rows = fit.transform(new, mode)
    factors = [rows if k == mode else u for k, u in enumerate(fit.low_rank.factors)]
    wanted = np.split(truth, [15], axis=mode)[1]
    assert error(tm.TuckerPoint(fit.low_rank.core, factors), wanted) < (0.2 if counts else 0.025)
    assert_allclose(fit.transform(old, mode), fit.low_rank.factors[mode], atol=0.01)
    assert_allclose(fit.transform(new.take(0, mode), mode), rows[:1], atol=0.02)


def test_transform_refuses_other_shapes_and_marks_empty_slices():
    fit = tm.decompose(DATA, RANK)
    with pytest.raises(ValueError, match="shape"):
        fit.transform(DATA[:, :5], 0)
    with pytest.raises(ValueError, match="mode"):
        fit.transform(DATA, 3)
    rows = fit.transform(DATA[:2] * np.array([1, np.nan])[:, None, None], 0)
    assert np.isnan(rows).tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize("criterion", ["bic", "validation"])
@pytest.mark.slow
def test_selection_returns_the_table_and_picks_the_truth(criterion):
    truth = tm.datasets.simulate_gaussian((40, 40, 40), 3, outliers=0.05, peak=0.3)
    found = tm.select(truth.data, [2, 3, 4], [0.02, 0.055, 0.2], criterion=criterion)
    assert found.table().shape == (9, 5)
    assert found.best.score == found.table()["score"].min()
    assert found.best.rank == found.fit.rank == (3, 3, 3)
    assert found.best.sparsity == 0.055


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_regression_recovers_the_coefficient(family):
    rng, truth = np.random.default_rng(0), signal((6, 5, 7), 2) / 14
    covariates, offset = rng.standard_normal((3000, 6, 5, 7)), rng.normal(0, 0.3, 3000)
    eta = np.tensordot(covariates, truth, 3) + offset
    y = {
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
    }[family] * np.where(np.arange(3000) < 9, np.nan, 1)
    loss = tm.RegressionLoss(covariates, y, family, offset=offset, weights=2.0, ridge=0.1)
    problem = loss.problem(tm.TuckerManifold(truth.shape, 2))
    assert tm.check_gradient(problem)
    assert tm.check_hessian(problem)
    assert error(loss.spectral_start(2), truth) < 0.5
    result = tm.PrunedGradientDescent().run(problem)
    assert result.converged
    assert error(result.point, truth) < (0.33 if family == "bernoulli" else 0.15)
    with pytest.raises(ValueError, match="responses must have shape"):
        tm.RegressionLoss(covariates, y[1:], family)
    with pytest.raises(ValueError, match="EntrywiseLoss"):
        tm.PrunedGradientDescent(sparse=tm.SparseComponent()).run(problem)


class OwnCounts(tm.Family):
    def loss(self, y, eta):
        return (y + 20) * anp.log(20 + anp.exp(eta)) - y * eta

    def target(self, y):
        return np.log(np.maximum(y, 1e-9))

    def valid(self, y):
        return y >= 0


class OwnLabels(tm.Family):
    def loss(self, y, eta):
        return anp.log1p(anp.exp(eta)) - y * eta

    def valid(self, y):
        return (y == 0) | (y == 1)


LIMITS = {
    "gaussian": ("gaussian", -np.inf, np.inf),
    "poisson": ("poisson", 0, np.inf),
    "negative_binomial": ("negative_binomial", 0, np.inf),
    "tweedie": ("tweedie", 0, np.inf),
    "censored": (tm.CensoredGaussian(lower=0.0), 0, np.inf),
    "bernoulli": ("bernoulli", 0, 1),
    "own_counts": (OwnCounts(), 0, np.inf),
    "own_labels": (OwnLabels(), 0, 1),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", LIMITS)
def test_an_infinite_offset_at_a_hidden_cell_predicts_the_limit(name, seed):
    (family, low, high), rng = LIMITS[name], np.random.default_rng(seed)
    data, offset = rng.poisson(6, (7, 6, 5)), rng.normal(0, 0.1, (7, 6, 5))
    cells = (np.arange(3),) * 3
    offset[cells] = -np.inf, np.inf, np.nan
    data = data > 4 if high == 1 else data
    fit = tm.Decomposition.from_point(
        tm.hosvd(np.full(data.shape, 1.7), 1),
        data,
        family=family,
        sparsity=0,
        offset=offset,
        mask=np.isfinite(offset),
    )
    for found in (fit.predict()[cells], fit.predict(cells), *fit.interval(cells)):
        assert_allclose(found, [low, high, np.nan])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_cells_with_no_exposure_leave_the_default_fit_as_it_is(seed):
    rng = np.random.default_rng(seed)
    hours = rng.integers(0, 6, (24, 20, 1)) * 10.0
    counts, seen = rng.poisson(hours * np.exp(TRUTH / 3)), hours > 0
    options = {"family": "poisson", "mask": seen}
    fit = tm.decompose(counts, offset=np.ma.log(hours), **options)
    assert_same_fit(fit, tm.decompose(counts, offset=np.log(hours.clip(1)), **options))
    assert error(fit, TRUTH / 3) < 0.1


def levelled(level, family, shape, seed):
    """Return a regression whose covariates share a level, and its coefficient."""
    rng, truth = np.random.default_rng(seed), signal(shape, 2, seed) / np.sqrt(np.prod(shape))
    covariates = level + rng.standard_normal((1000, *shape))
    offset = 0.0 if family == "gaussian" else 1 - level * truth.sum()
    eta = np.tensordot(covariates, truth, len(shape)) + offset
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
    y, covariates[:5] = np.where(np.arange(1000) < 5, np.nan, y), -1e3 * level
    return tm.RegressionLoss(covariates, y, family, offset=offset), truth


@pytest.mark.parametrize("shape", [(9, 8), (5, 6, 4)], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("level", [2, -300, 1e5])
@pytest.mark.slow
def test_regression_needs_no_centred_covariates(level, family, shape):
    for seed in range(4):
        loss, truth = levelled(level, family, shape, seed)
        result = tm.PrunedGradientDescent().run(loss.problem(tm.TuckerManifold(shape, 2)))
        assert result.converged and result.iterations < 60
        assert error(result.point, truth) < 0.16


@pytest.mark.parametrize("seed", range(3))
def test_a_level_spoils_neither_a_random_start_nor_a_penalty(seed):
    loss, truth = levelled(1e3, "gaussian", (9, 8), seed)
    manifold = tm.TuckerManifold(truth.shape, 2, random_state=seed + 10)
    problem = (loss + tm.Roughness(0, 0.1)).problem(manifold)
    result = tm.PrunedGradientDescent().run(problem, initial_point=manifold.random_point())
    assert result.converged
    assert error(result.point, truth) < 0.16


@pytest.mark.parametrize("seed", range(3))
def test_steps_that_a_level_keeps_short_are_no_convergence(seed):
    loss, truth = levelled(1e3, "gaussian", (9, 8), seed)
    solver = tm.PrunedGradientDescent(step=1e-11, max_iterations=30)
    result = solver.run(loss.problem(tm.TuckerManifold(truth.shape, 2)))
    assert result.status is tm.Status.MAX_ITERATIONS
