"""Awkward arrays, masks and starts."""

import dataclasses

import numpy as np
import pytest
import xarray

import tucker_manifold as tm

from ..planted import assert_same_fit, corrupted, error, signal, support

DATA, TRUTH, OUTLIERS = corrupted()
RANK = (2, 3, 2)
MASK = np.random.default_rng(5).random(DATA.shape) < 0.8


@pytest.mark.parametrize("options", [{"rank": RANK, "sparsity": 0.1}, {}], ids=["level", "auto"])
@pytest.mark.slow
def test_hidden_values_never_matter(options):
    fits = [tm.decompose(np.where(MASK, DATA, v), mask=MASK, **options) for v in (0, 1e9, np.inf)]
    fits.append(tm.decompose(np.where(MASK, DATA, np.nan), **options))
    fits.append(tm.decompose(np.ma.array(np.where(MASK, DATA, 7), mask=~MASK), **options))
    fits.append(tm.decompose(DATA, mask=MASK.astype(int), **options))
    fits.append(tm.decompose(np.where(MASK, DATA, -5), weights=MASK * 1.0, **options))
    for fit in fits[1:]:
        assert_same_fit(fit, fits[0], 1e-13)
        assert fit.threshold == fits[0].threshold


@pytest.mark.parametrize("mask", [MASK[..., 0], MASK[:-1], MASK * 0.5, MASK * 2, MASK.astype(str)])
def test_a_bad_mask_is_named(mask):
    with pytest.raises(ValueError, match="mask"):
        tm.decompose(DATA, RANK, mask=mask)


@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
@pytest.mark.parametrize("sides", [(20, 22), (24, 1, 22), (22,), ()], ids=str)
@pytest.mark.slow
def test_a_mask_broadcasts_wherever_one_is_taken(sides):
    small = np.random.default_rng(0).random(sides) < (0.8 if sides else 1)
    point, fit = tm.hosvd(TRUTH, RANK), tm.decompose(DATA, RANK)

    def answers(mask):
        yield tm.decompose(DATA, RANK, mask=mask).predict()
        yield tm.select(DATA, [RANK], [0.1], mask=mask).best.score
        yield tm.EntrywiseLoss(DATA, mask=mask).value(TRUTH)
        yield tm.Decomposition.from_point(point, DATA, mask=mask).sparse.toarray()
        yield fit.impute(DATA, mask=mask)
        yield fit.transform(DATA, 0, mask=mask)
        yield tm.find_events(DATA, time=0, mask=mask).scores()

    for found, expected in zip(
        answers(small), answers(np.broadcast_to(small, DATA.shape)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_mask_broadcasts_by_name_and_over_a_single_slice():
    data = xarray.DataArray(DATA, dims=("site", "day", "hour"))
    small, fit = MASK[:, 0], tm.decompose(data, RANK)
    named = xarray.DataArray(small.T, dims=("hour", "site"))
    expected = np.where(small[:, None], DATA, fit.predict())
    assert np.array_equal(fit.impute(data, mask=named), expected)
    assert_same_fit(
        tm.decompose(data, RANK, mask=named), tm.decompose(DATA, RANK, weights=small[:, None]), 1e-6
    )
    rows = [fit.transform(DATA[0], 0, **{name: small[0]}) for name in ("mask", "weights")]
    np.testing.assert_allclose(*rows)


@pytest.mark.parametrize("sparsity", [0, "auto"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_nine_tenths_missing(seed, sparsity):
    truth = signal((30, 30, 30), 3, seed)
    mask = np.random.default_rng(seed + 9).random(truth.shape) < 0.1
    assert error(tm.decompose(truth, 3, mask=mask, sparsity=sparsity), truth) < 1e-5


def test_an_empty_slice_is_finite_and_named():
    data = DATA.copy()
    data[:, 7] = np.nan
    with pytest.warns(tm.FitWarning, match="mode 1, slice 7"):
        fit = tm.decompose(data, RANK)
    assert np.abs(fit.predict()).max() < 100
    assert np.abs(np.delete(fit.predict() - TRUTH, 7, axis=1)).mean() < 0.03


@pytest.mark.parametrize("sparsity", [0, 0.1, "auto"])
@pytest.mark.parametrize(("factor", "effective"), [(1, r"\(1, 1, 1\)"), (0, r"\(0, 0, 0\)")])
def test_data_of_lower_rank(factor, effective, sparsity):
    data = factor * signal((10, 11, 12), 1)
    with pytest.warns(tm.FitWarning, match=f"effective rank is {effective}"):
        fit = tm.decompose(data, 3, sparsity=sparsity)
    assert fit.converged
    assert np.allclose(fit.predict(), data, atol=1e-9)
    assert all(np.allclose(u.T @ u, np.eye(3)) for u in fit.low_rank.factors)


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((30, 40), (2, 2)),
        ((3, 25, 20), (3, 2, 2)),
        ((25, 1, 30), (2, 1, 2)),
        ((9, 8, 10, 7), (2, 2, 3, 2)),
        ((6, 5, 7, 4, 8), (2, 1, 2, 2, 2)),
    ],
)
def test_permuting_modes_permutes_the_result(shape, rank):
    data, truth, _ = corrupted(shape, rank, share=0.02)
    order = np.roll(np.arange(len(shape)), 1)
    fit = tm.decompose(data, rank)
    turned = tm.decompose(data.transpose(order), np.array(rank)[order])
    assert error(fit, truth) < 0.06
    assert error(turned, fit.predict().transpose(order)) < 1e-6
    assert np.array_equal(support(turned), support(fit).transpose(order))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", ["uint8", "bool", "int64", "float32", "F", "strided", "list"])
@pytest.mark.slow
def test_dtypes_and_layouts_give_the_float64_result(form):
    values = (TRUTH > 0) * 1.0 if form == "bool" else np.clip(np.round(8 * DATA + 128), 0, 255)
    layouts = {
        "F": np.asfortranarray(values),
        "strided": np.repeat(values, 2, axis=1)[:, ::2],
        "list": values,
    }
    data = layouts[form] if form in layouts else values.astype(form)
    data.flags.writeable = False
    fit = tm.decompose(data.tolist() if form == "list" else data, 3, sparsity=0.05)
    assert_same_fit(fit, tm.decompose(values, 3, sparsity=0.05), 1e-8)


def spoiled(value, dtype):
    data = DATA.astype(dtype)
    data[1, 2, 3] = data[5, 5, 5] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled(1j, complex), r"complex.*\(1, 2, 3\)"),
        (spoiled(-np.inf, float), r"infinite.*\(1, 2, 3\)"),
        (spoiled("n/a", object), r"text.*\(1, 2, 3\)"),
        (DATA.astype(str), r"text.*\(0, 0, 0\)"),
        (np.zeros((4, 0, 3)), "empty"),
        (DATA * np.nan, "empty"),
        (np.ones(5), "2 modes"),
        ([[1, 2], [3]], "regular"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        tm.decompose(data, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"start": tm.hosvd(DATA[1:], RANK)},
        {"start": tm.hosvd(DATA, 2)},
        {"start": "svd"},
        {"sparsity": 1.0},
        {"sparsity": -0.1},
        {"family": "cauchy"},
        {"weights": -np.ones(22)},
        {"weights": np.ones(5)},
        {"offset": np.nan},
        {"ridge": -1},
        {"progress": "yes"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tm.decompose(DATA, RANK, **options)


def test_a_fit_cannot_be_changed():
    fit = tm.decompose(DATA, RANK)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.status = None
    with pytest.raises(ValueError, match="read-only"):
        fit.low_rank.core[0] = 0
    fit.sparse.data[:] = 0
    assert np.array_equal(support(fit), OUTLIERS)


def test_predict_takes_indices_as_numpy_does():
    offset = np.linspace(0, 1, 22)
    fit = tm.decompose(DATA + offset, RANK, offset=offset)
    whole = fit.predict()
    assert np.abs(whole - offset - TRUTH).mean() < 0.02
    for index in [(1, 2, -1), ([0, 3], 4, [[1], [2]]), np.nonzero(OUTLIERS), ([], [], [])]:
        assert np.allclose(fit.predict(index), whole[index])
    with pytest.raises(IndexError, match="mode 1"):
        fit.predict((0, 20, 0))


def test_full_rank_reproduces_the_data():
    assert error(tm.decompose(DATA[:4, :5, :4], (4, 5, 4)), DATA[:4, :5, :4]) < 1e-10


def test_extreme_units_work_or_are_refused():
    fit = tm.decompose(1e100 * DATA, RANK)
    assert error(fit, 1e100 * TRUTH) < 0.015
    assert fit.validation.skill == pytest.approx(
        tm.decompose(DATA, RANK).validation.skill, abs=0.01
    )
    for factor in (1e170, 1e-170):
        with pytest.raises(ValueError, match="Rescale"):
            tm.decompose(factor * DATA, RANK)


def test_masked_weights_are_not_ignored():
    with pytest.raises(ValueError, match="weights has masked"):
        tm.decompose(DATA, RANK, weights=np.ma.array(np.ones(DATA.shape), mask=~MASK))
