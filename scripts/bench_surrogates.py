"""Surrogates of textbook simulators: with gradients, with two fidelities, and their Sobol indices.

    python scripts/bench_surrogates.py gradients fidelities sensitivity

Unless a row says otherwise, designs are uniformly random, and the model is the default `tg.GP()`.
"""

import sys
import warnings
from typing import NamedTuple

import harness
import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc

import torchgp as tg

TEST_ROWS = 500
BOREHOLE_LOW = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
BOREHOLE_HIGH = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


def borehole(x, factor=2 * np.pi, resistance=1.0):
    """The flow of water, in m³ a year. Other constants make a cheap stand-in."""
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = torch.as_tensor(x).T
    logs = (reach / well).log()
    through_well = 2 * length * upper_flow / (logs * well**2 * conductivity)
    return (
        factor * upper_flow * (upper_head - lower_head) / logs / (resistance + through_well + upper_flow / lower_flow)
    )


def relative_error(prediction, truth):
    return np.sqrt(np.mean((prediction - truth) ** 2)) / truth.std()


def coverage(prediction, truth, observed=True):
    low, high = (end.numpy() for end in prediction.interval(observed=observed))
    return np.mean((low <= truth) & (truth <= high))


def gradients():
    for rows in 10, 20, 40:
        figures = []
        for seed in range(5):
            x = np.random.default_rng(seed).uniform(BOREHOLE_LOW, BOREHOLE_HIGH, (rows + TEST_ROWS, 8))
            train = torch.tensor(x[:rows], requires_grad=True)
            y = borehole(train)
            (slopes,) = torch.autograd.grad(y.sum(), train)
            truth = borehole(x[rows:]).numpy()
            plain = tg.GP().fit(x[:rows], y.detach()).mean(x[rows:])
            found = tg.GP().fit(x[:rows], y.detach(), gradients=slopes).predict(x[rows:])
            errors = [relative_error(mean.numpy(), truth) for mean in (plain, found.mean)]
            figures.append([*errors, coverage(found, truth)])
        plain, helped, covered = np.mean(figures, 0)
        named = {"error of values alone": plain, "with gradients": helped, "ratio": helped / plain, "coverage": covered}
        harness.show(f"Borehole, {rows} rows", **named)


class Simulator(NamedTuple):
    """`run` gives a cheap and a costly column at rows of the unit cube."""

    run: object
    inputs: int
    cheap_runs: int
    noise: float = 0.0


def waves(x):
    cheap = np.sin(6 * x[:, 0]) + np.cos(4 * x[:, 1])
    return np.c_[cheap, 1.5 * cheap + 0.5 * np.sin(3 * x[:, 0] + 5 * x[:, 1])]


def forrester(x):
    costly = (6 * x - 2) ** 2 * np.sin(12 * x - 4)
    return np.c_[0.5 * costly + 10 * (x - 0.5) - 5, costly]


def currin(x):
    def costly(a, b):
        ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
        return -np.expm1(-0.5 / np.maximum(b, 1e-9)) * ratio

    a, b = x.T
    return np.c_[np.mean([costly(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)], 0), costly(a, b)]


def two_boreholes(x):
    x = BOREHOLE_LOW + x * (BOREHOLE_HIGH - BOREHOLE_LOW)
    return np.c_[borehole(x, 5.0, 1.5), borehole(x)]


SIMULATORS = {
    "Waves, with noise": Simulator(waves, 2, 80, noise=0.02),
    "Forrester": Simulator(forrester, 1, 25),
    "Currin": Simulator(currin, 2, 60),
    "Borehole": Simulator(two_boreholes, 8, 160),
}


def fidelity_trial(simulator, costly_runs, seed):
    """Odd seeds run the costly code where the cheap one never ran."""
    random = np.random.default_rng(seed)
    rows = simulator.cheap_runs + costly_runs * (seed % 2)
    x = random.uniform(size=(rows + TEST_ROWS, simulator.inputs))
    truth = simulator.run(x)
    seen = truth + simulator.noise * random.normal(size=truth.shape)
    y = seen[:rows].copy()
    y[simulator.cheap_runs :, 0] = np.nan
    y[:-costly_runs, 1] = np.nan
    found = tg.GP().fit(x[:rows], y, outputs="fidelities").output(1).predict(x[rows:])
    figures = {
        "coverage": coverage(found, seen[rows:, 1]),
        "coverage of f": coverage(found, truth[rows:, 1], observed=False),
        "deviation": found.std.square().mean().sqrt().item() / truth[rows:, 1].std(),
        "error": relative_error(found.mean.numpy(), truth[rows:, 1]),
    }
    if seed % 50 < 10:
        alone = tg.GP().fit(x[rows - costly_runs : rows], y[-costly_runs:, 1]).mean(x[rows:])
        figures["error of the costly runs alone"] = relative_error(alone.numpy(), truth[rows:, 1])
    return figures


def fidelities():
    """50 seeds, ten for each of 4 to 8 costly runs. Coverages are means, and the rest medians."""
    for name, simulator in SIMULATORS.items():
        trials = pd.DataFrame(fidelity_trial(simulator, 4 + seed % 5, seed) for seed in range(100, 150))
        averages = {key: values.mean() if "coverage" in key else values.median() for key, values in trials.items()}
        harness.show(name, **averages)


def ishigami_trial(shares, kernel):
    """With a = 7 and b = 0.1, whose indices have closed forms. The largest error of the six, and their coverage."""
    of_first = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    of_second = 7**2 / 8
    together = 0.1**2 * np.pi**8 * (1 / 18 - 1 / 50)
    parts = [[of_first, of_first + together], [of_second, of_second], [0, together]]
    exact = np.array(parts) / (of_first + of_second + together)
    x = np.pi * (2 * shares - 1)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    table = tg.GP(kernel).fit(x, y).sensitivity(ranges=[(-np.pi, np.pi)] * 3)
    found, low, high = (table[[f"first_order{end}", f"total{end}"]].to_numpy() for end in ("", "_lower", "_upper"))
    return np.abs(found - exact).max(), np.mean((low <= exact) & (exact <= high))


def sensitivity():
    random = [np.random.default_rng(seed).random((300, 3)) for seed in range(10)]
    even = [qmc.Halton(3, seed=seed).random(300) for seed in range(10)]
    cases = {
        "Random rows": (random, tg.kernels.Matern),
        "Random rows, squared exponential": (random, tg.kernels.SquaredExponential),
        "Halton's sequence": (even, tg.kernels.Matern),
    }
    for name, (designs, kernel) in cases.items():
        errors, coverages = np.transpose([ishigami_trial(shares, kernel()) for shares in designs])
        figures = {"median error": np.median(errors), "at worst": errors.max(), "within 0.03": np.mean(errors <= 0.03)}
        harness.show(name, **figures, coverage=coverages.mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TorchGPWarning)
    harness.run_parts({"gradients": gradients, "fidelities": fidelities, "sensitivity": sensitivity}, sys.argv[1:])
