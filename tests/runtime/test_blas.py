"""OpenBLAS in torch's place, and the choice between them."""

import itertools

import numpy as np
import pytest
import threadpoolctl
import torch

import torchgp as tg
from tests.reference import Dense, close, matern, surface
from torchgp import kernels as K
from torchgp.runtime import blas
from torchgp.solvers import Cholesky, triangle

pytestmark = pytest.mark.skipif(blas.core_type() is None, reason="SciPy has no OpenBLAS")


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
@pytest.mark.parametrize("rows", [0, 1, 9])
def test_operations_work_in_place_on_any_view(dtype, tolerance, rows, random):
    def view(height, width, layout):
        whole = torch.tensor(random.normal(size=(40, 40)), dtype=dtype)
        return [whole, whole.T, whole[::2, ::2]][layout][3 : 3 + height, 2 : 2 + width]

    for layouts in itertools.product(range(3), repeat=3):
        out, left, right = map(view, (rows, rows, 7), (5, 7, 5), layouts)
        expected = out.numpy() - left.numpy() @ right.numpy()
        blas.OpenBlas().add_product_(out, left, right, -1)
        close(out, expected, atol=tolerance)
        square, upper = view(5, 5, layouts[1]), layouts[2] > 0
        square.diagonal().fill_(4)
        expected = out.numpy() @ np.linalg.inv((np.triu if upper else np.tril)(square.numpy()))
        blas.OpenBlas().divide_(out, square, upper)
        close(out, expected, atol=tolerance)


@pytest.mark.parametrize("library", ["torch", "openblas"])
def test_factor_answers_alike_on_either(library, monkeypatch):
    monkeypatch.setenv("TORCHGP_BLAS", library)
    monkeypatch.setattr(blas, "FEWEST_FLOPS", 0)
    monkeypatch.setattr(triangle, "_WIDEST_SOLVE", 50)
    (x, y, z), before = surface(700, 3), threadpoolctl.threadpool_info()
    gp, dense = tg.GP(K.Matern(0.5), noise_variance=0.01), Dense(matern(2.5, 0.5), x, y, 0.01)
    for precision, tolerance in ("float64", 1e-8), ("mixed", 1e-2):
        posterior = gp.condition(x, y, solver=Cholesky(precision))
        assert posterior.report.blas == {"torch": "torch", "openblas": f"OpenBLAS ({blas.core_type()})"}[library]
        close(posterior.mean(z), dense.mean(z), atol=1e-6)
        close(posterior.predict(z).variance, dense.variance(z), rtol=tolerance)
    gp.log_marginal_likelihood(x, y).backward()
    slope = 0.005 * (dense.alpha @ dense.alpha - np.trace(np.linalg.inv(dense.matrix)))
    close(gp.hyperparameters["noise_variance"].raw.grad, slope, rtol=1e-8)
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize(
    ("amd", "core", "chosen"), [(True, "SkylakeX", True), (True, "Nehalem", False), (False, "SkylakeX", False)]
)
def test_openblas_is_chosen_on_amd_unless_its_core_type_is_old(amd, core, chosen, monkeypatch):
    monkeypatch.delenv("TORCHGP_BLAS", raising=False)
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: True)
    monkeypatch.setattr(blas, "_is_amd", lambda: amd)
    monkeypatch.setattr(blas, "core_type", lambda: core)
    for flops, expected in (1e12, chosen), (1e6, False):
        with blas.fastest(torch.device("cpu"), flops) as found:
            assert isinstance(found, blas.OpenBlas) == expected
    monkeypatch.setenv("TORCHGP_BLAS", "blis")
    with pytest.raises(tg.InputError, match="TORCHGP_BLAS"), blas.fastest(torch.device("cpu"), 1e12):
        pass
