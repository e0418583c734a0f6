import gc
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgp.operators  # noqa: F401 - On the newest torch, tests can import linear_operator only after this.
from torchgp.automatic.fitting import Trainer

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return request.param


@pytest.fixture
def data_folder():
    folder = Path(os.environ.get("TORCHGP_DATA", "/nonexistent"))
    if not (folder / "energy").is_dir():
        pytest.skip("TORCHGP_DATA does not name the benchmark data")
    return folder


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def brief_auto(monkeypatch):
    """`auto` with few steps, for tests of what surrounds it."""
    anneal, fit = Trainer.anneal, Trainer.fit
    monkeypatch.setattr(
        Trainer, "anneal", lambda self, gp, steps, rate, finish: anneal(self, gp, 3 + steps // 5, 2 * rate, finish)
    )
    monkeypatch.setattr(Trainer, "fit", lambda self, gp, thorough: fit(self, gp, False))


def pytest_collection_finish():
    # Each full collection of garbage would otherwise walk torch and thousands of tests.
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time, and parallel workers must agree on every test's name.
    return argname if isinstance(val, bytes) else None
