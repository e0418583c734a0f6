"""What each command does with its arguments. Each checks what it can before it imports torch."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from torchgp.cli.display import print_metrics
from torchgp.cli.runs import INTERRUPTED, compare as compare, run as run, schema as schema
from torchgp.errors import InputError
from torchgp.experiment.record import collected_warnings, describe_device
from torchgp.io.stored_schema import stored_schema
from torchgp.storage.atomic import check_destination, to_json
from torchgp.storage.container import is_container, read_description
from torchgp.tables.cells.numbers import parse_number
from torchgp.tables.opening import open_table
from torchgp.tables.options import TableOptions
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import read_test_table
from torchgp.tables.value_columns import VALUE_OPTIONS, ValueColumns, named_by
from torchgp.tables.writer import writer_for

if TYPE_CHECKING:
    from torchgp.experiment.config import TableData
    from torchgp.experiment.model import ConfiguredModel
    from torchgp.posterior.posterior import Posterior

_LISTS_OF_COLUMNS = ("target", "inputs", "ignore", "categorical", "numeric", "groups", "keep", "series")
_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def fit(arguments: Namespace) -> int:
    out = Path(arguments.out)
    report = None if arguments.no_report else Path(arguments.report or out.parent / f"{out.stem}.report.html")
    _check_model_and_report(out, report, [path for path in (arguments.data, arguments.test) if path])
    expected = [name for word in (*arguments.target, *(arguments.inputs or ())) for name in word.split(",")]
    with collected_warnings() as warned:
        table = _open_data(arguments, expected)

        from torchgp.experiment.assessment import assess_fit, assess_saved, save_fitted
        from torchgp.experiment.data.sources import read_source
        from torchgp.experiment.validation import Fit

        model = _model(arguments)
        source = read_source(table, _data(arguments), model.needs)
        rows = source.rows
        schema = rows.schema
        cv = source.situations.stated_splitters(arguments.seed)
        print(f"Predicting {', '.join(map(schema.label, schema.targets))} from {schema.summary()}; {len(rows):,} rows.")
        _print_device(arguments)
        computing = {key: getattr(arguments, key) for key in ("device", "memory_limit", "progress")}
        posterior = model.fit(rows, arguments.seed, {}, cv, **computing)
        saved = save_fitted(posterior, out, factor=arguments.save_factor)
        if posterior.interrupted:
            untouched = "" if saved == out else f", and {out} is as it was"
            print(f"Interrupted. The unfinished model is {saved}{untouched}.", file=sys.stderr)
            return INTERRUPTED
        if posterior.choice is not None:
            print(posterior.choice, file=sys.stderr)
        assessment = None
        if source.test is not None:
            assessment = assess_saved(posterior, schema, source.test, arguments.variance, draw=report is not None)
        elif report is not None:
            fitted = Fit(model, posterior, source.situations, arguments.seed, computing)
            assessment = assess_fit(fitted, not arguments.leave_one_out)
    if assessment is not None:
        if report is not None:
            assessment.write(report, f"{', '.join(schema.targets)} from {table.path.name}", warned)
        print(assessment.note)
        print_metrics(assessment.metrics)
    print(f"Wrote {out}; open {report}." if report and assessment else f"Wrote {out}.")
    return 0


def predict(arguments: Namespace) -> None:
    _check_table(Path(arguments.out), [arguments.model, arguments.data])
    table = _open_for_model(arguments)

    from torchgp.io.batch import predict_file

    posterior, schema = _load(arguments)
    _print_device(arguments)
    counts = predict_file(
        posterior,
        schema.with_value_columns(_value_columns(table, arguments)),
        table,
        arguments.out,
        keep=arguments.keep or (),
        inputs=arguments.inputs,
        variance=arguments.variance,
        progress=arguments.progress,
        allow_unseen=arguments.allow_unseen,
    )
    message = f"Wrote {counts.written:,} rows to {arguments.out}."
    if counts.incomplete:
        message += f" {counts.incomplete:,} of them had a missing input, and so have empty predictions."
    print(message)


def export(arguments: Namespace) -> None:
    out = Path(arguments.out or os.path.splitext(arguments.model)[0] + ".onnx")
    check_destination(out, [arguments.model])
    if out.suffix.lower() != ".onnx":
        raise InputError(f"The name of an ONNX file must end in .onnx, but --out is {out}.")
    _load(arguments)[0].to_onnx(out, variance=arguments.variance == "exact")
    print(f"Wrote {out}. Its metadata entry 'inputs' says what each column of x holds.")


def evaluate(arguments: Namespace) -> None:
    if arguments.report:
        _check_report(Path(arguments.report), [arguments.model, arguments.data])
    with collected_warnings() as warned:
        table = _open_for_model(arguments)

        from torchgp.experiment.assessment import assess_saved

        posterior, schema = _load(arguments)
        schema = schema.with_value_columns(_value_columns(table, arguments))
        test = read_test_table(table, schema, arguments.inputs, arguments.target, arguments.allow_unseen)
        assessment = assess_saved(posterior, schema, test, arguments.variance, draw=bool(arguments.report))
    if arguments.report:
        assessment.write(arguments.report, f"{Path(arguments.model).name} on {table.path.name}", warned)
    if arguments.json:
        print(to_json({**assessment.metrics, "rows": len(test), "device": describe_device(arguments.device)}))
    else:
        _print_device(arguments)
        print(assessment.note)
        print_metrics(assessment.metrics)


def forecast(arguments: Namespace) -> None:
    from torchgp.cli.forecasts import forecast_file

    sources = [path for path in (arguments.data, arguments.future) if path]
    _check_table(Path(arguments.out), sources)
    if arguments.plot:
        check_destination(arguments.plot, sources)
        if Path(arguments.plot).suffix.lower() not in _PICTURE_SUFFIXES:
            raise InputError(f"The name for --plot must end in {', '.join(_PICTURE_SUFFIXES)}, not {arguments.plot}.")
    table = _open_data(arguments, [arguments.time, arguments.target])
    forecast_file(table, arguments)


def sensitivity(arguments: Namespace) -> None:
    table = _open_for_model(arguments) if arguments.data else None

    from torchgp.cli.sensitivity import show_sensitivity

    show_sensitivity(*_load(arguments), table, arguments)


def inspect(arguments: Namespace) -> None:
    from torchgp.cli import inspection

    if is_container(arguments.file):
        inspection.show_model(arguments.file, arguments.json)
    else:
        inspection.show_table(open_table(arguments.file, _options(arguments)), arguments.json)


def selfcheck(arguments: Namespace) -> int:
    from torchgp.cli.self_checks import show_checks

    failures = show_checks(arguments.device, arguments.rows)
    print(f"{failures} check(s) failed." if failures else "All checks passed.")
    return 1 if failures else 0


def _print_device(arguments: Namespace) -> None:
    print(f"Device: {describe_device(arguments.device)}.", flush=True)


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _check_table(out: Path, sources: list[str]) -> None:
    check_destination(out, sources)
    writer_for(out)  # It refuses a name that tells no format.
    if _has_content(out) and is_container(out):
        raise InputError(f"{out} is a model file, and would be lost. Give --out another name.")


def _check_model_and_report(out: Path, report: Path | None, sources: list[str]) -> None:
    check_destination(out, sources)
    if _has_content(out) and not is_container(out):
        raise InputError(f"{out} is not a model file, and would be lost. Give --out a name such as {out.stem}.tgp.")
    if report is not None:
        _check_report(report, sources)
        if os.path.realpath(report) == os.path.realpath(out):
            raise InputError(f"The model and the report would both be {out}.")


def _check_report(path: Path, sources: list[str]) -> None:
    check_destination(path, sources)
    if _has_content(path) and path.suffix.lower() not in (".html", ".htm"):
        with path.open("rb") as file:
            if file.read(9) != b"<!doctype":
                raise InputError(f"{path} is not a report, and would be lost. Give --report a name that ends in .html.")


def _model(arguments: Namespace) -> "ConfiguredModel":
    from torchgp.experiment.config import ModelConfig, validate
    from torchgp.experiment.model import ConfiguredModel

    keys = {key: value for key, value in vars(arguments).items() if key in ModelConfig.model_fields}
    del keys["encoding"]  # The option is that of the text, and the key that of the features.
    constant = parse_number(arguments.mean or "", ".")
    if constant is not None:
        keys["mean"] = constant
    if arguments.no_training and arguments.restarts:
        raise InputError("--restarts repeats the training, which --no-training leaves out. Give one of them.")
    training = {"restarts": arguments.restarts} if arguments.restarts else not arguments.no_training
    return ConfiguredModel(validate(ModelConfig, {**keys, "training": training}, ""))


def _data(arguments: Namespace) -> "TableData":
    """It is not checked as a config's is, since here groups and a time may stand beside a test table."""
    from torchgp.experiment.config import TableData

    keys = {key: value for key, value in vars(arguments).items() if key in TableData.model_fields and value}
    return TableData.model_construct(
        path=arguments.data, test_path=arguments.test, order_by=arguments.time, format=_options(arguments), **keys
    )


def _value_columns(table: Table, arguments: Namespace) -> ValueColumns:
    """The table may lack one that only the model names, but not one of these."""
    return tuple((keyword, table.exact_name(name)) for keyword, name in named_by(arguments))


def _load(arguments: Namespace) -> "tuple[Posterior, Schema]":
    from torchgp.io.model_file import load_with_schema

    return load_with_schema(arguments.model, device=arguments.device, memory_limit=arguments.memory_limit)


def _options(arguments: Namespace, kept_marks: Sequence[str] = ()) -> TableOptions:
    options = {field.name: getattr(arguments, field.name) for field in fields(TableOptions)}
    options["missing"] = *kept_marks, *arguments.missing
    return TableOptions(**options)


def _open_data(arguments: Namespace, expected: Sequence[str], kept_marks: Sequence[str] = ()) -> Table:
    """This also splits the `arguments`' lists of columns: at commas, unless a column's own name has them."""
    table = open_table(arguments.data, _options(arguments, kept_marks), expected)
    known = set(map(name_key, table.names))
    for option in (*_LISTS_OF_COLUMNS, *VALUE_OPTIONS.values()):
        words = getattr(arguments, option, None)
        if isinstance(words, list):
            names = (name for word in words for name in ([word] if name_key(word) in known else word.split(",")))
            setattr(arguments, option, [name.strip() for name in names])
    return table


def _open_for_model(arguments: Namespace) -> Table:
    schema = stored_schema(arguments.model, read_description(arguments.model))
    return _open_data(arguments, schema.input_names, () if "" in arguments.missing else schema.missing)
