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
from torchgp.tables.inference import read_training_table
from torchgp.tables.opening import open_table
from torchgp.tables.options import TableOptions
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import TypedTable, read_test_table
from torchgp.tables.value_columns import ValueColumns, named_by
from torchgp.tables.writer import writer_for

if TYPE_CHECKING:
    from torchgp.experiment.model import ConfiguredModel
    from torchgp.posterior.posterior import Posterior


def fit(arguments: Namespace) -> int:
    out = Path(arguments.out)
    report = None if arguments.no_report else Path(arguments.report or out.parent / f"{out.stem}.report.html")
    _check_model_and_report(out, report, [path for path in (arguments.data, arguments.test) if path])
    expected = [name for word in (*arguments.target, *(arguments.inputs or ())) for name in word.split(",")]
    with collected_warnings() as warned:
        table = _open(arguments.data, arguments, expected)

        from torchgp.experiment.assessment import assess_fit, assess_saved, save_fitted
        from torchgp.experiment.situations import Situations, stated_columns
        from torchgp.experiment.validation import Fit, stated_splitters

        model = _model(arguments)
        rows = _training_rows(table, arguments, model)
        schema = rows.schema
        groups = stated_columns(table, rows, _columns(table, arguments.groups))
        situations = Situations(rows, groups, time=stated_columns(table, rows, arguments.time and [arguments.time]))
        cv = stated_splitters(situations, arguments.seed)
        test = None
        if arguments.test:
            test_table = _open(arguments.test, arguments, schema.layout)
            test = read_test_table(test_table, schema, allow_unseen=arguments.allow_unseen)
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
        if test is not None:
            assessment = assess_saved(posterior, schema, test, arguments.variance, draw=report is not None)
        elif report is not None:
            fitted = Fit(model, posterior, situations, arguments.seed, computing)
            assessment = assess_fit(fitted, not arguments.leave_one_out)
    if assessment is not None:
        if report is not None:
            assessment.write(report, f"{', '.join(schema.targets)} from {table.path.name}", warned)
        print(assessment.note)
        print_metrics(assessment.metrics)
    print(f"Wrote {out}; open {report}." if report and assessment else f"Wrote {out}.")
    return 0


def predict(arguments: Namespace) -> None:
    check_destination(arguments.out, [arguments.model, arguments.data])
    out = Path(arguments.out)
    writer_for(out)  # It refuses a name that tells no format.
    if _has_content(out) and is_container(out):
        raise InputError(f"{out} is a model file, and would be lost. Give --out another name.")
    table = _open_for_model(arguments)

    from torchgp.io.batch import predict_file

    posterior, schema = _load(arguments)
    _print_device(arguments)
    counts = predict_file(
        posterior,
        schema.with_value_columns(_value_columns(table, arguments)),
        table,
        arguments.out,
        keep=_columns(table, arguments.keep) or (),
        inputs=_columns(table, arguments.inputs),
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
        inputs = _columns(table, arguments.inputs)
        targets = _columns(table, arguments.target)
        test = read_test_table(table, schema, inputs, targets, arguments.allow_unseen)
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
    from torchgp.cli import forecasts

    forecasts.check_destinations(arguments)
    table = _open(arguments.data, arguments, [arguments.time, arguments.target])
    future = _open(arguments.future, arguments, [arguments.time]) if arguments.future else None
    names = (_columns(table, words) or () for words in (arguments.series, arguments.ignore, arguments.numeric))
    forecasts.forecast_file(table, future, forecasts.Columns(*names), arguments)


def sensitivity(arguments: Namespace) -> None:
    table = _open_for_model(arguments) if arguments.data else None

    from torchgp.cli.sensitivity import show_sensitivity

    show_sensitivity(*_load(arguments), table, arguments)


def inspect(arguments: Namespace) -> None:
    from torchgp.cli import inspection

    if is_container(arguments.file):
        inspection.show_model(arguments.file, arguments.json)
    else:
        inspection.show_table(_open(arguments.file, arguments, ()), arguments.json)


def selfcheck(arguments: Namespace) -> int:
    from torchgp.cli.self_checks import show_checks

    failures = show_checks(arguments.device, arguments.rows)
    print(f"{failures} check(s) failed." if failures else "All checks passed.")
    return 1 if failures else 0


def _print_device(arguments: Namespace) -> None:
    print(f"Device: {describe_device(arguments.device)}.", flush=True)


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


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
    constant = parse_number(arguments.mean or "", ".")
    if constant is not None:
        keys["mean"] = constant
    if arguments.no_training and arguments.restarts:
        raise InputError("--restarts repeats the training, which --no-training leaves out. Give one of them.")
    training = {"restarts": arguments.restarts} if arguments.restarts else not arguments.no_training
    return ConfiguredModel(validate(ModelConfig, {**keys, "training": training}, ""))


def _training_rows(table: Table, arguments: Namespace, model: "ConfiguredModel") -> TypedTable:
    return read_training_table(
        table,
        _columns(table, arguments.target) or (),
        inputs=_columns(table, arguments.inputs),
        ignore=_columns(table, arguments.ignore) or (),
        categorical=_columns(table, arguments.categorical) or (),
        numeric=_columns(table, arguments.numeric) or (),
        noise_column=arguments.noise_column,
        noise_std_column=arguments.noise_std_column,
        value_columns=_value_columns(table, arguments),
        target_kind=model.target_kind,
        takes_text=model.takes_text,
        raw=model.raw,
        is_asked_for=model.asks_for,
    )


def _value_columns(table: Table, arguments: Namespace) -> ValueColumns:
    return named_by(arguments, lambda words: _columns(table, words))


def _load(arguments: Namespace) -> "tuple[Posterior, Schema]":
    from torchgp.io.model_file import load_with_schema

    return load_with_schema(arguments.model, device=arguments.device, memory_limit=arguments.memory_limit)


def _open(path: str, arguments: Namespace, expected: Sequence[str], missing: Sequence[str] = ()) -> Table:
    options = {field.name: getattr(arguments, field.name) for field in fields(TableOptions)}
    options["missing"] = *missing, *arguments.missing
    return open_table(path, TableOptions(**options), expected)


def _open_for_model(arguments: Namespace) -> Table:
    schema = stored_schema(arguments.model, read_description(arguments.model))
    return _open(arguments.data, arguments, schema.input_names, () if "" in arguments.missing else schema.missing)


def _columns(table: Table, words: list[str] | None) -> list[str] | None:
    """Commas separate names, unless a column's own name has them."""
    if words is None:
        return None
    known = set(map(name_key, table.names))
    return [name.strip() for word in words for name in ([word] if name_key(word) in known else word.split(","))]
