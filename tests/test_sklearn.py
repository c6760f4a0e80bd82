"""The estimators for scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import tensorly
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from tucker_manifold.sklearn import (
    TuckerClassifier,
    TuckerImputer,
    TuckerRegressor,
    TuckerTransformer,
)

from .benchmarks.inference import images
from .planted import signal

pytestmark = pytest.mark.filterwarnings("ignore::tucker_manifold.FitWarning")


@parametrize_with_checks(
    [TuckerTransformer(2), TuckerImputer(2), TuckerRegressor(2), TuckerClassifier(2)]
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_sample_is_filled_from_its_own_cells_whatever_its_batch():
    rng, truth = np.random.default_rng(0), signal((80, 8, 7), 2)
    hidden = rng.random(truth.shape) < 0.3
    data = np.where(hidden, np.nan, rng.normal(truth, 0.05))
    data[-1] = np.nan
    imputer, transformer = TuckerImputer(2).fit(data[:60]), TuckerTransformer(2).fit(data[:60])
    filled = imputer.transform(data[60:])
    assert np.abs(filled - truth[60:])[:-1][hidden[60:-1]].mean() < 0.03
    assert np.array_equal(filled[:-1][~hidden[60:-1]], data[60:-1][~hidden[60:-1]])
    for estimator in (imputer, transformer):
        singly = np.concatenate([estimator.transform(sample[None]) for sample in data[74:]])
        assert_allclose(singly, estimator.transform(data[60:])[14:], atol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        imputer.transform(data[:, :, :3])


def test_the_predictors_take_images():
    x, y, _, _ = images(0, count=900)
    assert TuckerRegressor(2).fit(x[:700], y[:700]).score(x[700:], y[700:]) > 0.75
    labels = np.where(y > 0.5, "high", "low")
    assert TuckerClassifier(1).fit(x[:700], labels[:700]).score(x[700:], labels[700:]) > 0.72


def test_several_targets_come_first_in_the_coefficient():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    y = np.outer(x[:, 3], [2.0, -1.0]) + rng.normal(0, 0.1, (200, 2))
    model = TuckerRegressor(2, sparsity=0, random_state=np.random.RandomState(0)).fit(x, y)
    assert_allclose(model.coef_, LinearRegression().fit(x, y).coef_, atol=1e-6)
    assert SelectFromModel(model, prefit=True).get_support(indices=True).tolist() == [3]


@pytest.mark.parametrize("seed", range(2))
def test_sample_weights_are_those_of_scikit_learns_own_models(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(300, 2, 2)), rng.integers(0, 4, 300)
    y, flat = rng.normal(x[:, 0, 1]), x.reshape(300, -1)
    for ours, theirs, target in (
        (TuckerRegressor(2, sparsity=0), LinearRegression(), y),
        (TuckerClassifier(2), LogisticRegression(C=1e12, tol=1e-10), y > 0),
    ):
        theirs.fit(flat.repeat(weights, axis=0), target.repeat(weights))
        ours.fit(x, target, sample_weight=weights)
        assert_allclose(ours.coef_.ravel(), theirs.coef_.ravel(), atol=1e-5)


def test_copies_of_a_sample_are_its_weight_where_folds_choose_the_ridge():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(60, 4, 4)), rng.integers(0, 4, 60)
    y, copies = rng.normal(2 * x[:, 0, 1]), rng.permutation(np.repeat(np.arange(60), weights))
    weighted = TuckerRegressor(2).fit(x, y, sample_weight=weights)
    assert weighted.regression_.skill is not None
    assert_allclose(TuckerRegressor(2).fit(x[copies], y[copies]).coef_, weighted.coef_)


def test_replicates_are_no_copies_and_outliers_keep_their_numbers():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (200, 2)) * 1.0
    counts = rng.poisson(np.exp(1 + x[:, 0]))
    assert TuckerRegressor(1, family="poisson").fit(x, counts).regression_.samples == 200
    x = rng.normal(size=(200, 2))
    y = rng.normal(x[:, 0]) + 20 * (np.arange(200) == 17)
    assert TuckerRegressor(1).fit(x, y).regression_.outliers()["sample"].tolist() == [17]


def test_the_inverse_transform_gives_the_means_of_the_cells():
    rng, truth = np.random.default_rng(0), np.exp(3 + signal((50, 8, 7), 2) / 3)
    counts = rng.poisson(truth)
    transformer = TuckerTransformer(3, family="poisson").fit(counts[:40])
    means = transformer.inverse_transform(transformer.transform(counts[40:]))
    assert np.linalg.norm(means - truth[40:]) < 0.4 * np.linalg.norm((counts - truth)[40:])
    with pytest.raises(ValueError, match="3 features"):
        transformer.inverse_transform(np.ones((1, 2)))


def test_a_pipeline_gives_frames_wherever_they_can_hold_the_samples():
    rng = np.random.default_rng(0)
    data = rng.normal(signal((40, 4, 5), 2), 0.05)
    data[rng.random(data.shape) < 0.1] = np.nan
    frame = pd.DataFrame(data.reshape(40, -1), index=np.arange(40)[::-1]).add_prefix("cell ")
    pipeline = make_pipeline(TuckerImputer(2), TuckerTransformer(2)).set_output(transform="pandas")
    features = pipeline.fit_transform(data)
    assert features.columns.tolist() == ["tuckertransformer0", "tuckertransformer1"]
    assert_allclose(pipeline.transform(data), features)
    filled = pipeline[0].fit_transform(frame)
    assert filled.index.equals(frame.index) and filled.columns.equals(frame.columns)


def serology():
    data = tensorly.datasets.load_covid19_serology()
    hidden = np.random.default_rng(0).random(data.tensor.shape) < 0.1
    return np.where(hidden, np.nan, data.tensor), np.array(data.ticks[0]) == "Negative"


@pytest.mark.slow
def test_a_pipeline_tells_negative_samples():
    pipeline = make_pipeline(TuckerImputer(3), TuckerTransformer(3), LogisticRegression())
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    assert cross_val_score(pipeline, *serology(), cv=folds, scoring="roc_auc").mean() >= 0.89
    grid = {"tuckertransformer__rank": [1, 3]}
    search = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=2, n_jobs=2).fit(*serology())
    assert search.best_score_ > 0.85
