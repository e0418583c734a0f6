"""A compiled posterior, one row at a time. Everything runs on one thread.

    python scripts/bench_serving.py [row] [stream] [auto]

Fitted models are kept in runs/serving, so a second run only times them. `auto` needs catboost.
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from harness import dataset, run_parts, show, table

import torchgp as tg

KEPT = Path("runs/serving")
EXACT_ROWS = 4000
FIRST_ROWS = 100
AUTO_TABLES = {"QSAR_fish_toxicity": None, "healthcare_insurance_expenses": None, "houses": 3000}


def kept(name, fit):
    path = KEPT / f"{name}.tgp"
    if not path.exists():
        fit().save(path)
    return tg.load(path, device="cpu")


def sarcos_posterior():
    x, y, _, _ = dataset("sarcos")
    chosen = np.random.default_rng(0).permutation(len(x))[:EXACT_ROWS]
    return kept("sarcos", lambda: tg.GP().fit(x[chosen], y[chosen]))


def milliseconds(call, rows):
    times = np.empty(len(rows))
    for place, row in enumerate(rows):
        began = time.perf_counter()
        call(row)
        times[place] = 1e3 * (time.perf_counter() - began)
    return times


def median(call, rows):
    return np.median(milliseconds(call, rows))


def one_row():
    posterior = sarcos_posterior()
    rows = dataset("sarcos")[2][:1000]
    compiled = posterior.compile()
    figures = {"mean, ms": median(compiled.mean, rows)}
    figures["mean and Jacobian, ms"] = median(compiled.mean_and_jacobian, rows)
    figures["mean and variance, ms"] = median(compiled.predict, rows[:30])
    figures["a new row, ms"] = median(lambda row: compiled.add(row, 0.0), rows[:30])
    show("`compile()`", **figures)


def stream():
    """The hyperparameters are those of `row`, so they have seen a tenth of the stream. No test row is in it."""
    x, y, x_test, y_test = dataset("sarcos")
    compiled = sarcos_posterior().gp.condition(x[:FIRST_ROWS], y[:FIRST_ROWS]).compile(neighbours=50)

    def step(row):
        compiled.predict(x[row])
        compiled.add(x[row], y[row])

    times = milliseconds(step, range(FIRST_ROWS, len(x)))
    mean, variance = compiled.predict(x_test)
    figures = {"median, ms": np.median(times), "99th percentile, ms": np.percentile(times, 99)}
    figures["SMSE at the end"] = np.mean((mean - y_test) ** 2) / y_test.var()
    figures["coverage"] = np.mean(np.abs(mean - y_test) < 1.96 * np.sqrt(variance))
    show(f"{len(x):,} rows, 50 neighbours", **figures)


def auto():
    import catboost

    for name, most in AUTO_TABLES.items():
        frame = table(f"tabarena/{name}")
        is_test = frame.pop("split") == "test"
        training = frame[~is_test].sample(most, random_state=0) if most else frame[~is_test]
        x = training.iloc[:, :-1]
        y = training.iloc[:, -1]
        labels = [column for column in x if x[column].dtype.kind not in "iuf"]
        rows = frame[is_test].iloc[:300, :-1].to_numpy(dtype=object if labels else float)
        posterior = kept(name, lambda x=x, y=y: tg.auto(x, y))
        trees = catboost.CatBoostRegressor(cat_features=labels, thread_count=1, verbose=0, allow_writing_files=False)
        trees.fit(x, y)
        compiled = posterior.compile()
        figures = {"rows": len(x), "members": len(posterior.members)}
        figures["CatBoost, ms"] = median(lambda row, trees=trees: trees.predict(row, thread_count=1), rows)
        figures["mean, ms"] = median(compiled.mean, rows)
        figures["mean and variance, ms"] = median(compiled.predict, rows)
        figures["the same from 50 neighbours, ms"] = median(posterior.compile(neighbours=50).predict, rows)
        show(name, **figures)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts({"row": one_row, "stream": stream, "auto": auto}, sys.argv[1:])
