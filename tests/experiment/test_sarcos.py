"""The download runs against a server on loopback; the splits and the baseline need the real files."""

import http.server
import io
import os
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from torchgp.errors import InputError, TorchGPWarning
from torchgp.experiment.baseline import linear_scores
from torchgp.experiment.config import SarcosData
from torchgp.experiment.data import sarcos
from torchgp.experiment.data.sources import load_source
from torchgp.experiment.data.splits import split_source
from torchgp.experiment.scores import metrics_of

needs_data = pytest.mark.skipif(
    not Path(os.environ.get("TORCHGP_DATA", "absent"), "sarcos").is_dir(), reason="needs $TORCHGP_DATA/sarcos"
)


def mat_file(rows, value):
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"matrix": np.full((rows, 28), value)}, do_compression=True)
    return stream.getvalue()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHGP_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "torchgp" / "sarcos"


@pytest.fixture
def server():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            content = self.server.files.get(self.path[1:])
            self.send_response(404 if content is None else 200)
            self.send_header("Content-Length", str(len(content or b"") + self.server.withheld))
            self.end_headers()
            self.wfile.write(content or b"")

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {name: mat_file(rows, float(rows)) for name, rows in sarcos.ROWS.items()}
        server.requests, server.withheld, server.url = 0, 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_downloads_once(cache, server):
    for _ in range(2):
        training, test = sarcos.load(server.url)
        assert (training.shape, test.shape, test[0, 0]) == ((44_484, 28), (4_449, 28), 4_449)
    assert server.requests == 2
    assert sorted(path.name for path in cache.iterdir()) == list(sarcos.ROWS)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("absent", "Not Found"), ("shape", "expected 44,484 rows"), ("page", "Cannot read"), ("cut", "ended early")],
)
def test_a_bad_download_leaves_nothing(cache, server, fault, message):
    wrong = {"absent": None, "shape": mat_file(10, 1.0), "page": b"<html>Please sign in</html>" * 9}
    server.files["sarcos_inv.mat"] = wrong.get(fault, server.files["sarcos_inv.mat"])
    server.withheld = 100 * (fault == "cut")
    with pytest.raises(InputError, match=message):
        sarcos.load(server.url)
    assert not list(cache.iterdir())


def test_offline_says_where_the_files_go(cache):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"offline, put sarcos_inv\.mat .*TORCHGP_DATA"):
            sarcos.load(f"http://127.0.0.1:{deaf.getsockname()[1]}")


def split(**keys):
    config = SarcosData(**keys)
    return split_source(load_source(config, 0), config, 0)


@needs_data
@pytest.mark.parametrize(("name", "rows"), [("leak-free", (40_035, 4_449)), ("trajectory", (39_766, 4_718))])
def test_clean_splits(name, rows):
    parts = split(split=name)
    assert (len(parts.train), len(parts.test), parts.overlap) == (*rows, 0)


@needs_data
def test_published_split_leaks_and_gives_the_books_baseline():
    with pytest.warns(TorchGPWarning, match="4,449 of 4,449 test rows also occur in training"):
        parts = split(split="published")
    scores = metrics_of(linear_scores(parts.train, parts.test), parts.train)
    assert (round(scores["smse"], 3), round(scores["msll"], 2)) == (0.075, -1.29)
    assert np.array_equal(split(split="published", overlap="drop_from_training").train.x, split().train.x)
