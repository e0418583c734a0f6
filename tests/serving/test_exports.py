"""What the exports add to the posterior's answers: columns, metadata, precision and the command."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close
from tests.serving.kinds import NEW, X, Y, agree, on_table, posterior_of, strange_table, table
from torchgp import kernels as K
from torchgp.cli import main
from torchgp.kernels.knots import quantile_knots


def as_metadata_says(frame, inputs):
    """As a program in another language would."""
    columns = []
    for entry in inputs:
        cells = frame[entry["column"]]
        if entry["holds"] == "code":
            cells = [entry["codes"].get(str(cell), -1) for cell in cells]
        elif entry["holds"] == "indicator":
            cells = cells == entry["level"]
        elif entry["holds"] == "days since 1970-01-01":
            cells = (cells - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        columns.append(np.array(cells, dtype=float))
    return np.stack(columns, 1)


def assert_file_predicts_like(path, posterior, frame):
    session = onnxruntime.InferenceSession(path)
    x = as_metadata_says(frame, json.loads(session.get_modelmeta().custom_metadata_map["inputs"]))
    expected = posterior.predict(frame)
    for output, result in zip(session.get_outputs(), session.run(None, {"x": x}), strict=True):
        agree(result, getattr(expected, output.name), 1e-10)
    return x


def test_the_metadata_says_how_a_table_becomes_x(tmp_path):
    posterior = on_table(*table(120, seed=0))
    posterior.to_onnx(tmp_path / "model.onnx")
    x = assert_file_predicts_like(tmp_path / "model.onnx", posterior, strange_table())
    assert x[2, 3] == 149  # A label that is a number stands for itself.
    agree(
        posterior.predictor()(torch.tensor(x))[2].numpy(), posterior.predict(strange_table()).observed_variance, 1e-10
    )


def test_the_command_writes_a_model_of_indicators(tmp_path, capsys):
    frame, y = table(30, seed=0)
    frame = frame[["colour", "day", "age"]]
    posterior = tg.GP(K.Matern([1, 1, 1, 30, 1]), noise_variance=0.1).condition(frame, y)
    posterior.save(tmp_path / "model.tgp")
    assert main(["export", str(tmp_path / "model.tgp")]) == 0
    assert_file_predicts_like(tmp_path / "model.onnx", posterior, frame)
    assert main(["export", str(tmp_path / "model.tgp"), "--variance", "none"]) == 0
    assert [output.name for output in onnxruntime.InferenceSession(tmp_path / "model.onnx").get_outputs()] == ["mean"]
    assert main(["export", str(tmp_path / "model.tgp"), "--out", str(tmp_path / "rows.csv")]) == 1
    assert "must end in .onnx" in capsys.readouterr().err


@pytest.mark.slow
def test_an_operation_that_onnx_lacks_is_named_and_the_predictor_takes_it(tmp_path):
    posterior = tg.GP(mean=lambda x: (2 + x[:, 0]).lgamma(), noise_variance=0.1).condition(X, Y)
    with pytest.raises(tg.InputError, match=r"aten\.lgamma"):
        posterior.to_onnx(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
    x = torch.tensor(NEW)
    program = torch.export.export(posterior.predictor(), (x,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    close(program.module()(x[:3])[0], posterior.mean(x[:3]), 1e-10)


def test_a_float_predictor_loses_only_the_rounding_of_its_inputs_and_results():
    posterior = tg.GP(K.SquaredExponential(1.0), noise_variance=1e-8).condition(X, Y)
    x = torch.tensor(NEW, dtype=torch.float32)
    expected = posterior.predict(x)
    predictor = posterior.predictor().float()
    mean, variance, _ = predictor(x)
    assert mean.dtype == variance.dtype == torch.float32
    close(mean, expected.mean, 1e-6)
    close(variance, expected.variance, 1e-5)
    assert predictor.double()(x)[0].dtype == torch.float64


def test_a_float_predictor_is_refused_where_float32_cannot_tell_the_rows_apart():
    predictor = tg.GP(K.Matern(100.0), noise_variance=0.01).condition(1.7e9 + 1000 * X[:, 0], Y).predictor()
    with pytest.raises(tg.InputError, match="would lose too much"):
        predictor.float()
    with pytest.raises(tg.InputError, match="rows x 1 column"):
        predictor(torch.zeros(2, 3))


def test_a_mean_under_a_transform_still_uses_the_variance():
    posterior = posterior_of("log")
    close(posterior.predictor(variance=False)(torch.tensor(NEW)), posterior.mean(NEW), 1e-10)


def assert_served_like(posterior, frame, path):
    posterior.to_onnx(path)
    assert_file_predicts_like(path, posterior, frame)
    expected = posterior.predict(frame)
    mean, variance = posterior.compile().predict(frame)
    agree(mean, expected.mean, 1e-9)
    agree(variance, expected.observed_variance, 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_what_auto_makes_of_a_table(tmp_path, brief_auto):
    frame, y = table(120, seed=0)
    assert_served_like(
        tg.auto(frame, np.exp(y + 0.1 * np.cos(np.arange(120) ** 2))), strange_table(), tmp_path / "a.onnx"
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
def test_what_auto_makes_of_a_series(tmp_path):
    months = np.arange(72)
    frame = pd.DataFrame({"day": pd.date_range("2015-01-01", periods=72, freq="MS")})
    y = 50 + months / 3 + 5 * np.sin(months * np.pi / 6) + np.cos(months**2)
    assert_served_like(tg.auto(frame[:60], y[:60]), frame[55:], tmp_path / "a.onnx")


def test_no_answer_hangs_on_the_last_digit_of_a_cosine():
    """Other libraries round differently, so two days with the same cosine must not get a knot each."""
    cosines = torch.arange(7.0, dtype=torch.float64).mul(2 * np.pi / 7).cos()
    assert len(cosines.unique()) > 4
    assert len(quantile_knots(cosines[:, None], 10).unique()) == 4
