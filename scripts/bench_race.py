"""Test error against time, from arrays to means and variances. Each library stops by its own convergence.

    python scripts/bench_race.py [--quick] [DATA or DATA.METHOD ...]

The data are sarcos, kin40k, elevators and modis; all take many hours. A curve is a series of whole fits, from cheap to
dear. GPyTorch's are also scored as they train, and one that was killed goes on from its file in runs/race. `--quick`
takes 2,000 rows and the cheapest fit, cuts GPyTorch off after ten seconds, and records nothing.

The parts `points-sarcos` and `points-kin40k` are one default fit with 500 inducing points, and SGPR for at most three
times as long.

On the tables, all the GPs have Matern 5/2 with a lengthscale for each column, and exact models get random subsets of
the rows. The peers start from lengthscales of √columns. race_gpytorch.py has GPyTorch's settings, and the tables at the
end of this file have everyone's sizes. Of torchgp's 120 or 256 neighbours, half come from thinned samples of the rows.
"""

import functools
import sys
import warnings

import numpy as np
import race_gpytorch
import results
from bench_peers import regressor
from harness import dataset, isolated, run_parts, scores, standardised, timed

import torchgp as tg
from torchgp.approximations import Inducing, Vecchia

QUICK = "--quick" in sys.argv
# The peers' exact models get as many rows as their float64 gradients can take in about 10 GB.
GPYTORCH_ROWS, SCIKIT_LEARN_ROWS = 10_000, 4000
TIME_LIMITS = 1, 3


def _sizes(sizes, rows):
    """None stands for all the rows."""
    return sizes[:1] if QUICK else [size for size in sizes if None not in sizes or size is None or size < rows]


def _fits(fit, sizes, hurried, x, y, x_test, y_test):
    """`fit(x, y, size)` returns a function from test rows to their means and variances.

    GPyTorch is scored before it has converged, so torchgp is too: the `hurried` sizes also run with a time limit.
    """
    fit(x[:100], y[:100], sizes[0])(x_test[:2])  # Imports are off the clock.
    runs = [(size, {"training": tg.Training(time_limit=limit)}) for size in hurried for limit in TIME_LIMITS]
    points = []
    for size, options in runs * (not QUICK) + [(size, {}) for size in _sizes(sizes, len(x))]:
        seconds, prediction = timed(lambda size=size, options=options: fit(x, y, size, **options)(x_test))
        points.append({"seconds": seconds, **scores(y_test, *prediction), "size": size, "converged": not options})
        print(points[-1], flush=True)
    return points


def _trainings(method, sizes, x, y, *test):
    """A size is a number of rows."""
    if QUICK:
        return race_gpytorch.curve(method, x, y, *test, most_seconds=10)
    folder = results.ROOT / "runs" / "race"
    kept = {rows: folder / f"{method.name}-{rows}-of-{len(x)}.pt" for rows in sizes}
    runs = {rows: race_gpytorch.curve(method, x[:rows], y[:rows], *test, kept=kept[rows]) for rows in sizes}
    for path in [path for stem in kept.values() for path in folder.glob(f"{stem.stem}*")]:
        path.unlink()
    return [one | {"size": rows} for rows, run in runs.items() for one in run]


def _answers(posterior):
    return lambda x: ((found := posterior.predict(x)).mean, found.observed_variance)


def torchgp_exact(x, y, rows, **options):
    return _answers(tg.GP().fit(x[:rows], y[:rows], **options))


def torchgp_inducing(x, y, points, **options):
    return _answers(tg.GP().fit(x, y, approximation=Inducing(points=points), **options))


def torchgp_vecchia(x, y, neighbours, **options):
    return _answers(tg.GP().fit(x, y, approximation=Vecchia(*neighbours), **options))


def scikit_learn(x, y, rows):
    model = regressor(x.shape[1], x.shape[1] ** 0.5).fit(x[:rows], y[:rows])
    return lambda x: ((found := model.predict(x, return_std=True))[0], found[1] ** 2)


def catboost(x, y, size):
    """Its default is 1,000 trees of depth 6. A held-out tenth stops it early, and gives the variance."""
    from catboost import CatBoostRegressor

    held, (trees, depth) = len(x) // 10, size
    model = CatBoostRegressor(trees, depth=depth, verbose=False, allow_writing_files=False, early_stopping_rounds=200)
    model.fit(x[held:], y[held:], eval_set=(x[:held], y[:held]))
    return lambda x: (model.predict(x), np.full(len(x), model.best_score_["validation"]["RMSE"] ** 2))


def torchgp_spatial(x, y, neighbours, **options):
    """GPBoost's model: an exponential kernel with one lengthscale, a linear trend, twice the neighbours to predict."""
    gp = tg.GP(tg.kernels.Matern(float(x.std(0).mean()), nu=0.5), mean=tg.means.Polynomial(degree=1))
    return _answers(gp.fit(x, y, approximation=Vecchia(neighbours, 2 * neighbours), **options))


def _gpboost(x, y, trend, predicting=None, start=None, gp_approx="vecchia", **options):
    from gpboost import GPModel

    def predict(rows, neighbours=None):
        if neighbours:
            model.set_prediction_data(num_neighbors_pred=neighbours)
        found = model.predict(gp_coords_pred=rows, X_pred=trend(rows), predict_var=True, predict_response=True)
        return found["mu"], found["var"]

    model = GPModel(gp_coords=x, gp_approx=gp_approx, **options)
    model.fit(y=y, X=trend(x), params={"init_cov_pars": start})
    if predicting:
        model.set_prediction_data(vecchia_pred_type=predicting)
    return predict


def gpboost(x, y, neighbours, **approximation):
    """It starts where the other peers do, since its own start fails on a column that is nearly constant."""
    start = np.r_[0.1, 1, np.full(x.shape[1], x.shape[1] ** 0.5)]
    options = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "num_neighbors": neighbours}
    return _gpboost(x, y, lambda rows: np.ones((len(rows), 1)), start=start, **options, **approximation)


def gpboost_full_scale(x, y, points):
    """Inducing points for the long ranges, and 20 neighbours for what they leave."""
    return gpboost(x, y, 20, gp_approx="full_scale_vecchia", num_ind_points=min(points, len(x) // 2))


def gpboost_curve(x, y, x_test, y_test):
    """One training at its default of 20 neighbours, and predictions from as many neighbours as torchgp's."""
    gpboost(x[:100], y[:100], 20)(x_test[:2])  # Imports are off the clock.
    training, predict = timed(lambda: gpboost(x, y, 20))
    points = []
    for _, neighbours in _sizes(NEIGHBOURS, len(x)):
        seconds, prediction = timed(lambda neighbours=neighbours: predict(x_test, neighbours))
        figures = {"seconds": training + seconds, **scores(y_test, *prediction)}
        points.append(figures | {"size": (20, neighbours), "converged": True})
        print(points[-1], flush=True)
    return points


def gpboost_spatial(x, y, neighbours, predicting=None):
    options = {"cov_function": "exponential", "num_neighbors": neighbours}
    return _gpboost(x, y, lambda rows: np.c_[np.ones(len(rows)), rows], predicting, **options)


def gpboost_chained(x, y, neighbours):
    """Test rows are neighbours of each other too, which carries predictions across gaps."""
    return gpboost_spatial(x, y, neighbours, "order_obs_first_cond_all")


def series(fit, *sizes, hurried=()):
    return functools.partial(_fits, fit, sizes, hurried)


def trainings(method, *sizes):
    return functools.partial(_trainings, method, sizes or [None])


ROWS = 1000, 2000, SCIKIT_LEARN_ROWS, GPYTORCH_ROWS
TREES = (100, 6), (300, 6), (1000, 6), (1000, 8), (10_000, 6), (10_000, 10), (100_000, 8)
# The sizes of a Vecchia fit are its neighbours in training and in prediction.
NEIGHBOURS = (20, 40), (30, 120), (30, 256)
TABLES = {
    "exact": ("torchgp, exact posterior", series(torchgp_exact, 500, *ROWS, 20_000, None, hurried=ROWS[1:])),
    "inducing": (
        "torchgp, inducing points",
        series(torchgp_inducing, 500, 1000, 2000, 4000, hurried=(500, 1000, 2000)),
    ),
    "vecchia": ("torchgp, Vecchia", series(torchgp_vecchia, *NEIGHBOURS, hurried=NEIGHBOURS[:2])),
    "gpytorch": ("GPyTorch, exact", trainings(race_gpytorch.EXACT, *ROWS)),
    "gpytorch32": ("GPyTorch, exact in float32", trainings(race_gpytorch.EXACT_IN_FLOAT32, *ROWS)),
    "sgpr": ("GPyTorch, SGPR", trainings(race_gpytorch.SGPR)),
    "svgp": ("GPyTorch, SVGP", trainings(race_gpytorch.SVGP)),
    "vnngp": ("GPyTorch, VNNGP", trainings(race_gpytorch.VNNGP)),
    "scikit-learn": ("scikit-learn, exact", series(scikit_learn, 500, *ROWS[:3])),
    "gpboost": ("GPBoost, Vecchia", gpboost_curve),
    "gpboost-full": ("GPBoost, full-scale Vecchia", series(gpboost_full_scale, 200)),
    "catboost": ("CatBoost", series(catboost, *TREES)),
}
SPATIAL = {
    "vecchia": ("torchgp, Vecchia", series(torchgp_spatial, 10, 20, 30, hurried=(10, 20))),
    "gpboost": ("GPBoost, Vecchia", series(gpboost_spatial, 10, 20, 30)),
    "gpboost-chained": ("GPBoost, Vecchia with chained predictions", series(gpboost_chained, 10, 20)),
}
RACES = {"sarcos": TABLES, "kin40k": TABLES, "elevators": TABLES, "modis": SPATIAL}


def _run(name, method):
    warnings.simplefilter("ignore")
    if name == "modis":
        # GPBoost misreads strided arrays, and its trend is better conditioned around the origin.
        x, y, x_test, y_test = (part[:: 50 if QUICK else 1].copy() for part in dataset(name))
        data = x - x.mean(0), y, x_test - x.mean(0), y_test
    else:
        data = standardised(name, 2000 if QUICK else None)
    points = RACES[name][method][1](*data)
    return {**{key: points[-1][key] for key in ("seconds", "RMSE", "log density")}, "curve": points}


def _moved_points(name):
    warnings.simplefilter("ignore")
    x, y, x_test, y_test = standardised(name)
    brief = {"approximation": Inducing(race_gpytorch.INDUCING_POINTS, steps=10), "training": tg.Training(steps=10)}
    tg.GP().fit(x[:3500], y[:3500], **brief)  # Compiling is off the clock.
    seconds, prediction = timed(lambda: torchgp_inducing(x, y, race_gpytorch.INDUCING_POINTS)(x_test))
    return {**scores(y_test, *prediction), "seconds": seconds}


def _sgpr_until(name, seconds):
    points = race_gpytorch.curve(race_gpytorch.SGPR, *standardised(name), most_seconds=seconds, scored=False)
    last = points[-1]
    figures = {"SGPR's seconds": last["seconds"], "SGPR's RMSE then": last["RMSE"]}
    return figures | {"SGPR had converged": "yes" if last["converged"] else "no"}


def _points(name):
    label = {"sarcos": "SARCOS"}.get(name, name) + " by 500 inducing points"
    seconds = isolated(label, _moved_points, name)["seconds"]
    isolated(label, _sgpr_until, name, 3 * seconds, huge_pages=True)


if __name__ == "__main__":
    parts = {
        f"{name}.{method}": functools.partial(isolated, label, _run, name, method, huge_pages="GPyTorch" in label)
        for name, methods in RACES.items()
        for method, (label, _) in methods.items()
    }
    asked = [word for word in sys.argv[1:] if word != "--quick"]
    asked = asked or [f"elevators.{method}" for method in ("exact", "gpytorch", "catboost") if QUICK]
    names = [one for word in asked for one in ([f"{word}.{key}" for key in RACES[word]] if word in RACES else [word])]
    points = {f"points-{name}": functools.partial(_points, name) for name in ("sarcos", "kin40k")}
    if set(names) & set(points):
        run_parts(points, names, record=not QUICK)
    else:
        run_parts(parts, names, record=not QUICK, by_processor=True)
