"""The launches, and the bytes that they read and write, in one product on a GPU. They are counted, so it needs none.

    python scripts/bench_launches.py

Each of torch's operations reads its operands and writes its result once. A Triton program is charged for every load
and atomic sum that it makes, as if the GPU had no cache.
"""

import sys
from unittest import mock

import numpy as np
import torch
from harness import run_parts, show
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgp as tg
from torchgp.operators.fused import choice
from torchgp.operators.fused.gpu.tiles import BLOCKS, TritonTiles
from torchgp.operators.tiled import multiply
from torchgp.runtime.devices import tile_size

ROWS, COLUMNS = 32_768, 8


class Count(TorchDispatchMode):
    launches = moved = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        if not operation.is_view and "empty" not in str(operation):
            tensors = [one for one in tree_leaves((arguments, result)) if isinstance(one, torch.Tensor)]
            self.launches, self.moved = self.launches + 1, self.moved + sum(one.nbytes for one in tensors)
        return result

    def launch(self, loop, grid, a, b, vectors, *rest, width):
        block, sides = BLOCKS[a.dtype], np.arange(1, len(a) // BLOCKS[a.dtype] + 1)
        coordinates, sums = 2 * a.shape[1] * grid[1], 3 * vectors.shape[1]  # A load, and an atomic read and write.
        self.launches += 1
        self.moved += int(sides.sum() * (coordinates + sums) + grid[0] * sums) * block * a.itemsize


def launches():
    x, kernel, size = torch.rand(ROWS, COLUMNS).double(), tg.kernels.Matern(1.0), tile_size(torch.device("cuda"))
    fused = TritonTiles(choice._entry(kernel, x, x, torch.float32), torch.float32)
    for name, tiles in {"torch": kernel.tiles(x, x, torch.float32), "Triton": fused}.items():
        count, vector = Count(), torch.ones(ROWS, 1)
        with (
            mock.patch("torchgp.operators.tiled.tile_size", return_value=size),
            mock.patch("torchgp.operators.fused.tiles.tile_size", return_value=size),
            mock.patch.object(fused, "_launch", count.launch),
            count,
        ):
            multiply(tiles, ROWS, vector, mirror=True)
        show(f"By {name}", launches=count.launches, **{"GB moved": count.moved / 1e9})


if __name__ == "__main__":
    with torch.no_grad():
        run_parts({"launches": launches}, sys.argv[1:])
