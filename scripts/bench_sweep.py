"""A grid of small members: `--jobs 2` beside one process, and a run that is killed five times.

python scripts/bench_sweep.py [jobs] [killed]
"""

import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import run_parts, show, timed

GRID = ["data.rows=300", "data.test_rows=100", "data.links=2", "kernel.nu=0.5,1.5,2.5", "repeats=8"]
SCORES = "smse", "msll", "crps"


def command(out, *words):
    return [sys.executable, "-m", "torchgp", "run", "arm", *GRID, *words, "--out", str(out)]


def run(out, *words):
    """How many members it ran."""
    return subprocess.run(command(out, *words), capture_output=True, text=True, check=True).stderr.count("Member ")


def scores(out):
    models = json.loads((out / "metrics.json").read_text())["models"].values()
    return np.array([[fit[name] for name in SCORES] for model in models for fit in model["fits"]])


def largest_difference(out, reference):
    return np.abs(scores(out) / scores(reference) - 1).max()


def jobs():
    """The whole command, from its start to its last file."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one, _ = timed(lambda: run(folder / "one", "repeats=16"))
        two, _ = timed(lambda: run(folder / "two", "repeats=16", "--jobs", "2"))
        figures = {"one process, seconds": one, "--jobs 2, seconds": two, "times as fast": one / two}
        figures["largest relative difference"] = largest_difference(folder / "two", folder / "one")
        show("48 members", **figures)


def killed():
    """Each kill comes at a random moment, up to a second after a random number of further members have finished."""
    moments = random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(folder / "whole")
        for number in range(5):
            words = command(folder / "broken", "--jobs", str(1 + number % 2))
            with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
                for _ in range(moments.randint(1, 3)):
                    next(line for line in process.stderr if line.startswith("Member "))
                time.sleep(moments.random())
                process.kill()
        figures = {"members left for the last run": run(folder / "broken")}
        figures["largest relative difference"] = largest_difference(folder / "broken", folder / "whole")
        figures["members run for one more value"] = run(folder / "broken", "kernel.nu=0.5,1.5,2.5,3.5")
        show("24 members, killed five times", **figures)


if __name__ == "__main__":
    run_parts({"jobs": jobs, "killed": killed}, sys.argv[1:])
