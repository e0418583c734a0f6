"""configs/sarcos.yaml on all the rows, beside the least time that the machine's multiply rate allows.

    python scripts/bench_sarcos.py [matern]

That time is for n³/3 + n² n_test flops, the factor's and the variances', at the float32 rate measured in the same run.
"""

import json
import sys
from pathlib import Path

from harness import CONFIGS, isolated, multiply_rate, run_parts

from torchgp.cli import main

OUT = Path("runs/sarcos-matern")


def measure():
    rate = multiply_rate()
    if main(["run", str(CONFIGS / "sarcos.yaml"), "--out", str(OUT), "--no-resume", "--overwrite"]):
        sys.exit("The run failed.")
    metrics = json.loads((OUT / "metrics.json").read_text())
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
    run_parts({"matern": lambda: isolated("Leak-free, Matern 3/2", measure)}, sys.argv[1:])
