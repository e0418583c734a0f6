"""Checkpoints of release 0.2 hold no starting values, and today's `fit` would start these trainings elsewhere.

The fixtures were recorded from that release, and must not be recorded from any later one:

    PYTHONPATH=RELEASE python tests/training/test_old_checkpoints.py
"""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import load_file, save_file

import torchgp as tg
from torchgp import kernels as K
from torchgp.approximations import Vecchia

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-2" / "moved-starts"
BRIEF = tg.Training(steps=6)
MINIBATCHES = dataclasses.replace(BRIEF, objective="neighbours", neighbours=5, batch_size=12, group_neighbours=10)
TIMES = np.linspace(0, 10, 40)
TARGETS = np.sin(TIMES) + 0.3 * TIMES + 0.2 * np.cos(37 * TIMES**2)
COPIED = np.r_[:40, :15, :15]
CASES = {
    "copies": (K.Matern, TIMES[COPIED], TARGETS[COPIED], MINIBATCHES, None),
    "far-trend": (lambda: K.Matern() + K.Linear(), TIMES + 2000, TARGETS, BRIEF, Vecchia(5)),
    "given-lengthscale": (lambda: K.Matern(1e-4), TIMES, TARGETS, MINIBATCHES, None),
}


def fit(name, learning_rate=0.2, **keywords):
    kernel, x, y, training, approximation = CASES[name]
    training = dataclasses.replace(training, learning_rate=learning_rate)
    return tg.GP(kernel()).fit(x, y, training=training, approximation=approximation, **keywords)


def end_of_training(name, state):
    posterior = fit(name, resume=state)
    return [posterior.gp.noise_variance.item(), *posterior.mean(CASES[name][1][::10] + 0.1).tolist()]


@pytest.mark.parametrize("name", CASES)
def test_it_ends_where_it_did(name):
    """It was taken at another learning rate, so a training that began again would end elsewhere."""
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    np.testing.assert_allclose(end_of_training(name, load_file(FIXTURES / f"{name}.safetensors")), expected, rtol=1e-6)


def test_a_new_checkpoint_holds_its_starting_values():
    states = []
    options = dataclasses.replace(MINIBATCHES, search=False)
    whole = tg.GP(K.Matern(1.0)).fit(TIMES, TARGETS, training=options, checkpoint=states.append)
    resumed = tg.GP(K.Matern(5.0)).fit(TIMES, TARGETS, training=options, resume=states[0])
    assert resumed.history.losses == whole.history.losses
    assert resumed.gp.kernel.lengthscale == whole.gp.kernel.lengthscale


def test_a_descent_that_started_again_is_not_taken_for_ended(monkeypatch):
    monkeypatch.setattr("torchgp.training.loop._CHECKPOINT_SECONDS", -1)
    of_other_rows = []
    tg.GP().fit(TIMES, 2 * TARGETS + TIMES, checkpoint=of_other_rows.append)
    states = []
    with pytest.warns(tg.TorchGPWarning, match="starts again"):
        whole = tg.GP().fit(TIMES, TARGETS, resume=of_other_rows[-1], checkpoint=states.append)
    assert tg.GP().fit(TIMES, TARGETS, resume=states[1]).history.losses == whole.history.losses


if __name__ == "__main__":
    FIXTURES.mkdir()
    ends = {}
    for name in CASES:
        states = []
        fit(name, learning_rate=0.07, checkpoint=states.append)
        save_file({key: tensor.clone() for key, tensor in states[-1].items()}, FIXTURES / f"{name}.safetensors")
        ends[name] = end_of_training(name, states[-1])
    (FIXTURES / "expected.json").write_text(json.dumps(ends) + "\n")
