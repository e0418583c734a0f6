import os
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgp.operators  # noqa: F401 - On the newest torch, tests can import linear_operator only after this.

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


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time, and parallel workers must agree on every test's name.
    return argname if isinstance(val, bytes) else None
