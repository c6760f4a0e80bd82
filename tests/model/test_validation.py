"""``fit.validation``, and the warnings of a fit that has failed."""

import warnings

import numpy as np
import pytest
from scipy import stats

import tucker_manifold as tm
from tucker_manifold.model.cells.judge import fit_baseline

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
    # The baseline's largest deviances are capped, so the skill is below the variance explained.
    assert 0 < 1 - 0.09 / data.var() - validation.skill < 0.1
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
    means = np.exp(fit_baseline(tm.EntrywiseLoss(counts, "poisson")).to_dense())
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
