"""This checkout beside another, such as a worktree of a release. They take turns, so the machine's drift hits both.

    python scripts/bench_release.py OTHER [step] [one-row] [energy] [elevators] [kin40k] [sarcos]

Data is read from $TORCHGP_DATA. `sarcos` is the run of `make sarcos`; the other data sets get the default `fit`.
"""

import json
import statistics
import subprocess
import sys
from pathlib import Path

# Each checkout runs this in its own folder, with its own scripts.
WORKER = """
import json, sys, tempfile, warnings
sys.path[:0] = [".", "scripts"]
import bench_peers, torchgp as tg
from harness import CONFIGS, dataset, standardised, timed
from torchgp.experiment.config import load_config
from torchgp.experiment.run import run_experiment
warnings.simplefilter("ignore")

def measure(part):
    if part == "step":
        return {"seconds": bench_peers._step(*standardised("sarcos", 4000)[:2], "torchgp")["seconds"]}
    if part == "one-row":
        return bench_peers._one_row("torchgp")
    if part == "sarcos":
        with tempfile.TemporaryDirectory() as out:
            found = run_experiment(load_config(CONFIGS / "sarcos.yaml"), out)
        stages = found["seconds"]
        scores = {key: found[key] for key in ("rmse", "smse", "msll", "coverage95")}
        fit = stages["training"] + stages["conditioning"]
        return scores | {"training s": stages["training"], "fit s": fit, "total s": stages["total"]}
    x, y, x_test, y_test = dataset(part)
    seconds, posterior = timed(lambda: tg.GP().fit(x, y))
    rmse = tg.metrics.rmse(y_test, posterior.mean(x_test))
    return {"rmse": rmse, "training s": posterior.history.seconds, "fit s": seconds}

for line in sys.stdin:
    print(json.dumps(measure(line.strip())), flush=True)
"""
TURNS = {"step": 9, "one-row": 7, "energy": 9, "elevators": 2, "kin40k": 1, "sarcos": 1}


def ask(worker, part):
    print(part, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


if __name__ == "__main__":
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    folders = Path(sys.argv[1]), Path(__file__).parents[1]
    workers = [subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **pipes) for folder in folders]
    for part in sys.argv[2:] or TURNS:
        turns = [[ask(worker, part) for worker in workers] for _ in range(TURNS[part])]
        for key in turns[0][0]:
            other, this = (statistics.median(turn[side][key] for turn in turns) for side in (0, 1))
            print(f"{part}, {key}: other {other:.5g}, this {this:.5g}, ratio {this / other:.3f}", flush=True)
    for worker in workers:
        worker.communicate()
