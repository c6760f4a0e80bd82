"""The chart of an event."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tucker_manifold as tm


def drawn(found):
    ax = tm.plot.event(found, 0, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax, {line.get_label(): line.get_data() for line in ax.lines}


def test_an_event_is_drawn_on_dates_with_its_gaps():
    counts = np.random.default_rng(0).poisson(100, (3, 200)).astype(float)
    counts[:, 100:103] *= 2
    counts[:, 95] = counts[0, 97] = np.nan
    days = np.datetime64("2024-01-01") + np.arange(200)
    kept = np.arange(200) != 110
    labels = {"shop": ["a", "b", "c"], "day": days[kept]}
    ax, lines = drawn(tm.find_events(tm.Labelled(counts[:, kept], labels, measure="$sales^$")))
    x, y = lines["observed"]
    assert x[0] < days[90] < days[112] < x[-1]
    assert y[x == days[101]] == pytest.approx(counts[:, 101].sum())
    assert np.isnan(y).sum() == 2
    assert np.nanmax(lines["expected"][1]) < 330
    assert list(lines["incomplete"][0]) == [days[97]]
    assert ax.get_ylabel() == "$sales^$"


def test_events_with_no_time_are_drawn():
    scene = np.random.default_rng(0).normal(size=(20, 22, 8)) + np.arange(8)
    scene[4, 5] += 15 * (-1) ** np.arange(8)
    _, lines = drawn(tm.find_events(scene, along=2))
    assert np.corrcoef(lines["observed"][1], scene[4, 5])[0, 1] > 0.95
    ax, _ = drawn(tm.find_events(scene))
    assert [5, 4] in ax.collections[0].get_offsets().tolist()
    with pytest.raises(ValueError, match="find_events"):
        tm.plot.event(scene)
