"""A fit warns of wild predictions and of slices that it threw away, and is quiet otherwise."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.manifold.point import orthonormalize
from tucker_manifold.results.diagnostics import doubts_of_cells
from tucker_manifold.solvers.pruning.rule import Flagged


def point_of(*factors):
    core = np.zeros([factors[0].shape[1]] * len(factors))
    np.fill_diagonal(core, 1.0)
    return orthonormalize(tm.TuckerPoint(core, factors))


def doubts(point, data, family="gaussian", flagged=None, checks=None, **tables):
    fit = tm.Decomposition.from_point(point, data, family=family, sparsity=0, **tables)
    if flagged is not None:
        cells = np.nonzero(flagged)
        fit = replace(fit, flagged=Flagged(cells, *np.ones((3, len(cells[0])))))
    loss = tm.EntrywiseLoss(data, family, **tables)
    return list(doubts_of_cells(loss, fit, penalized=True, **(checks or {})))


def late_reports(runaway, side=12):
    """Counts in which region 3 began late, and a point that adds ``runaway`` before then."""
    rng, early = np.random.default_rng(0), np.arange(side) < side - 3
    columns = [
        [rng.uniform(3, 9, side), runaway * (np.arange(side) == 3)],
        [rng.uniform(0.9, 1, side), early],
        [rng.uniform(0.9, 1, side), np.ones(side)],
    ]
    data = rng.poisson(np.exp(np.einsum("i,j,k->ijk", *(c[0] for c in columns)))).astype(float)
    data[3, early] = np.nan
    return point_of(*map(np.column_stack, columns)), data


def test_a_wild_prediction_at_hidden_cells_is_named_by_its_labels():
    point, data = late_reports(25)
    labels = {"region": list("ABCDEFGHIJKL"), "year": range(2000, 2012), "month": range(12)}
    (message,) = doubts(point, tm.Labelled(data, labels), "poisson")
    assert "shown: mode 0 (region), slice D. Cell (D, 200" in message
    assert "Lower the rank" in message


@pytest.mark.parametrize(("spike", "count"), [(-4e6, 1), (5e6, 1), (5e5, 0)])
def test_a_large_slice_does_not_excuse_a_spike_in_a_small_one(spike, count):
    sizes, days = np.geomspace(1, 1e6, 12), np.linspace(0.5, 1, 10)
    data = np.outer(sizes, days)
    data[3, 8] = np.nan
    point = point_of(np.c_[sizes, spike * np.eye(12)[3]], np.c_[days, np.eye(10)[8]])
    assert ["Cell (3, 8)" in message for message in doubts(point, data)] == [True] * count


@pytest.mark.parametrize("form", [np.asarray, lambda data: da.from_array(data, chunks=25)])
def test_data_larger_than_its_sample_is_checked(form):
    for runaway, count in ((25, 1), (0.1, 0)):
        point, data = late_reports(runaway, side=40)
        found = doubts(point, form(data), "poisson")
        assert ["mode 0, slice 3." in message for message in found] == [True] * count


@pytest.mark.parametrize(("side", "observed"), [(60, False), (60, True), (110, True)])
@pytest.mark.slow
def test_a_lone_spike_in_slices_of_small_norm_is_found(side, observed):
    factor = np.column_stack([np.linspace(2, 0.5, side), np.arange(side) == side - 1])
    point = tm.TuckerPoint(np.einsum("ij,jk,j->ijk", np.eye(2), np.eye(2), [1, 25]), [factor] * 3)
    data = np.random.default_rng(0).poisson(np.exp(point.to_dense().clip(max=8))) * 1.0
    data[spike := point.to_dense() > 20] = 1 if observed else np.nan
    (message,) = doubts(orthonormalize(point), data, "poisson", spike & observed)
    assert f"Cell ({side - 1}, {side - 1}, {side - 1})" in message


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_huge_tensor_is_checked_from_its_factors(sign):
    rng, shape = np.random.default_rng(1), (5000,) * 4
    factors = rng.uniform(1, 2, (4, 5000, 1))
    cells = tuple(np.tile(rng.permutation(5000), 2) for _ in range(3))
    cells += (np.arange(10_000) // 2,)
    values = np.prod([factor[i, 0] for factor, i in zip(factors, cells, strict=True)], axis=0)
    data = tm.Observations(cells, values, shape)
    assert doubts(point_of(*factors), data) == []
    factors[2, 77] *= sign * 1e4
    (message,) = doubts(point_of(*factors), data)
    assert "far outside" in message
    assert ", 77, " in message


@pytest.mark.parametrize("seed", range(5))
def test_the_truth_is_quiet_on_skewed_data_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.lognormal(0, 2, (side, 2)) for side in (20, 15, 6)]
    factors[2] *= 1000.0 ** np.arange(6)[:, None]
    point = point_of(*factors)
    data = np.where(rng.random(point.shape) < 0.5, np.nan, point.to_dense())
    data[0, :, -1] = np.nan  # This slice has never shown the largest unit.
    assert doubts(point, data) == []


def test_a_large_exposure_or_many_trials_excuse_a_large_prediction():
    rng, point = np.random.default_rng(2), point_of(*np.ones((3, 8, 1)))
    size = np.full(point.shape, 20.0)
    data = rng.binomial(20, 0.7, size.shape).astype(float)
    size[0, 0, 0], data[0, 0, :2] = 1e9, np.nan
    assert doubts(point, data, "poisson", offset=np.log(size / 4)) == []
    size[0, 0, 1] = np.nan
    assert doubts(point, data, "binomial", inputs={"trials": size}) == []


def test_a_slice_that_is_mostly_flagged_is_named_unless_the_rule_takes_groups():
    rng, point = np.random.default_rng(3), point_of(*np.ones((3, 10, 1)))
    data, flagged = rng.normal(1, 1, point.shape), rng.random(point.shape) < 0.1
    data[0].flat[2:], flagged[0] = np.nan, False
    flagged[0].flat[:2] = True  # Both cells of a thin slice may be outliers by chance.
    assert doubts(point, data, flagged=flagged) == []
    flagged[1:, 4] = True
    (message,) = doubts(point, data, flagged=flagged)
    assert "mode 1, slice 4. If they hold a code for missing values" in message
    assert doubts(point, data, flagged=flagged, checks={"by_groups": True}) == []


def test_empty_slices_are_named_unless_their_mode_is_foreseen():
    point = point_of(*np.ones((3, 6, 1)))
    data = np.random.default_rng(4).normal(1, 1, point.shape)
    data[5] = data[:, 2] = np.nan
    assert "mode 0, slice 5; mode 1, slice 2." in doubts(point, data)[0]
    assert "own: mode 1, slice 2." in doubts(point, data, checks={"foreseen": [0]})[0]
    assert doubts(point, data, checks={"foreseen": [0, 1]}) == []


def test_decompose_warns_of_a_slice_of_missing_value_codes():
    rng = np.random.default_rng(5)
    data = rng.normal(10 * point_of(*rng.normal(size=(3, 15, 2))).to_dense(), 1)
    data[:, 6] = -9999
    with pytest.warns(tm.FitWarning, match="flagged as outliers.*mode 1, slice 6"):
        tm.decompose(data, 2)


def test_a_small_variable_beside_a_vast_one_is_no_spare_direction():
    rng = np.random.default_rng(0)
    panel = 10 + rng.normal(size=(15, 1, 4)) * rng.normal(size=(20, 1))
    panel += rng.normal(0, 0.1, panel.shape)
    panel[..., 0] = np.exp(
        rng.normal(24, 2, (15, 1)) + rng.normal(0.01 * np.arange(20), 0.005, (15, 20))
    )
    fit = tm.decompose(panel)  # Any warning is an error here.
    assert np.std((fit.predict() - panel)[..., 1:]) < 0.15
