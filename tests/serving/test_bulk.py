"""Many rows at once run on the fused loops, even where each batch alone would be too small for them."""

import numpy as np
import pytest

import torchgp as tg
from tests import reference
from torchgp import kernels as K
from torchgp.operators.fused import choice
from torchgp.runtime import engines


@pytest.mark.parametrize("options", [{}, {"approximation": tg.approximations.Inducing(20)}], ids=["exact", "inducing"])
def test_the_whole_job_decides(options, monkeypatch, capsys):
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", 1_500_000)
    x, y, rows = reference.surface(30, queries=80_000)
    posterior = tg.GP(K.Matern(0.3), noise_variance=0.01).condition(x, y, progress=True, **options)
    with engines.recording() as few:
        expected = posterior.mean(rows[:5000])
    with engines.recording() as many:
        mean = posterior.mean(rows)
    assert (few.loops, many.loops) == ("torch", "numba")
    assert "Predicting" in capsys.readouterr().err
    np.testing.assert_allclose(mean[:5000], expected, atol=1e-11)
