"""How the fixtures of a stored format are recorded and questioned. Each `test_format_N.py` lists its own cases."""

import contextlib
import dataclasses
import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from safetensors.torch import load_file, save_file

import torchgp as tg
from torchgp.cli import main

SHORT = tg.Training(steps=6, search=False)


@dataclasses.dataclass
class Case:
    """A model, the columns that it is fitted to, and the keywords of `fit` and of `save`.

    `row_values` names the columns of keywords such as `exposure`.
    """

    model: object = tg.GP
    inputs: str = "a b"
    targets: str = "y"
    options: dict = dataclasses.field(default_factory=dict)
    known_noise: bool = False
    row_values: dict = dataclasses.field(default_factory=dict)
    factor: bool = False
    frame: bool = False

    def x(self, table):
        columns = table[self.inputs.split()]
        return columns if self.frame else columns.to_numpy()

    def y(self, table):
        columns = table[self.targets.split()].squeeze(axis="columns")
        return columns if self.frame else columns.to_numpy()

    def values(self, table, without=()):
        columns = self.row_values | ({"known_noise_variance": "noise"} if self.known_noise else {})
        return {key: table[names].to_numpy() for key, names in columns.items() if key not in without}

    def fit(self, gp, table, **options):
        options = {"training": SHORT} | self.options | self.values(table) | options
        return gp.fit(self.x(table), self.y(table), **options)

    def condition(self, gp, table):
        options = {name: value for name, value in self.options.items() if name not in ("outputs", "training")}
        return gp.condition(self.x(table), self.y(table), **options, **self.values(table))


def gp(*kernel, **options):
    """Makes a fresh model on each call. A kernel is given as a function that makes it."""
    return lambda: tg.GP(*(make() for make in kernel), **{name: make() for name, make in options.items()})


def moments(prediction):
    return [prediction.mean, prediction.variance, prediction.observed_variance]


def facts(posterior):
    history = posterior.history
    return {
        "solver": posterior.report.solver,
        "objective": history.objective,
        "steps": len(history.losses),
        "candidates": [candidate.name for candidate in posterior.choice.candidates] if posterior.choice else None,
    }


def assert_same(found, released, tolerance=1e-6):
    assert set(released) <= set(found)
    for name, values in released.items():
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance / 100, err_msg=name)


def _copies(tensors):
    return {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}


@dataclasses.dataclass
class Stored:
    """One format's fixtures. Their rows are simulated; the later ones have a label and a gap that training lacks."""

    folder: Path
    dates: tuple = ("day",)

    @functools.cached_property
    def training(self):
        return pd.read_csv(self.folder / "training.csv", parse_dates=list(self.dates))

    @functools.cached_property
    def later(self):
        return pd.read_csv(self.folder / "later.csv", parse_dates=list(self.dates))

    def recorded(self, file):
        return json.loads((self.folder / f"{file}.json").read_text())

    def answers(self, posterior, case):
        x = case.x(self.later)
        y = case.y(self.later)
        prediction = posterior.predict(x, **case.values(self.later, without=("censored", "gradients")))
        questions = {
            "moments": lambda: moments(prediction),
            "interval": lambda: prediction.interval(0.9),
            "log density": lambda: [prediction.log_density(y)],
            "log marginal likelihood": lambda: [posterior.log_marginal_likelihood],
            "leave one out": lambda: [values[::6] for values in moments(posterior.leave_one_out())],
            "update": lambda: moments(posterior.update(x[:2], y[:2], **case.values(self.later[:2])).predict(x)),
            "coefficients": lambda: [posterior.coefficients.mean],
        }
        found = {}
        for name, question in questions.items():
            with contextlib.suppress(tg.InputError):  # Not every kind of model answers every question.
                found[name] = torch.stack(list(question())).tolist()
        return found

    def predicted_table(self, model, scratch):
        out = scratch / "predicted.csv"
        assert main(["predict", str(model), str(self.folder / "later.csv"), "--out", str(out)]) == 0
        return pd.read_csv(out).to_dict("list")

    def answers_from_state(self, name, case):
        model = case.model()
        model.load_state_dict(load_file(self.folder / f"{name}.state.safetensors"), strict=True)
        return self.answers(case.condition(model, self.training), case)

    def end_of_training(self, case, resume):
        posterior = case.fit(case.model(), self.training, resume=resume)
        return {"losses": list(posterior.history.losses), "moments": self.answers(posterior, case)["moments"]}

    def end_of_checkpoint(self, name, case):
        return self.end_of_training(case, load_file(self.folder / f"{name}.checkpoint.safetensors"))

    # Recording.

    def record(self, file, entries):
        lines = (f"{json.dumps(name)}: {json.dumps(value, separators=(',', ':'))}" for name, value in entries.items())
        (self.folder / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def record_state(self, name, model):
        save_file(_copies(model.state_dict()), self.folder / f"{name}.state.safetensors")

    def record_command(self, path, options, case):
        columns = ["--inputs", case.inputs.replace(" ", ","), "--target", case.targets.replace(" ", ",")]
        out = ["--out", str(path), "--no-report"]
        assert main(["fit", str(self.folder / "training.csv"), *columns, *options.split(), *out]) == 0

    def record_checkpoints(self, cases):
        """Each is taken at another learning rate, so a training that began again would end elsewhere."""
        ends = {}
        for name, case in cases.items():
            states = self._checkpoints(case, dataclasses.replace(case.options["training"], learning_rate=0.1))
            save_file(states[-5], self.folder / f"{name}.checkpoint.safetensors")
            ends[name] = self.end_of_checkpoint(name, case)
            assert not np.allclose(ends[name]["moments"], self.end_of_training(case, None)["moments"], rtol=1e-4), name
        self.record("checkpoints", ends)

    def _checkpoints(self, case, training):
        states = []
        case.fit(case.model(), self.training, training=training, checkpoint=lambda state: states.append(_copies(state)))
        return states
