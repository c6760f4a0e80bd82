"""Other methods, each at the best settings that we found. All return a Tucker point or an array."""

import numpy as np
import tensorly.decomposition

import tucker_manifold as tm

from ..reference import times, unfold


def tensorly_tucker(data, rank, tolerance=1e-4):
    fit = tensorly.decomposition.tucker(
        data, list(rank), init="random", random_state=0, tol=tolerance
    )
    return tm.TuckerPoint(fit)


def pyttb_tucker(tensor, rank, tolerance=1e-4):
    """Takes a ``pyttb.tensor``, so that its conversion is not timed."""
    import pyttb

    start = [np.random.default_rng(0).random(size) for size in zip(tensor.shape, rank, strict=True)]
    fit = pyttb.tucker_als(tensor, list(rank), stoptol=tolerance, printitn=0, init=start)[0]
    return tm.TuckerPoint(fit.core.data, fit.factor_matrices)


def convex_rpca(data, weight):
    """Nuclear norms of all unfoldings plus an L1 term (Gu and others), by TensorLy."""
    return tensorly.decomposition.robust_pca(data, reg_E=weight, verbose=0)[0]


def gram_hosvd(array, rank):
    """The quickest dense HOSVD we know: eigenvectors of each unfolding's Gram matrix."""
    matrices = [unfold(array, k) for k in range(array.ndim - 1)]
    matrices.append(array.reshape(-1, array.shape[-1]).T)
    factors = [np.linalg.eigh(m @ m.T)[1][:, -r:] for m, r in zip(matrices, rank, strict=True)]
    return tm.TuckerPoint(times(array, [u.T for u in factors]), factors)


def projected_step(point, data, family=None, step=1.0):
    """One step of projected gradient descent (Chen, Raskutti and Yuan)."""
    dense = point.to_dense()
    gradient = (family or tm.Gaussian()).gradient(data, dense)
    gradient *= step
    dense -= gradient
    return gram_hosvd(dense, point.rank)


def projected_descent(start, data, family=None, step=1.0):
    """The paper's stopping rule: a relative change below 0.001, or 100 steps."""
    manifold = tm.TuckerManifold(start.shape, start.rank)
    for _ in range(100):
        start, old = projected_step(start, data, family, step), start
        if manifold.dist(start, old) < 1e-3 * np.linalg.norm(start.core):
            break
    return start


def tubal_rpca(data, weight=None):
    """Tubal nuclear norm plus an L1 term (Lu and others), by ADMM, with their default weight."""
    weight = weight or 1 / np.sqrt(max(data.shape[:2]) * data.shape[2])
    sparse, dual, penalty = np.zeros(data.shape), np.zeros(data.shape), 1 / np.abs(data).max()
    for _ in range(200):
        faces = np.fft.rfft(data - sparse + dual / penalty).transpose(2, 0, 1)
        left, values, right = np.linalg.svd(faces, full_matrices=False)
        faces = (left * np.maximum(values - 1 / penalty, 0)[:, None]) @ right
        low = np.fft.irfft(faces.transpose(1, 2, 0), data.shape[2])
        rest = data - low + dual / penalty
        sparse = np.sign(rest) * np.maximum(np.abs(rest) - weight / penalty, 0)
        gap = data - low - sparse
        dual, penalty = dual + penalty * gap, 1.2 * penalty
        if np.linalg.norm(gap) < 1e-5 * np.linalg.norm(data):
            break
    return low
