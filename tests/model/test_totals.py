"""A total that is kept among its parts does not reveal their held-out cells."""

import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.engine.stores.units import Units
from tucker_manifold.model.cells.copies import Copies

from ..planted import signal


def with_total(parts, combine=np.sum, axis=-1):
    return np.concatenate([parts, combine(parts, axis=axis, keepdims=True)], axis=axis)


def has_total(data):
    store = tm.EntrywiseLoss(data).store
    return Copies(store, Units()).hidden() is not store


@pytest.mark.parametrize(
    ("family", "parts", "combine"),
    [("gaussian", 8, np.sum), ("gaussian", 3, np.mean), ("poisson", 2, np.sum)],
)
def test_a_total_does_not_turn_noise_into_signal(family, parts, combine):
    ratios = []
    for seed in range(3):
        rng, truth = np.random.default_rng(seed), signal((24, 22, parts), 2)
        if family == "poisson":
            truth = np.exp(2 + 0.4 * truth)
        data = rng.poisson(truth) if family == "poisson" else rng.normal(truth, 0.5)
        fits = [tm.decompose(own, family=family) for own in (with_total(data, combine), data)]
        beside, alone = (np.linalg.norm(fit.predict()[..., :parts] - truth) for fit in fits)
        ratios.append(beside / alone)
    assert np.median(ratios) < 1.3


@pytest.mark.parametrize("combine", [np.sum, np.mean])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_total_is_found_despite_rounding_gaps_and_outliers(combine, axis):
    rng = np.random.default_rng(0)
    data = with_total(rng.normal(50, 5, (6, 60, 5)), combine, axis).round(1)
    data[rng.random(data.shape) < 0.02] += 40
    data[rng.random(data.shape) < 0.1] = np.nan
    assert has_total(data)


@pytest.mark.parametrize("side", [3, 4, 12])
def test_small_counts_and_smooth_data_have_no_total(side):
    for seed in range(5):
        rng, shape = np.random.default_rng(seed), (20, 20, side)
        assert not has_total(rng.poisson(rng.uniform(0.2, 3, side), shape))
        assert not has_total(rng.integers(1, 4, shape))
        assert not has_total(rng.normal(np.arange(side), 0.01, shape))


def test_subtotals_and_shares_are_found():
    parts = np.random.default_rng(0).gamma(4, size=(20, 20, 6))
    groups = np.concatenate([with_total(own) for own in np.split(parts, 2, axis=2)], axis=2)
    assert has_total(groups)
    assert has_total(parts / parts.sum(axis=2, keepdims=True))
    assert not has_total(parts)
    assert not has_total(signal((20, 20, 6), 2))
