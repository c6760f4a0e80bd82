"""The default finds a crowd of outliers, and keeps a peak of the signal."""

import numpy as np
import pytest

import tucker_manifold as tm

from ..benchmarks import breakdown
from ..benchmarks.cases import Case
from ..planted import error, signal, support

SHAPE = (26, 24, 22)


def oracle_ratio(setting, seed, rank):
    case = setting.case(seed)
    return breakdown.default_fit(case, rank)[0] / case.oracle()


@pytest.mark.parametrize(
    ("family", "order", "gaps", "size", "sides", "rank"),
    [
        ("gaussian", 3, 0, (15, 50), 1, "auto"),
        ("gaussian", 2, 0, (5, 15), 2, 3),
        ("gaussian", 4, 0.3, (5, 15), 1, 3),
        ("poisson", 3, 0, (50, 150), 1, "auto"),
    ],
)
def test_a_crowd_of_outliers_is_no_noise(family, order, gaps, size, sides, rank):
    setting = breakdown.Setting(family, order, gaps, 0.4, size, sides)
    assert oracle_ratio(setting, 0, rank) < breakdown.NEAR


@pytest.mark.slow
def test_the_breakdown_map():
    settings = breakdown.SETTINGS[::5]
    ratios = [oracle_ratio(own, seed, breakdown.RANK) for seed, own in enumerate(settings)]
    assert np.mean(np.array(ratios) < breakdown.NEAR) >= 0.95


def test_a_crowd_stays_out_of_a_fit_that_goes_on(tmp_path):
    case = breakdown.Setting("gaussian", 3, 0, 0.4, (5, 15), 1).case(1)
    case.fit(3).save(tmp_path / "fit.npz")
    noisier = case.data + 0.01 * np.random.default_rng(0).standard_normal(case.data.shape)
    fit = tm.decompose(noisier, 3, start=tm.load(tmp_path / "fit.npz"))
    assert error(fit, case.truth) < breakdown.NEAR * case.oracle()
    assert np.mean(support(fit) == case.outliers) > 0.98


@pytest.mark.parametrize("law", ["exponential", "laplace"])
def test_a_tail_of_the_noise_is_no_crowd(law):
    truth = signal(SHAPE, 2)
    fit = tm.decompose(truth + getattr(np.random.default_rng(0), law)(size=SHAPE) / 4, 3)
    assert support(fit).mean() < 0.05


def potential(shape):
    """A smooth function with its peak in a corner."""
    return 1 / np.sqrt(1 + sum(np.ix_(*(np.arange(side) ** 2 for side in shape))))


def test_the_peak_of_a_smooth_function_is_kept():
    data = potential(SHAPE)
    plain = tm.decompose(data, 5, sparsity=0)
    assert error(tm.decompose(data, 5), data) < max(2 * error(plain, data), 0.005)


@pytest.mark.parametrize(
    ("shape", "rank"), [((12, 12, 12), 2), ((12, 12, 12), 5), ((15, 15), 2)], ids=str
)
@pytest.mark.parametrize("unit", [1, -1e6])
def test_a_peak_of_one_cell_is_kept(shape, rank, unit):
    data = unit / (1 + np.indices(shape).sum(axis=0))
    assert error(tm.decompose(data, rank), data) < 1.5 * error(tm.hosvd(data, rank), data)


@pytest.mark.parametrize(("cell", "size"), [((0, 0, 0), 30.0), ((0, 0, 0), -1.0), ((1, 2, 0), 1.0)])
def test_an_outlier_at_a_peak_is_flagged(cell, size):
    truth = 1 / (3 + np.indices((12, 12, 12)).sum(axis=0))
    data = np.random.default_rng(0).normal(truth, 0.002)
    data[cell] += size
    assert support(tm.decompose(data, 3))[cell]


def spectra(seed):
    """Three compounds, of which one is narrow and rare, on a weak background of rank 2."""
    rng = np.random.default_rng(seed)

    def bells(side, centres, widths):
        return np.exp(-(((np.arange(side)[:, None] - centres) / widths) ** 2))

    amounts = rng.uniform(50, 150, (30, 3))
    amounts[10:, 2] = 0
    rows, columns = bells(50, [20, 32, 44], [14, 16, 3]), bells(14, [4, 8, 11], [5, 5, 2])
    truth = np.einsum("ia,ja,ka->ijk", amounts, rows, columns)
    background = np.einsum("ia,ja,ka->ijk", *(rng.normal(size=(d, 2)) for d in truth.shape))
    return truth + 0.5 * background + 0.2 * rng.standard_normal(truth.shape), truth


@pytest.mark.parametrize("seed", range(2))
def test_a_rare_narrow_component_is_kept(seed):
    data, truth = spectra(seed)
    fit, plain = (tm.decompose(data, 3, sparsity=level) for level in ("auto", 0))
    assert error(fit, truth) < max(2 * error(plain, truth), 0.02)


@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_component_is_kept_among_gross_outliers(seed):
    (data, _), rng = spectra(seed), np.random.default_rng([seed, 1])
    outliers = rng.random(data.shape) < 0.04
    spoiled = data + outliers * rng.normal(0, 600, data.shape)
    fit, plain = tm.decompose(spoiled, 3), tm.decompose(data, 3, sparsity=0)
    assert error(fit, plain.predict()) < 0.01


def peak_error(shape, width, share, draw, seed):
    """Return the error on a bell of 100 deviations, in deviations, beside a share of outliers."""
    rng = np.random.default_rng(seed)
    squares = sum((axis - 0.6 * axis.size) ** 2 for axis in np.ix_(*map(np.arange, shape)))
    bell = 10 * np.exp(-squares / (2 * width**2))
    truth = signal(shape, 2, seed) + bell
    data = rng.normal(truth + (rng.random(shape) < share) * draw(rng, shape), 0.1)
    return np.sqrt(np.mean((tm.decompose(data).predict() - truth)[bell > 1] ** 2)) / 0.1


GROSS = {
    "of one size": lambda rng, shape: rng.choice([-25, 25], shape),
    "of many sizes": lambda rng, shape: rng.lognormal(3.5, 1, shape),
}


@pytest.mark.parametrize("law", GROSS)
@pytest.mark.parametrize(("shape", "width"), [((21, 17, 16), 1.0), ((56, 48), 1.7)], ids=str)
def test_a_small_peak_is_kept_among_gross_outliers(shape, width, law):
    errors = [peak_error(shape, width, 0.025, GROSS[law], seed) for seed in range(3)]
    assert max(errors) < 2


def test_a_peak_is_kept_though_none_of_it_is_held_out():
    errors = [peak_error((21, 17, 16), 0.7, 0, GROSS["of one size"], seed) for seed in range(3)]
    assert max(errors) < 2


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("height", [8, 100])
def test_a_box_of_outliers_is_flagged(rank, height):
    truth, box = signal(SHAPE, 2), np.zeros(SHAPE, dtype=bool)
    box[3:9, 10:15, 2:8] = True
    fit = tm.decompose(np.random.default_rng(0).normal(truth + height * box, 0.2), rank)
    assert support(fit)[box].all()
    assert error(fit, truth) < 0.04


def test_a_moving_object_is_flagged():
    truth, (row, column, frame) = signal(SHAPE, 2), np.indices(SHAPE)
    brightness = 10 * np.exp(-((row - frame - 2) ** 2 + (column - 12) ** 2) / 6)
    fit = tm.decompose(np.random.default_rng(0).normal(truth + brightness, 0.2), 2)
    assert support(fit)[brightness > 2].all()
    assert error(fit, truth) < 0.05


def test_a_fibre_of_outliers_is_no_peak():
    """It is of rank 1, and so can be fitted. But it cannot be predicted."""
    rng, truth = np.random.default_rng(0), signal(SHAPE, 2)
    data = rng.normal(truth, 0.2)
    data[4, 7, ::2] += 50 * rng.standard_normal(11)
    assert error(tm.decompose(data, 2), truth) < 0.04


@pytest.mark.slow
def test_a_real_compound_is_not_erased(data_folder):
    """In the fluorescence of Dorrit's mixtures, phenylalanine has a narrow band."""
    with np.load(data_folder / "science" / "dorrit.npz") as file:
        data, emission, excitation = file["X"], file["em"], file["ex"]
    band = np.ix_(range(5, 10), np.abs(emission - 285) < 10, excitation == 255)
    for seed in range(3):
        fit = tm.decompose(data, 4, random_state=seed)
        assert fit.predict()[band].sum() > 0.75 * data[band].sum()


def test_a_crowd_does_not_hide_the_skill():
    rng, truth = np.random.default_rng(0), signal(SHAPE, 2)
    data = rng.normal(truth, 0.3) + 15 * (rng.random(SHAPE) < 0.4)
    assert tm.decompose(data, 2).validation.skill > 0.8


def test_a_short_slice_of_mostly_outliers_does_not_let_the_crowd_in():
    setting = breakdown.Setting("poisson", 2, 0, 0.4, (50, 150), 1)
    assert oracle_ratio(setting, 5166, 3) < breakdown.NEAR


@pytest.mark.parametrize(
    ("order", "gaps", "share", "seed"),
    [(2, 0.3, 0.4, 5187), (3, 0.3, 0.3, 5229), (3, 0, 0.3, 5205)],
)
def test_a_near_crowd_on_both_sides_of_counts(order, gaps, share, seed):
    setting = breakdown.Setting("poisson", order, gaps, share, (5, 15), 2)
    assert oracle_ratio(setting, seed, 3) < 1.3


@pytest.mark.parametrize(
    ("family", "gaps", "seed"), [("gaussian", 0, 5021), ("poisson", 0.3, 5189)]
)
@pytest.mark.slow
def test_the_automatic_rank_spends_no_component_on_a_crowd(family, gaps, seed):
    setting = breakdown.Setting(family, 2, gaps, 0.4, (15, 50), 2)
    assert oracle_ratio(setting, seed, "auto") < 1.3


@pytest.mark.parametrize(("shape", "share"), [((12, 10, 8), 0.3), ((45, 30), 0.4)], ids=str)
@pytest.mark.slow
def test_a_crowd_on_one_side_is_found_in_small_data(shape, share):
    ratios = []
    for seed in range(12):
        rng, truth = np.random.default_rng(seed), signal(shape, 2, seed)
        outliers = rng.random(shape) < share
        data = rng.normal(truth + outliers * rng.uniform(2, 10, shape), 0.2)
        case = Case(data, truth, (2,) * len(shape), outliers)
        ratios.append(breakdown.default_fit(case, 2)[0] / case.oracle())
    assert np.sum(np.array(ratios) < breakdown.NEAR) >= 10


def far_crowd_ratio(rank, side, seed):
    """A third of a small matrix is 20 to 40 deviations out, and so is half of some of its rows."""
    rng, shape = np.random.default_rng([seed, 1]), (42, 28)
    truth, outliers = 3 + signal(shape, 2, seed), rng.random(shape) < 0.35
    data = rng.normal(truth + side * outliers * rng.uniform(4, 8, shape), 0.2)
    case = Case(data, truth, (3, 3), outliers)
    return breakdown.default_fit(case, rank)[0] / case.oracle()


@pytest.mark.parametrize("seeds", [2, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("rank", "side"), [("auto", 1), (3, -1)])
def test_a_far_crowd_is_found_in_a_small_matrix(rank, side, seeds):
    ratios = np.array([far_crowd_ratio(rank, side, seed) for seed in range(seeds)])
    assert np.mean(ratios < breakdown.NEAR) > 0.8
