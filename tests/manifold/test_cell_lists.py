"""Every route through a list of cells gives what the dense tensor gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tucker_manifold.manifold import cell_lists
from tucker_manifold.manifold.multilinear import contract, multiply


@pytest.mark.parametrize("slab", [2**21, 200], ids=["whole", "in slabs"])
@pytest.mark.parametrize("seed", range(30))
def test_a_list_of_any_density_matches_the_dense_tensor(seed, slab, monkeypatch):
    monkeypatch.setattr(cell_lists, "_SLAB_CELLS", slab)
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 20, 2 + seed % 3)
    core = rng.normal(size=rng.integers(1, 6, len(shape)))
    factors = [rng.normal(size=sides) for sides in zip(shape, core.shape, strict=True)]
    dense = multiply(core, factors)
    for count in (0, 3, dense.size // 20, 2 * dense.size):
        kind = rng.choice([np.int8, np.int32, np.intp])
        cells = tuple(rng.integers(0, side, count).astype(kind) for side in shape)
        assert_allclose(cell_lists.entries(core, factors, cells), dense[cells], atol=1e-10)

        values, scattered = rng.normal(size=count), np.zeros(shape)
        np.add.at(scattered, cells, values)
        parts = cell_lists.contract_entries(values, factors, cells)
        for k, expected in enumerate(contract(scattered, factors)):
            assert_allclose(parts[k], expected, atol=1e-9)
            rows = cell_lists.fibre_rows(core, factors, cells, k)
            assert_allclose(np.sum(rows * factors[k][cells[k]], axis=1), dense[cells], atol=1e-10)
