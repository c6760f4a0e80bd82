"""``regress``, beside statsmodels and planted truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special
from sklearn.datasets import load_digits
from statsmodels.miscmodels.ordinal_model import OrderedModel

import tucker_manifold as tm

from ..benchmarks import inference
from ..benchmarks.inference import CROSS, images
from ..planted import error, signal

LOG = sm.families.links.Log()
GLMS = {
    "gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "bernoulli": (sm.families.Binomial(), lambda rng, eta: 1.0 * (rng.logistic(eta) > 0)),
    "probit": (
        sm.families.Binomial(sm.families.links.Probit()),
        lambda rng, eta: 1.0 * (rng.normal(eta) > 0),
    ),
    "gamma": (sm.families.Gamma(LOG), lambda rng, eta: rng.gamma(5, np.exp(eta) / 5)),
}


def small(seed=0, count=400):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(20, 1, (count, 3, 4)), rng.normal(5, 2, (count, 2))
    truth = np.outer([1, -0.5, 0.3], [0.3, 0.1, -0.2, 0.2])
    return rng, x, z, np.tensordot(x - 20, truth) + (z - 5) @ [0.1, -0.1] + 0.5, truth


@pytest.mark.parametrize("family", GLMS)
def test_at_full_rank_it_is_statsmodels_glm(family):
    rng, x, z, eta, _ = small()
    y, offset = GLMS[family][1](rng, eta), rng.normal(0, 0.01, 400)
    given = tm.Bernoulli(link="probit") if family == "probit" else family
    model = tm.regress(x, y, 3, family=given, covariates=z, offset=offset)
    design = np.c_[np.ones(400), z, x.reshape(400, -1)]
    theirs = sm.GLM(y, design, GLMS[family][0], offset=offset).fit(tol=1e-12)
    errors = model.standard_errors
    ours = np.r_[model.intercept, model.slopes, model.coefficient.to_dense().ravel()]
    assert_allclose(ours, theirs.params, atol=1e-5)
    assert_allclose(np.r_[errors[1], errors[2], errors[0].ravel()], theirs.bse, rtol=1e-4)
    assert_allclose(model.predict(x, covariates=z, offset=offset), theirs.mu, atol=1e-5)


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_cross_is_found_under_a_level_and_outliers(rank, seed):
    x, y, age, _ = images(seed)
    y[:30] += 40
    model = tm.regress(x, y, rank, covariates=age)
    assert model.rank == (2, 2) and model.converged and error(model.coefficient, CROSS) < 0.2
    assert set(range(30)) <= set(model.outliers()["sample"]) and len(model.outliers()) <= 32


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
@pytest.mark.slow
def test_intervals_cover_their_level(family):
    entries = np.mean([inference.regression_coverage(family, seed)[0] for seed in range(8)])
    assert entries == pytest.approx(0.9, abs=0.05)


FREE = {
    "negative_binomial": ("dispersion", 0.25, lambda r, e: r.poisson(r.gamma(4, 5 * np.exp(e)))),
    "student_t": ("scale", 0.2, lambda r, e: e + 0.2 * r.standard_t(3, e.shape)),
    "beta": ("precision", 30, lambda r, e: r.beta(30 * special.expit(e), 30 * special.expit(-e))),
    "weibull": ("shape", 2, lambda r, e: np.exp(e) * r.weibull(2, e.shape)),
}


@pytest.mark.parametrize("family", FREE)
def test_free_parameters_are_estimated(family):
    (name, value, draw), (rng, x, z, eta, truth) = FREE[family], small(count=1500)
    model = tm.regress(x, y := draw(rng, eta), 1, family=family, covariates=z)
    assert getattr(model.family, name) == pytest.approx(value, rel=0.2)
    assert 0.3 < np.std((model.coefficient.to_dense() - truth) / model.standard_errors[0]) < 1.8
    with pytest.warns(tm.FitWarning, match="use minimize or regress"):
        tm.RegressionLoss(x, y, family).problem(tm.TuckerManifold(truth.shape, 1))


@pytest.mark.parametrize(
    "family", ["huber", "quantile", "tweedie", "ordinal", "zero_inflated_poisson"]
)
def test_other_families_find_the_direction(family):
    rng, x, z, eta, truth = small(count=1000)
    y = rng.poisson(np.exp(eta)).clip(max=4 if family == "ordinal" else None)
    model = tm.regress(x, y, 1, family=family, covariates=z)
    assert np.corrcoef(model.coefficient.to_dense().ravel(), truth.ravel())[0, 1] > 0.97
    assert np.isfinite(model.standard_errors.slopes).all()


@pytest.mark.slow
def test_tensor_responses_with_named_covariates_are_saved(tmp_path):
    rng, truth = np.random.default_rng(0), signal((6, 5, 4, 3), 2) / 5
    x, effects = rng.normal(size=(150, 6, 5)), rng.normal(size=(3, 4, 3))
    table = pd.DataFrame({"age": rng.normal(40, 5, 150), "sex": rng.choice(["f", "m"], 150)})
    z = np.c_[np.ones(150), table["age"], table["sex"] == "m"]
    means = np.tensordot(x, truth) + np.tensordot(z, effects, 1)
    y = rng.normal(means, 0.3)
    y[7, 1, 2] += 9
    tm.regress(x, y, covariates=table).save(tmp_path / "model.npz")
    model = tm.load(tmp_path / "model.npz")
    assert model.rank == (2, 2, 2, 2) and error(model.coefficient, truth) < 0.08
    assert model.covariate_names == ("age", "sex[m]")
    assert np.std((model.slopes - effects[1:]) / model.standard_errors.slopes) < 1.5
    assert model.outliers().iloc[0, :3].tolist() == [7, 1, 2]
    assert_allclose(model.predict(x[:2], covariates=table[["sex", "age"]][:2]), means[:2], atol=0.4)
    assert "sex[m] [0, 0]" in str(model.summary()) and model.skill > 0.8


@pytest.mark.slow
def test_few_samples_get_a_ridge_and_noise_a_warning():
    x, y, age, _ = images(0, count=120)
    model = tm.regress(x, y, 2, covariates=age)
    plain = tm.regress(x, y, 2, covariates=age, ridge=0)
    assert model.ridge > 0 and error(model.coefficient, CROSS) < error(plain.coefficient, CROSS)
    with pytest.warns(tm.FitWarning, match="no better than the covariates"):
        noise = tm.regress(x, np.random.default_rng(0).normal(size=120))
    assert noise.rank == (1, 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_rank_and_the_skill_do_not_depend_on_the_unit(seed):
    rng, x, z, eta, _ = small(seed)
    y = rng.normal(eta, 0.3)
    plain, tiny = (tm.regress(x, unit * y, covariates=z) for unit in (1, 1e-4))
    assert tiny.rank == plain.rank == (1, 1) and not tiny.cautions
    assert tiny.skill == pytest.approx(plain.skill, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The tensors predict")
def test_few_ordinal_responses_whose_folds_are_separable_are_fitted():
    x = np.random.default_rng(7).normal(size=(15, 5))
    y = [3, 0, 2, 2, 0, 0, 0, 2, 2, 0, 2, 3, 0, 1, 0]
    model = tm.regress(x, y, family="ordinal", ridge=0)
    theirs = OrderedModel(y, x, distr="logit").fit(method="bfgs", disp=False)
    assert_allclose(model.coefficient.to_dense().ravel(), theirs.params[:5], rtol=0.1)
    assert np.isfinite(model.predict(x)).all()


def test_constant_responses_have_no_skill():
    with pytest.warns(tm.FitWarning) as caught:
        tm.regress(small()[1][:60], np.ones(60))
    assert any("no better than the covariates" in str(own.message) for own in caught)


def test_named_modes_and_labels_are_matched_by_name(tmp_path):
    rng, x, _, eta, _ = small()
    labels = {"row": list("abc"), "column": list("wxyz")}
    named = xr.DataArray(x, dims=("sample", "row", "column"), coords=labels)
    tm.regress(named, rng.normal(eta), 1).save(tmp_path / "model.npz")
    model = tm.load(tmp_path / "model.npz")
    expected = model.predict(x)
    for other in (named.transpose("sample", "column", "row"), named[:, ::-1, [2, 0, 3, 1]]):
        assert_allclose(model.predict(other), expected)
    for bad, message in (
        (named.rename(row="line"), "the modes"),
        (named.transpose("row", "sample", "column"), "the modes"),
        (named.assign_coords(row=list("abd")), "other labels in the mode 'row'"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict(bad)


def test_the_columns_and_the_index_of_a_frame_count():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
    y = 2 * frame["a"] + rng.normal(0, 0.1, 200)
    model = tm.regress(frame, y, 1)
    assert_allclose(model.predict(frame[list("dbac")]), model.predict(frame.to_numpy()))
    with pytest.raises(ValueError, match="other labels"):
        model.predict(frame.rename(columns={"a": "e"}))
    with pytest.raises(ValueError, match="indexes"):
        tm.regress(frame, y[::-1], 1)


@pytest.mark.parametrize("seed", range(3))
def test_with_few_samples_the_tests_are_those_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    x, dose = rng.normal(size=(14, 2, 2)), rng.normal(size=14)
    y = x.sum(axis=(1, 2)) + 0.6 * dose + rng.normal(size=14)
    model = tm.regress(x, y, 2, covariates={"dose": dose}, sparsity=0)
    theirs = sm.OLS(y, np.c_[np.ones(14), dose, x.reshape(14, -1)]).fit()
    first = model.contrast([[1, 0], [0, 0]])
    assert model.degrees_of_freedom == theirs.df_resid
    assert_allclose([first.low, first.high], theirs.conf_int()[2], rtol=1e-6)
    (line,) = (own for own in str(model.summary()).splitlines() if "dose" in own)
    chance = theirs.pvalues[1]
    assert (f"{chance:.3f}" if chance >= 0.001 else "<0.001") in line


def test_separable_labels_warn_and_stay_finite():
    _, x, _, _, truth = small()
    labels = np.tensordot(x - 20, truth) > 0
    with pytest.warns(tm.FitWarning, match="separable"):
        model = tm.regress(x, labels, 1, family="bernoulli")
    assert model.ridge > 0 and np.mean((model.predict(x) > 0.5) == labels) > 0.97


def test_overdispersed_counts_widen_the_errors():
    rng, x, z, eta, _ = small()
    counts = rng.poisson(rng.gamma(10, 3 * np.exp(eta)))
    assert tm.regress(x, counts, 1, family="poisson", covariates=z).dispersion > 4


def test_bad_samples_are_named():
    rng, x, z, eta, _ = small()
    y = 1.0 * rng.poisson(np.exp(eta))

    def spoiled(array, value):
        array = array.copy()
        array[17] = value
        return array

    for tensors, responses, table, message in [
        (x, y[:-1], z, "399 samples.*sample 399"),
        (x, y, z[:-1], "sample 399"),
        (spoiled(x, np.nan), y, z, "tensors is NaN.*sample 17"),
        (x, spoiled(y, np.nan), z, "responses is NaN.*sample 17"),
        (x, y, spoiled(z, np.nan), "'covariate_0' is NaN.*sample 17"),
        (x, y, {"sex": spoiled(np.array(["f", "m"] * 200, object), None)}, "'sex'.*sample 17"),
        (x, spoiled(y, -1), z, "sample 17 has the response -1"),
        (x, y, np.c_[z, z.sum(axis=1)], "'covariate_2' is constant, or a combination"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.regress(tensors, responses, 1, family="poisson", covariates=table)
    model = tm.regress(x, y, 1, family="poisson", covariates=z, offset=np.zeros(400))
    with pytest.raises(ValueError, match="offset"):
        model.predict(x, covariates=z)
    with pytest.raises(ValueError, match="same columns"):
        model.predict(x, offset=0)


def test_rows_out_of_order_and_separating_covariates_are_named():
    rng, x, z, eta, _ = small()
    table, y = pd.DataFrame(z, columns=["age", "dose"]), pd.Series(rng.normal(eta))
    with pytest.raises(ValueError, match="indexes"):
        tm.regress(x, y, 1, covariates=table.sort_values("age"))
    with pytest.warns(tm.FitWarning, match="separable by the covariates.*age"):
        model = tm.regress(x, table["age"] > 5, 1, family="bernoulli", covariates=table)
    assert "separable" in str(model.summary()) and 0 <= model.explained_deviance <= 1
    grade = pd.Categorical(rng.choice(["low", "high"], 400), ["low", "high"])
    assert tm.regress(x, y, 1, covariates={"grade": grade}).covariate_names == ("grade[high]",)


@pytest.mark.slow
def test_nearly_separable_digits_get_a_ridge_and_converge():
    digits = load_digits()
    for pair in ([1, 8], [4, 9]):
        chosen = np.isin(digits.target, pair)
        x, y = digits.images[chosen], digits.target[chosen] == pair[1]
        order = np.random.default_rng(0).permutation(len(y))
        model = tm.regress(x[order[:210]], y[order[:210]], family="bernoulli")
        assert model.converged and model.skill > 0.7
        assert np.mean((model.predict(x[order[210:]]) > 0.5) == y[order[210:]]) > 0.94


@pytest.mark.parametrize("seed", range(3))
def test_a_contrast_is_rid_of_the_ridge_s_bias(seed):
    """At full rank, least squares is the unbiased answer that the correction must approach."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(400, 3, 3))
    y = x.sum(axis=(1, 2)) + rng.normal(size=400)
    plain, shrunk = (tm.regress(x, y, 3, ridge=ridge, sparsity=0) for ridge in (0, 40))
    unbiased = plain.contrast(1.0).estimate
    assert unbiased == pytest.approx(plain.coefficient.to_dense().sum())
    bias = unbiased - shrunk.coefficient.to_dense().sum()
    assert abs(unbiased - shrunk.contrast(1.0).estimate) < 0.15 * bias
