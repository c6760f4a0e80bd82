"""Planted tensors for tests and benchmarks."""

import numpy as np

import tucker_manifold as tm


def signal(shape, rank, seed=0):
    """A dense tensor of the given rank and deviation 1, with a well-conditioned core."""
    truth = tm.datasets.simulate_gaussian(shape, rank, outliers=0, noise=0, random_state=seed).data
    return truth / truth.std()


def corrupted(shape=(24, 20, 22), rank=(2, 3, 2), *, noise=0.1, share=0.05, size=10.0, seed=0):
    """Return data, truth, and where the outliers are. Each is at least half of ``size``."""
    rng = np.random.default_rng([seed, 1])
    truth = signal(shape, rank, seed)
    outliers = rng.random(shape) < share
    shift = size * rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
    return truth + noise * rng.standard_normal(shape) + outliers * shift, truth, outliers


def error(estimate, truth):
    dense = getattr(estimate, "low_rank", estimate).to_dense()
    return np.linalg.norm(dense - truth) / np.linalg.norm(truth)


def support(fit):
    return fit.sparse.toarray() != 0


def assert_same_fit(a, b, tolerance=1e-9):
    assert a.rank == b.rank
    assert error(a, b.low_rank.to_dense()) <= tolerance
    assert np.array_equal(support(a), support(b))
