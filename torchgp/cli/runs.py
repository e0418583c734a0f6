"""The commands for experiments: `run`, `compare` and `schema`."""

import os
import sys
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from torchgp.cli.display import print_metrics, print_table
from torchgp.cli.wording import as_config_key
from torchgp.errors import InputError
from torchgp.storage.atomic import check_destination
from torchgp.version import VERSION

if TYPE_CHECKING:
    from torchgp.experiment.comparison import Comparison

INTERRUPTED = 130


def run(arguments: Namespace) -> int:
    from torchgp.experiment.config import load_config
    from torchgp.experiment.grid import expand

    config = load_config(arguments.config, arguments.overrides)
    members = sum(variant.size for variant in expand(config))
    if arguments.jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {arguments.jobs}.")
    jobs = min(arguments.jobs, members)
    with ExitStack() as stack:
        workers = None
        if jobs > 1 or arguments.scheduler:
            if os.environ.get("WORLD_SIZE", "1") != "1":
                raise InputError("Under torchrun all ranks share each member, so leave out --jobs and --scheduler.")
            from torchgp.experiment.workers import Workers

            workers = stack.enter_context(Workers(jobs, arguments.scheduler, as_config_key))

        from torchgp.cli.launch import process_group
        from torchgp.experiment.claiming import Destination
        from torchgp.experiment.run import run_experiment
        from torchgp.experiment.task import Status
        from torchgp.runtime.memory import format_bytes

        source = Path(arguments.config)
        out = Path(arguments.out or Path("runs", source.stem))
        destination = Destination(out, not arguments.out, arguments.overwrite, arguments.resume)
        group = stack.enter_context(process_group(config.device))
        options = {"allow_code": arguments.allow_code, "workers": workers, "group": group}
        result = run_experiment(config, destination, source=source if source.is_file() else None, **options)
        if group is not None and group.rank() != 0:
            return 0
    metrics = result.metrics
    if result.comparison is None:
        print_metrics(metrics)
    else:
        _print_comparison(result.comparison, with_keys=False)
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in metrics["seconds"].items() if seconds >= 0.05)
    if result.comparison is not None:
        stages = stages.replace(", total", ", summed over all members; this command took")
    print(f"Seconds: {stages or 'under 0.1'}. Peak memory: {format_bytes(metrics['peak_memory_bytes'])}.")
    print(f"Wrote {result.path}; open {result.path / 'report.html'}.")
    failed = result.statuses.count(Status.FAILED)
    if failed:
        first = metrics["failed"][0]
        cause = f"The first is {first['model']}, in {result.path / first['folder']}: {first['error']}"
        print(f"Error: {failed} of {len(result.statuses)} members failed. {cause}", file=sys.stderr)
        return 1
    return INTERRUPTED if Status.INTERRUPTED in result.statuses else 0


def compare(arguments: Namespace) -> None:
    from torchgp.experiment.comparison import Comparison
    from torchgp.experiment.comparison_page import comparison_section
    from torchgp.experiment.folder import FILES
    from torchgp.experiment.report.page import write_report
    from torchgp.experiment.stored_runs import read_run

    paths = list(dict.fromkeys(map(Path, arguments.runs)))
    outputs = {Path(arguments.out): ".html"} | ({Path(arguments.csv): ".csv"} if arguments.csv else {})
    for path, suffix in outputs.items():
        if path.suffix.lower() != suffix:
            raise InputError(f"{path} must have a name that ends in {suffix}.")
        check_destination(path, [file for run in paths for file in run.glob(f"**/{path.name}") if file.name in FILES])
    variants = []
    for path in paths:
        found = read_run(path)
        if not found:
            raise InputError(f"No member of {path} has ended yet.")
        for variant in found:
            label = str(path) if len(found) == 1 else f"{path}: {variant.label}"
            variants.append(variant if len(paths) == 1 else replace(variant, label=label))
    data_files = {variant.settings["data"].get(key) for variant in variants for key in ("path", "test_path")}
    for path in outputs:
        check_destination(path, filter(None, data_files))
    comparison = Comparison.of(variants, arguments.reference)
    write_report(arguments.out, ", ".join(map(str, paths)), [comparison_section(comparison)], [], {"torchgp": VERSION})
    if arguments.csv:
        comparison.write_csv(Path(arguments.csv))
    labels_hold_keys = all(f"{key}=" in variant.label for key in comparison.keys for variant in variants)
    _print_comparison(comparison, with_keys=not labels_hold_keys)
    print(f"Wrote {' and '.join(map(str, outputs))}.")


def _print_comparison(comparison: "Comparison", with_keys: bool) -> None:
    print_table(comparison.table(with_keys))
    print(comparison.note)
    situations = comparison.situation_table()
    if situations:
        print()
        print_table(situations)


def schema(arguments: Namespace) -> None:
    print(resources.files("torchgp.experiment").joinpath("config.schema.json").read_text(encoding="utf-8"), end="")
