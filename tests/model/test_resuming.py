"""A finished fit is returned as it is only if nothing in its data has changed."""

import numpy as np
import pytest
import scipy.sparse

import tucker_manifold as tm

from ..planted import signal, support

SHAPE = (50, 40, 30)  # Too many cells for the sample to hold them all.


def listed(values):
    return tm.Observations(np.nonzero(values), values[values != 0], values.shape)


def chunked(values):
    return pytest.importorskip("dask.array").from_array(values, chunks=(20, 40, 30))


def checksum(data, **options):
    return tm.EntrywiseLoss(data, **options).store.checksum


def swapped(values, first, second):
    other = values.copy()
    other.flat[[first, second]] = values.flat[[second, first]]
    return other


def test_a_warm_start_finds_two_swapped_cells():
    data = np.round(8 * np.random.default_rng(0).normal(signal((60, 60, 60), 2), 0.1))
    fit, ends = tm.decompose(data, 2), [data.argmax(), data.argmin()]
    assert tm.decompose(data.copy(), 2, start=fit).low_rank is fit.low_rank
    assert support(tm.decompose(swapped(data, *ends), 2, start=fit)).flat[ends].all()


@pytest.mark.parametrize(
    "stored", [np.array, np.asfortranarray, listed, scipy.sparse.coo_array, chunked]
)
def test_any_change_of_a_response_changes_the_checksum(stored):
    values = np.random.default_rng(0).choice([-2.0, 0.0, 2.0], SHAPE)
    high, zero, low = (np.flatnonzero(values == own) for own in (2, 0, -2))
    nudged = values.copy()
    nudged.flat[high[500]] = np.nextafter(2, 3)
    others = [swapped(values, high[k], own[k]) for k in (0, 777, -1) for own in (zero, low)]
    sums = [checksum(stored(own)) for own in (values, nudged, *others)]
    assert len(set(sums)) == len(sums)
    assert checksum(stored(values.copy())) == sums[0]


@pytest.mark.parametrize("stored", [np.array, chunked])
@pytest.mark.parametrize("name", ["mask", "weights", "offset", "trials"])
def test_any_change_of_a_table_changes_the_checksum(name, stored):
    def with_table(table):
        if name == "trials":
            return checksum(stored(np.ones(SHAPE)), family="binomial", inputs={name: table + 1})
        return checksum(stored(np.ones(SHAPE)), **{name: table > 0 if name == "mask" else table})

    table = np.arange(np.prod(SHAPE)).reshape(SHAPE) % 2
    tables = [table, swapped(table, 4, 5), swapped(table, 30_001, 50_000)]
    assert len(set(map(with_table, tables))) == 3


def test_other_labels_are_not_given_the_old_fit():
    data = np.random.default_rng(0).normal(signal((12, 10, 8), 2), 0.1)
    old, new = (
        tm.Labelled(data, {"a": first + np.arange(12), "b": np.arange(10), "c": np.arange(8)})
        for first in (0, 100)
    )
    assert tm.decompose(new, 2, start=tm.decompose(old, 2)).labels["a"][0] == 100
