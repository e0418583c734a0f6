"""The sides of scikit-learn, GPBoost and CatBoost in the race.

A GP's training costs far more than its conditioning, so on the tables each GP trains on a subset, and then conditions
on more rows. All start from lengthscales of √columns.
"""

import functools

import numpy as np
from bench_peers import regressor
from harness import timed
from race_course import point
from sklearn.gaussian_process import GaussianProcessRegressor

SCIKIT_LEARN, CATBOOST = "scikit-learn, exact", "CatBoost"
VECCHIA, CHAINED, FULL_SCALE = "GPBoost, Vecchia", "GPBoost, chained predictions", "GPBoost, full-scale Vecchia"


def _scikit_learn_predictions(kernel, data):
    model = GaussianProcessRegressor(kernel, optimizer=None, copy_X_train=False).fit(data.x, data.y)
    mean, deviation = model.predict(data.x_test, return_std=True)
    return mean, deviation**2


def scikit_learn(data):
    """Its kernel takes several copies of the matrix, so it stops at 20,000 rows."""
    columns = data.x.shape[1]
    for trained, counts in (500, (500, 4000, 10_000)), (1000, (10_000, 20_000)):
        model = regressor(columns, columns**0.5)
        seconds, _ = timed(functools.partial(model.fit, data.x[:trained], data.y[:trained]))
        for rows in data.sizes(*counts):
            predict = functools.partial(_scikit_learn_predictions, model.kernel_, data.first(rows))
            yield point(SCIKIT_LEARN, f"{rows:,} rows, trained on {trained:,}", data, predict, seconds)


def _catboost_predictions(data, trees, depth):
    """A held-out tenth stops it early, and gives the variance."""
    from catboost import CatBoostRegressor

    held = len(data.x) // 10
    model = CatBoostRegressor(trees, depth=depth, verbose=False, allow_writing_files=False, early_stopping_rounds=200)
    model.fit(data.x[held:], data.y[held:], eval_set=(data.x[:held], data.y[:held]))
    return model.predict(data.x_test), np.full(len(data.x_test), model.best_score_["validation"]["RMSE"] ** 2)


def catboost(data):
    """Its default is 1,000 trees of depth 6."""
    _catboost_predictions(data, 1, 1)  # Imports are off the clock.
    for trees, depth in (100, 6), (300, 6), (1000, 6), (1000, 8), (5000, 6), (3000, 10):
        predict = functools.partial(_catboost_predictions, data, trees, depth)
        yield point(CATBOOST, f"{trees:,} trees of depth {depth}", data, predict)


def _gpboost_predictions(model, data, neighbours, order="order_obs_first_cond_obs_only", **given):
    model.set_prediction_data(vecchia_pred_type=order, num_neighbors_pred=neighbours)
    found = model.predict(gp_coords_pred=data.x_test, predict_var=True, predict_response=True, **given)
    return found["mu"], found["var"]


def gpboost(data):
    """Vecchia's likelihood trains for both approximations: the full-scale one is far dearer to train by."""
    from gpboost import GPModel

    columns = data.x.shape[1]
    build = functools.partial(GPModel, cov_function="matern_ard", cov_fct_shape=2.5, num_neighbors=20)

    def train(subset):
        model = build(gp_coords=subset.x, gp_approx="vecchia")
        # Its own start fails on a column that is nearly constant.
        model.fit(y=subset.y, params={"init_cov_pars": np.r_[0.1, 1, np.full(columns, columns**0.5)]})
        return np.ravel(model.get_cov_pars(format_pandas=False))

    def predict(values, neighbours, **approximation):
        model = build(gp_coords=data.x, **approximation)
        return _gpboost_predictions(model, data, neighbours, y=data.y, cov_pars=values)

    for trained in data.sizes(1000, 5000):
        seconds, values = timed(functools.partial(train, data.first(trained)))
        for neighbours in 40, 256:
            by_vecchia = functools.partial(predict, values, neighbours, gp_approx="vecchia")
            yield point(VECCHIA, f"{neighbours} neighbours, trained on {trained:,} rows", data, by_vecchia, seconds)
    at_full_scale = functools.partial(predict, values, 120, gp_approx="full_scale_vecchia", num_ind_points=200)
    yield point(FULL_SCALE, f"200 points, 120 neighbours, trained on {trained:,} rows", data, at_full_scale, seconds)


def _trend(x):
    return np.c_[np.ones(len(x)), x]


def _spatial_fit(data, **approximation):
    """All the rows train, since a map's short range shows only among close ones."""
    from gpboost import GPModel

    model = GPModel(gp_coords=data.x, cov_function="exponential", num_neighbors=10, **approximation)
    model.fit(y=data.y, X=_trend(data.x))
    return functools.partial(_gpboost_predictions, model, data, 20, X_pred=_trend(data.x_test))


def gpboost_spatial(data):
    """In chained predictions the test rows are neighbours of each other too, which carries them across gaps."""
    seconds, predict = timed(lambda: _spatial_fit(data, gp_approx="vecchia"))
    yield point(VECCHIA, "10 and 20 neighbours", data, predict, seconds)
    yield point(CHAINED, "10 and 20 neighbours", data, lambda: predict("order_obs_first_cond_all"), seconds)


def gpboost_spatial_full_scale(data):
    """Inducing points for the long ranges, and neighbours for what they leave."""
    fit = functools.partial(_spatial_fit, data, gp_approx="full_scale_vecchia", num_ind_points=50)
    yield point(FULL_SCALE, "50 points, 10 and 20 neighbours", data, lambda: fit()())
