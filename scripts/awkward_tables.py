"""Simulated tables with the troubles of real ones. `generate(seed)` always gives the same table.

The seed's last digit picks the trouble. Rows (30 to 5,000, log-uniform), width, column types, function, noise and
units are drawn. Test rows come from the same process, in each situation that the table has.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

TEST_ROWS = 600
_NEW_GROUPS = 150


class Rows(NamedTuple):
    """Rows that share one of the `units` have errors that go together."""

    x: pd.DataFrame
    y: np.ndarray
    units: np.ndarray | None = None


@dataclass(frozen=True)
class Table:
    """`tests` has the test rows of each situation."""

    seed: int
    kind: str
    train: Rows
    tests: dict[str, Rows]

    def __str__(self):
        return f"{self.seed} {self.kind} {len(self.train.y)}x{self.train.x.shape[1]}"


class Process:
    """Inputs of mixed types, made from uniform numbers u, and a function of u with mean 0 and variance 1."""

    def __init__(self, random, rows):
        self.random = random
        self.rows = rows
        self.width = round(_log_uniform(random, 1.6, min(20, rows / 6)))
        types = ["uniform", "skewed", "integer", "flag", "text", "gaps"]
        self.types = ["uniform", *random.choice(types, self.width - 1, p=[0.45, 0.15, 0.13, 0.1, 0.11, 0.06])]
        self.scales = 10 ** random.uniform(-2, 3, self.width)
        self.levels = random.integers(3, 8, self.width)
        self.noise = _log_uniform(random, 0.08, 0.8)
        self.f = self.function()

    def function(self):
        """Another function of a few of the columns."""
        random = self.random
        used = random.permutation(self.width)[: random.integers(2, 7)]
        sizes = random.choice([-1, 1], len(used)) * random.uniform(0.3, 1, len(used))
        speeds = random.uniform(2, 8, len(used))
        phases = random.random(len(used))
        shapes = [
            lambda v: v @ sizes,
            lambda v: np.sin(speeds * v + 6 * phases) @ sizes,
            lambda v: (v > 0.2 + 0.6 * phases) @ sizes + 0.5 * v @ sizes,
            lambda v: np.sin(np.pi * v[:, 0] * v[:, 1]) + 2 * (v - phases) ** 2 @ sizes,
            lambda v: np.tanh(speeds[0] * (v - 0.5) @ sizes),
            lambda v: np.abs(v - phases) @ sizes + (v[:, 0] > 0.6) * v[:, 1],
            lambda v: np.exp(-speeds[0] * np.mean((v - phases) ** 2, axis=1)),
        ]
        shape = shapes[random.integers(len(shapes))]
        sample = shape(self.inputs(2000)[1][:, used])
        return lambda u: (shape(u[:, used]) - sample.mean()) / sample.std()

    def inputs(self, count):
        """The table that a model sees, and the u behind it."""
        u = self.random.random((count, self.width))
        x = {}
        for column, kind in enumerate(self.types):
            values = u[:, column]
            steps = {"integer": 6 * self.levels[column], "flag": 2, "text": self.levels[column]}.get(kind)
            if steps:
                level = (values * steps).astype(int)
                u[:, column] = (level + 0.5) / steps
                shown = np.array(list("dgacfbe"))[level] if kind == "text" else level
            elif kind == "skewed":
                shown = self.scales[column] * np.expm1(6 * values)
            else:
                shown = self.scales[column] * values
            if kind == "gaps":
                shown[self.random.random(count) < 0.08] = np.nan
            x[f"{kind}_{column}"] = shown
        return pd.DataFrame(x), u

    def errors(self, count):
        return self.noise * self.random.normal(size=count)

    def plain(self, u):
        return self.f(u) + self.errors(len(u))

    def independent(self, target):
        """Training and test rows that have nothing to do with each other. `target` draws y from u."""
        train, test = (Rows(x, target(u)) for x, u in map(self.inputs, (self.rows, TEST_ROWS)))
        return train, {"interpolation": test}


def _log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def plain(process):
    """In any units, and half the time with noise that grows along a column."""
    random = process.random
    scale = 10 ** random.uniform(-3, 4)
    offset = random.choice([0, 5, 1000])
    growth = random.choice([0, 2.5])
    return process.independent(
        lambda u: scale * (offset + process.f(u) + np.exp(growth * (u[:, 0] - 0.6)) * process.errors(len(u)))
    )


def skew(process):
    """Log-normal, or piled up under a ceiling."""
    spread = process.random.uniform(0.4, 1.0)
    if process.random.random() < 0.75:
        return process.independent(lambda u: 1000 * np.exp(spread * process.plain(u)))
    return process.independent(lambda u: 100 * expit(2 + 2 * spread * process.plain(u)))


def outliers(process):
    """A few targets are 8 to 30 noise deviations off, upwards or both ways."""
    random = process.random
    share = random.uniform(0.02, 0.06)
    size = process.noise * _log_uniform(random, 8, 30)
    signs = [1, random.choice([-1, 1])]

    def target(u):
        jumps = size * random.choice(signs, len(u)) * random.uniform(0.5, 1.5, len(u))
        return process.plain(u) + np.where(random.random(len(u)) < share, jumps, 0)

    return process.independent(target)


def zeros(process):
    """Cut off at zero, or an amount that occurs with some probability."""
    random = process.random
    cut = random.uniform(-0.5, 0.7)
    if random.random() < 0.5:
        return process.independent(lambda u: 10 * np.maximum(process.plain(u) - cut, 0))
    odds = process.function()
    return process.independent(
        lambda u: np.where(random.random(len(u)) < expit(2 * (odds(u) - cut)), 50 * np.exp(0.5 * process.plain(u)), 0)
    )


def counts(process):
    """Poisson, overdispersed, or 0 and 1."""
    random = process.random
    rate = _log_uniform(random, 0.4, 30)
    base = random.uniform(-2.5, 0)
    targets = [
        lambda u: random.poisson(rate * np.exp(0.7 * process.f(u))),
        lambda u: random.poisson(rate * np.exp(0.7 * process.f(u)) * random.gamma(3, 1 / 3, len(u))),
        lambda u: random.random(len(u)) < expit(base + 2 * process.f(u)),
    ]
    target = targets[random.integers(3)]
    return process.independent(lambda u: target(u).astype(float))


def mixture(process):
    """A second population lies well above the first. The inputs tell who is in it, sharply or hardly."""
    random = process.random
    other = process.function()
    membership = process.function()
    sharpness = random.choice([0.5, 3, 30])
    gap = random.uniform(3, 10)

    def target(u):
        is_second = random.random(len(u)) < expit(sharpness * (membership(u) - 0.7) - 0.7)
        return 100 * (4 + np.where(is_second, gap + other(u), process.f(u)) + process.errors(len(u)))

    return process.independent(target)


def groups(process):
    """Subjects with a level of their own, known by a name, a number, their attributes or their coordinates.

    Half of the tables are panels, in which each subject also has a slope over its visits.
    """
    random = process.random
    known = int(np.clip(_log_uniform(random, 10, 60), 10, process.rows // 3))
    total = known + _NEW_GROUPS
    traits = random.random((total, 2))
    identities = [
        {"subject": np.array([f"s{number:03}" for number in range(total)])},
        {"code": 1000 + random.permutation(3 * total)[:total]},
        {"age": (20 + 50 * traits[:, 0]).round(1), "weight": (50 + 50 * traits[:, 1]).round(1)},
        {"east": 1e5 * traits[:, 0], "north": 1e5 * traits[:, 1]},
    ]
    identity = identities[random.integers(4)]
    levels = _log_uniform(random, 0.5, 2) * random.normal(size=total)
    if len(identity) == 2:
        levels += 2 * traits[:, 0] + np.sin(3 * traits[:, 1])
    visits = process.rows // known
    is_panel = random.random() < 0.5 and visits >= 5
    slopes = random.normal(2, 1, total) if is_panel else np.zeros(total)

    def rows(subject, visit, units=None):
        x, u = process.inputs(len(subject))
        x = x.assign(**{name: values[subject] for name, values in identity.items()})
        y = process.plain(u) + levels[subject] + slopes[subject] * visit / visits
        return Rows(x.assign(visit=visit) if is_panel else x, y, units)

    train = rows(np.repeat(np.arange(known), visits), np.tile(np.arange(visits), known))
    seen = random.integers(0, known, TEST_ROWS)
    new = random.integers(known, total, TEST_ROWS)
    tests = {
        "interpolation": rows(seen, random.integers(0, visits, TEST_ROWS)),
        "new groups": rows(new, random.integers(0, visits, TEST_ROWS), new),
    }
    if is_panel:
        tests["forecast"] = rows(seen, visits + random.integers(0, max(3, visits // 10), TEST_ROWS), seen)
    return train, tests


def copies(process):
    """Rows come several times, as after a careless join."""
    train, tests = process.independent(process.plain)
    distinct = max(15, round(process.rows / process.random.uniform(1.3, 4)))
    extra = process.random.integers(0, distinct, process.rows - distinct)
    rows = process.random.permutation(np.r_[np.arange(distinct), extra])
    return Rows(train.x.iloc[rows].reset_index(drop=True), train.y[rows]), tests


def ids(process):
    """The file was sorted, mostly by its target, and then numbered. New rows go on counting."""
    random = process.random
    train, tests = process.independent(process.plain)
    order = np.argsort(train.y if random.random() < 0.7 else train.x.iloc[:, 0].to_numpy())
    numbers = random.choice([0, 1, 10_001]) + np.arange(process.rows + TEST_ROWS)
    name = random.choice(["id", "row_id", "index", "CustomerID", "reference"])
    labels = np.array([f"R-{number:06}" for number in numbers]) if name == "reference" else numbers
    x = train.x.iloc[order].reset_index(drop=True).assign(**{name: labels[: process.rows]})
    test = tests["interpolation"]
    test = test._replace(x=test.x.assign(**{name: labels[process.rows :]}))
    return Rows(x, train.y[order]), {"interpolation": test}


def drift(process):
    """One row a day, on a trend, with or without a week and a random walk. Each forecast row has its own future."""
    random = process.random
    count = process.rows
    slope = random.choice([-1, 1]) * random.uniform(1, 5)
    bend = random.choice([0, 0.5])
    week = random.choice([0, 0.7])
    step = random.choice([0, 1.5]) / np.sqrt(count)
    walk = np.cumsum(step * random.normal(size=count))
    is_dated = random.random() < 0.6

    def rows(day, wander):
        x, u = process.inputs(len(day))
        trend = slope * (day / count + bend * (day / count) ** 2)
        y = 20 + trend + week * np.sin(2 * np.pi * day / 7) + wander + process.plain(u)
        time = {"date": pd.Timestamp("2005-01-01") + pd.to_timedelta(day, "D")} if is_dated else {"day": day}
        return Rows(x.assign(**time), y)

    within = random.integers(0, count, TEST_ROWS)
    ahead = random.integers(1, max(3, count // 10) + 1, TEST_ROWS)
    futures = walk[-1] + step * np.sqrt(ahead) * random.normal(size=TEST_ROWS)
    tests = {"interpolation": rows(within, walk[within]), "forecast": rows(count - 1 + ahead, futures)}
    return rows(np.arange(count), walk), tests


KINDS = plain, skew, outliers, zeros, counts, mixture, groups, copies, ids, drift


def row_count(seed):
    """Before groups round it down to whole visits."""
    return round(_log_uniform(np.random.default_rng([seed, 0]), 30, 5000))


def generate(seed):
    kind = KINDS[seed % len(KINDS)]
    return Table(seed, kind.__name__, *kind(Process(np.random.default_rng([seed, 1]), row_count(seed))))
