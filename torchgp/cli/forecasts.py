"""`torchgp forecast`: from a long table in a file to its forecasts in another, and their picture."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchgp.errors import InputError, TorchGPWarning
from torchgp.storage.atomic import check_destination, replacing
from torchgp.storage.container import is_container
from torchgp.tables.inference import read_training_table
from torchgp.tables.opening import read_whole
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import RowReader
from torchgp.tables.writer import write_table, writer_for

if TYPE_CHECKING:
    import pandas

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


class Columns(NamedTuple):
    """Those that the options of these names list."""

    series: Sequence[str]
    ignore: Sequence[str]
    numeric: Sequence[str]


def check_destinations(arguments: Namespace) -> None:
    sources = [path for path in (arguments.data, arguments.future) if path]
    out = Path(arguments.out)
    check_destination(out, sources)
    writer_for(out)  # It refuses a name that tells no format.
    if out.is_file() and out.stat().st_size and is_container(out):
        raise InputError(f"{out} is a model file, and would be lost. Give --out another name.")
    if arguments.plot:
        check_destination(arguments.plot, sources)
        if Path(arguments.plot).suffix.lower() not in _PICTURE_SUFFIXES:
            raise InputError(f"The name for --plot must end in {', '.join(_PICTURE_SUFFIXES)}, not {arguments.plot}.")


def forecast_file(table: Table, future_table: Table | None, named: Columns, arguments: Namespace) -> None:
    def exact(name: str) -> str:
        return table.names[table.find(name, by_number=True)]

    roles: dict[str, Any] = {"time": exact(arguments.time), "target": exact(arguments.target)}
    roles["series"] = list(map(exact, named.series))
    needed = [roles["time"], *roles["series"]]
    if len({roles["target"], *needed}) <= len(needed) or set(needed) & set(map(exact, named.ignore)):
        raise InputError("--time, --target, --series and --ignore must name different columns.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*for missing values", TorchGPWarning)  # Those rows are read below.
        schema = read_training_table(
            table,
            [roles["target"]],
            ignore=named.ignore,
            categorical=roles["series"],
            numeric=named.numeric,
            raw=True,
            is_asked_for=lambda name, _: name in needed,
        ).schema

    from torchgp.forecasting.many import COLUMNS, forecast

    frame = _frame(table, schema, roles["target"])
    future = None if future_table is None else _frame(future_table, schema)
    options = {name: getattr(arguments, name) for name in ("level", "jobs", "progress")}
    result = forecast(frame, arguments.horizon, future=future, **roles, **options)
    columns = [*(result[key].tolist() for key in roles["series"]), _written(result[roles["time"]])]
    columns += [result[name].to_numpy() for name in COLUMNS]
    write_table(arguments.out, list(result.columns), [columns])
    print(f"Wrote {arguments.horizon:,} step(s) of {len(result) // arguments.horizon:,} series to {arguments.out}.")
    if arguments.plot:
        _write_picture(Path(arguments.plot), frame, result, roles)
        print(f"Wrote {arguments.plot}.")


def _frame(table: Table, schema: Schema, target: str | None = None) -> "pandas.DataFrame":
    """The `target`, and those of the `schema`'s inputs that the table has."""
    import pandas

    from torchgp.forecasting.long_table import as_typed

    present = set(map(name_key, table.names))
    columns = tuple(column for column in schema.inputs if name_key(column.name) in present)
    positions = [table.find(column.name) for column in columns]
    target_positions = [] if target is None else [table.find(target)]
    reader = RowReader(table, replace(schema, inputs=columns), positions, target_positions)
    block = read_whole(table)
    values = zip(columns, reader.inputs(block), strict=True)
    frame = pandas.DataFrame({column.name: as_typed(column, cells) for column, cells in values})
    for position in target_positions:
        frame[target] = reader.cells.values(block, position)
    return frame


def _written(times: "pandas.Series") -> Any:
    """Dates as ISO 8601, and durations as days."""
    import pandas

    from torchgp.forecasting.long_table import as_floats

    return times.astype(str).tolist() if times.dtype.kind == "M" else as_floats(pandas.Index(times))


def _write_picture(path: Path, frame: "pandas.DataFrame", result: "pandas.DataFrame", roles: dict[str, Any]) -> None:
    from matplotlib import pyplot

    from torchgp.forecasting.plotting import plot_forecast

    figure = plot_forecast(frame, result, **roles)
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)
    pyplot.close(figure)
