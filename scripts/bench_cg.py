"""Conjugate gradients: the default fit of 100,000 rows within 5.5 GB.

python scripts/bench_cg.py
"""

import sys

from harness import isolated, run_parts, timed

import torchgp as tg
from torchgp.experiment.data.arm import simulate


def _large():
    (x, torques), (x_test, test_torques) = simulate(100_000), simulate(1000, seed=1)
    seconds, posterior = timed(lambda: tg.GP().fit(x, torques[:, 1], memory_limit="5.5GB"))
    report = posterior.report
    return {
        "solver": report.solver,
        "training, seconds": posterior.history.seconds,
        "conditioning, seconds": report.seconds,
        "checking the errors, seconds": seconds - posterior.history.seconds - report.seconds,
        "iterations": report.iterations,
        "residual": report.residual,
        "precision": report.precision,
        "SMSE": tg.metrics.smse(test_torques[:, 1], posterior.mean(x_test)),
        **report.details,
    }


if __name__ == "__main__":
    parts = {"large": lambda: isolated("100,000 rows of the simulated arm", _large)}
    run_parts(parts, sys.argv[1:])
