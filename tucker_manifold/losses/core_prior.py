"""A normal prior on the core, with one covariance a mode, learnt from the fit itself.

In the eigenbases of those covariances, entry ``(a, b, c)`` has the variance
``v = l1[a] l2[b] l3[c]``, and noise of variance ``s`` shrinks it by ``v / (v + s)``.
So a weak direction keeps its share beside strong directions of the other modes,
and loses it beside weak ones. No choice of ranks can do that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.multilinear import Array, mode_product, multiply, outer, triangle, unfold
from ..geometry.point import TuckerPoint, singular_values, spectrum

_SWEEPS = 6
_RANGE = 1e-14  # The least variance of a mode, as a share of its largest.


def _covariance(core: Array, spectra: Sequence[Array], mode: int) -> Array:
    """Improve a mode's covariance, given the posterior mean of a core with unit noise.

    It is the mean of the EM update, which is safe, and MacKay's, which is quick.
    """
    variances = outer(spectra)
    scores = unfold(core / np.sqrt(variances), mode)
    gram, count = scores @ scores.T, scores.shape[1]
    seen = unfold(variances / (variances + 1), mode).sum(axis=1) + 1e-12
    em = (gram + np.diag(count - seen)) / count
    mackay = gram / outer([np.sqrt(seen)] * 2)
    return (em + mackay) / 2 * outer([np.sqrt(spectra[mode])] * 2)


class CorePrior:
    """The cost ``(noise / 2) sum z^2 / v`` of a core's entries ``z`` in the prior's bases.

    ``curvature`` has one weight a slice, whose product over modes models the loss's
    curvature. The bases undo it, so that all entries are equally noisy.

    Attributes
    ----------
    determined : ndarray
        Each entry's ``v / (v + noise)``.
    parameters : float
        Their sum: the effective number of entries.
    """

    def __init__(self, point: TuckerPoint, curvature: Sequence[Array] | None, noise: float) -> None:
        weights = curvature or [np.ones(side) for side in point.shape]
        pairs = zip(point.factors, weights, strict=True)
        maps = [triangle(u * np.sqrt(w)[:, None]) for u, w in pairs]
        white = TuckerPoint(multiply(point.core, maps) / np.sqrt(noise), point.factors)
        turns = [spectrum(white, k)[0].T for k in range(len(maps))]
        core, maps = multiply(white.core, turns), [q @ m for q, m in zip(turns, maps, strict=True)]
        energy = max(float(np.vdot(core, core)), 1e-6)
        spectra = [
            np.maximum(values**2 / energy, _RANGE) * energy ** (1 / core.ndim)
            for values in singular_values(white)
        ]
        for k in list(range(core.ndim)) * _SWEEPS:
            values, vectors = np.linalg.eigh(_covariance(core, spectra, k))
            spectra[k] = np.maximum(values, _RANGE * values[-1])
            core, maps[k] = mode_product(core, vectors.T, k), vectors.T @ maps[k]
        self._ridges = 1 / outer(spectra)
        self._maps, self._inverses = maps, [np.linalg.inv(m) for m in maps]
        self.determined = 1 / (1 + self._ridges)
        self.parameters = float(self.determined.sum())

    def value_and_gradient(self, core: Array) -> tuple[float, Array]:
        """Return the cost of a core, and its gradient."""
        entries = multiply(core, self._maps)
        pull = self._ridges * entries
        return float(np.vdot(entries, pull)) / 2, multiply(pull, [m.T for m in self._maps])

    def solve(self, gradient: Array) -> Array:
        """Divide a core's gradient by the curvature of the loss and the prior together."""
        entries = multiply(gradient, [inverse.T for inverse in self._inverses])
        return multiply(entries / (1 + self._ridges), self._inverses)
