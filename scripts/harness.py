"""What the benchmarks share: the data, a fresh process for each measurement, and the record of their figures."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import results
import torch
from scipy.linalg import blas

from torchgp.experiment.data import sarcos
from torchgp.runtime.memory import peak_memory

CONFIGS = Path(__file__).parents[1] / "configs"
_rows = {}


def dataset(name):
    """x, y, x_test, y_test. SARCOS is the leak-free split; the others are read from $TORCHGP_DATA."""
    if name == "sarcos":
        train, test = sarcos.load()
        train = train[sarcos.split_rows("leak-free")[0]]
        return train[:, :21], train[:, 21], test[:, :21], test[:, 21]
    folder = Path(os.environ.get("TORCHGP_DATA", ""), name)
    if not folder.is_dir():
        sys.exit(f"Set TORCHGP_DATA to a folder that holds {name}/train.csv.gz and {name}/test.csv.gz.")
    train, test = (np.loadtxt(folder / f"{part}.csv.gz", delimiter=",", skiprows=1) for part in ("train", "test"))
    return train[:, :-1], train[:, -1], test[:, :-1], test[:, -1]


def table(name):
    """Only an empty cell is a gap: "None" may be a level."""
    return pd.read_csv(Path(os.environ["TORCHGP_DATA"], f"{name}.csv.gz"), keep_default_na=False, na_values=[""])


def standardised(name, rows=None):
    """The same in units of the training rows' spread, which the peers need, with the training rows shuffled."""
    x, y, x_test, y_test = dataset(name)
    chosen, spread = np.random.default_rng(0).permutation(len(x))[:rows], np.where(x.std(0) > 0, x.std(0), 1)
    return (
        (x[chosen] - x.mean(0)) / spread,
        (y[chosen] - y.mean()) / y.std(),
        (x_test - x.mean(0)) / spread,
        (y_test - y.mean()) / y.std(),
    )


def timed(work, repeats=1):
    """The least time of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def multiply_rate():
    """float32 flops a second, at best, on 4,096 x 4,096 matrices, by torch's BLAS or by SciPy's."""
    square = np.ones((4096, 4096), dtype=np.float32, order="F")
    tensor = torch.from_numpy(square)
    ways = lambda: tensor @ tensor, lambda: blas.sgemm(1.0, square, square)
    return 2 * 4096**3 / min(timed(way, 8)[0] for way in ways)


def _with_memory(function, arguments):
    return function(*arguments) | {"peak GB": peak_memory() / 1e9}


def isolated(label, function, *arguments, huge_pages=False):
    """Run `function` in a new process, print the figures that it returns and its peak memory, and return them.

    `huge_pages` makes torch's large tensors quicker to touch. GPyTorch is given them, since torchgp asks for its own.
    """
    os.environ["THP_MEM_ALLOC_ENABLE"] = str(int(huge_pages))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        figures = pool.submit(_with_memory, function, arguments).result()
    show(label, **figures)
    return figures


def _plain(value):
    if isinstance(value, dict):
        return {name: _plain(one) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    value = value.item() if hasattr(value, "item") else value
    return (float(f"{value:.5g}") if np.isfinite(value) else None) if isinstance(value, float) else value


def show(label, **figures):
    """Print a row of figures, and keep it for the results file."""
    _rows.setdefault(label.strip(), {}).update(figures := {name: _plain(value) for name, value in figures.items()})
    print(f"{label}: {', '.join(f'{name} {value}' for name, value in figures.items() if name != 'curve')}", flush=True)


def run_parts(parts, arguments, record=True):
    """Run the functions in `parts` that the command line names, or all. Each is recorded in docs/results."""
    if unknown := set(arguments) - set(parts):
        sys.exit(f"Unknown part {sorted(unknown)}. Valid: {', '.join(parts)}.")
    script, commit = Path(sys.argv[0]), results.commit()
    for name in arguments or parts:
        _rows.clear()
        parts[name]()
        if record:
            command = f"scripts/{script.name} {name}"
            results.write(f"{script.stem.removeprefix('bench_')}.{name}", command, commit, _rows)
