"""``fit.validation``, and the warnings of a fit that has failed."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import special, stats

import tucker_manifold as tm
from tucker_manifold.model.cells.baseline import fit_baseline

from ..benchmarks import cases
from ..planted import corrupted, error, signal

TRUTH = signal((30, 28, 26), 2)


def fitted(*arguments, **options):
    """A fit, and whether it warned of its held-out cells."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tm.decompose(*arguments, **options)
    return fit, any("held-out cells" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rank", [2, "auto"])
def test_the_scores_are_log_densities_in_the_datas_units(rank):
    data = np.random.default_rng(0).normal(TRUTH, 0.3)
    validation = tm.decompose(data, rank).validation
    assert validation.score == pytest.approx(-stats.norm(0, 0.3).entropy(), abs=0.06)
    assert 0 < validation.baseline + stats.norm(0, data.std()).entropy() < 0.3  # Its tail is heavy.
    assert validation.skill == pytest.approx(1 - 0.09 / data.var(), abs=0.02)
    units = np.geomspace(1e-3, 1e5, 26)
    scaled = tm.decompose(data * units, rank).validation
    assert scaled.score == pytest.approx(validation.score - np.log(units).mean(), abs=0.3)
    assert tm.decompose(1e6 * data, rank).validation.skill == pytest.approx(validation.skill)


def test_the_score_of_counts_is_their_log_probability():
    mean = 6 * np.exp(TRUTH / 3)
    counts = np.random.default_rng(0).poisson(mean)
    score = tm.decompose(counts, family="poisson").validation.score
    assert score == pytest.approx(stats.poisson(mean).logpmf(counts).mean(), abs=0.06)


def test_the_baseline_is_the_independence_model():
    counts = np.random.default_rng(0).poisson(np.einsum("i,j", np.arange(2, 32), np.arange(1, 21)))
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    means = np.exp(fit_baseline(tm.EntrywiseLoss(counts, "poisson")).point.to_dense())
    assert np.abs(np.log(means / expected)).mean() < 0.01


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.slow
def test_pure_noise_has_no_skill_and_says_so(rank):
    noise = [np.random.default_rng(seed).normal(size=(20, 20, 20)) for seed in range(8)]
    fits, warned = zip(*(fitted(data, rank) for data in noise), strict=True)
    assert abs(np.mean([fit.validation.skill for fit in fits])) < 0.07
    assert sum(warned) >= 7
    assert "NO BETTER" in repr(fits[0])


def test_outliers_do_not_hide_the_skill():
    fit = tm.decompose(corrupted(share=0.2)[0])
    assert fit.validation.skill > 0.97 and not fit.validation.failed


@pytest.mark.slow
def test_a_rank_too_high_for_its_outliers_is_reported():
    case = cases.gaussian((30, 30, 30), (21, 21, 21), 0, share=0.25, missing=0)
    fit, warned = fitted(case.data, 21)
    assert warned or error(fit, case.truth) < 0.2


@pytest.mark.parametrize("start", ["auto", "hosvd"])
@pytest.mark.slow
def test_completion_from_too_few_cells_succeeds_or_warns(start):
    for seed in range(6):
        truth = signal((40, 40, 40), 3, seed)
        mask = np.random.default_rng(seed).random(truth.shape) < 0.012
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = tm.decompose(truth, 3, mask=mask, start=start)
        assert caught or error(fit, truth) < 0.1


def thin_fit(seed, truth, count, noise=0.1):
    """The default fit to a few scattered cells."""
    rng = np.random.default_rng([seed, 1])
    cells = np.unravel_index(rng.choice(truth.size, count, replace=False), truth.shape)
    return fitted(tm.Observations(cells, rng.normal(truth, noise)[cells], truth.shape))[0]


@pytest.mark.parametrize("level", [0, 5])
def test_an_automatic_rank_that_stops_short_of_a_thin_completion_has_failed(level):
    missed = 0
    for seed in range(3):
        factors = np.random.default_rng(seed).normal(size=(3, 40, 3))
        pattern = np.einsum("ia,ja,ka->ijk", *factors)
        fit = thin_fit(seed, level + pattern, 1100)
        if np.linalg.norm(fit.predict() - level - pattern) > 0.3 * np.linalg.norm(pattern):
            missed += 1
            assert fit.validation.failed
    assert missed


@pytest.mark.parametrize("grows", [False, True])
def test_noise_in_a_thin_completion_is_no_missed_component(grows):
    for seed in range(2):
        truth = np.einsum("i,j,k->ijk", *np.random.default_rng(seed).uniform(0.5, 2, (3, 40)))
        fit = thin_fit(seed, truth, 2500, noise=0.3 * truth if grows else 0.6)
        assert error(fit, truth) < 0.15 and not fit.validation.failed


def test_nothing_is_held_out_where_a_fit_cannot_fail_or_cells_are_too_few():
    assert tm.decompose(TRUTH, 2, sparsity=0).validation is None
    assert tm.decompose(TRUTH[:4, :4, :4], 2).validation is None
    assert tm.Decomposition.from_point(tm.hosvd(TRUTH, 2), TRUTH).validation is None


def test_printing_shows_all_cells_and_a_file_keeps_it(tmp_path):
    data = corrupted()[0]
    fit = tm.decompose(data, (2, 3, 2))
    overall = 1 - np.mean((data - fit.predict()) ** 2) / data.var()
    assert f"{overall:.1%} of all cells" in repr(fit)
    assert f"{100 * fit.sparse.nnz / data.size:.2g}% of the cells" in repr(fit)
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz")
    assert (repr(loaded), loaded.validation) == (repr(fit), fit.validation)
    assert loaded.specification == fit.specification


@pytest.mark.slow
def test_small_sound_fits_seldom_fail_and_unchecked_thin_ones_warn():
    means = [3 * np.exp(signal((10, 9, 8), 2, seed) / 2) for seed in range(10)]
    counts = [np.random.default_rng(seed).poisson(own) for seed, own in enumerate(means)]
    assert sum(fitted(own, 3, family="poisson")[1] for own in counts) <= 4
    mask = np.random.default_rng(0).random((20, 18, 12)) < 0.028  # About 12 would be held out.
    with pytest.warns(tm.FitWarning, match="none were held out"):
        tm.decompose(signal(mask.shape, 2), 2, mask=mask)


def independence(counts):
    """The Poisson model of main effects, by iterative proportional fitting."""
    means = np.ones(counts.shape)
    for axes in [(1, 2), (0, 2), (0, 1)] * 20:
        expected = np.sum(means * np.isfinite(counts), axes, keepdims=True)
        means *= (np.nansum(counts, axes, keepdims=True) + 0.01) / (expected + 0.01)
    return means


def own_and_plain_skills(counts, rank, seed):
    """A Poisson fit's skill, and that on a fifth of the cells, which it was not given."""
    hidden = np.isfinite(counts) & (np.random.default_rng(seed).random(counts.shape) < 0.2)
    given = np.where(hidden, np.nan, counts)
    fit, _ = fitted(given, rank, family="poisson")
    ours, theirs = (
        special.kl_div(counts, means)[hidden].sum()
        for means in (fit.predict(), independence(given))
    )
    return fit.validation.skill, 1 - ours / theirs


@pytest.mark.parametrize("seed", range(2))
def test_the_skill_on_clumped_counts_is_that_of_a_plain_holdout(seed):
    rng = np.random.default_rng(seed)
    pattern = np.tanh(signal((26, 24, 22), 2, seed))
    levels = sum(np.ix_(*(rng.normal(0, 0.8, side) for side in pattern.shape)))
    counts = 1.0 * rng.poisson(rng.gamma(4, np.exp(1 + levels + 1.5 * pattern) / 4))
    own, plain = own_and_plain_skills(counts, 4, seed)
    assert plain > 0.3 and own == pytest.approx(plain, abs=0.2)


@pytest.mark.slow
def test_the_skill_on_real_counts_is_that_of_a_plain_holdout(data_folder):
    counts = np.load(data_folder / "science" / "portal.npz")["X"]
    skills = np.array([own_and_plain_skills(counts, 3, seed) for seed in range(6)])
    assert np.sum(np.abs(skills[:, 0] - skills[:, 1]) < 0.25) >= 5


@pytest.mark.parametrize("seed", range(3))
def test_additive_data_is_no_failure_and_has_intervals(seed):
    rng = np.random.default_rng(seed)
    truth = sum(np.ix_(*(rng.normal(0.5, 0.2, side) for side in (14, 11, 9))))
    fit, warned = fitted(rng.poisson(np.exp(truth)), 2, family="poisson")
    assert abs(fit.validation.skill) < 0.2 and not (warned or fit.validation.failed)
    with warnings.catch_warnings(record=True):  # The second component may be called weak.
        warnings.simplefilter("always")
        low, high = fit.confidence(([0], [0], [0]))
    assert low < high


def test_a_fit_that_clearly_loses_to_the_baseline_has_failed():
    rng = np.random.default_rng(0)
    truth = sum(np.ix_(*(rng.normal(size=side) for side in (20, 18, 16))))
    with pytest.warns(tm.FitWarning, match="clearly worse"):
        fit = tm.decompose(rng.normal(truth, 0.3), 1)
    with pytest.raises(ValueError, match="failed on held-out cells"):
        fit.confidence(([0], [0], [0]))


def varied_fit(seed):
    """A fit of a random size, family, share of gaps and rank, and its relative error."""
    rng = np.random.default_rng(seed)
    sides = [(12, 10, 8), (15, 12, 10), (24, 20, 6), (40, 30), (9, 8, 7, 6), (25, 20, 18)]
    shape, rank = sides[rng.integers(len(sides))], int(rng.integers(1, 3))
    pattern = signal(shape, rank, seed)
    if rng.random() < 0.3:
        pattern = sum(np.ix_(*(rng.normal(0, 0.6, side) for side in shape))) + 0.1 * pattern
    truth = rng.choice([1.0, 2.0]) + rng.choice([0.3, 0.6]) * pattern
    draws = {
        "gaussian": rng.normal(truth, 0.5),
        "poisson": rng.poisson(np.exp(truth)),
        "gamma": rng.gamma(5, np.exp(truth) / 5),
        "negative_binomial": rng.poisson(rng.gamma(8, np.exp(truth) / 8)),
        "binomial": rng.binomial(30, special.expit(truth)),
    }
    family = str(rng.choice(list(draws)))
    fit, warned = fitted(
        draws[family],
        ["auto", rank + 1, rank + 2][rng.integers(3)],
        family=family,
        inputs={"trials": 30} if family == "binomial" else None,
        mask=rng.random(shape) >= rng.choice([0.0, 0.3, 0.6]),
    )
    return fit, warned, error(fit, truth)


@pytest.mark.slow
def test_fits_near_their_truth_are_seldom_called_failed():
    doubted = (
        warned or fit.validation.failed
        for fit, warned, relative_error in map(varied_fit, itertools.count())
        if relative_error < 0.15 and fit.validation
    )
    assert sum(itertools.islice(doubted, 200)) <= 10
