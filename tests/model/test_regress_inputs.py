"""The units, the names and the sizes of what ``regress`` is given."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import tucker_manifold as tm
from tucker_manifold.engine import memory


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(5,), (3, 3)])
def test_at_full_rank_the_units_of_the_features_do_not_matter(shape, seed, tmp_path):
    rng = np.random.default_rng(seed)
    x, units = rng.normal(3, 1, (300, *shape)), 10 ** rng.uniform(-5, 5, shape)
    y = rng.poisson(np.exp(0.2 * (x - 3).reshape(300, -1).sum(axis=1)))
    tm.regress(x * units, y, [1, 3][len(shape) - 1], family="poisson").save(tmp_path / "model.npz")
    model = tm.load(tmp_path / "model.npz")
    theirs = sm.GLM(y, sm.add_constant(x.reshape(300, -1)), sm.families.Poisson()).fit(tol=1e-12)
    errors, units = model.standard_errors, units.reshape(model.coefficient.shape)
    assert_allclose((model.coefficient.to_dense() * units).ravel(), theirs.params[1:], atol=1e-4)
    ours = np.r_[errors.intercept, (errors.coefficient * units).ravel()]
    assert_allclose(ours, theirs.bse, rtol=1e-4)
    assert_allclose(model.predict(x * units.reshape(shape)), theirs.mu, rtol=1e-5)
    assert model.contrast(units).estimate == pytest.approx(theirs.params[1:].sum(), abs=1e-5)


@pytest.mark.parametrize("rank", [1, pytest.param("auto", marks=pytest.mark.slow)])
def test_at_a_low_rank_the_units_of_the_slices_do_not_matter(rank):
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=(150, 5, 4)), np.outer([1, -1, 1, 2, 1], [1, 1, -2, 1])
    y, units = rng.normal(np.tensordot(x, truth)), np.outer([1, 3e5, 1, 2e-3, 1], [1, 1, 1e-4, 1])
    plain, scaled = (tm.regress(own, y, rank) for own in (x, x * units))
    assert scaled.rank == plain.rank == (1, 1)
    assert_allclose(scaled.coefficient.to_dense() * units, plain.coefficient.to_dense(), rtol=0.02)


def test_faint_features_that_tell_nothing_stay_under_the_ridge():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 30)) * np.where(np.arange(30) < 4, 1.0, 1e-3)
    model = tm.regress(x, rng.normal(x[:, :4].sum(axis=1), 0.5), 1)
    assert np.abs(model.coefficient.to_dense()[4:]).max() < 1


@pytest.mark.parametrize("units", [[1, 5, 1], [1e6, 1, 1e-4]])
def test_each_response_has_its_own_unit_and_noise(units):
    rng = np.random.default_rng(0)
    x, offset = rng.normal(size=(400, 4)), rng.normal(size=(400, 3)) * units
    y = rng.normal(2 + x @ rng.normal(size=(4, 3))) * units + offset
    y[7, 2] += 30 * units[2]
    model = tm.regress(x, y, 3, offset=offset)
    assert_allclose(model.outliers().iloc[:, :3], [[7, 2, y[7, 2]]])
    design, errors = sm.add_constant(x), model.standard_errors
    for k in range(2):
        theirs = sm.OLS((y - offset)[:, k], design).fit()
        ours = np.r_[model.intercept[k], model.coefficient.to_dense()[:, k]]
        assert_allclose(ours, theirs.params, rtol=1e-4)
        assert_allclose(np.r_[errors.intercept[k], errors.coefficient[:, k]], theirs.bse, rtol=0.06)


def test_constant_responses_do_not_hide_the_noise_of_the_others():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 3)), np.zeros((300, 3))
    y[:, 0] = rng.normal(x.sum(axis=1))
    model = tm.regress(x, y, 1)
    assert model.outliers().empty and model.dispersion == pytest.approx(1, abs=0.2)


def named():
    """Return the arguments of a regression with three targets, each with names."""
    rng, samples = np.random.default_rng(0), {"sample": np.arange(100, 160)}

    def array(values, **modes):
        return xr.DataArray(values, coords=samples | modes, dims=["sample", *modes])

    def table(values):
        return array(values, target=list("pqr"))

    return {
        "tensors": array(rng.normal(size=(60, 2)), feature=list("ab")),
        "responses": table(rng.integers(0, 4, (60, 3))),
        "covariates": array(rng.normal(size=(60, 2)), variable=["age", "dose"]),
        "weights": table(rng.uniform(1, 2, (60, 3))),
        "offset": table(rng.normal(0, 0.3, (60, 3))),
        "inputs": table(rng.integers(4, 9, (60, 3))),
    }


def fitted(inputs, **others):
    return tm.regress(**others, inputs={"trials": inputs}, rank=2, family="binomial")


def predicted(model, tensors, inputs, covariates, offset, **_):
    return model.predict(tensors, covariates=covariates, offset=offset, inputs={"trials": inputs})


@pytest.mark.parametrize("name", list(named()))
def test_samples_in_another_order_or_place_are_refused(name):
    given = named()
    model = fitted(**given)
    for wrong, message in ((given[name][::-1], "different orders"), (given[name].T, "the modes")):
        with pytest.raises(ValueError, match=message):
            fitted(**given | {name: wrong})
        if name not in ("responses", "weights"):
            with pytest.raises(ValueError, match=message):
                predicted(model, **given | {name: wrong})


def test_tables_and_covariates_are_matched_by_label(tmp_path):
    given = named()
    plain = {name: own.to_numpy() for name, own in given.items()}
    expected = predicted(fitted(**plain), **plain)
    turned = given | {name: given[name][:, ::-1] for name in ("weights", "offset", "inputs")}
    fitted(**turned).save(tmp_path / "model.npz")
    model = tm.load(tmp_path / "model.npz")
    assert model.covariate_names == ("age", "dose")
    assert_allclose(
        predicted(model, **turned | {"covariates": given["covariates"][:, ::-1]}), expected
    )
    frames = {name: own.to_pandas() for name, own in turned.items()}
    assert_allclose(predicted(fitted(**frames), **frames), expected)
    by_target = given["offset"][0, ::-1].drop_vars("sample")
    assert_allclose(
        predicted(model, **given | {"offset": by_target}),
        predicted(model, **plain | {"offset": plain["offset"][[0] * 60]}),
    )
    with pytest.raises(ValueError, match="other labels in the mode 'target' of offset"):
        fitted(**given | {"offset": given["offset"].assign_coords(target=list("pqs"))})


def test_the_weights_of_a_contrast_are_matched_by_label():
    model, weights = fitted(**named()), np.arange(6.0).reshape(2, 3)
    labelled = xr.DataArray(weights, {"feature": list("ab"), "target": list("pqr")})
    assert model.contrast(labelled.T[::-1]) == model.contrast(weights)
    assert model.contrast(labelled[:, 1]) == model.contrast(weights[:, [1]])
    for wrong in ([np.ones(2), np.ones(3)], weights.T):
        with pytest.raises(ValueError, match="coefficient's shape"):
            model.contrast(wrong)


def test_a_series_inside_a_mapping_must_be_in_order_too():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 2)), pd.Series(rng.integers(1, 4, 40))
    shuffled = pd.Series(rng.integers(4, 9, 40)).sort_values()
    for options in ({"covariates": {"age": shuffled}}, {"inputs": {"trials": shuffled}}):
        with pytest.raises(ValueError, match="indexes"):
            tm.regress(x, y, 1, family=tm.Binomial(9), **options)
    with pytest.raises(ValueError, match="different orders"):
        tm.regress(xr.DataArray(x, {"sample": np.arange(40)}, ["sample", "feature"]), shuffled, 1)


@pytest.mark.parametrize(
    ("room", "rank", "message"),
    [(1.0, 1, "centred copy.*coarser"), (5.0, "auto", "Cross-validation.*Give the rank")],
)
def test_too_little_memory_is_refused_with_a_mend(room, rank, message, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 12, 12)), rng.normal(size=400)
    monkeypatch.setattr(memory, "_room_under_ulimit", lambda: [room * x.nbytes])
    with pytest.raises(memory.TooLargeError, match=message):
        tm.regress(x, y, rank)


def test_standard_errors_and_unforeseen_allocations_name_a_mend_too(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 6, 6)), rng.normal(size=400)
    model = tm.regress(x, y + x[:, 0, 0], 1)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "_room_under_ulimit", lambda: [5000])
        with pytest.raises(memory.TooLargeError, match="Lower the rank"):
            _ = model.standard_errors

    def fail(*_):
        raise MemoryError("Unable to allocate")

    monkeypatch.setattr(np.linalg, "cholesky", fail)
    with pytest.raises(memory.TooLargeError, match="coarser grid"):
        tm.regress(x, y, 1)
