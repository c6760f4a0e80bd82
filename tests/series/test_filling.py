"""``impute`` and ``interval`` where time is a mode."""

import importlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tucker_manifold as tm

from ..planted import signal

ORDERED = {"structure": {1: tm.Ordered()}}


def walks(seed):
    rng = np.random.default_rng(seed)
    truth = 50 + np.cumsum(rng.normal(size=(8, 200)) + rng.normal(size=200), axis=1)
    hidden = np.repeat(rng.random((8, 50)) < 0.12, 4, axis=1)
    return truth, np.where(hidden, np.nan, truth), hidden


def test_gaps_beat_a_straight_line_and_survive_saving(tmp_path):
    truth, data, hidden = walks(0)
    fit = tm.decompose(data, **ORDERED)
    filled, (low, high) = fit.impute(data), fit.interval()
    line = pd.DataFrame(data.T).interpolate(limit_direction="both").to_numpy().T
    assert np.linalg.norm(filled - truth) < 0.9 * np.linalg.norm(line - truth)
    assert_array_equal(filled[~hidden], truth[~hidden])
    assert 0.8 < np.mean(((low <= truth) & (truth <= high))[hidden]) < 0.98
    fit.save(tmp_path / "fit.npz")
    loaded = tm.load(tmp_path / "fit.npz")
    assert_allclose(loaded.interval(), (low, high))
    assert_allclose(loaded.impute(truth, mask=~hidden), filled)
    whole = tm.decompose(truth, 2, **ORDERED).impute(data)
    assert np.linalg.norm(whole - truth) < 0.9 * np.linalg.norm(line - truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_false_order_does_no_harm(seed):
    rng, truth = np.random.default_rng(seed), signal((15, 40, 10), 2, seed)
    data = np.where(rng.random(truth.shape) < 0.3, np.nan, rng.normal(truth, 0.1))
    fit, hidden = tm.decompose(data, **ORDERED), np.isnan(data)
    errors = [np.linalg.norm((own - truth)[hidden]) for own in (fit.impute(data), fit.predict())]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")
def test_the_cases_of_series(data_folder, monkeypatch):
    monkeypatch.syspath_prepend(data_folder.parent / "cases")
    for case in importlib.import_module("series").CASES:
        figures = [case(seed) for seed in range(3)]
        assert all(figure <= limit for figure, limit in figures), (case.__name__, figures)
