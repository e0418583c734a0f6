"""A compiled posterior, one row at a time; and bulk prediction. Everything runs on one thread.

    python scripts/bench_serving.py [row] [stream] [auto] [drift] [bulk]

Fitted models are kept in runs/serving, so a second run only times them. `row` also times the posterior's own methods
in the version of torchgp whose folder $TORCHGP_RELEASE names. `auto` needs catboost.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from harness import dataset, run_parts, show, table, timed

import torchgp as tg
from torchgp.operators.fused.choice import fuse
from torchgp.runtime import engines

KEPT = Path("runs/serving")
EXACT_ROWS = 4000
FIRST_ROWS = 100
AUTO_TABLES = {"QSAR_fish_toxicity": None, "healthcare_insurance_expenses": None, "houses": 3000}

IN_RELEASE = """
import sys, time, numpy as np, torch, torchgp as tg
torch.set_num_threads(1)
given = np.load(sys.argv[1])
kernel = tg.kernels.Matern(given["lengthscale"], variance=float(given["variance"]))
posterior = tg.GP(kernel, noise_variance=float(given["noise"])).condition(given["x"], given["y"])
def by_autograd(row):
    row = torch.tensor(row, requires_grad=True)
    torch.autograd.grad(posterior.mean(row).sum(), row)
calls = posterior.mean, by_autograd, posterior.gradient, posterior.predict, lambda row: posterior.update(row, [0.0])
for call in calls:
    times = []
    for row in given["rows"]:
        began = time.perf_counter()
        call(row[None])
        times.append(1e3 * (time.perf_counter() - began))
    print(np.median(times))
"""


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
    if "TORCHGP_RELEASE" not in os.environ:
        return
    gp = posterior.gp
    values = {"lengthscale": gp.kernel.lengthscale, "variance": gp.kernel.variance, "noise": gp.noise_variance}
    values |= {"x": posterior.dataset.x, "y": posterior.dataset.y[:, 0]}
    arrays = KEPT.resolve() / "release.npz"
    np.savez(arrays, rows=rows[:15], **{name: value.detach().numpy() for name, value in values.items()})
    environment = os.environ | {"PYTHONPATH": os.environ["TORCHGP_RELEASE"]}
    printed = subprocess.check_output([sys.executable, "-c", IN_RELEASE, arrays], env=environment, cwd=KEPT)
    mean, by_autograd, gradient, *others = map(float, printed.split())
    show("Version 0.2, with autograd", **dict(zip(figures, [mean, by_autograd, *others], strict=True)))
    show("Version 0.2, with `gradient`", **{"mean and Jacobian, ms": mean + gradient})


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


def drift():
    """Nothing here is timed."""
    generator = np.random.default_rng(0)
    gp = tg.GP(tg.kernels.Matern([0.5, 0.7]), noise_variance=1e-4)
    queries = generator.random((100, 2))

    def draw(count):
        x = generator.random((count, 2))
        return x, np.sin(6 * x[:, 0]) * x[:, 1] + 0.01 * generator.normal(size=count)

    compiled = gp.condition(*draw(20)).compile(max_rows=20)
    sizes = []
    for _ in range(100):
        x, y = draw(10_000)
        for row, target in zip(x, y, strict=True):
            compiled.add(row, target)
        sizes.append(psutil.Process().memory_info().rss)
    fresh = gp.condition(x[-20:], y[-20:]).predict(queries)
    mean, variance = compiled.predict(queries)
    figures = {"growth after the first 10,000, kB": (sizes[-1] - sizes[0]) // 1000}
    figures["largest error in a mean"] = np.abs(mean - fresh.mean.numpy()).max()
    figures["in a variance"] = np.abs(variance - fresh.observed_variance.numpy()).max()
    show("A million single rows, through a window of 20", **figures)


@torch.no_grad()
def bulk():
    exact = sarcos_posterior()
    gp = exact.gp
    x = exact.dataset.x
    y = exact.dataset.y[:, 0]
    rich = tg.kernels.Rescaled(gp.kernel + tg.kernels.Manhattan(100.0), lambda rows: 1 + rows[:, 0].square())
    cases = {
        "4,000 rows": (exact, x),
        "250 rows": (gp.condition(x[:250], y[:250]), x[:250]),
        "A rescaled sum, 1,000 rows": (tg.GP(rich, noise_variance=1.0).condition(x[:1000], y[:1000]), x[:1000]),
        "500 inducing points": (gp.condition(x, y, approximation=tg.approximations.Inducing(points=x[:500])), x[:500]),
    }
    for label, (posterior, centres) in cases.items():
        rows = x[torch.arange(10**8 // len(centres)) % len(x)] + 0.01
        entries = len(rows) * len(centres)
        tiles = fuse(posterior.gp.kernel, rows, centres)
        weights = y[: len(centres), None]
        product, _ = timed(lambda tiles=tiles, weights=weights: tiles.multiply(weights, symmetric=False), 2)
        with engines.recording() as ran:
            seconds, _ = timed(lambda posterior=posterior, rows=rows: posterior.mean(rows), 2)
        figures = {
            "rows asked": len(rows),
            "loops": ran.loops,
            "means, million entries a second": entries / seconds / 1e6,
        }
        show(label, **figures, **{"the bare product's": entries / product / 1e6, "share": product / seconds})


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts({"row": one_row, "stream": stream, "auto": auto, "drift": drift, "bulk": bulk}, sys.argv[1:])
