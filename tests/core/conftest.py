import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return request.param


@pytest.fixture
def data_folder():
    folder = Path(os.environ.get("TORCHGP_DATA", "/nonexistent"))
    if not (folder / "energy").is_dir():
        pytest.skip("TORCHGP_DATA does not name the benchmark data")
    return folder
