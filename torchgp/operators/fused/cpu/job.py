"""What a compiled loop is told: one array of int64 sizes and addresses."""

from typing import Any, NamedTuple

STRIP = 4
"""The rows that a loop works on at once."""
WIDEST_PANEL = 32
"""The most columns that it works on at once: two vectors of 512 bits, in float32."""
OVERRUN = 64
"""The loops for one row read and write up to so many numbers beyond the last column. Those read must be finite."""


class Job(NamedTuple):
    """A batch of kernel matrices, `rows` x `columns` each, in tiles of `height` x `width`. Threads claim `tasks`.

    Each task writes to memory of its own, so the results do not depend on the threads.

    Attributes:
        a: (batch, rows, depth), the coordinates of all the pairings side by side; `b` is the same for the columns.
        edges: Where each pairing's coordinates start, and then `depth`.
        tasks: (count, 3), each tile's place in the batch, down the rows and along the columns.
        scratch: `scratch_size` numbers for each thread.
        matrix: The entries to write, their weights in a gradient, or each task's kept tile. Its strides are in numbers.
        vectors: (columns, outputs), to multiply by.
        symmetric: Whether tiles off the diagonal stand for their mirror images too.
        on_rows: (count, height, outputs), what each task adds to its rows of a product or gradient.
        on_columns: (count, width, outputs), likewise.
        on_parameters: (count, parameters).
    """

    a: Any
    b: Any
    depth: Any
    edges: Any
    parameters: Any
    rows: Any
    columns: Any
    height: Any
    width: Any
    tasks: Any
    count: Any
    scratch: Any
    scratch_size: Any
    matrix: Any = 0
    batch_stride: Any = 0
    row_stride: Any = 0
    vectors: Any = 0
    outputs: Any = 0
    symmetric: Any = 0
    on_rows: Any = 0
    on_columns: Any = 0
    on_parameters: Any = 0
    claimed_tasks: Any = 0
    claimed_scratch: Any = 0


def scratch_size(width: int, depth: int, outputs: int, parameters: int) -> int:
    """Enough for any of the loops."""
    panels = -(-width // WIDEST_PANEL)
    return WIDEST_PANEL * (panels * (depth + 2 * outputs + STRIP) + 2 * STRIP * outputs + parameters + 1)
