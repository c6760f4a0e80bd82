"""``find_events`` on planted, quiet and real data."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import ndimage, signal

import tucker_manifold as tm
from tucker_manifold.series.events.boxes import best_slices

from ..benchmarks import known_events as known
from ..planted import signal as low_rank

DAYS = np.datetime64("2023-11-01") + np.arange(91)


def shops(seed=0):
    """Hourly means for shops of very different size, with a weekly cycle."""
    rng = np.random.default_rng(seed)
    hours, week = 1.2 + np.sin(np.arange(24) / 4), 1 + 0.3 * (np.arange(91) % 7 > 4)
    return np.einsum("s,d,h->sdh", np.geomspace(5, 5000, 5), week, hours), rng


def labelled(values):
    return tm.Labelled(values, {"shop": list("abcde"), "day": DAYS, "hour": np.arange(24)})


def test_quiet_counts_give_next_to_no_events():
    runs = (known.quiet_counts(seed) for seed in range(20, 26))
    assert sum(len(tm.find_events(rng.poisson(means), time=(1, 2))) for means, rng in runs) <= 2


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("seed", [20, 21])
@pytest.mark.slow
def test_planted_boxes_are_found_whole(seed, flat):
    counts, boxes = known.planted_counts(seed)
    if flat:
        counts, boxes = counts.reshape(12, -1), boxes.reshape(3, 12, -1)
    assert known.overlaps(tm.find_events(counts, time=1 if flat else (1, 2)), boxes).min() > 0.7


def test_one_happening_across_the_new_year_is_one_row():
    means, rng = shops()
    struck = means.copy()
    struck[2:4].reshape(2, -1)[:, 60 * 24 + 20 : 61 * 24 + 6] *= 0.3
    counts = rng.poisson(struck)
    found = tm.find_events(labelled(counts))
    (row,) = found.table().itertuples()
    assert list(found.table()) == [
        "start",
        "end",
        "shop",
        "observed",
        "expected",
        "score",
        "cells",
        "kind",
    ]
    assert (row.start, row.end) == (
        pd.Timestamp("2023-12-31 20:00"),
        pd.Timestamp("2024-01-01 05:00"),
    )
    assert (row.shop, row.cells, row.score < -10) == (("c", "d"), 20, True)
    assert row.observed == counts[found.cells(0)].sum()
    assert row.expected == pytest.approx(means[found.cells(0)].sum(), rel=0.03)
    assert found.expected().labels == found.scores().labels == labelled(counts).labels
    assert found.scores()[found.cells(0)].max() < -3
    course = found.course(0)
    assert_allclose(course.observed, counts[2:4].sum(axis=0).ravel())
    assert 0.9 < np.mean(np.abs(course.observed - course.expected) < 2 * course.deviation) < 0.98


def test_the_usual_is_not_learnt_from_a_times_own_cells():
    means, rng = shops()
    counts = rng.poisson(means)
    factors = np.where(np.arange(91) == 40, 5, 1)[:, None]
    plain, struck = (tm.find_events(y, time=(1, 2)).expected() for y in (counts, counts * factors))
    assert_allclose(struck[:, 40].sum(axis=1), plain[:, 40].sum(axis=1), rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("junk", [-np.inf, np.nan])
@pytest.mark.slow
def test_hidden_cells_need_no_finite_offset(junk, seed):
    means, rng = shops(seed)
    means[3, 50:53] *= 1.5
    staffed = rng.random((5, 91, 1)) < 0.9
    staffed[3, 50:53] = True
    counts, offset = rng.poisson(means * staffed), np.where(staffed, 0.0, junk)
    found = tm.find_events(counts, time=(1, 2), offset=offset, mask=staffed)
    assert {*found.cells(0)[0]} == {3} and {*found.cells(0)[1]} == {50, 51, 52}
    plain = tm.find_events(counts, time=(1, 2), mask=staffed)
    assert_allclose(found.expected(), plain.expected() * np.exp(offset))
    assert_allclose(found.course(0).expected, plain.course(0).expected)


def test_gaps_offsets_and_the_order_of_modes():
    means, rng = shops(1)
    exposure = np.exp(rng.normal(0, 1, (5, 91, 1)))
    means[3, 50:53] *= 1.5
    counts, mask = rng.poisson(means * exposure), rng.random(means.shape) < 0.7
    mask[0, :60] = mask[:, 20] = False
    found = tm.find_events(counts, time=(1, 2), offset=np.log(exposure), mask=mask)
    assert len(found) == 1
    assert {*found.cells(0)[0]} == {3} and {*found.cells(0)[1]} == {50, 51, 52}
    assert mask[found.cells(0)].all()
    assert np.array_equal(np.isnan(found.scores()), ~mask)
    assert_allclose(found.expected()[4, 20], (means * exposure)[4, 20], rtol=0.05)
    turned = tm.find_events(counts.T, time=(1, 0), offset=np.log(exposure).T, mask=mask.T)
    assert_allclose(turned.expected().T, found.expected())


def test_measurements_in_any_units_give_the_same_events():
    rng, t = np.random.default_rng(0), np.arange(400)
    data = (
        np.sin(2 * np.pi * t / 30.4)
        + t / 200
        + signal.lfilter([0.1], [1, -0.5], rng.normal(size=(4, 400)))
    )
    data[1, 200:210] += 1
    plain, scaled = (
        tm.find_events(y, time=1) for y in (data, data * [[1e6], [1e-6], [1], [3]] + 7)
    )
    for found in (plain, scaled):
        assert found.table()[["start", "end", "mode_0"]].values.tolist() == [[200, 209, (1,)]]
    assert_allclose(plain.scores()[1], scaled.scores()[1], atol=0.3)


@pytest.mark.parametrize("form", ["array", "pandas", "xarray", "dask"])
def test_a_single_series(form):
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-01", periods=300, name="day")
    y = rng.poisson(200 + 50 * (days.day_of_week > 4) + 150 * (days == "2022-06-15"))
    forms = {
        "array": y,
        "dask": da.from_array(y, 100),
        "pandas": pd.Series(y, days).drop(days[5:9]),
    }
    found = tm.find_events(forms.get(form, xarray.DataArray(y, {"day": days})))
    when = 165 if form in ("array", "dask") else pd.Timestamp("2022-06-15")
    assert [(row.start, row.end) for row in found.table().itertuples()] == [(when, when)]
    assert found.expected().shape == (296 if form == "pandas" else 300,)
    assert len(found.cells(0)) == 1


def test_a_covariate_of_time_explains_its_days():
    means, rng = shops()
    closed = np.isin(np.arange(91), [10, 23, 37, 58, 71, 80])
    counts = labelled(rng.poisson(means * np.where(closed, 0.5, 1)[:, None]))
    assert len(tm.find_events(counts)) == 6
    assert (
        len(tm.find_events(counts, structure={"day": [tm.Ordered(7), tm.Covariates(closed)]})) == 0
    )


@pytest.mark.parametrize("fill", [0.0, 3.0, 2.5])
def test_constant_data_is_quiet_and_a_spike_on_it_is_not(fill):
    data = np.full((3, 60), fill)
    found = tm.find_events(data, time=1)
    assert len(found) == len(found.table()) == 0
    assert_allclose(found.expected(), fill, atol=0.1)
    data[1, 30] = 50
    assert np.array_equal(tm.find_events(data, time=1).cells(0), [[1], [30]])


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, t: np.exp(rng.normal(np.sin(t * 2 * np.pi / 7), 1, (10, 400))),
        lambda rng, t: np.exp(rng.normal(t / 60, 0.1, (5, 400))),
        lambda rng, t: rng.gamma(0.7, 5, (10, 400)) * (rng.random((10, 400)) < 0.3),
        lambda rng, t: rng.negative_binomial(1, 0.02, (10, 400)),
        lambda rng, t: rng.normal(size=(8, 400)).cumsum(axis=1),
    ],
    ids=["lognormal", "growth", "rain", "spread counts", "random walks"],
)
def test_skewed_and_wandering_noise_is_quiet(draw):
    assert len(tm.find_events(draw(np.random.default_rng(5), np.arange(400)), time=1)) <= 1


def test_rates_that_fall_by_decades_are_judged_on_the_log_scale():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(-4, 1, (20, 1)) - np.arange(120) / 25)
    rates = means * rng.gamma(400, 1 / 400, means.shape)
    rates[:6, 100:103] *= 1.5
    found = tm.find_events(rates, time=1)
    assert found.family == tm.Gamma()
    assert found.table()[["start", "end", "mode_0"]].values.tolist() == [[100, 102, (*range(6),)]]
    assert_allclose(found.expected(), means, rtol=0.1)


def test_one_series_among_many_is_not_joined_by_chance_companions():
    data = np.random.default_rng(0).normal(size=(300, 40))
    data[17, 20] += 9
    assert np.array_equal(tm.find_events(data, time=1).cells(0), [[17], [20]])


def test_three_weeks_are_enough():
    counts = np.random.default_rng(0).poisson(50, (2, 3, 7, 24))
    counts[1, 1, 3, 8:14] *= 2
    (row,) = tm.find_events(counts, time=(1, 2, 3)).table().itertuples()
    assert (row.start, row.end) == ((1, 3, 8), (1, 3, 13))


@pytest.mark.slow
def test_the_usual_stays_near_what_was_shown_where_counts_are_near_zero(data_folder):
    counts = np.asarray(tm.datasets.load_hangzhou())
    usual = tm.find_events(counts, time=(1, 2)).expected()
    assert (usual <= 3 * counts.max(axis=1, keepdims=True) + 1).all()


def test_objects_in_a_scene():
    rng = np.random.default_rng(0)
    cover = ndimage.gaussian_filter(rng.normal(size=(50, 60, 3)), (8, 8, 0))
    scene = 100 + 200 * cover @ rng.normal(size=(3, 30)) + rng.normal(size=(50, 60, 30))
    assert len(tm.find_events(scene, along=2)) <= 1
    scene[10:12, 20:23] += 3 * rng.normal(size=30)
    found = tm.find_events(np.moveaxis(scene, 2, 0), along=0)
    assert {*zip(*found.cells(0)[1:], strict=True)} == {*itertools.product((10, 11), (20, 21, 22))}
    assert found.table()["cells"][0] == 6 * 30


def test_with_no_time_a_slice_a_fibre_and_a_cell_are_found():
    data = np.random.default_rng(0).normal(low_rank((30, 20, 25), 2), 0.1)
    assert len(tm.find_events(data)) == 0
    boxes = np.zeros((3, *data.shape), dtype=bool)
    boxes[0, 4], boxes[1, 9, 3], boxes[2, 20, 10, 5] = True, True, True
    found = tm.find_events(data + np.tensordot([0.5, -0.5, 3], boxes, 1))
    assert known.overlaps(found, boxes).min() > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_the_best_subset_is_that_of_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    sums, masses = rng.normal(1, 2, 7), rng.uniform(0.1, 3, 7)
    subsets = [list(c) for n in range(1, 8) for c in itertools.combinations(range(7), n)]
    best = max(subsets, key=lambda c: sums[c].sum() / np.sqrt(masses[c].sum()))
    assert best_slices(sums, masses, 0.0).tolist() == best


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 5), {"time": 1}, "5 observed times.*at least 8"),
        ((4, 50), {"time": 1, "along": 0}, "not both"),
        ((4, 50), {"time": (1, 1)}, "twice"),
        ((4, 50), {"time": "day"}, "mode must be one of"),
        ((4, 50), {"time": 1, "structure": {0: tm.Ordered()}}, "out of structure"),
        ((10**4, 10**4), {"time": 1}, "100,000,000 cells"),
    ],
)
def test_unusable_requests_are_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        tm.find_events(np.broadcast_to(1.0, shape), **options)


def test_the_blizzard_leads_the_flights():
    first = tm.find_events(tm.datasets.load_flights()).table().iloc[0]
    assert (str(first["start"].date()), str(first["end"].date())) == ("2013-02-08", "2013-02-09")


def test_new_york_taxis(data_folder):
    found = tm.find_events(tm.datasets.load_taxis())
    assert found.notes[1].endswith("periods of a day and a week.")
    windows, days = known.taxi_score(found)
    assert windows >= 4 and days <= 40
    rows = found.table().sort_values("start")
    assert (rows["end"].to_numpy()[:-1] < rows["start"].to_numpy()[1:]).all()


@pytest.mark.slow
def test_french_wars(data_folder):
    deaths, offset, alive, wars = known.france()
    found = tm.find_events(deaths, time="year", offset=offset, mask=alive)
    assert known.war_precision(np.asarray(found.scores()), wars) >= 0.9
    men = deaths.labels.position("sex", "male")
    assert 12_000 < found.expected()[men, 20:31, 1915 - 1816].sum() < 40_000


def test_a_building(data_folder):
    data = known.arrays("calit2")
    assert known.area(tm.find_events(data["X"], time=(1, 2, 3)).scores(), data["truth"], 0) >= 0.85


@pytest.mark.slow
def test_real_scenes(data_folder):
    scenes = map(known.arrays, ("hydice_urban", "abu_airport_1"))
    areas = [known.area(tm.find_events(s["X"], along=2).scores(), s["truth"], 2) for s in scenes]
    assert np.mean(areas) >= 0.95


def test_a_family_gets_its_inputs():
    rng = np.random.default_rng(0)
    trials, chance = rng.integers(100, 3000, (6, 120)), np.full((6, 120), 0.1)
    chance[2, 70:74] = 0.2
    cases = rng.binomial(trials, chance)
    found = tm.find_events(cases, time=1, family="binomial", inputs={"trials": trials})
    assert len(found.table()) == 1
    assert sorted(zip(*found.cells(0), strict=True)) == [(2, t) for t in range(70, 74)]
    assert np.median(np.abs(found.expected() / trials - 0.1)) < 0.003
    with pytest.raises(ValueError, match="Name it"):
        tm.find_events(cases, time=1, inputs={"trials": trials})
