"""A model's checks of parsed rows, with errors that name a row by its line in the file."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError, RowError
from torchgp.inputs import as_tensor
from torchgp.likelihoods.base import Likelihood
from torchgp.tables.typed import TypedTable


@contextmanager
def naming_lines(lines: np.ndarray) -> Iterator[None]:
    """Around a call that is given the rows at these lines, and no others."""
    try:
        yield
    except RowError as error:
        raise InputError(error.at(f"line {lines[error.row]}")) from None


def check_rows(likelihood: Likelihood, rows: TypedTable) -> None:
    """Refuse targets that are to be scored, or values beside them, which the likelihood could not have given."""
    y = as_tensor(rows.y)
    scored = {keyword: values for keyword, values in rows.row_values.items() if keyword != "gradients"}
    with naming_lines(rows.lines):
        likelihood.check_targets(Dataset(y, y, None, list(range(y.shape[1]))).with_row_values(scored))
