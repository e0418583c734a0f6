"""`tg.auto` on public tables.

    python scripts/bench_auto.py tables small-arena dietox sarcos
    python scripts/bench_auto.py houses food_delivery_time diamonds     # TabArena's large tables, a file each.

Data is read from $TORCHGP_DATA. On TabArena's first fold, CatBoost's RMSE is the published one.
"""

import functools
import sys
import time

import numpy as np
import pandas as pd
from harness import dataset, run_parts, show, table, timed
from scipy import optimize

import torchgp as tg

TABLES = "california", "diamonds", "cpu_act", "kin8nm", "argo", "energy", "elevators", "ames"
SMALL_ARENA = {"QSAR_fish_toxicity": 0.9169, "healthcare_insurance_expenses": 4089}
LARGE_ARENA = {"houses": 0.2130, "food_delivery_time": 7.421, "diamonds": 530.7}
# Exact variances of a large table take long. So of more test rows than the first, coverage and CRPS are those of the
# second. Where a transform makes the mean depend on the variance, the RMSE is then that of the fast variances.
ALL_COVERED_ROWS = 2000
COVERED_ROWS = 1000


def split(name):
    """x, y, x_test, y_test."""
    if name in ("energy", "elevators"):
        x, y, x_test, y_test = dataset(name)
        return pd.DataFrame(x).add_prefix("x"), y, pd.DataFrame(x_test).add_prefix("x"), y_test
    rows = table(f"tables/{name}")
    rows = rows[["lon", "lat", "day", "temp100"]] if name == "argo" else rows
    shuffled = rows.dropna().sample(frac=1, random_state=0)
    test = shuffled[: min(2000, len(shuffled) // 5)]
    return *_last_column_apart(shuffled[len(test) :][:6000]), *_last_column_apart(test)


def arena_split(name):
    if name == "diamonds":
        rows = table("tables/diamonds")
        is_test = rows.index.isin(table("tabarena/diamonds_test_rows").row)
    else:
        rows = table(f"tabarena/{name}")
        is_test = rows.pop("split") == "test"
    return *_last_column_apart(rows[~is_test]), *_last_column_apart(rows[is_test])


def _last_column_apart(rows):
    return rows.iloc[:, :-1], rows.iloc[:, -1].to_numpy(float)


def _coverage(prediction, y):
    low, high = prediction.interval(0.95)
    return np.mean((low.numpy() <= y) & (y <= high.numpy()))


def _auto(x, y, x_test, y_test):
    began = time.process_time()
    seconds, posterior = timed(lambda: tg.auto(x, y))
    processor_seconds = time.process_time() - began
    print(posterior.choice, flush=True)
    rows = np.arange(len(y_test))
    if len(rows) > ALL_COVERED_ROWS:
        rows = np.random.default_rng(0).permutation(rows)[:COVERED_ROWS]
    prediction = posterior.predict(x_test.iloc[rows])
    if len(rows) == len(y_test):
        mean = prediction.mean
    elif any(member.gp.transform is not None for member in posterior.members):
        mean = posterior.predict(x_test, variance="fast").mean
    else:
        mean = posterior.mean(x_test)
    return {
        "RMSE": tg.metrics.rmse(y_test, mean),
        "reported RMSE": posterior.choice.scores.rmse["interpolation"],
        "CRPS": prediction.crps(y_test[rows]).mean().item(),
        "coverage": _coverage(prediction, y_test[rows]),
        "seconds": seconds,
        "processor seconds": processor_seconds,
    }


def _catboost(x, y, x_test, y_test):
    """At its defaults. The CRPS is that of a second model, which also predicts variances, and is not timed."""
    from catboost import CatBoostRegressor

    text = [name for name in x if x[name].dtype.kind not in "biuf"]
    model = functools.partial(CatBoostRegressor, cat_features=text, verbose=False, allow_writing_files=False)
    seconds, fitted = timed(lambda: model().fit(x, y))
    moments = model(loss_function="RMSEWithUncertainty").fit(x, y).predict(x_test).T
    rmse = tg.metrics.rmse(y_test, fitted.predict(x_test))
    return {"RMSE": rmse, "CRPS": tg.metrics.crps(y_test, *moments), "seconds": seconds}


def tables():
    ratios = []
    for name in TABLES:
        figures = _auto(*split(name))
        peer = _catboost(*split(name))
        ratios.append({f"{key} / CatBoost's": figures[key] / peer[key] for key in ("RMSE", "CRPS")})
        show(name, **ratios[-1], **figures, **{"CatBoost's seconds": peer["seconds"]})
    show("Geometric mean", **np.exp(np.log(pd.DataFrame(ratios)).mean()))


def arena(published):
    for name, rmse in published.items():
        figures = _auto(*arena_split(name))
        show(name, **{"RMSE / CatBoost's": figures["RMSE"] / rmse}, **figures)


def sarcos():
    x, y, x_test, y_test = dataset("sarcos")
    figures = _auto(pd.DataFrame(x).add_prefix("x"), y, pd.DataFrame(x_test).add_prefix("x"), y_test)
    show("SARCOS, leak-free", SMSE=figures["RMSE"] ** 2 / y_test.var(), **figures)


def _mixed_model(train, test):
    """A line in every input, with a correlated level and slope for each pig, by restricted maximum likelihood."""
    both = pd.concat([train, test])
    design = pd.get_dummies(both[["Evit", "Cu", "Start", "Time"]], drop_first=True).assign(one=1).to_numpy(float)
    own = np.column_stack([np.ones(len(both)), both.Time])
    is_same = both.Pig.to_numpy()[:, None] == both.Pig.to_numpy()
    y = train.Weight.to_numpy()
    count = len(y)

    def solved(values):
        factor = own @ np.array([[values[0], 0], [values[1], values[2]]])
        covariance = is_same * (factor @ factor.T)
        noisy = covariance[:count, :count] + np.eye(count)
        weights = np.linalg.solve(noisy, np.column_stack([design[:count], y]))
        information = design[:count].T @ weights[:, :-1]
        slopes = np.linalg.solve(information, design[:count].T @ weights[:, -1])
        left = weights[:, -1] - weights[:, :-1] @ slopes
        log_determinants = np.linalg.slogdet(noisy)[1] + np.linalg.slogdet(information)[1]
        loss = (count - len(slopes)) * np.log(y @ left) + log_determinants
        return loss, design[count:] @ slopes + covariance[count:, :count] @ left

    return solved(optimize.minimize(lambda values: solved(values)[0], [1, 0, 0.3], tol=1e-3).x)[1]


def dietox():
    """Two thirds of the pigs are known up to week 9, or through all 12."""
    rows = table("likelihoods/dietox").drop(columns="Feed")
    is_known = rows.Pig.isin(np.random.default_rng(0).permutation(rows.Pig.unique())[:48])
    splits = {"new pigs": ("new groups", is_known), "later weeks": ("forecast", rows.Time <= 9)}
    for name, (situation, is_train) in splits.items():
        train = rows[is_train]
        test = rows[~is_train]
        posterior = tg.auto(train.drop(columns="Weight"), train.Weight)
        print(posterior.choice, flush=True)
        prediction = posterior.predict(test.drop(columns="Weight"))
        figures = {
            "RMSE": tg.metrics.rmse(test.Weight, prediction.mean),
            "mixed model's RMSE": tg.metrics.rmse(test.Weight, _mixed_model(train, test)),
            "reported RMSE": posterior.choice.scores.rmse[situation],
            "coverage": _coverage(prediction, test.Weight.to_numpy()),
        }
        show(f"dietox, {name}", **figures)


if __name__ == "__main__":
    parts = {"tables": tables, "small-arena": functools.partial(arena, SMALL_ARENA), "dietox": dietox, "sarcos": sarcos}
    parts |= {name: functools.partial(arena, {name: rmse}) for name, rmse in LARGE_ARENA.items()}
    run_parts(parts, sys.argv[1:] or ["tables"])
