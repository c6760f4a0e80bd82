"""Use the package with no extra importable. Run as a script, by the tests and by CI."""

import sys
import tempfile
from pathlib import Path

EXTRAS = ["pandas", "xarray", "matplotlib", "sklearn", "pooch", "dask", "zarr", "h5py", "pyarrow"]


def main():
    sys.modules.update(dict.fromkeys(EXTRAS))
    import numpy as np
    from pymanopt.optimizers import TrustRegions

    import tucker_manifold as tm
    from tucker_manifold.cli.main import main as command

    truth = tm.datasets.simulate_gaussian((20, 20, 20), 2)
    fit = tm.decompose(truth.data)
    assert truth.error(fit.low_rank) < 0.1
    problem = tm.EntrywiseLoss(truth.low_rank.to_dense()).problem(tm.TuckerManifold(fit.shape, 2))
    assert TrustRegions(verbosity=0).run(problem, initial_point=fit.low_rank).cost < 1e-9
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/data.npy", truth.data)
        assert command(["fit", f"{folder}/data.npy", "--out", folder, "--json"]) == 0
        assert tm.load(f"{folder}/model.npz").rank == (2, 2, 2)
        series = np.random.default_rng(0).poisson(100, (3, 100))
        series[:, 50] *= 2
        np.save(f"{folder}/series.npy", series)
        assert (
            command(["events", f"{folder}/series.npy", "--time", "1", "--out", f"{folder}/e"]) == 0
        )
        assert "At mode_1 50," in Path(folder, "e/report.html").read_text(encoding="utf-8")
    assert command(["demo"]) == 0
    sys.modules.update(torch=None, jax=None)  # No sooner, since SciPy looks inside both.
    needs = {
        "tables": fit.outliers,
        "plot": lambda: tm.plot.scree(fit),
        "analysis": lambda: tm.analysis.communities(fit, 0, 2),
        "torch": lambda: tm.AutogradLoss(sum, backend="torch"),
        "jax": lambda: tm.AutogradLoss(sum, backend="jax"),
        "dask": lambda: fit.predict(lazy=True),
        "xarray": tm.datasets.load_flights().to_xarray,
    }
    for extra, use in needs.items():
        try:
            use()
        except ImportError as error:
            assert f"tucker-manifold[{extra}]" in str(error)
        else:
            raise AssertionError(f"{extra} was not needed")


if __name__ == "__main__":
    main()
