"""All defaults: small, seeded versions of the accuracy benchmark."""

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import special, stats

import tucker_manifold as tm

from ..benchmarks import cases
from ..planted import corrupted, error, signal, support

PROBLEMS = [
    ((24, 20, 22), (2, 3, 2), 10),
    ((30, 26, 28), (2, 3, 4), 11),
    ((13, 12, 14, 11), (2, 3, 2, 2), 12),
]


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
@pytest.mark.parametrize("options", [{}, {"share": 0}, {"baseline": 100}, {"baseline": 0}], ids=str)
def test_gaussian_finds_the_rank_and_nears_the_oracle(problem, options):
    case = cases.gaussian(*problem, **options)
    fit = case.fit()
    assert fit.rank == case.rank
    assert error(fit, case.truth) <= 1.15 * case.oracle()
    assert np.count_nonzero(support(fit) & ~case.outliers) <= 0.002 * case.outliers.size


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
@pytest.mark.slow
def test_noiseless_data_is_recovered(problem):
    case = cases.gaussian(*problem, noise=0)
    fit = case.fit()
    assert fit.rank == case.rank
    assert error(fit, case.truth) < 1e-5


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
@pytest.mark.slow
def test_poisson_with_bursts(problem):
    case = cases.poisson(*problem)
    assert case.error() <= 1.15 * case.oracle()


@pytest.mark.slow
def test_counts_over_many_decades():
    case = cases.poisson((16, 12, 14, 15), (2, 3, 2, 3), 2, deviation=1)
    assert case.error(case.rank) <= 1.15 * case.oracle()


@pytest.mark.parametrize(("share", "most"), [(0.02, 0.6), (0, 1.1)])
@pytest.mark.slow
def test_bernoulli_with_and_without_flips(share, most):
    case = cases.bernoulli((45, 45, 45), (3, 3, 3), 10, share=share)
    fit = case.fit()
    assert error(fit, case.truth) <= most * case.error(case.rank, sparsity=0)
    assert np.exp(-(fit.threshold**2) / 2) == pytest.approx(share, abs=0.005)


@pytest.mark.slow
def test_heavy_tails_are_handled_as_well_as_by_the_best_level():
    case = cases.student((36, 36, 36), (2, 2, 2), 10)
    levels = [case.error(case.rank, sparsity=level) for level in (0.02, 0.05, 0.1, 0.2)]
    assert case.error() <= min(levels)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.slow
def test_background_of_a_scene(flat):
    video, background = cases.scene(3, 24, 30, 60)
    fit = tm.decompose(video.reshape(-1, 60), 1) if flat else tm.decompose(video, (24, 24, 1))
    ours = fit.predict().reshape(video.shape) - background[..., None]
    assert np.mean(ours**2) <= np.mean((np.median(video, axis=2) - background) ** 2)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("shape", [(21, 24, 60), (120, 24, 60)], ids=["large objects", "small"])
@pytest.mark.slow
def test_hard_scenes_keep_objects_out_and_clean_cells_in(shape):
    passed = 0
    for seed in range(12):
        video, background = cases.scene(seed, *shape)
        fit = tm.decompose(video, (min(shape[:2]),) * 2 + (1,))
        ours, median = fit.predict() - background[..., None], np.median(video, axis=2) - background
        false = np.mean(support(fit) & ~np.isin(video, (220, 20, 160)))
        passed += np.mean(ours**2) <= np.mean(median**2) and false < 0.015
    assert passed >= 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit predicts held-out cells")  # A rate is asserted.
def test_a_small_start_escapes_rows_of_the_wrong_sign():
    planted = [cases.gaussian((20, 24, 22), (2, 3, 2), seed, baseline=0) for seed in range(10)]
    assert sum(case.error(case.rank) <= 1.15 * case.oracle() for case in planted) >= 9


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (((40, 30, 30), (2, 3, 4)), {"baseline": 100}),
        (((30, 30, 30), (5, 5, 5)), {"size": 2, "share": 0.2}),
        (((16, 12, 14, 15), (2, 3, 2, 3)), {"share": 0}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_an_exact_rank_is_found(problem, options):
    planted = [cases.gaussian(*problem, seed, noise=0, **options) for seed in range(6)]
    fits = [(case, case.fit()) for case in planted]
    assert sum(fit.rank == case.rank and error(fit, case.truth) < 1e-5 for case, fit in fits) >= 5


def test_outliers_do_not_depend_on_units_or_baseline():
    data, _, outliers = corrupted(size=1.5)
    fits = [tm.decompose(x) for x in (data, 1e-9 * data, -1e12 * data, data + 1e6)]
    assert [fit.rank for fit in fits] == [(2, 3, 2)] * 3 + [(3, 4, 3)]
    assert all(np.array_equal(support(fit), outliers) for fit in fits)
    assert fits[1].threshold == pytest.approx(fits[0].threshold)
    assert np.allclose(fits[2].outliers()["score"], fits[0].outliers()["score"], rtol=1e-3)


@pytest.mark.parametrize("size", [1e9, 1e150])
def test_gross_outliers_have_no_pull(size):
    data, truth, outliers = corrupted(size=size)
    fit = tm.decompose(data, (2, 3, 2))
    assert error(fit, truth) < 0.015
    assert np.array_equal(support(fit), outliers)


def test_an_ill_conditioned_core():
    rng = np.random.default_rng(0)
    core = np.zeros((3, 3, 3))
    np.fill_diagonal(core, [1e4, 1e2, 1])
    truth = tm.TuckerPoint(
        core, tm.TuckerManifold((25, 26, 27), 3).random_point().factors
    ).to_dense()
    data = rng.normal(truth, 1e-4) + (rng.random(truth.shape) < 0.1) * rng.normal(
        0, 500, truth.shape
    )
    fit = tm.decompose(data, mask=rng.random(truth.shape) < 0.8)
    assert fit.rank == (3, 3, 3)
    assert np.linalg.norm(fit.predict() - truth) < 0.01


@pytest.mark.parametrize("ratio", [100, 1000])
@pytest.mark.slow
def test_no_direction_is_spent_on_the_echo_of_a_dominant_one(ratio):
    for seed in range(12):
        rng, shape = np.random.default_rng(seed), (45, 40, 35)
        factors = [rng.standard_normal((side, 4)) for side in shape]
        truth = np.einsum("r,ar,br,cr->abc", np.geomspace(ratio, 1, 4), *factors)
        data = truth + 0.1 * rng.standard_normal(shape)
        data += (rng.random(shape) < 0.15) * rng.normal(0, truth.std(), shape)
        fit = tm.decompose(data, 4, mask=rng.random(shape) >= 0.2)
        assert np.sqrt(np.mean((fit.predict() - truth) ** 2)) < 0.015, seed


@pytest.mark.slow
def test_the_peaks_of_a_skewed_signal_are_not_given_up_as_outliers():
    for seed in range(20):
        rng, shape = np.random.default_rng(seed), (50, 40, 30)
        core = rng.normal(size=(2, 2, 2)) * 0.2 ** np.indices((2, 2, 2)).sum(axis=0)
        truth = tm.TuckerPoint(core, [rng.gamma(2, size=(side, 2)) for side in shape]).to_dense()
        truth /= truth.std()
        data = rng.normal(truth, 0.1) + (rng.random(shape) < 0.05) * rng.normal(0, 10, shape)
        assert error(tm.decompose(data, 2), truth) < 0.01, seed


@pytest.mark.filterwarnings("ignore:No finite optimum")
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
@pytest.mark.slow
def test_rare_events_are_signal(family):
    chance = special.expit(signal((40, 40, 40), 2) - 5)
    events = np.random.default_rng(0).binomial(1, chance)
    fit = tm.decompose(events, 3, family=family)
    assert fit.sparse.nnz <= 0.02 * events.sum()
    assert np.corrcoef(fit.predict().ravel(), chance.ravel())[0, 1] > 0.7


def test_overdispersed_counts_are_not_all_outliers():
    mean = 200 * np.exp(signal((25, 25, 25), 2) / 3)
    counts = stats.nbinom(10, 10 / (10 + mean)).rvs(random_state=0)
    assert tm.decompose(counts, 3, family="poisson").sparse.nnz < 0.01 * counts.size
    fit = tm.decompose(counts * (1 + 29 * corrupted(mean.shape)[2]), family="negative_binomial")
    assert fit.family.dispersion == pytest.approx(0.1, rel=0.1)
    assert error(fit, np.log(mean)) < 0.01


class Logistic(tm.Family):
    def loss(self, y, eta):
        return anp.logaddexp(5 * (y - eta), 5 * (eta - y))


class Laplace(tm.Family):
    def loss(self, y, eta):
        return anp.abs(y - eta)


class Gumbel(tm.Family):
    def loss(self, y, eta):
        return y - eta + anp.exp(eta - y)


class Counts(tm.Family):
    def loss(self, y, eta):
        return anp.exp(eta) - y * eta


def draws(name, truth, rng):
    """Return a family and responses to a predictor, with a way to spoil them."""
    if name in ("gamma", "counts"):
        mean = np.exp(truth)
        y = rng.gamma(20, mean / 20) if name == "gamma" else rng.poisson(mean)
        return {"gamma": "gamma", "counts": Counts()}[name], y, 30 * (y + 1)
    if name == "binomial":
        y = rng.binomial(60, special.expit(truth))
        return tm.Binomial(60), y, np.where(y > 30, 0, 60)
    y = rng.gumbel(truth) if name == "gumbel" else rng.logistic(truth, 0.1)
    family = {"logistic": Logistic(), "laplace": Laplace(), "gumbel": Gumbel()}.get(name, name)
    return family, y, y + rng.choice([-1, 1], y.shape) * (25 if name == "gumbel" else 12)


@pytest.mark.parametrize(
    "name",
    [
        "logistic",
        "laplace",
        "gumbel",
        "counts",
        "gamma",
        "binomial",
        "huber",
        "student_t",
        "quantile",
    ],
)
@pytest.mark.slow
def test_every_family_recovers_a_planted_tensor_with_outliers_and_gaps(name):
    rng, lift = np.random.default_rng(0), 2.0 * (name == "counts")
    truth = signal((24, 26, 28), 2) * (2 if name == "gumbel" else 0.5)
    family, clean, spoiled = draws(name, truth + lift, rng)
    outliers, mask = rng.random(truth.shape) < 0.05, rng.random(truth.shape) < 0.8
    options = {"family": family, "offset": lift}
    fit = tm.decompose(np.where(outliers, spoiled, clean), mask=mask, **options)
    oracle = tm.decompose(clean, 2, mask=mask & ~outliers, sparsity=0, **options)
    assert fit.rank == (2, 2, 2)
    assert error(fit, truth) <= 1.2 * error(oracle, truth) < 0.12
    assert np.mean(support(fit)[outliers & mask]) > 0.9


def test_a_quantile_fit_has_its_share_of_cells_below():
    data = signal((24, 26, 28), 2) + np.random.default_rng(0).standard_normal((24, 26, 28))
    fit = tm.decompose(data, 3, family=tm.Quantile(0.8))
    assert np.mean(data < fit.predict()) == pytest.approx(0.8, abs=0.015)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 1, 4), (4, 4, 4), (2, 300)], ids=str)
@pytest.mark.parametrize("fill", ["zeros", "ones", "noise"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "huber"])
@pytest.mark.slow
def test_tiny_and_flat_data_give_finite_fits(shape, fill, family):
    data = (
        np.random.default_rng(0).poisson(4, shape)
        if fill == "noise"
        else np.full(shape, fill == "ones")
    )
    fit = tm.decompose(data, family=family)
    assert np.isfinite(fit.predict()).all()
    if fill != "noise":
        assert np.allclose(fit.predict(), data, atol=0.25 if family == "poisson" else 1e-9)


def test_pure_noise_gets_the_least_rank_and_no_outliers():
    with pytest.warns(tm.FitWarning, match="no better than the baseline"):
        fit = tm.decompose(np.random.default_rng(0).standard_normal((30, 30, 30)))
    assert (fit.rank, fit.sparse.nnz) == ((1, 1, 1), 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14, 17))
def test_a_weak_component_is_not_given_up_for_a_chance_majority_of_outliers(seed):
    """Under seed 15, 13 of one fibre's 25 cells are outliers."""
    rng, shape = np.random.default_rng(seed), (45, 40, 35)
    factors = [rng.normal(size=(side, 4)) for side in shape]
    truth = np.einsum("r,ir,jr,kr->ijk", np.geomspace(1000, 1, 4), *factors)
    data = truth + 0.1 * rng.normal(size=shape)
    data += (rng.random(shape) < 0.15) * rng.normal(0, truth.std(), shape)
    found = tm.decompose(data, 4, mask=rng.random(shape) >= 0.2).predict()
    assert np.linalg.norm(found - truth) < 1e-4 * np.linalg.norm(truth)
