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


def shipped(name, seed=0):
    """One of TensorLy's data sets, less a tenth of its cells."""
    bunch = getattr(tensorly.datasets, f"load_{name}")()
    data = np.array(bunch.tensor, dtype=float)
    known = ~np.isnan(data)
    if "missing_values_position" in bunch:
        known &= ~np.asarray(bunch.missing_values_position, dtype=bool)
    held = _hidden(data.shape, 0.1, seed) & known
    return HeldOut(np.nan_to_num(data), known & ~held, held)
