import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True, scope="session")
def _one_thread_a_worker():
    """Workers already fill the cores. Tests of threads set a limit of their own."""
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture
def data_folder(monkeypatch):
    """The folder of real data sets and format samples, which are not in the repository."""
    folder = Path(os.environ.get("TUCKER_MANIFOLD_DATA", SHARED))
    if not (folder / "trade").is_dir():
        reason = "the real data sets are absent: set TUCKER_MANIFOLD_DATA to their folder"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    monkeypatch.setenv("TUCKER_MANIFOLD_DATA", str(folder))
    return folder


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even small tensors into many blocks, and take the paths meant for large data."""
    monkeypatch.setattr("tucker_manifold.engine.stores.dense.BLOCK_CELLS", 500)
    monkeypatch.setattr("tucker_manifold.engine.stores.dense._KEPT_CELLS", 0)
    monkeypatch.setattr("tucker_manifold.engine.stores.coordinate._BLOCK_CELLS", 200)
    monkeypatch.setattr("tucker_manifold.engine.stores.spectral._HELD_WHOLE", 0)
    with threadpool_limits(2):
        yield
