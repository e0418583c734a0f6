"""What a model is scored beside: linear regression, as in the book's table 2.1, and the seasonal naive forecast."""

import numpy as np

from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.experiment.scores import is_of_counts, score_rows
from torchgp.experiment.situations import Situations
from torchgp.inputs import as_tensor
from torchgp.model_selection.naive import calendar_period, seasonal_naive
from torchgp.model_selection.scoring import Scores
from torchgp.model_selection.splitters import Situation, choose_columns
from torchgp.model_selection.structure import series_labels
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.records import Fold
from torchgp.tables.typed import TypedTable


def has_linear_baseline(posterior: Posterior) -> bool:
    """It needs numbers as inputs, and a density would not compare with a count's probability."""
    return not posterior.gp.kernel.takes_text and not is_of_counts(posterior)


def has_naive_baseline(posterior: Posterior, situation: Situation | None) -> bool:
    return situation is Situation.FORECAST and not is_of_counts(posterior)


def linear_scores(train: TypedTable, test: TypedTable) -> Scores:
    """Of linear regression on the features, for each target from the rows that have it."""
    x = train.one_hot()
    x_test = test.one_hot()
    if x.dtype == object or np.isnan(x).any() or np.isnan(x_test).any():
        encoder = TableEncoder.fit(x, FeatureSet.TABLE)
        x = encoder.transform(x).x.numpy()
        x_test = encoder.transform(x_test).x.numpy()
    fits = [linear_regression(x[~np.isnan(y)], y[~np.isnan(y)], x_test) for y in train.y.T]
    return _scores(np.stack(fits, axis=-1), test)


def naive_scores(situations: Situations, fold: Fold) -> Scores | None:
    """Of the forecast for each series and target. None unless the rows are series that all have a past."""
    table = situations.table
    columns = situations.columns
    if Situation.FORECAST not in columns:
        return None
    time = choose_columns(table, columns[Situation.FORECAST], "time")
    times = time.values[:, 0]
    groups = columns.get(Situation.NEW_GROUPS)
    series = series_labels(table, times, None if groups is None else choose_columns(table, groups, "groups").values)
    train = fold.train[np.isfinite(times[fold.train])]
    if series is None or not len(train) or not times[train].max() < times[fold.test].min():
        return None
    period = calendar_period(times[train]) if time.is_dated else None
    test = situations.rows.take(fold.test)
    moments = np.empty((2, *test.y.shape))
    for label in np.unique(series[fold.test]):
        is_asked = series[fold.test] == label
        for target, y in enumerate(situations.rows.y.T):
            past = train[(series[train] == label) & ~np.isnan(y[train])]
            if len(past) < 2:
                return None
            moments[:, is_asked, target] = seasonal_naive(times[past], y[past], times[fold.test[is_asked]], period)
    return _scores(moments, test)


def _scores(moments: np.ndarray, test: TypedTable) -> Scores:
    """`moments` are the mean and the observed variance, each rows x targets."""
    return score_rows(Prediction.without_noise(*map(as_tensor, moments)), test)


def linear_regression(x: np.ndarray, y: np.ndarray, x_test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictive mean and observed variance of least squares with an intercept, for one target.

    This is the book's 2.9 under a vague prior: the variance is s² (1 + x*ᵀ (XᵀX)⁻¹ x*), where s² is the residual
    variance. Constant and collinear columns are harmless.
    """
    centre = x.mean(0)
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)
    features = (x - centre) / spread
    test_features = (x_test - centre) / spread
    inverse_gram = np.linalg.pinv(features.T @ features, rcond=1e-12, hermitian=True)
    weights = inverse_gram @ (features.T @ (y - y.mean()))
    rank = round(float(np.sum(inverse_gram * (features.T @ features))))
    residual = y - y.mean() - features @ weights
    noise_variance = residual @ residual / max(len(y) - rank - 1, 1)
    leverage = 1 / len(y) + ((test_features @ inverse_gram) * test_features).sum(1)
    return y.mean() + test_features @ weights, np.maximum(noise_variance * (1 + leverage), np.finfo(float).tiny)
