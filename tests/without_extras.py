"""Use the package with no extra importable. Run as a script, by the tests and by CI."""

import sys
import tempfile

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
    needs = {
        "tables": fit.outliers,
        "plot": lambda: tm.plot.scree(fit),
        "analysis": lambda: tm.analysis.communities(fit, 0, 2),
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
