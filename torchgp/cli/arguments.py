"""The command line's grammar and help."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from torchgp.version import VERSION

_TABLE = "a table: CSV, TSV or text (compressed too), xlsx, Parquet, npy, npz or mat"
_MODEL = "a model file from `torchgp fit`, `torchgp run` or `Posterior.save`"
_DEVICE = "auto (default: a GPU if there is one), cpu, cuda or cuda:N"
_EXAMPLES = {
    "torchgp": "torchgp fit houses.xlsx --target price --out houses.tgp\n"
    "torchgp predict houses.tgp new.csv --out prices.csv --keep address\n"
    "torchgp run arm",
    "fit": "torchgp fit houses.xlsx --target price --auto --out houses.tgp\n"
    "torchgp fit houses.xlsx --target price --ignore address --out houses.tgp\n"
    'torchgp fit co2.csv --target ppm --kernel "Matern + Periodic(period=1)" --out co2.tgp',
    "predict": "torchgp predict houses.tgp new.csv --out prices.csv --keep address",
    "evaluate": "torchgp evaluate houses.tgp sold.csv --report sold.html",
    "forecast": "torchgp forecast sales.csv --time day --target sold --series shop --horizon 28 --out next.csv",
    "export": "torchgp export houses.tgp --out houses.onnx",
    "sensitivity": "torchgp sensitivity wing.tgp --range span=9,12\ntorchgp sensitivity houses.tgp --rows sold.csv",
    "inspect": "torchgp inspect houses.tgp\ntorchgp inspect houses.xlsx",
    "run": "torchgp run arm\ntorchgp run configs/sarcos.yaml solver=cg kernel.nu=2.5 --out runs/cg\n"
    "torchgp run study.yaml kernel.nu=0.5,1.5,2.5 repeats=5 --jobs 4",
    "compare": "torchgp compare runs/study runs/study-2",
    "schema": "torchgp schema > torchgp.schema.json",
    "selfcheck": "torchgp selfcheck --device cuda",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *, examples: str, **options: Any) -> None:
        epilog = "examples:\n" + "\n".join(f"  {line}" for line in examples.splitlines())
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(epilog=epilog, formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The parsed arguments, with the command's name as `command`."""
    description = "Gaussian-process regression: predictions with honest error bars, from a table or a config."
    parser = _Parser(prog="torchgp", description=description, examples=_EXAMPLES["torchgp"])
    parser.add_argument("--version", action="version", version=f"torchgp {VERSION}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for define in _COMMANDS:
        name = define.__name__.removeprefix("_")
        summary = define.__doc__ or ""
        define(commands.add_parser(name, help=summary, description=summary, examples=_EXAMPLES[name]))
    arguments, extra = parser.parse_known_args(argv)
    if arguments.command is None and not extra:
        parser.print_help()
        parser.exit(2)
    # argparse stops collecting overrides at the first option.
    if arguments.command == "run" and not any(word.startswith("-") for word in extra):
        arguments.overrides += extra
    elif extra:
        commands.choices.get(arguments.command, parser).error(f"unknown arguments: {' '.join(extra)}")
    return arguments


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a model to a table, and report how good it is."""
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    _add_columns(parser, "--target", "the column to predict", required=True)
    parser.add_argument("--out", metavar="MODEL", required=True, help="the model file to write, such as model.tgp")
    columns = parser.add_argument_group("columns", "Give a name, or a number from 1; separate several with commas.")
    _add_columns(columns, "--inputs", "the columns to predict from (default: all the others but row counters)")
    _add_columns(columns, "--ignore", "columns to leave out, such as IDs and notes")
    _add_columns(columns, "--categorical", "columns to read as categories, even if they look like numbers")
    _add_columns(
        columns, "--numeric", "columns to read as numbers, even if they look like dates, row counters or marks"
    )
    columns.add_argument("--noise-column", metavar="COLUMN", help="each row's known noise variance")
    columns.add_argument("--noise-std-column", metavar="COLUMN", help="the same, as a standard deviation")
    _add_value_columns(columns, "exposure", "trials", "censored", "weight", "gradient")

    model = parser.add_argument_group("model")
    model.add_argument("--auto", action="store_true", help="try several models, and mix the best by held-out rows")
    model.add_argument("--time-limit", metavar="SECONDS", type=float, help="for --auto (default: none)")
    model.add_argument("--kernel", metavar="EXPRESSION", help="such as 'Matern(nu=1.5) + Linear' (default: Matern)")
    model.add_argument("--mean", metavar="EXPRESSION", help="a number, or a trend such as 'Polynomial(degree=1)'")
    model.add_argument("--noise-variance", metavar="NUMBER", type=float, help="a starting value (default: estimated)")
    model.add_argument(
        "--solver", metavar="NAME", help="auto (default), cholesky, state-space, cg, or as 'cg(tolerance=1e-6)'"
    )
    model.add_argument("--noise", metavar="NAME", help="Varying for uneven noise, or StudentT for outliers")
    model.add_argument(
        "--likelihood", metavar="NAME", help="Poisson, NegativeBinomial or Binomial, for counts or classes"
    )
    model.add_argument("--transform", metavar="NAME", help="of a skewed target: Log, BoxCox or SinhArcsinh")
    model.add_argument(
        "--approximation",
        metavar="NAME",
        help="inducing or vecchia, or as 'vecchia(neighbours=30)', for very many rows (default: none, an exact model)",
    )
    model.add_argument(
        "--outputs",
        choices=["auto", "shared", "independent", "correlated", "fidelities"],
        help="how several targets relate; for fidelities, list them from the cheapest to the costliest",
    )
    model.add_argument("--no-training", action="store_true", help="keep the hyperparameters as they are given")
    model.add_argument("--restarts", metavar="N", type=int, default=0, help="more runs from random starts (default: 0)")
    model.add_argument("--seed", type=int, default=0, help="(default: 0)")
    model.add_argument("--save-factor", action="store_true", help="a large file, whose variances start at once")

    report = parser.add_argument_group("report")
    report.add_argument("--test", metavar="DATA", help="a table to score on (default: rows held out from further fits)")
    _add_second_table(report, "test")
    _add_columns(report, "--groups", "score on whole subjects or sites held out; no input if ignored (default: found)")
    report.add_argument("--time", metavar="COLUMN", help="score on forecasts along this column (default: found)")
    report.add_argument(
        "--leave-one-out", action="store_true", help="score without training again: quick, but optimistic"
    )
    choice = report.add_mutually_exclusive_group()
    choice.add_argument("--report", metavar="FILE", help="the HTML report (default: MODEL with .report.html)")
    choice.add_argument("--no-report", action="store_true", help="neither score the model nor write a report")
    _add_computing(parser, ["exact", "fast"])
    _add_table_options(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    """Predict each row of a table, however long, with error bars."""
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    parser.add_argument(
        "--out",
        metavar="FILE",
        required=True,
        help="a .csv, .tsv, .csv.gz, .parquet or .xlsx file. Its columns are mean, std (of the underlying function), "
        "observed_std (of a new measurement), and lower95 and upper95 (a new measurement's 95%% interval)",
    )
    _add_columns(parser, "--keep", "columns to copy to the output as they are, such as IDs")
    _add_columns(parser, "--inputs", "the model's inputs in order, if this table calls them otherwise")
    _add_value_columns(parser, "exposure", "trials")
    _add_computing(parser, ["exact", "fast", "none"])
    _add_table_options(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Score a model on a table whose targets are known."""
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    _add_columns(parser, "--target", "the true values, if this table calls them otherwise")
    _add_columns(parser, "--inputs", "the model's inputs in order, if this table calls them otherwise")
    _add_value_columns(parser, "exposure", "trials", "censored", "weight")
    parser.add_argument("--report", metavar="FILE", help="also write an HTML report")
    parser.add_argument("--json", action="store_true", help="print the metrics as JSON")
    _add_computing(parser, ["exact", "fast"])
    _add_table_options(parser)


def _forecast(parser: argparse.ArgumentParser) -> None:
    """Forecast one series or thousands, from a table with a row for each series and time."""
    parser.add_argument("data", metavar="DATA", help=_TABLE)
    parser.add_argument("--time", metavar="COLUMN", required=True, help="the column of dates or numbers")
    parser.add_argument("--target", metavar="COLUMN", required=True, help="the column to forecast")
    _add_columns(parser, "--series", "the columns that tell the series apart (default: there is one series)")
    parser.add_argument("--horizon", metavar="STEPS", type=int, required=True, help="how many steps to forecast")
    parser.add_argument("--out", metavar="FILE", required=True, help="a table, with mean, median, lower and upper")
    parser.add_argument("--plot", metavar="FILE", help="a .png, .svg or .pdf picture of the first 12 series")
    parser.add_argument("--level", type=float, default=0.95, help="the intervals' probability (default: 0.95)")
    covariates = parser.add_argument_group("covariates", "They are the other columns that change within a series.")
    covariates.add_argument("--future", metavar="DATA", help="a table of their values at the coming times")
    _add_second_table(covariates, "future")
    _add_columns(covariates, "--ignore", "columns to leave out")
    _add_columns(covariates, "--numeric", "columns to read as numbers, even if they look like dates or marks")
    group = parser.add_argument_group("computing")
    group.add_argument("--jobs", metavar="N", type=int, help="how many processes (default: one for each core)")
    _add_progress(group)
    _add_table_options(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    """Write a model as an ONNX graph, which runs without Python."""
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("--out", metavar="FILE", help="the file to write (default: MODEL with .onnx)")
    parser.add_argument("--variance", choices=["exact", "none"], default="exact", help="none makes a smaller file")
    _add_device(parser)


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    """Show which inputs matter to a model: Sobol's indices, with intervals."""
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument(
        "--rows", dest="data", metavar="DATA", help="a table of the inputs' distributions (default: uniform ones)"
    )
    parser.add_argument(
        "--range",
        metavar="COLUMN=LOW,HIGH",
        action="append",
        default=[],
        help="where an input is uniform, or a category's labels (default: as in training)",
    )
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    parser.add_argument("--json", action="store_true", help="print the indices as JSON")
    _add_device(parser)
    _add_table_options(parser)


def _inspect(parser: argparse.ArgumentParser) -> None:
    """Show what a model file holds, or how a table is read."""
    parser.add_argument("file", metavar="FILE", help="a model file or a table")
    parser.add_argument("--json", action="store_true", help="print the description as JSON")
    _add_table_options(parser)


def _run(parser: argparse.ArgumentParser) -> None:
    """Run an experiment from a YAML config."""
    parser.add_argument("config", metavar="CONFIG", help="a YAML file (see docs/sweeps.md), or arm or sarcos")
    parser.add_argument(
        "overrides",
        metavar="KEY=VALUE",
        nargs="*",
        default=[],
        help="such as solver=cg, or solver=cg,cholesky for both",
    )
    parser.add_argument("--out", metavar="DIR", help="the output folder (default: runs/NAME, or runs/NAME-2, ...)")
    parser.add_argument("--overwrite", action="store_true", help="remove another run that DIR holds")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", metavar="N", type=int, default=1, help="members to run side by side (default: 1)")
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the members on this Dask cluster, such as tcp://HOST:8786"
    )
    parser.add_argument("--allow-code", action="store_true", help="let the config import your own kernels and means")
    parser.add_argument(
        "--resume",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="keep the finished members and continue the others (default), or start afresh",
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    """Compare the models of several runs, in one table and one page."""
    parser.add_argument("runs", metavar="RUN", nargs="+", help="a folder that `torchgp run` wrote")
    parser.add_argument("--reference", metavar="MODEL", help="the row that differences are from (default: the first)")
    parser.add_argument("--out", metavar="FILE", default="comparison.html", help="the page (default: comparison.html)")
    parser.add_argument("--csv", metavar="FILE", help="also write the table, with every difference")


def _schema(parser: argparse.ArgumentParser) -> None:
    """Print the JSON Schema of configs, for an editor."""


def _selfcheck(parser: argparse.ArgumentParser) -> None:
    """Check every solver on a device against float64 on the CPU."""
    parser.add_argument("--device", default="auto", help=_DEVICE)
    parser.add_argument("--rows", type=int, help="the size of each problem (default: 3200, or 5000 on a GPU)")


_COMMANDS = _fit, _predict, _evaluate, _forecast, _export, _sensitivity, _inspect, _run, _compare, _schema, _selfcheck


def _add_value_columns(parser: Any, *names: str) -> None:
    meanings = {
        "exposure": "what each count is out of, such as a population or a time",
        "trials": "how many trials each row's successes are out of",
        "censored": "-1 where the truth is below the target, 1 where it is above, and otherwise 0",
        "weight": "a factor on each row's log density",
        "gradient": "the target's derivatives: a column for each numeric input, in order; cells may be empty",
    }
    for name in names:
        _add_columns(parser, f"--{name}-column", meanings[name])


def _add_second_table(parser: Any, role: str) -> None:
    parser.add_argument(
        f"--{role}-sheet", metavar="NAME", help=f"the sheet of --{role} (default: that of --sheet, or its only one)"
    )
    parser.add_argument(f"--{role}-skip-lines", metavar="LINES", help=f"lines to leave out of --{role}")


def _add_columns(parser: Any, flag: str, text: str, required: bool = False) -> None:
    parser.add_argument(flag, metavar="COLUMN", action="append", required=required, help=text)


def _add_computing(parser: argparse.ArgumentParser, variances: list[str]) -> None:
    parser.add_argument(
        "--allow-unseen", action="store_true", help="predict rows with categories that training never saw"
    )
    group = parser.add_argument_group("computing")
    group.add_argument("--variance", choices=variances, default="exact", help="fast is an upper bound (default: exact)")
    _add_device(group)
    _add_progress(group)


def _add_device(parser: Any) -> None:
    parser.add_argument("--device", default="auto", help=_DEVICE)
    parser.add_argument("--memory-limit", metavar="SIZE", help="such as 2GB (default: what is free)")


def _add_progress(parser: Any) -> None:
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show progress bars (default: on a terminal)"
    )


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables", "These are detected, or kept by the model; a message asks if in doubt."
    )
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 or cp932")
    group.add_argument("--delimiter", metavar="CHARACTER", help="a character, tab or whitespace")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row names columns")
    group.add_argument("--skip-lines", metavar="LINES", help="lines to leave out of DATA, such as 2 or 1-3,250")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or the variables of an npz or mat file")
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    group.add_argument("--missing", metavar="MARK", action="append", default=[], help="another mark, such as -999")
