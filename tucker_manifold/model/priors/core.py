"""A normal prior on the core, with one covariance a mode, learnt by empirical Bayes.

In the eigenbases of those covariances, entry ``(a, b, c)`` has the variance
``v = l1[a] l2[b] l3[c]``, and noise of variance ``s`` shrinks it by ``v / (v + s)``.
So a weak direction keeps its share beside strong directions of the other modes,
and loses it beside weak ones. No choice of ranks can do that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...manifold.multilinear import (
    Array,
    Shape,
    contract,
    left_singular,
    mode_product,
    multiply,
    outer,
    unfold,
)

_SWEEPS = 3
_RANGE = 1e-14  # The least variance of a mode, as a share of its largest.


def slice_sums(core: Array) -> list[Array]:
    """Return for each mode the sum of each slice."""
    return [part[:, 0] for part in contract(core, [np.ones((rank, 1)) for rank in core.shape])]


def _first_spectra(core: Array) -> list[Array]:
    """Return variances in proportion to each slice's energy."""
    energy = max(float(np.vdot(core, core)), 1e-6)
    spectra = [own * energy ** (1 / core.ndim - 1) for own in slice_sums(core**2)]
    return [np.maximum(own, _RANGE * max(own.max(), 1e-6)) for own in spectra]


def _covariance(rows: Array, spectra: Sequence[Array], mode: int) -> Array:
    """Improve a mode's covariance, given the unfolding of a core with unit noise.

    It is the mean of the EM update, which is safe, and MacKay's, which is quick.
    """
    others = outer([values for k, values in enumerate(spectra) if k != mode]).ravel()
    left = np.multiply.outer(spectra[mode], others)
    left += 1
    np.reciprocal(left, out=left)
    seen = left @ others * spectra[mode] + 1e-12
    left *= rows
    left *= np.sqrt(others)  # With the next line, posterior means over prior deviations.
    gram, count = left @ left.T * outer([np.sqrt(spectra[mode])] * 2), len(others)
    em = (gram + np.diag(count - seen)) / count
    mackay = gram / outer([np.sqrt(seen)] * 2)
    return (em + mackay) / 2 * outer([np.sqrt(spectra[mode])] * 2)


@dataclass(frozen=True)
class CorePrior:
    """The cost ``sum ridges z^2 / 2`` of a centred core ``z`` in the prior's own directions.

    Attributes
    ----------
    rotations : list of ndarray
        For each mode, the rotation whose columns are those directions, strongest first.
    spectra : list of ndarray
        Their variances, whose products are in units of the noise.
    """

    rotations: list[Array]
    spectra: list[Array]

    @classmethod
    def learnt(cls, noisy: Array, noise: float) -> CorePrior:
        """Raise the marginal likelihood of a core whose entries all have this noise variance."""
        rotations = [left_singular(unfold(noisy, k), rank)[0] for k, rank in enumerate(noisy.shape)]
        core = multiply(noisy / np.sqrt(noise), [rotation.T for rotation in rotations])
        spectra = _first_spectra(core)
        for k in list(range(core.ndim)) * _SWEEPS:
            values, rotation = np.linalg.eigh(_covariance(unfold(core, k), spectra, k))
            spectra[k], rotation = np.maximum(values, _RANGE * values[-1])[::-1], rotation[:, ::-1]
            core, rotations[k] = mode_product(core, rotation.T, k), rotations[k] @ rotation
        return cls(rotations, spectra)

    @classmethod
    def given(cls, roots: Sequence[Array], noise: float) -> CorePrior:
        """Return the prior whose covariances have these roots."""
        rotations, sizes = zip(*(left_singular(root, len(root)) for root in roots), strict=True)
        unit = noise ** (1 / len(roots))
        return cls(list(rotations), [np.maximum(s**2, _RANGE * s[0] ** 2) / unit for s in sizes])

    @cached_property
    def ridges(self) -> Array:
        """The noise over each entry's variance."""
        return 1 / outer(self.spectra)

    @cached_property
    def shrinkage_factors(self) -> Array:
        """Each entry's ``v / (v + noise)``. Their sum is the effective number of entries."""
        return 1 / (1 + self.ridges)

    @property
    def rank(self) -> Shape:
        """How many directions of each mode hold at least one entry in effect."""
        return tuple(
            max(1, int(np.count_nonzero(own > 1))) for own in slice_sums(self.shrinkage_factors)
        )
