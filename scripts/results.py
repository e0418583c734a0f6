"""The results files in docs/results, and the tables that docs/benchmarks.md makes of them.

    python scripts/results.py

A line such as `<!-- results: peers.step | seconds -->` names results files and, if not all, their figures. What
stands between it and the next `<!-- end -->` is rewritten.
"""

import datetime
import json
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDER, PAGE = ROOT / "docs" / "results", ROOT / "docs" / "benchmarks.md"
LIBRARIES = "torch", "gpytorch", "scikit-learn", "gpboost", "celerite2", "catboost", "statsforecast"
LOWER_CASE_NAMES = "torchgp", "tg.", "kin40k", "elevators", *LIBRARIES


def commit():
    """The last that changed the library, with a plus if it has changed since."""

    def git(*words):
        return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return git("log", "-1", "--format=%h", "--", "torchgp") + "+" * bool(git("status", "--porcelain", "torchgp"))


def processor():
    import torch

    description = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", description.read_text()) if description.exists() else None
    return f"{found[1] if found else platform.processor()} ({torch.backends.cpu.get_cpu_capability()})"


def machine():
    import psutil

    return f"{os.cpu_count()} cores of {processor()}, {psutil.virtual_memory().total / 1e9:.0f} GB"


def write(name, command, at_commit, rows):
    """Save figures that were just measured, with one line for each fact and each of the `rows`."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    facts = {"command": command, "commit": at_commit, "date": str(datetime.date.today()), "machine": machine()}
    facts["versions"] = {library: installed[library] for library in LIBRARIES if library in installed}
    head = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in facts.items())
    body = ",\n".join(f"  {json.dumps(label)}: {json.dumps(figures)}" for label, figures in rows.items())
    (FOLDER / f"{name}.json").write_text(f'{{\n{head} "rows": {{\n{body}\n }}\n}}\n')


def read(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def spelt(value):
    if isinstance(value, float):
        value = f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")
        return re.sub(r"e([+-])0", r"e\1", value).replace("-", "−")
    if isinstance(value, int):
        return f"{value:,}".replace("-", "−")
    return "never" if value is None else str(value)


def heading(column):
    return column if column.startswith(LOWER_CASE_NAMES) else column[0].upper() + column[1:]


def source(results):
    """The commands that gave these results, and the processors that they ran on."""
    parts = {}
    for result in results:
        script, part = result["command"].removeprefix("scripts/").rsplit(maxsplit=1)
        parts.setdefault(script, []).append(part)
    commands = ", ".join(f"`{script} {' '.join(names)}`" for script, names in parts.items())
    processors = {re.search(r"of (\w+ \w+)", result["machine"].replace("(R)", ""))[1] for result in results}
    return f"{commands}, on {' and '.join(sorted(processors))}"


def table(request):
    names, *columns = (part.strip() for part in request.split("|"))
    results = [read(name) for name in names.split()]
    rows = {}
    for label, figures in (row for result in results for row in result["rows"].items()):
        rows.setdefault(label, {}).update(figures)
    columns = columns or list(dict.fromkeys(key for figures in rows.values() for key in figures))
    lines = [[source(results), *map(heading, columns)], ["---"] * (1 + len(columns))]
    lines += [
        [label, *(spelt(figures.get(column, "")) for column in columns)]
        for label, figures in rows.items()
        if set(figures) & set(columns)
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rendered(text):
    pattern = re.compile(r"^(<!-- results: (.*?) -->)\n(?s:.*?)^<!-- end -->", re.MULTILINE)
    return pattern.sub(lambda found: f"{found[1]}\n{table(found[2])}\n<!-- end -->", text)


if __name__ == "__main__":
    PAGE.write_text(rendered(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
