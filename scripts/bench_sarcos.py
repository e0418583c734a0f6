"""configs/sarcos.yaml on all the rows, beside the floor that the machine's multiply rate sets.

    python scripts/bench_sarcos.py [matern] [squared-exponential] [published] [trajectory] [cg]

The floor is (n³/3 + n² n_test) flops, for the factor and the variances, at the float32 rate measured in the same run.
"""

import functools
import sys

from harness import CONFIGS, isolated, multiply_rate, run_parts

from torchgp.experiment.config import load_config
from torchgp.experiment.run import run_experiment

OVERRIDES = {
    "matern": [],
    "squared-exponential": ["kernel=SquaredExponential"],
    "published": ["data.split=published"],
    "trajectory": ["data.split=trajectory"],
    "cg": ["solver=cg", "memory_limit=2GB", "variance=fast"],
}


def measure(name):
    rate = multiply_rate()
    metrics = run_experiment(load_config(CONFIGS / "sarcos.yaml", OVERRIDES[name]), f"runs/sarcos-{name}", resume=False)
    seconds, solver, rows = metrics["seconds"], metrics["solver"], metrics["data"]["training_rows"]
    floor = (rows**3 / 3 + rows**2 * metrics["data"]["test_rows"]) / rate
    return {
        **{key: metrics[key] for key in ("smse", "msll", "coverage95", "variance_gap")},
        **{f"baseline {key}": metrics["baseline"][key] for key in ("smse", "msll")},
        **{f"{stage} s": seconds[stage] for stage in ("training", "conditioning", "prediction", "total")},
        "GFLOP/s": rate / 1e9,
        "times the floor": (seconds["conditioning"] + seconds["prediction"]) / floor,
        "iterations": solver["iterations"],
        "of them to 1e-4": 1 + sum(residual > 1e-4 for residual in solver["residuals"]),
        "precision": solver["precision"],
        **solver["details"],
    }


if __name__ == "__main__":
    run_parts({name: functools.partial(isolated, name, measure, name) for name in OVERRIDES}, sys.argv[1:])
