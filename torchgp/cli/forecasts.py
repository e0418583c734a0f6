"""`torchgp forecast`: from a long table in a file to its forecasts in another, and their picture."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchgp.errors import InputError, TorchGPWarning
from torchgp.runtime.progress import warn
from torchgp.storage.atomic import replacing
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.labels import spelling_problem
from torchgp.tables.opening import advising_on, open_beside, read_whole
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import Positions, RowReader
from torchgp.tables.writer import write_table

if TYPE_CHECKING:
    import pandas


def forecast_file(table: Table, arguments: Namespace) -> None:
    roles: dict[str, Any] = {"time": table.exact_name(arguments.time), "target": table.exact_name(arguments.target)}
    roles["series"] = list(map(table.exact_name, arguments.series or ()))
    ignore = list(map(table.exact_name, arguments.ignore or ()))
    needed = [roles["time"], *roles["series"]]
    if len({roles["target"], *needed}) <= len(needed) or set(needed) & set(ignore):
        raise InputError("--time, --target, --series and --ignore must name different columns.")
    with warnings.catch_warnings():
        # The table is read again below, with those rows and spellings.
        warnings.filterwarnings("ignore", ".*(for missing values|are nearly alike)", TorchGPWarning)
        schema = read_training_table(
            table,
            [roles["target"]],
            ignore=ignore,
            categorical=roles["series"],
            numeric=arguments.numeric or (),
            needs=Needs(raw=True, asks_for=lambda name, _: name in needed),
        ).schema

    from torchgp.forecasting.many import COLUMNS, forecast

    frame = _frame(table, schema, roles["target"])
    _warn_of_alike_series(frame, roles["series"])
    future = None
    if arguments.future:
        with advising_on("future"):
            second = open_beside(table, arguments.future, arguments.future_sheet, arguments.future_skip_lines, needed)
            future = _frame(second, schema)
    options = {name: getattr(arguments, name) for name in ("level", "jobs", "progress")}
    result = forecast(frame, arguments.horizon, future=future, **roles, **options)
    columns = [*(result[key].tolist() for key in roles["series"]), _written(result[roles["time"]])]
    columns += [result[name].to_numpy() for name in COLUMNS]
    write_table(arguments.out, list(result.columns), [columns])
    print(f"Wrote {arguments.horizon:,} step(s) of {len(result) // arguments.horizon:,} series to {arguments.out}.")
    print(f"Its lower and upper are the ends of {100 * arguments.level:g}% intervals.")
    if arguments.plot:
        _write_picture(Path(arguments.plot), frame, result, roles)
        print(f"Wrote {arguments.plot}.")


def _warn_of_alike_series(frame: "pandas.DataFrame", keys: list[str]) -> None:
    """A slip in a name splits a series in two. The reading says nothing of it, since the keys are declared labels."""
    for key in keys:
        problem = spelling_problem(frame[key].dropna(), key)
        if problem:
            warn(problem)


def _frame(table: Table, schema: Schema, target: str | None = None) -> "pandas.DataFrame":
    """The `target`, and those of the `schema`'s inputs that the table has."""
    import pandas

    from torchgp.forecasting.long_table import as_typed

    present = set(map(name_key, table.names))
    columns = tuple(column for column in schema.inputs if name_key(column.name) in present)
    positions = [table.find(column.name) for column in columns]
    target_positions = [] if target is None else [table.find(target)]
    reader = RowReader(table, replace(schema, inputs=columns), Positions(positions, target_positions))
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
