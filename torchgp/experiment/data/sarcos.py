"""The SARCOS robot-arm data of S. Vijayakumar and S. Schaal, as distributed with Rasmussen and Williams (2006)."""

import http.client
import os
import urllib.request
from pathlib import Path

import numpy as np
from tqdm import tqdm

from torchgp.errors import InputError
from torchgp.storage.atomic import replacing
from torchgp.tables.binary import open_mat
from torchgp.tables.opening import read_whole
from torchgp.tables.options import TableOptions

URL = "https://gaussianprocess.org/gpml/data"
INPUTS = 21
JOINTS = 7
ROWS = {"sarcos_inv.mat": 44_484, "sarcos_inv_test.mat": 4_449}
RUN_ROWS = 674

_MAX_DOWNLOAD_BYTES = 50_000_000
_TIMEOUT_SECONDS = 30


def load(url: str = URL) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test matrix: 21 inputs, then the torques."""
    training, test = (_read(path, ROWS[path.name]) for path in files(url))
    return training, test


def files(url: str = URL) -> list[Path]:
    """Those in `$TORCHGP_DATA/sarcos` if it exists, and otherwise in a cache that is filled from `url`."""
    root = os.environ.get("TORCHGP_DATA")
    folder = Path(root or "", "sarcos").expanduser()
    if not root or not folder.is_dir():
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchgp", "sarcos")
        for name in ROWS:
            if not (folder / name).exists():
                _download(f"{url}/{name}", folder / name)
    return [folder / name for name in ROWS]


def split_rows(split: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Masks over the training file: the rows to train on, and the rows to test on, or None for the test file."""
    index = np.arange(ROWS["sarcos_inv.mat"])
    if split == "trajectory":
        held_out = (index // RUN_ROWS) % 10 == 5
        return ~held_out, held_out
    # The test file is rows 0, 10, 20, ... of the training file.
    return (index % 10 != 0) | (split == "published"), None


def _read(path: Path, rows: int) -> np.ndarray:
    matrix = np.stack(read_whole(open_mat(path, TableOptions())).columns, axis=1)
    if len(matrix) != rows or not INPUTS < matrix.shape[1] <= INPUTS + JOINTS or matrix.dtype.kind != "f":
        raise InputError(f"{path} is not SARCOS: expected {rows:,} rows of 22 to 28 numbers, not {matrix.shape}.")
    return matrix.astype(np.float64)


def _download(url: str, path: Path) -> None:
    """The file enters the cache only once it is whole and has the right shape."""
    with replacing(path) as partial:
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response, partial.open("wb") as file:
                progress = tqdm(desc=path.name, total=response.length, unit="B", unit_scale=True, disable=None)
                with progress:
                    while (chunk := response.read(1 << 16)) and file.tell() < _MAX_DOWNLOAD_BYTES:
                        progress.update(file.write(chunk))
                if response.length:
                    raise InputError("the transfer ended early")
            _read(partial, ROWS[path.name])
        except (OSError, http.client.HTTPException, InputError) as error:
            cause = str(getattr(error, "reason", error)).replace(str(partial), "the file").rstrip(".")
            raise InputError(
                f"Could not download {url}: {cause}. If this machine is offline, put {' and '.join(ROWS)} "
                f"into {path.parent}, or into $TORCHGP_DATA/sarcos."
            ) from error
