"""One CG iteration on one rank and on two, with one thread each, over loopback: time, memory and traffic.

python scripts/bench_ranks.py
"""

import os
import sys
import tempfile
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
from harness import run_parts, show, timed

import torchgp as tg
from torchgp.experiment.data.arm import simulate
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.runtime.ranks import Team
from torchgp.solvers.cg.products import Product
from torchgp.solvers.system import System

ROWS, COLUMNS, REPEATS = 30_000, 16, 4


def rank_main(rank, size, store, results):
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    dist.init_process_group("gloo", store, world_size=size, rank=rank)
    x = torch.tensor(simulate(ROWS)[0])
    noise, vectors = torch.full((ROWS,), 0.01, dtype=torch.float64), x[:, :1].repeat(1, COLUMNS)
    system = System(tg.kernels.Matern(3 * x.std(0))(x), noise, 4 * 10**9, team=Team.of(dist.group.WORLD))
    preconditioner = tg.solvers.CG(rank=800, neighbours=400).prepare(system).preconditioner
    product = Product(system, noise, torch.float32)
    dist.barrier()
    sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    figures = {
        "product, seconds": timed(lambda: product(vectors), REPEATS)[0],
        "preconditioner, seconds": timed(lambda: preconditioner(vectors), REPEATS)[0],
        "its MB on a rank": (preconditioner.low_rank.nbytes + preconditioner.weights.nbytes) / 1e6,
    }
    dist.barrier()
    figures["MB sent by a rank"] = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent) / REPEATS / size / 1e6
    figures["both, seconds"] = figures["product, seconds"] + figures["preconditioner, seconds"]
    assert isinstance(product.tiles, FusedTiles)
    if rank == 0:
        results.put(figures)
    dist.destroy_process_group()


def iteration():
    """They take turns, and each counts its best."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    queue, runs = torch.multiprocessing.get_context("spawn").SimpleQueue(), {1: [], 2: []}
    for ranks in (1, 2, 1, 2):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(rank_main, (ranks, Path(folder, "store").as_uri(), queue), ranks)
        runs[ranks].append(queue.get())
    one, two = ({key: min(run[key] for run in own) for key in own[0]} for own in runs.values())
    show("One rank", **one)
    show("Two ranks", **two)
    show("One / two", **{key: one[key] / two[key] for key in one if "sent" not in key})


if __name__ == "__main__":
    run_parts({"iteration": iteration}, sys.argv[1:])
