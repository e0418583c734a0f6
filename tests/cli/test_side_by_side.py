"""Sweeps in several processes: workers, a local Dask cluster, two commands at once, and commands that are killed."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock

import torchgp as tg
from tests.runtime.pretend import pretend
from torchgp.experiment.workers import Share

STUDY = """
data: {source: arm, rows: 40, test_rows: 20, links: 1, target: torque1}
training: {steps: 4, search: false}
grid: {kernel.nu: [0.5, 1.5]}
repeats: 2
"""
DYING = "import os\n\ndef mean(x):\n    os._exit(9)\n"


@pytest.fixture
def alone(torchgp):
    """The scores of one process that is left in peace."""
    Path("study.yaml").write_text(STUDY)
    torchgp("run study.yaml --out alone")
    return scores("alone")


def scores(folder):
    models = json.loads(Path(folder, "metrics.json").read_text())["models"]
    return {name: pytest.approx([fit["msll"] for fit in model["fits"]], rel=1e-9) for name, model in models.items()}


def plain(folder):
    return {name: values.expected for name, values in scores(folder).items()}


def start(command):
    environment = {**os.environ, "PYTHONPATH": str(Path(tg.__file__).parents[1])}
    words = [sys.executable, "-m", "torchgp", *command.split()]
    return subprocess.Popen(words, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_workers_give_the_same_numbers_and_outlive_one_that_dies(alone):
    Path("dying.py").write_text(DYING)
    process = start("run study.yaml mean=null,dying.mean repeats=1 kernel.nu=0.5 --allow-code --jobs 2 --out out")
    assert "1 of 2 members failed" in process.communicate()[1]
    assert "process died" in json.loads(Path("out/metrics.json").read_text())["failed"][0]["error"]
    assert plain("out")["mean=none"] == pytest.approx(alone["kernel.nu=0.5"].expected[:1], rel=1e-9)


@pytest.mark.slow
def test_a_killed_sweep_and_two_at_once_end_as_an_unbroken_one(alone):
    killed = start("run study.yaml --out out")
    while killed.poll() is None and not list(Path().glob("out/*/*/metrics.json")):
        time.sleep(0.02)
    killed.kill()
    killed.communicate()
    both = [start("run study.yaml --out out"), start("run study.yaml kernel.nu=1.5,2.5 --out out")]
    logs = "".join(process.communicate()[1] for process in both)
    assert [process.returncode for process in both] == [0, 0], logs
    found = plain("out")
    assert len(found.pop("kernel.nu=2.5")) == 2
    assert found == alone
    assert logs.count("kernel.nu=1.5, seed1") == 1


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(torchgp, alone, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        torchgp(f"run study.yaml --scheduler {cluster.scheduler_address} --out out")
        assert cluster.scheduler.n_tasks >= 4
    assert plain("out") == alone


def test_workers_share_the_memory_of_the_host_or_of_their_gpu(tmp_path, monkeypatch):
    share = Share(jobs=5, host_memory=1000, slots=str(tmp_path))
    assert share.take("cpu") == 1000
    taken = []
    with pretend(), monkeypatch.context() as patch:
        patch.setattr("torch.cuda.device_count", lambda: 2)
        patch.setattr("torch.cuda.set_device", taken.append)
        patch.setattr("torch.cuda.get_device_properties", lambda _: SimpleNamespace(total_memory=3000))
        with FileLock(tmp_path / "0.lock"):  # Another worker's.
            assert (share.take("auto"), share.take("cuda:0")) == (800, 480)
    assert taken == [1]
