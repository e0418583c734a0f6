import io

import numpy as np
import pytest
import torch

import torchgp as tg
from torchgp import kernels as K, means
from torchgp.approximations import Inducing

generator = np.random.default_rng(0)
X, NEW = generator.uniform(size=(40, 4)), torch.tensor(generator.uniform(-1, 2, size=(9, 4)))
Y = np.sin(4 * X[:, 0]) + X[:, 1]


def assert_predicts_like(module, posterior, x):
    expected = posterior.predict(x)
    torch.testing.assert_close(module(x), (expected.mean, expected.variance, expected.observed_variance))


def test_exported_program_takes_any_number_of_rows():
    kernel = K.Matern([0.5, 1, 2, 1]) + K.Linear()
    posterior = tg.GP(kernel, mean=means.Polynomial(1, columns=[1]), noise_variance=0.01).condition(X, Y)
    program = torch.export.export(posterior.predictor(), (NEW,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    file = io.BytesIO()
    torch.export.save(program, file)
    module = torch.export.load(io.BytesIO(file.getvalue())).module()
    for x in (NEW, NEW[:1], torch.tensor(X)):
        assert_predicts_like(module, posterior, x)


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (K.Linear(), {"solver": "low-rank"}),
        (K.SquaredExponential(), {"approximation": Inducing(10)}),
        (K.SquaredExponential(), {"approximation": Inducing(10, method="subset_of_regressors")}),
    ],
)
def test_weight_space_posteriors(kernel, options):
    posterior = tg.GP(kernel, noise_variance=0.01).condition(X, Y, **options)
    assert_predicts_like(posterior.predictor(), posterior, NEW)


def test_outputs_with_their_own_rows_keep_their_order():
    y = np.c_[Y, -Y, Y**2]
    y[3, 1] = np.nan
    posterior = tg.GP(
        K.SquaredExponential() * K.Periodic(columns=[0]), noise_variance=0.01, output_scale=[1, 2, 3]
    ).condition(X, y)
    assert_predicts_like(posterior.predictor(), posterior, NEW)


def test_means_alone_need_no_dense_matrix():
    x = generator.uniform(size=(900, 4))
    posterior = tg.GP(noise_variance=0.1).condition(x, x[:, 0], memory_limit="15MB")
    with pytest.raises(tg.MemoryLimitError, match="variance=False"):
        posterior.predictor()
    torch.testing.assert_close(posterior.predictor(variance=False)(NEW), posterior.mean(NEW), atol=1e-5, rtol=0)


class Branching(K.Kernel):
    def evaluate(self, x1, x2):
        return (x1 @ x2.T + 1) * (1 if x1.abs().max() < 100 else 2)


@pytest.mark.parametrize(
    ("gp", "options", "message"),
    [
        (tg.GP(Branching(), noise_variance=0.1), {}, "depends on the input's values"),
        (tg.GP(mean=lambda x: np.sin(x.numpy()[:, 0]), noise_variance=0.1), {}, "cannot be exported"),
        (tg.GP(noise_variance=0.1), {"approximation": "vecchia"}, "neighbours"),
    ],
)
def test_what_tracing_would_get_wrong_is_refused(gp, options, message):
    with pytest.raises(tg.InputError, match=message):
        gp.condition(X, Y, **options).predictor()
