"""A plain fit of a large array starts from projections, and reaches the least squares optimum."""

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import tucker

import tucker_manifold as tm
from tucker_manifold.engine.stores.spectral import can_project

from ..planted import error, signal

LAYOUTS = {"C": np.asarray, "Fortran": np.asfortranarray, "float32": np.float32}


def noisy(shape, rank):
    data = np.random.default_rng(0).normal(signal(shape, rank), 0.3)
    assert can_project(tm.EntrywiseLoss(data).store, np.add(rank, 1))
    return data


@pytest.mark.parametrize(
    ("shape", "rank", "layout"),
    [
        ((90, 110, 120), (4, 2, 3), "C"),
        ((90, 110, 120), (1, 2, 2), "Fortran"),
        ((2, 700, 800), (2, 3, 3), "float32"),
        ((12, 14, 80, 90), (2, 3, 2, 3), "C"),
    ],
)
def test_the_fit_is_that_of_a_peer_after_few_steps(shape, rank, layout):
    data = noisy(shape, rank)
    fit = tm.decompose(LAYOUTS[layout](data), rank, sparsity=0)
    theirs = tensorly.tucker_to_tensor(tucker(data, rank, init="random", random_state=0, tol=1e-10))
    assert error(fit, theirs) < 1e-5
    assert fit.iterations <= 2


def test_a_rank_past_the_gap_is_as_good_as_the_hosvd():
    data = noisy((90, 110, 120), (2, 2, 2))
    fit = tm.decompose(data, 3, sparsity=0)
    assert error(fit, data) <= np.linalg.norm(tm.hosvd(data, 3).to_dense() - data) / np.linalg.norm(
        data
    )
