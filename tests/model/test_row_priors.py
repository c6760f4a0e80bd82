"""The priors on rows, with and without a structure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.data.time.cycles import find_periods
from tucker_manifold.model.priors.information import measure_rows
from tucker_manifold.model.priors.learnt import LearntRows
from tucker_manifold.model.priors.prior import RowPenalty

from .. import reference
from ..planted import error, signal


def with_rows(rows, seed=0, noise=0.1):
    """A tensor whose first factor is given, and noisy data."""
    rng, rank = np.random.default_rng(seed), rows.shape[1]
    truth = reference.times(rng.normal(size=(rank,) * 3), [rows, *rng.normal(size=(2, 9, rank))])
    truth /= truth.std()
    return rng.normal(truth, noise), truth


def miss(fit, truth, rows):
    return np.linalg.norm((np.asarray(fit.predict()) - truth)[rows]) / np.linalg.norm(truth[rows])


@pytest.mark.parametrize("listed", [False, True])
def test_row_hessians_are_those_of_the_dense_design(listed, monkeypatch):
    monkeypatch.setattr("tucker_manifold.engine.stores.inputs._DENSE_ENOUGH", 1.0)
    rng, point = np.random.default_rng(0), tm.TuckerManifold((6, 5, 7), (2, 3, 2)).random_point()
    data, mask = rng.normal(size=point.shape), rng.random(point.shape) < 0.6
    stored = tm.Observations(mask.nonzero(), data[mask], data.shape) if listed else data
    loss = tm.EntrywiseLoss(stored, mask=mask)
    for k, rows in enumerate(measure_rows(loss, None, point, range(3), True)[0]):
        slices = np.linalg.lstsq(rows.values, reference.unfold(point.to_dense(), k), rcond=None)[0]
        assert_allclose(slices @ slices.T, np.eye(len(slices)), atol=1e-10)
        dense = np.einsum("an,in,bn->iab", slices, reference.unfold(mask, k), slices)
        assert_allclose(rows.hessians, dense, atol=1e-10)


def test_the_penalty_has_the_gradient_of_its_value():
    manifold = tm.TuckerManifold((9, 8, 7), (3, 2, 2))
    point, loss = manifold.random_point(), tm.EntrywiseLoss(signal((9, 8, 7), 3) / 10)
    penalty = RowPenalty(LearntRows.at(loss, None, point, {}))
    tangent = manifold.random_tangent_vector(point)
    ahead, behind = (penalty.value(manifold.retraction(point, h * tangent)) for h in (1e-6, -1e-6))
    slope = manifold.inner_product(point, penalty.evaluate_at(point).gradient, tangent)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_thin_slices_fall_back_on_the_typical_one_unless_ridge_is_zero():
    rng = np.random.default_rng(0)
    data, truth = with_rows(1 + 0.3 * rng.normal(size=(40, 3)), noise=0.3)
    data[:8] = np.where(np.arange(81).reshape(9, 9) % 20 == 0, data[:8], np.nan)
    held, free = (tm.decompose(data, 3, ridge=ridge) for ridge in ("auto", 0))
    assert miss(held, truth, slice(8)) < 0.85 * miss(free, truth, slice(8))
    assert miss(held, truth, slice(8, None)) < 1.02 * miss(free, truth, slice(8, None))
    assert_allclose(held.transform(data[:8], 0), held.low_rank.factors[0][:8], atol=0.03)


def weekly(days, period=7):
    t = np.arange(days)
    season = np.random.default_rng(1).normal(size=(period, 2))[t % period]
    return np.column_stack([3 + t / 40 + 0.5 * season[:, 0], season[:, 1] + np.sin(t / 25)])


@pytest.mark.parametrize("known", ["period", "found", "dates"])
def test_appended_slices_are_forecast(known):
    data, truth = with_rows(weekly(70))
    data[-7:] = np.nan
    days = np.datetime64("2024-01-01") + np.arange(70)
    labelled = tm.Labelled(data, {"day": days, "a": range(9), "b": range(9)})
    orders = {"period": {"day": tm.Ordered(period=7)}, "found": {0: tm.Ordered()}, "dates": None}
    fit = tm.decompose(data if known == "found" else labelled, structure=orders[known])
    same_weekday = data[:-7].reshape(9, 7, 9, 9).mean(axis=0)
    assert miss(fit, truth, slice(-7, None)) < 0.06
    assert np.linalg.norm(same_weekday - truth[-7:]) > 0.1 * np.linalg.norm(truth[-7:])


@pytest.mark.parametrize("period", [5, 12, 24])
def test_periods_are_found_and_not_invented(period):
    rng, at = np.random.default_rng(period), np.arange(150.0)
    even = np.ones((150, 2))
    assert find_periods(at, weekly(150, period) + rng.normal(0, 0.2, (150, 2)), even)[0] == period
    for rows in (rng.normal(size=(150, 2)), rng.normal(size=(150, 2)).cumsum(axis=0)):
        assert find_periods(at, rows, even) == []


@pytest.mark.parametrize("form", ["array", "frame"])
def test_empty_slices_are_predicted_from_covariates(form):
    rng = np.random.default_rng(0)
    features, north = rng.normal(size=(60, 3)), rng.random(60) < 0.5
    rows = np.column_stack([features[:, 0] + 2 * north, np.sin(features[:, 1])])
    data, truth = with_rows(rows + 0.03 * rng.normal(size=rows.shape))
    data[:10] = np.nan
    shops = [f"shop {i}" for i in range(60)]
    table = np.column_stack([features, north])
    if form == "frame":
        table = pd.DataFrame(features, shops).assign(region=np.where(north, "N", "S")).iloc[::-1]
    labelled = tm.Labelled(data, {"shop": shops, "a": range(9), "b": range(9)})
    assert (
        miss(tm.decompose(labelled, structure={"shop": tm.Covariates(table)}), truth, slice(10))
        < 0.2
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_false_structure_does_no_harm(seed):
    rng = np.random.default_rng(seed)
    data, truth = with_rows(1 + rng.normal(size=(50, 2)), seed, noise=0.5)
    data[rng.random(data.shape) < 0.7] = np.nan
    plain = error(tm.decompose(data, 2), truth)
    for structure in (tm.Ordered(), tm.Covariates(rng.normal(size=(50, 6)))):
        assert error(tm.decompose(data, 2, structure={0: structure}), truth) < 1.04 * plain


def test_noiseless_data_stays_exact_under_a_structure():
    data, truth = with_rows(weekly(40), noise=0)
    data[np.random.default_rng(0).random(data.shape) < 0.6] = np.nan
    assert error(tm.decompose(data, 2, structure={0: tm.Ordered()}), truth) < 1e-6


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (lambda: tm.Ordered(), "must map modes"),
        (lambda: {"week": tm.Ordered()}, "mode must be one of"),
        (lambda: {0: tm.Ordered}, r"must be Ordered\(\)"),
        (lambda: {0: tm.Ordered(period=1)}, "at least 2"),
        (lambda: {0: tm.Covariates(np.ones((5, 2)))}, "5 rows.*6 slices"),
        (lambda: {0: tm.Covariates([1, 2, np.nan, 4, 5, 6])}, "missing in row 2"),
        (lambda: {0: tm.Covariates(pd.Series(range(6), list("abcdeg")))}, r"lacks \['f'\]"),
    ],
)
def test_a_bad_structure_is_named(structure, message):
    data = tm.Labelled(signal((6, 5), 2), {"shop": list("abcdef"), "day": range(5)})
    with pytest.raises(ValueError, match=message):
        tm.decompose(data, 1, structure=structure())
