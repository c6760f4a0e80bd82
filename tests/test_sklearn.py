"""The estimators for scikit-learn."""

import numpy as np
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
