"""Each kind of model, compiled and exported, against its own posterior."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch

import torchgp as tg
from tests.kernels.catalogue import NUMERIC, case
from tests.serving.kinds import KINDS, LEARNING, NEW, TARGETS, X, Y, agree, posterior_of, slopes

NAMES = ["mean", "variance", "observed_variance"]
QUICK = ["vague basis", "sinh-arcsinh", "correlated noise", "varying noise", "inducing", "poisson"]


def mostly_slow(kinds):
    return [pytest.param(kind, marks=[] if kind in QUICK else [pytest.mark.slow]) for kind in kinds]


def assert_predicts_like(compiled, posterior, x=NEW, tolerance=1e-9):
    expected = posterior.predict(x)
    mean, variance = compiled.predict(x)
    agree(mean, expected.mean, tolerance)
    agree(variance, expected.observed_variance, tolerance)
    agree(compiled.mean(x), expected.mean, tolerance)


def run_onnx(path, x):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options).run(NAMES, {"x": x})


@pytest.mark.parametrize("kind", mostly_slow(KINDS))
def test_compiled(kind):
    posterior = posterior_of(kind)
    compiled = posterior.compile()
    assert_predicts_like(compiled, posterior)
    agree(compiled.jacobian(NEW), slopes(posterior, NEW), 1e-8)


@pytest.mark.parametrize("kind", QUICK)
def test_exported(kind, tmp_path):
    posterior = posterior_of(kind)
    expected = posterior.predict(NEW)
    posterior.to_onnx(tmp_path / "model.onnx")
    for results in run_onnx(tmp_path / "model.onnx", NEW), posterior.predictor()(torch.tensor(NEW)):
        for name, result in zip(NAMES, results, strict=True):
            agree(np.asarray(result), getattr(expected, name), 1e-9)


@pytest.mark.parametrize("kind", mostly_slow(LEARNING))
def test_a_window_is_a_fresh_model_of_its_rows(kind):
    targets = TARGETS.get(kind, lambda y: y)(Y)
    compiled = LEARNING[kind](X[:32], Y[:32]).compile(max_rows=34)
    for row in range(32, 40):
        compiled.add(X[row], targets[row])
    fresh = LEARNING[kind](X[6:], Y[6:])
    if kind == "mixture":  # Its widths go by the rows that it was calibrated on.
        agree(compiled.mean(NEW), fresh.mean(NEW), 1e-9)
    else:
        assert_predicts_like(compiled, fresh)
    agree(compiled.jacobian(NEW), slopes(fresh, NEW), 1e-8)


@pytest.mark.parametrize("kind", [*LEARNING, "student", "weighted", "poisson"])
@pytest.mark.slow
def test_all_rows_as_neighbours_are_exact(kind):
    posterior = posterior_of(kind)
    compiled = posterior.compile(neighbours=40)
    assert_predicts_like(compiled, posterior)
    agree(compiled.jacobian(NEW), slopes(posterior, NEW), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", NUMERIC)
def test_every_kernel(name, tmp_path):
    kernel, _, x = case(name, rows=24)[:3]
    x = np.asarray(x)
    posterior = tg.GP(kernel, noise_variance=0.1).condition(x[:18], np.cos(np.arange(18.0)))
    compiled = posterior.compile()
    compiled.add(x[18], 0.5)
    assert_predicts_like(compiled, posterior.update(x[18:19], [0.5]), x[16:], 1e-8)
    posterior.to_onnx(tmp_path / "model.onnx")
    expected = posterior.predict(x[16:])
    for result, name in zip(run_onnx(tmp_path / "model.onnx", x[16:]), NAMES, strict=True):
        agree(result, getattr(expected, name), 1e-8)


RUN = """
import json, sys, numpy, onnxruntime
x = numpy.array(json.loads(sys.argv[1]))
results = [onnxruntime.InferenceSession(path).run(None, {"x": x}) for path in sys.argv[2:]]
assert not {"torch", "torchgp"} & set(sys.modules)
print(json.dumps([[values.tolist() for values in result] for result in results]))
"""


@pytest.mark.slow
def test_onnx_files_run_without_torchgp(tmp_path):
    paths = [tmp_path / f"{kind}.onnx" for kind in KINDS]
    for kind, path in zip(KINDS, paths, strict=True):
        posterior_of(kind).to_onnx(path)  # It also checks the predictor.
    printed = subprocess.check_output([sys.executable, "-c", RUN, json.dumps(NEW.tolist()), *paths])
    for kind, results in zip(KINDS, json.loads(printed), strict=True):
        expected = posterior_of(kind).predict(NEW)
        for name, result in zip(NAMES, results, strict=True):
            agree(np.array(result), getattr(expected, name), 1e-9)
