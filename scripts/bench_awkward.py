"""`tg.auto` on simulated awkward tables, beside the best of `tg.GP()`, ridge regression and CatBoost.

    python scripts/bench_awkward.py all                  # The 150 tables, recorded in docs/results.
    python scripts/bench_awkward.py fresh                # 50 others, for code that is final.
    python scripts/bench_awkward.py some --kinds groups drift --most-rows 500 --seeds 0-59
    python scripts/bench_awkward.py baselines            # Only fill the cache; it takes the options of `some`.

The baselines' predictions are cached in $XDG_CACHE_HOME/torchgp/awkward, under a digest of the table. Delete that
folder to compare with a newer `tg.GP()`. In each situation of each table, three things are checked:

- accuracy: the RMSE is not above 1.15 times the best baseline's, by more than two standard errors of the paired
  difference of squared errors;
- coverage: that of 95% intervals is 0.88 to 0.99. A discrete target counts by the share of its probability that lies
  inside, so that exact intervals score 0.95 there too;
- honesty: the reported RMSE is within a factor of 1.5 of the real one.
"""

import argparse
import functools
import hashlib
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from awkward_tables import KINDS, generate, row_count
from harness import run_parts, show

import torchgp as tg
from torchgp.model_selection.scoring import score
from torchgp.storage.atomic import replacing

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchgp", "awkward")
SEEDS = range(150)
FRESH_SEEDS = range(1000, 1050)
ALLOWED_RATIO = 1.15
FEW_ROWS = 100


def _days(x):
    dates = [name for name in x if x[name].dtype.kind == "M"]
    return x.assign(**{name: (x[name] - pd.Timestamp("1970")).dt.days.astype(float) for name in dates})


def _numbers(x, x_test):
    """Gaps take the median, text becomes indicators, and a text that never repeats is left out."""
    kept = [name for name in x if x[name].dtype.kind in "biufM" or x[name].duplicated().any()]
    train, test = (pd.get_dummies(_days(rows[kept]), dtype=float) for rows in (x, x_test))
    return train.fillna(train.median()), test.reindex(columns=train.columns, fill_value=0.0).fillna(train.median())


def _gp(x, y, x_test):
    x, x_test = _numbers(x, x_test)
    return tg.GP().fit(x, y).mean(x_test).numpy()


def _ridge(x, y, x_test):
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    x, x_test = _numbers(x, x_test)
    return make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15))).fit(x, y).predict(x_test)


def _catboost(x, y, x_test):
    from catboost import CatBoostRegressor

    text = [name for name in x if x[name].dtype.kind not in "biufM"]
    model = CatBoostRegressor(cat_features=text, verbose=False, allow_writing_files=False, thread_count=1)
    return model.fit(_days(x), y).predict(_days(x_test))


BASELINES = {"tg.GP()": _gp, "ridge": _ridge, "CatBoost": _catboost}


def baseline_means(table, names=tuple(BASELINES)):
    """For each baseline, its predictions: situations x test rows."""
    x_test = pd.concat([rows.x for rows in table.tests.values()], ignore_index=True)
    digest = hashlib.sha256(table.train.y.tobytes() + pd.concat([table.train.x, x_test]).to_csv().encode())
    means = {}
    for name in names:
        predict = BASELINES[name]
        path = CACHE / f"{table.seed}{predict.__name__}_{digest.hexdigest()[:12]}.npy"
        if not path.exists():
            mean = predict(table.train.x, table.train.y, x_test)
            with replacing(path) as partial, partial.open("wb") as file:
                np.save(file, mean)
        means[name] = np.load(path).reshape(len(table.tests), -1)
    return means


def _coverage(prediction, y):
    scores = score(prediction, y)
    below = scores.row_cdf_below.numpy()
    upto = scores.row_cdf.numpy()
    inside = upto.clip(0.025, 0.975) - below.clip(0.025, 0.975)
    is_discrete = upto - below > 1e-9
    return np.where(is_discrete, inside / (upto - below).clip(1e-9), np.abs(upto - 0.5) <= 0.475).mean()


def _is_worse(squared_errors, best_squared_errors, units):
    excess = pd.Series(squared_errors - ALLOWED_RATIO**2 * best_squared_errors)
    excess = excess if units is None else excess.groupby(units).mean()
    return not excess.mean() <= 2 * excess.sem()


def assess(table):
    """A row for each situation."""
    means = baseline_means(table)
    began = time.process_time()
    posterior = tg.auto(table.train.x, table.train.y)
    seconds = time.process_time() - began
    for place, (situation, test) in enumerate(table.tests.items()):
        prediction = posterior.predict(test.x)
        squared_errors = (prediction.mean.numpy() - test.y) ** 2
        rivals = {name: (mean[place] - test.y) ** 2 for name, mean in means.items()}
        best = min(rivals, key=lambda name: rivals[name].mean())
        rmse = np.sqrt(squared_errors.mean())
        coverage = _coverage(prediction, test.y)
        reported = posterior.choice.scores["rmse"].get(situation, np.nan) / rmse
        faults = {
            "accuracy": _is_worse(squared_errors, rivals[best], test.units),
            "coverage": not 0.88 <= coverage <= 0.99,
            "honesty": not 1 / 1.5 <= reported <= 1.5,
        }
        ratio = rmse / np.sqrt(rivals[best].mean())
        marks = " ".join(name.upper() for name, is_fault in faults.items() if is_fault)
        figures = f"{ratio:6.2f} of {best:9} coverage {coverage:.3f}  reported/real {reported:5.2f} {seconds:5.1f} s"
        print(f"{table!s:22}{situation:14}{figures}  {marks}", flush=True)
        yield {"seed": table.seed, "kind": table.kind, "ratio": ratio, "seconds": seconds, **faults}


def _summarise(label, rows):
    tables = rows.groupby("seed")
    figures = {
        "tables": tables.ngroups,
        "RMSE / best baseline's": np.exp(np.log(rows.ratio).mean()),
        "worst": rows.ratio.max(),
        "tables above 1.15": int(tables.accuracy.any().sum()),
        "coverage holds": 1 - tables.coverage.any().mean(),
        "reported RMSE holds": 1 - tables.honesty.any().mean(),
        "processor seconds": tables.seconds.first().sum(),
    }
    show(label, **figures)


def compare(seeds):
    rows = pd.DataFrame([row for seed in seeds for row in assess(generate(seed))])
    for kind, part in rows.groupby("kind"):
        _summarise(kind, part)
    is_small = rows.seed.map(row_count) < FEW_ROWS
    for small, part in rows.groupby(is_small):
        _summarise(f"Under {FEW_ROWS} rows" if small else f"{FEW_ROWS} rows or more", part)
    _summarise("All", rows)


def _seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main():
    kinds = [kind.__name__ for kind in KINDS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["all", "fresh", "some", "baselines"])
    parser.add_argument("--seeds", nargs="+", type=_seeds, default=[SEEDS], help="such as 7 20-39")
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--most-rows", type=int, default=5000)
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=list(BASELINES), help="those to cache")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tg.TorchGPWarning)
    seeds = [seed for span in arguments.seeds for seed in span if seed in SEEDS]
    seeds = [seed for seed in seeds if kinds[seed % len(kinds)] in arguments.kinds]
    seeds = [seed for seed in seeds if row_count(seed) <= arguments.most_rows]
    if not seeds:
        parser.error("none of the 150 tables is such")
    if arguments.part == "some":
        compare(seeds)
    elif arguments.part == "baselines":
        for table in map(generate, seeds):
            baseline_means(table, arguments.baselines)
            print(f"{table}, at {time.process_time():.0f} processor seconds", flush=True)
    else:
        parts = {"all": functools.partial(compare, SEEDS), "fresh": functools.partial(compare, FRESH_SEEDS)}
        run_parts(parts, [arguments.part])


if __name__ == "__main__":
    main()
