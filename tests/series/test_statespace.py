"""The serial model, against dense Gaussian algebra and planted variances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from tucker_manifold.series.statespace.model import Memory, plain_panel
from tucker_manifold.series.statespace.shared import conditional_mean
from tucker_manifold.series.statespace.statespace import StateSpace

TIMES = 40


def covariance(space, variances, jumps):
    """That of the signal at all times, from powers of the dense transition."""
    own, other, partner, loading = space.transition
    transition = np.diag(own)
    transition[np.arange(len(own)), partner] += other
    state, states = np.diag(variances @ space.first), []
    state[0, 0] = 50
    for jump in jumps:
        state[0, 0] += jump
        states.append(state)
        state = transition @ state @ transition.T + np.diag(variances @ space.steps)
    ahead = [loading @ np.linalg.matrix_power(transition, lag) for lag in range(TIMES)]
    times = range(TIMES)
    return np.array(
        [[ahead[abs(t - s)] @ states[min(s, t)] @ loading for s in times] for t in times]
    )


@pytest.mark.parametrize("periods", [(), (7,), (4, 12.5)])
@pytest.mark.parametrize("compiled", ["always", "never"])
def test_the_recursions_equal_dense_algebra(periods, compiled, monkeypatch):
    monkeypatch.setenv("TUCKER_MANIFOLD_COMPILE", compiled)
    rng, space = np.random.default_rng(len(periods)), StateSpace(TIMES, periods)
    variances, diffuse = rng.uniform(0.1, 1, (1, len(space.components))), np.array([50.0])
    y, noise, jumps = (
        rng.normal(size=(1, TIMES)),
        np.full((1, TIMES), 0.7),
        np.eye(1, TIMES, 20) * 9,
    )
    dense = covariance(space, variances[0], jumps[0])
    complete = space.smooth(variances, diffuse, y, noise, jumps, whole=True)
    coloured = space.sweep(
        complete, space.sweep(complete, y, colours=True, transposed=True), colours=True
    )
    assert_allclose(coloured[0], (dense + 0.7 * np.eye(TIMES)) @ y[0])
    seen = np.isin(np.arange(TIMES), [3, 10, 11, *range(33, TIMES)], invert=True)
    noise = np.where(seen, noise, np.inf)
    found = space.smooth(variances, diffuse, y, noise, jumps, whole=True)
    inverse = np.linalg.inv(dense[seen][:, seen] + 0.7 * np.eye(seen.sum()))
    posterior = dense - dense[:, seen] @ inverse @ dense[seen]
    assert_allclose(found.signal[0], dense[:, seen] @ inverse @ y[0, seen], atol=1e-9)
    assert_allclose(found.informations[0, seen], np.diag(inverse))
    assert_allclose(found.variances[0, ~seen], np.diag(posterior)[~seen])
    white = space.sweep(found, y, colours=False)
    assert_allclose(space.sweep(found, white, colours=False, transposed=True), found.errors)
    last = space.smooth(
        variances, diffuse, y[:, :33], noise[:, :33], jumps[:, :33], whole=True
    ).last[0]
    weights = rng.random(7)
    assert_allclose(
        space.variance_of_sum(variances[0], last, weights), weights @ posterior[33:, 33:] @ weights
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_forecast_one_step_ahead_is_near_the_best(seed):
    shocks = np.random.default_rng(seed).normal(size=(10, 300))
    for feedback in (0.0, 0.7, 1.0):
        y = signal.lfilter([1], [1, -feedback], shocks)
        found = Memory(plain_panel(y, y == y), [10]).fit().smoothed
        assert np.mean(found.innovations[:, 20:] ** 2) < 1.06 * np.mean(shocks[:, 20:] ** 2)
        assert 0.9 < np.mean((found.innovations**2 * found.precisions)[:, 20:]) < 1.1


def test_shared_innovations_fill_a_run_that_own_memory_cannot():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=200) + 0.2 * rng.normal(size=(12, 200)), axis=1)
    seen = np.ones(y.shape, dtype=bool)
    seen[0, 50:90] = seen[5, 120:170] = False
    memory = Memory(plain_panel(y, seen), [12]).fit()
    own, shared = (
        np.abs(guess - y)[~seen].mean() for guess in (memory.mean(), conditional_mean(memory))
    )
    assert shared < 0.4 * own
