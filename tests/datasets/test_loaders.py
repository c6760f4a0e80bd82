"""Loaders, simulators, and the paper's findings on the trade data."""

import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.datasets import sources

from ..benchmarks.paper import coauthor_groups
from ..reference import unfold


def test_real_sets_have_their_shapes_and_labels(data_folder):
    coauthors = tm.datasets.load_coauthors()
    assert (coauthors.shape, coauthors.sum()) == ((236,) * 3, 2406)
    assert "Peter Hall" in coauthors.labels[0]
    assert tm.datasets.load_kinship().shape == (104, 104, 26)
    assert tm.datasets.load_hangzhou().shape == (80, 25, 108)
    assert tm.datasets.load_trade().labels["chapter"][44] == "45 cork"
    assert tm.datasets.load_trade_regions()["Algeria"] == "Africa"


def test_flights_are_all_that_left_in_2013():
    flights = tm.datasets.load_flights()
    assert (flights.shape, flights.sum()) == ((3, 365, 19), 328_521)


def test_download_checks_the_hash_and_caches(tmp_path, monkeypatch):
    served = tmp_path / "served" / sources.FOLDERS["trade"]
    served.mkdir(parents=True)
    text = b'"""Atlantis""",Ocean,,\r\n'
    (served / "Country_region.csv").write_bytes(text)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(sources, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("TUCKER_MANIFOLD_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    try:
        with pytest.raises(ValueError, match="SHA256"):
            tm.datasets.load_trade_regions()
        with pytest.raises(OSError, match="TUCKER_MANIFOLD_DATA"):
            tm.datasets.load_kinship()
        digest = hashlib.sha256(text).hexdigest()
        monkeypatch.setitem(sources.SHA256, "trade/Country_region.csv", digest)
        assert tm.datasets.load_trade_regions() == {"Atlantis": "Ocean"}
    finally:
        server.shutdown()
        server.server_close()
    assert tm.datasets.load_trade_regions() == {"Atlantis": "Ocean"}


def test_simulators_follow_their_models():
    shape = (40, 30, 50)
    gaussian = tm.datasets.simulate_gaussian(shape)
    truth = gaussian.low_rank.to_dense()
    assert np.allclose(np.linalg.svd(unfold(truth, 0), compute_uv=False)[:3], [3, 1, 0])
    assert np.mean(gaussian.sparse != 0) == pytest.approx(0.05, rel=0.1)
    assert np.std(gaussian.data - truth - gaussian.sparse) == pytest.approx(0.01, rel=0.02)
    heavy = tm.datasets.simulate_heavy_tailed(shape)
    assert np.median(np.abs(heavy.data - heavy.low_rank.to_dense())) == pytest.approx(
        0.08, rel=0.03
    )
    binary = tm.datasets.simulate_binary(shape)
    assert binary.data[binary.low_rank.to_dense() > 3].mean() > 0.95
    counts = tm.datasets.simulate_poisson(shape)
    assert np.abs(counts.low_rank.to_dense()).max() == pytest.approx(0.5)
    assert counts.data.mean() == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize(
    ("level", "paper"), [(0.003, 566.0), (0.01, 693.5), (0.02, 800.5), (0.03, 980.1)]
)
@pytest.mark.slow
def test_trade_table(data_folder, level, paper):
    trade = np.log1p(tm.datasets.load_trade().data)
    held = (np.random.default_rng(0).random(trade.shape) < 0.1) & (trade > 0)
    fit = tm.decompose(trade * ~held, (3, 3, 3), sparsity=level, start="hosvd")
    missed = np.linalg.norm((fit.predict() + fit.sparse.toarray() - trade)[held])
    assert missed == pytest.approx(paper, rel=0.08)


def test_unusual_exporters(data_folder):
    fit = tm.decompose(np.log1p(tm.datasets.load_trade()), 3, sparsity=0.03, start="hosvd")
    mass = np.maximum(fit.sparse.toarray(), 0).sum(axis=1)
    found = [fit.labels["exporter"][mass[:, chapter - 1].argmax()] for chapter in (27, 45, 52, 80)]
    assert found == ["Algeria", "Portugal", "Pakistan", "Malaysia"]


@pytest.mark.parametrize("level", [0, 1e-4, 5e-4])
@pytest.mark.slow
def test_coauthor_communities(data_folder, level):
    hall, carroll, fan, ibrahim, zeng = coauthor_groups(level)
    assert hall == carroll != ibrahim
    if level < 5e-4:
        assert len({hall, fan, ibrahim}) == 3
        assert zeng != ibrahim
    else:
        assert (fan, zeng) == (hall, ibrahim)
