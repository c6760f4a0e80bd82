"""The sparse unfolding of a list of cells, against the dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tucker_manifold.engine.stores.coordinate import Unfolding

from ..reference import unfold


@pytest.mark.parametrize("share", [0.002, 0.1, 0.9])
@pytest.mark.parametrize("shape", [(30, 40), (12, 200, 9), (4, 5, 30, 6)])
def test_the_gram_matrix_is_that_of_the_dense_unfolding(shape, share):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < share)
    cells = tuple(rng.permutation(np.argwhere(dense)).T.astype(np.int32))
    for mode in range(len(shape)):
        unfolding, matrix = Unfolding(shape, cells, mode), unfold(dense, mode)
        assert_allclose(unfolding.gram(dense[cells]), matrix @ matrix.T, atol=1e-10)
        sparse = unfolding.matrix(dense[cells])
        assert_allclose((sparse @ sparse.T).toarray(), matrix @ matrix.T, atol=1e-10)
