"""The model of configs/modis.yaml beside GPBoost, on the MODIS land-surface temperatures of Heaton et al. (2019).

    TORCHGP_DATA=... python scripts/bench_modis.py [--no-peer]

Both are timed from arrays in memory to means and variances at all test rows. GPBoost comes with the `bench` extra.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

import torchgp as tg
from torchgp.approximations import APPROXIMATIONS
from torchgp.io.spec import from_spec, options_from_spec

CONFIG = Path(__file__).parents[1] / "configs" / "modis.yaml"


def by_torchgp(x, y, x_test):
    config = YAML(typ="safe").load(CONFIG)
    gp = tg.GP(from_spec(config["kernel"], "kernel"), mean=from_spec(config["mean"], "mean"))
    approximation = options_from_spec(config["approximation"], APPROXIMATIONS, "approximation")
    posterior = gp.fit(x, y, training=tg.Training(**config["training"]), approximation=approximation)
    prediction = posterior.predict(x_test)
    print(f"{gp}\ntraining {posterior.history.seconds:.1f} s, conditioning {posterior.report.seconds:.1f} s")
    return prediction.mean, prediction.observed_variance


def by_gpboost(x, y, x_test):
    """Vecchia with 20 neighbours, an exponential kernel and a linear trend; the rest is its defaults."""
    import gpboost

    def trend(rows):
        return np.c_[np.ones(len(rows)), rows]

    model = gpboost.GPModel(gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    model.fit(y=y, X=trend(x))
    prediction = model.predict(gp_coords_pred=x_test, X_pred=trend(x_test), predict_var=True, predict_response=True)
    return prediction["mu"], prediction["var"]


def main():
    if "TORCHGP_DATA" not in os.environ:
        sys.exit("Set TORCHGP_DATA to a folder that holds modis/train.csv.gz and modis/test.csv.gz.")
    train, test = (
        pd.read_csv(Path(os.environ["TORCHGP_DATA"], "modis", f"{part}.csv.gz")) for part in ("train", "test")
    )
    (x, y), (x_test, y_test) = (
        (rows[["lon", "lat"]].to_numpy(), rows["temperature"].to_numpy()) for rows in (train, test)
    )
    seconds = []
    for method in [by_torchgp] if "--no-peer" in sys.argv else [by_torchgp, by_gpboost]:
        began = time.perf_counter()
        mean, variance = method(x, y, x_test)
        seconds.append(time.perf_counter() - began)
        scores = tg.metrics.summary(y_test, mean, variance, y)
        shown = ", ".join(f"{name} {scores[name]:.3f}" for name in ("rmse", "crps", "coverage95"))
        print(f"{method.__name__.removeprefix('by_')}: {shown}, {seconds[-1]:.1f} s", flush=True)
    if len(seconds) > 1:
        print(f"time ratio {seconds[0] / seconds[1]:.3f}")


if __name__ == "__main__":
    main()
