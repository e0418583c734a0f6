"""configs/sarcos.yaml on all the rows, beside the least time that the machine's multiply rate allows.

    python scripts/bench_sarcos.py [matern] [squared-exponential] [published] [trajectory] [cg]

That time is for n³/3 + n² n_test flops, the factor's and the variances', at the float32 rate measured in the same run.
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
LABELS = {
    "matern": "Leak-free, Matern 3/2",
    "squared-exponential": "Leak-free, squared exponential",
    "published": "Published, Matern 3/2",
    "trajectory": "Trajectory, Matern 3/2",
    "cg": "Leak-free, Matern 3/2, CG in 2 GB, fast variances",
}


def measure(name):
    rate = multiply_rate()
    metrics = run_experiment(load_config(CONFIGS / "sarcos.yaml", OVERRIDES[name]), f"runs/sarcos-{name}", resume=False)
    seconds, solver, rows = metrics["seconds"], metrics["solver"], metrics["data"]["training_rows"]
    least = (rows**3 / 3 + rows**2 * metrics["data"]["test_rows"]) / rate
    return {
        **{"SMSE": metrics["smse"], "MSLL": metrics["msll"], "coverage": metrics["coverage95"]},
        "variance gap": metrics["variance_gap"],
        **{f"baseline {key}": metrics["baseline"][key] for key in ("smse", "msll")},
        **{f"{stage}, seconds": seconds[stage] for stage in ("training", "conditioning", "prediction", "total")},
        "GFLOP/s": rate / 1e9,
        "times the least": (seconds["conditioning"] + seconds["prediction"]) / least,
        "iterations": solver["iterations"],
        "of them to 1e-4": 1 + sum(residual > 1e-4 for residual in solver["residuals"]),
        "precision": solver["precision"],
        **solver["details"],
    }


if __name__ == "__main__":
    run_parts({name: functools.partial(isolated, LABELS[name], measure, name) for name in OVERRIDES}, sys.argv[1:])
