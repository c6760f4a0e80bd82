"""The regression of rows on a mode's structure, where it has next to nothing to go by."""

import numpy as np
import pytest

from tucker_manifold.model.priors.smoothing import Term, smooth


@pytest.mark.parametrize("precision", 10.0 ** np.arange(-40, 0, 6))
def test_rows_that_noise_drowns_keep_their_mean_and_positive_variances(precision, capfd):
    rng = np.random.default_rng(0)
    rows, term = rng.normal(size=(30, 2)), Term(rng.normal(size=(30, 4)), np.ones((1, 4)))
    fit = smooth([term], rows, np.full(rows.shape, precision), np.full(2, 1e-3))
    assert np.abs(fit.mean - rows.mean(axis=0)).max() < 0.01
    assert (fit.white > 0).all()
    assert (fit.white < 2 * rows.var(axis=0)).all()
    assert capfd.readouterr().out == ""  # LAPACK complains there of an empty matrix.
