"""The loops for a GPU: fill a tile, multiply by it, and pull weights on it back to the coordinates.

Each program forms square blocks in registers, by a `formula` from `source`, and uses them at once. Beyond the matrix's
edge a block repeats its last row and column, and is masked. Every offset is an int64.
"""

from typing import Any

import triton
import triton.language as tl


def _launched(function: Any) -> Any:
    """Triton would compile again for sizes of 1 or 16 k, and for each alignment: code that no trial has seen."""
    names = [name for name, kind in function.__annotations__.items() if kind is not tl.constexpr and name != "return"]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def pairing(a: tl.tensor, b: tl.tensor, edges: tl.tensor, number: tl.constexpr, kind: tl.constexpr) -> tl.tensor:
    """`a` and `b` point to the coordinates of a block's rows and columns."""
    total = tl.zeros((a.shape[0], b.shape[0]), a.dtype.element_ty)
    level, stop = tl.load(edges + number), tl.load(edges + number + 1)
    while level < stop:
        u, v = tl.load(a + level)[:, None], tl.load(b + level)[None, :]
        if kind == "dot":
            total += u * v
        elif kind == "squared_distance":
            total += (u - v) * (u - v)
        else:
            total += tl.abs(u - v)
        level += 1
    return total


@triton.jit
def _side(first: tl.tensor, count: tl.tensor, block: tl.constexpr) -> tl.tuple:
    """A block's indices, held within the matrix; and which of them are real."""
    index = first + tl.arange(0, block)
    return tl.minimum(index, count - 1), index < count


@triton.jit
def _place(rows: tl.tensor, columns: tl.tensor, block: tl.constexpr) -> tl.tuple:
    """This program's matrix in the batch, and its block's first row and column. A grid has one long axis only."""
    number, down, along = tl.program_id(0).to(tl.int64), tl.cdiv(rows, block), tl.cdiv(columns, block)
    return number // along // down, number // along % down * block, number % along * block


@_launched
def fill(
    a: tl.tensor,
    b: tl.tensor,
    edges: tl.tensor,
    parameters: tl.tensor,
    out: tl.tensor,
    rows: tl.int64,
    columns: tl.int64,
    depth: tl.int64,
    row_stride: tl.int64,
    formula: tl.constexpr,
    block: tl.constexpr,
) -> None:
    batch, first_row, first_column = _place(rows, columns, block)
    i, real_rows = _side(first_row, rows, block)
    j, real_columns = _side(first_column, columns, block)
    i += batch * rows
    entries = formula(a + i * depth, b + (batch * columns + j) * depth, edges, parameters)[0]
    tl.store(out + i[:, None] * row_stride + j[None, :], entries, real_rows[:, None] & real_columns[None, :])


@triton.jit
def _times(entries: tl.tensor, vectors: tl.tensor) -> tl.tensor:
    if vectors.shape[1] == 1:
        product = tl.sum(entries * tl.trans(vectors), 1)[:, None]
    else:
        product = tl.dot(entries, vectors, input_precision="ieee", out_dtype=entries.dtype)
    return product


@_launched
def product(
    a: tl.tensor,
    b: tl.tensor,
    edges: tl.tensor,
    parameters: tl.tensor,
    vectors: tl.tensor,
    out: tl.tensor,
    tiles: tl.tensor,
    rows: tl.int64,
    columns: tl.int64,
    depth: tl.int64,
    outputs: tl.int64,
    size: tl.int64,
    run: tl.int64,
    symmetric: tl.int64,
    formula: tl.constexpr,
    block: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """A program takes one block's rows, a `run` of columns in one of the `tiles`, and `width` of the vectors."""
    number, strips, runs = tl.program_id(0).to(tl.int64), size // block, size // run
    tile = tiles + 2 * (number // runs // strips)
    first_row = tl.load(tile) * size + number // runs % strips * block
    first = tl.load(tile + 1) * size + number % runs * run
    stop = tl.minimum(first + run, tl.where(symmetric > 0, first_row + 1, columns))
    if (first_row < rows) & (first < stop):
        i, real_rows = _side(first_row, rows, block)
        k, real_vectors = _side(tl.program_id(1).to(tl.int64) * width, outputs, width)
        at_rows, in_rows = i[:, None] * outputs + k[None, :], real_rows[:, None] & real_vectors[None, :]
        own = tl.load(vectors + at_rows, in_rows & (i[:, None] < symmetric * rows), other=0)
        total = tl.zeros((block, width), a.dtype.element_ty)
        while first < stop:
            j, real_columns = _side(first, columns, block)
            at, within = j[:, None] * outputs + k[None, :], real_columns[:, None] & real_vectors[None, :]
            entries = formula(a + i * depth, b + j * depth, edges, parameters)[0]
            total += _times(entries, tl.load(vectors + at, within, other=0))
            if (symmetric > 0) & (first < first_row):  # The block stands for its mirror image too.
                tl.atomic_add(out + at, _times(tl.trans(entries), own), within, sem="relaxed")
            first += block
        tl.atomic_add(out + at_rows, total, in_rows, sem="relaxed")


@triton.jit
def _pull(
    slopes: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    on_a: tl.tensor,
    on_b: tl.tensor,
    edges: tl.tensor,
    number: tl.constexpr,
    kind: tl.constexpr,
) -> None:
    """Add the gradient in each coordinate of one pairing."""
    level, stop = tl.load(edges + number), tl.load(edges + number + 1)
    while level < stop:
        u, v = tl.load(a + level)[:, None], tl.load(b + level)[None, :]
        if kind == "dot":
            along_rows, along_columns = slopes * v, slopes * u
        else:
            if kind == "squared_distance":
                along_rows = 2 * slopes * (u - v)
            else:
                along_rows = tl.where(u > v, slopes, 0) - tl.where(u < v, slopes, 0)
            along_columns = -along_rows
        tl.atomic_add(on_a + level, tl.sum(along_rows, 1), sem="relaxed")
        tl.atomic_add(on_b + level, tl.sum(along_columns, 0), sem="relaxed")
        level += 1


@_launched
def gradient(
    a: tl.tensor,
    b: tl.tensor,
    edges: tl.tensor,
    parameters: tl.tensor,
    weights: tl.tensor,
    on_a: tl.tensor,
    on_b: tl.tensor,
    on_parameters: tl.tensor,
    rows: tl.int64,
    columns: tl.int64,
    depth: tl.int64,
    formula: tl.constexpr,
    block: tl.constexpr,
    kinds: tl.constexpr,
) -> None:
    """Its formula gives the derivatives in the pairings, and then in the parameters."""
    batch, first_row, first_column = _place(rows, columns, block)
    i, real_rows = _side(first_row, rows, block)
    j, real_columns = _side(first_column, columns, block)
    i += batch * rows
    own = tl.load(weights + i[:, None] * columns + j[None, :], real_rows[:, None] & real_columns[None, :], other=0)
    i, j = i * depth, (batch * columns + j) * depth
    slopes = formula(a + i, b + j, edges, parameters)
    for number in tl.static_range(len(slopes)):
        if number < len(kinds):
            _pull(slopes[number] * own, a + i, b + j, on_a + i, on_b + j, edges, number, kinds[number])
        else:
            tl.atomic_add(on_parameters + (number - len(kinds)), tl.sum(slopes[number] * own), sem="relaxed")
