"""YAML 1.2 as plain data, within stated limits. Tags that would build Python objects are refused."""

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from torchgp.errors import InputError
from torchgp.storage.atomic import require_file
from torchgp.tables.text import detect_encoding, open_text

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 64
MAX_VALUES = 50_000


def read_yaml(path: Path) -> Any:
    """The contents of a YAML file, in whatever encoding an editor saved it."""
    require_file(path)
    text = ""
    fits = path.stat().st_size <= 4 * MAX_CHARACTERS
    if fits:
        advice = "Save it as UTF-8."
        with open_text(path, detect_encoding(path, advice), advice) as file:
            text = file.read(MAX_CHARACTERS + 1)
    if not fits or len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is too large for a config: the limit is {MAX_CHARACTERS:,} characters.")
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse `text`; errors name `source` and the line."""
    # Text copied from a web page brings no-break spaces where YAML needs plain ones, and sometimes its code fence.
    text = re.sub(r"(?m)^```\w*[ \t]*\r?$", "", text)
    text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    try:
        _check_size(text, source)
        return YAML(typ="safe", pure=True).load(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{source}, line {mark.line + 1}: not valid YAML: {problem}.") from error
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, KeyError, AssertionError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}.") from error


def dump_yaml(value: Any) -> str:
    """Plain data as YAML, with keys in their given order."""
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = False
    yaml.representer.sort_base_mapping_type_on_output = False
    stream = io.StringIO()
    yaml.dump(value, stream)
    return stream.getvalue()


def _check_size(text: str, source: str) -> None:
    """Measure the document from its parser events, before recursion or an alias can blow it up."""
    anchored: dict[str, tuple[int, int]] = {}  # anchor -> (values, height)
    unclosed: list[tuple[str | None, int]] = []  # (anchor, values before it)
    deepest: list[int] = [0]  # the deepest level reached inside each unclosed collection
    values = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        where = f"{source}, line {event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            if event.anchor not in anchored:
                raise InputError(f"{where}: the alias *{event.anchor} is undefined, or refers to itself.")
            count, height = anchored[event.anchor]
            values += count
            deepest[-1] = max(deepest[-1], len(unclosed) + height)
        elif isinstance(event, events.ScalarEvent):
            values += 1
            anchored[event.anchor] = (1, 0)
        elif isinstance(event, events.CollectionStartEvent):
            anchored.pop(event.anchor, None)
            unclosed.append((event.anchor, values))
            deepest.append(len(unclosed))
            values += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = unclosed.pop()
            reached = deepest.pop()
            deepest[-1] = max(deepest[-1], reached)
            if anchor is not None:
                anchored[anchor] = (values - before, reached - len(unclosed))
        if deepest[-1] > MAX_DEPTH:
            raise InputError(f"{where}: nested too deeply; the limit is {MAX_DEPTH} levels.")
        if values > MAX_VALUES:
            raise InputError(f"{where}: too many values once aliases are expanded; the limit is {MAX_VALUES:,}.")
