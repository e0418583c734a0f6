"""Peak memory of `torchgp predict` on a short and on a ten times longer CSV file, and the time of `--help`.

python scripts/benchmark_batch.py [--rows 5000000] [--model-rows 2000]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# This process imports no torch and holds no table, because a child's peak memory starts from its parent's.
BLOCK_ROWS = 50_000


def torchgp(*words: object) -> tuple[float, int]:
    """The seconds and the peak bytes of one command."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchgp", *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"torchgp {words[0]} failed.")
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def write_rows(path: Path, rows: int, seed: int) -> None:
    generator = np.random.default_rng(seed)
    with path.open("w") as file:
        file.write("id,a,b,c,y\n")
        for start in range(0, rows, BLOCK_ROWS):
            x = generator.uniform(size=(min(BLOCK_ROWS, rows - start), 3))
            y = np.sin(6 * x[:, 0]) * x[:, 1] + x[:, 2] + 0.1 * generator.normal(size=len(x))
            np.savetxt(file, np.c_[start + np.arange(len(x)), x, y], fmt="%08d,%.6f,%.6f,%.6f,%.6f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--model-rows", type=int, default=2_000)
    parser.add_argument("--variance", default="exact", choices=["exact", "fast", "none"])
    arguments = parser.parse_args()
    print(f"--help: {np.median([torchgp('--help')[0] for _ in range(5)]):.3f} s", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        table, model, out = (Path(folder, name) for name in ("rows.csv", "model.tgp", "predictions.csv"))
        write_rows(table, arguments.model_rows, seed=0)
        settings = ("--kernel", "Matern(lengthscale=0.5)", "--noise-variance", 0.01, "--no-training", "--no-report")
        torchgp("fit", table, "--target", "y", "--ignore", "id", "--out", model, *settings)
        peaks, variance = [], ("--variance", arguments.variance)
        for rows in (arguments.rows // 10, arguments.rows):
            write_rows(table, rows, seed=1)
            seconds, peak = torchgp("predict", model, table, "--keep", "id", "--out", out, *variance)
            with out.open("rb") as file:
                written = sum(1 for _ in file) - 1
            print(f"{written:,} of {rows:,} rows: {seconds:.1f} s, peak {peak / 1e6:.0f} MB", flush=True)
            peaks.append(peak)
    print(f"Ratio of the peaks: {peaks[1] / peaks[0]:.3f}")


if __name__ == "__main__":
    main()
