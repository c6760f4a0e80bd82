"""Real tensors with cells held out, and how each is scored."""

from dataclasses import dataclass

import numpy as np
import tensorly
from sklearn.metrics import average_precision_score
from tensorly.decomposition import tucker

import tucker_manifold as tm


def root_mean_square(truth, guess):
    return float(np.sqrt(np.mean((truth - guess) ** 2)))


@dataclass
class HeldOut:
    data: np.ndarray
    observed: np.ndarray
    scored: np.ndarray
    family: str = "gaussian"
    measure: object = root_mean_square

    def score(self, prediction):
        return self.measure(self.data[self.scored], prediction[self.scored])

    def fit(self, rank="auto", **options):
        return tm.decompose(self.data, rank, family=self.family, mask=self.observed, **options)

    def tensorly(self, rank):
        """The score of TensorLy's masked Tucker, with hidden cells first set to the mean."""
        rank = [min(r, d) for r, d in zip(rank, self.data.shape, strict=True)]
        filled = np.where(self.observed, self.data, self.data[self.observed].mean())
        fit = tucker(
            filled, rank, mask=self.observed * 1.0, init="random", random_state=0, tol=1e-6
        )
        return self.score(tensorly.tucker_to_tensor(fit))


def _hidden(shape, share, seed):
    return np.random.default_rng(seed).random(shape) < share


def trade(seed=0):
    data = np.log1p(tm.datasets.load_trade().data)
    held = _hidden(data.shape, 0.1, seed) & (data > 0)
    return HeldOut(data, ~held, held, measure=lambda a, b: float(np.linalg.norm(a - b)))


def kinship(seed=0):
    data = tm.datasets.load_kinship().data
    held = _hidden(data.shape, 0.1, seed)
    return HeldOut(data, ~held, held, "bernoulli", average_precision_score)


def hangzhou(seed=0, family="poisson"):
    data = tm.datasets.load_hangzhou().data
    held = _hidden(data.shape, 0.3, seed)
    return HeldOut(data, ~held, held & (data > 0), family)


# Chen and others' masks, with the lower of their LRTC-TNN and LATC errors.
HANGZHOU_MASKS = {
    ("random cells", 0.3): 24.95,
    ("random cells", 0.7): 28.25,
    ("random cells", 0.9): 34.44,
    ("days of a station", 0.3): 47.38,
    ("days of a station", 0.7): 41.83,
    ("hours at all stations", 0.3): 28.64,
}


def hangzhou_masked(kind, rate):
    """Hangzhou under a published mask. Zeros are neither fitted nor scored."""
    data, draw = tm.datasets.load_hangzhou().data * 1.0, np.random.RandomState(1000).rand
    if kind == "random cells":
        uniform = draw(80, 108, 25).transpose(0, 2, 1)
    elif kind == "days of a station":
        uniform = draw(80, 25)[..., None]
    else:
        uniform = np.repeat(draw(450), 6).reshape(25, 108)
    hidden = np.round(uniform + 0.5 - rate) == 0
    return HeldOut(data, ~hidden & (data > 0), hidden & (data > 0))


def coverage(fit, data, cells):
    """The share of some cells that the 90% intervals cover."""
    low, high = fit.interval(np.nonzero(cells))
    return float(np.mean((low <= data[cells]) & (data[cells] <= high)))


def shipped(name, seed=0):
    """One of TensorLy's data sets, less a tenth of its cells."""
    bunch = getattr(tensorly.datasets, f"load_{name}")()
    data = np.array(bunch.tensor, dtype=float)
    known = ~np.isnan(data)
    if "missing_values_position" in bunch:
        known &= ~np.asarray(bunch.missing_values_position, dtype=bool)
    held = _hidden(data.shape, 0.1, seed) & known
    return HeldOut(np.nan_to_num(data), known & ~held, held)
