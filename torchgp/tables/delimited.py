"""CSV, TSV and whitespace-separated text: how its lines are split, as its first ones show."""

import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from torchgp.errors import InputError, Option
from torchgp.tables.aligned import find_spans
from torchgp.tables.cells.dates import date_parts
from torchgp.tables.cells.kinds import is_value
from torchgp.tables.cells.numbers import is_number
from torchgp.tables.cells.units import split_unit
from torchgp.tables.formats import declared_marks, find_listing, numbered_names
from torchgp.tables.header import find_layout
from torchgp.tables.layout import SAMPLE_ROWS, Layout, Row, is_blank, skipped_lines, to_blocks
from torchgp.tables.options import TableOptions
from torchgp.tables.splitting import Dialect, Line, Lines
from torchgp.tables.table import Block, Table
from torchgp.tables.text import GUESSED_ENCODING, detect_encoding, open_text

_TOP_CHARACTERS = 1 << 21
_ONE_COLUMN = "\x1f"
_COMMENT_MARKS = "%", "//", "!", ";", "*"
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?\s*')


class _Score(NamedTuple):
    """How well a delimiter explains the lines. Earlier fields count for more."""

    has_values: bool
    has_header: bool
    share_of_values: float


def open_delimited(path: Path, options: TableOptions, expected: Sequence[str]) -> Table:
    """Work out a text table's encoding, separator and header from its first lines."""
    advice = f"Save it as UTF-8, or pass {Option('encoding', 'NAME')}, such as cp1250, cp1251 or cp932."
    encoding = detect_encoding(path, advice, options.encoding)
    skipped = skipped_lines(options)

    @contextmanager
    def lines_after(count: int) -> Iterator[Lines]:
        with open_text(path, encoding, advice) as file:
            yield Lines(path, file, skipped, sum(1 for _ in islice(file, count)))

    with open_text(path, encoding, advice) as file:
        top = file.read(_TOP_CHARACTERS).replace("\r\n", "\n").replace("\r", "\n")
    listing = find_listing(path, top)
    if listing:
        dialect = listing.dialect
        layout = Layout(listing.names, len(listing.names), listing.line_count + 1)
    else:
        with lines_after(0) as lines:
            dialect = _detect_dialect(lines, options, expected)
        with lines_after(0) as lines:
            layout = _detect_layout(lines, dialect, options, expected)
        dialect = replace(dialect, fields=max(dialect.fields, layout.width))
    above = enumerate(top.split("\n", layout.first_line - 1)[: layout.first_line - 1], 1)
    preamble = [text for number, text in above if not any(number in numbers for numbers in skipped)]
    header = layout.header
    if header is None and options.header is None:
        header = numbered_names(preamble, layout.width) or _commented_names(preamble, dialect, layout.width)

    def blocks() -> Iterator[Block]:
        with lines_after(layout.first_line - 1) as lines:
            yield from to_blocks(path, dialect.read(lines, layout.width), layout)

    def count_rows() -> int:
        with lines_after(layout.first_line - 1) as lines:
            return sum(chunk.count("\n") for chunk in iter(lambda: lines.file.read(1 << 20), ""))

    is_guessed = encoding == GUESSED_ENCODING and options.encoding is None
    with_marks = replace(options, missing=(*options.missing, *declared_marks(preamble)))
    return Table(path, with_marks, header, layout.width, blocks, count_rows, "line", dialect.delimiter, is_guessed)


def _sample(lines: Iterable[Line], *comments: str) -> list[Line]:
    """The first lines that are neither blank nor comments; fewer of them, if they are long."""
    sample: list[Line] = []
    characters = 0
    for line in (line for line in lines if line.text.strip() and not line.text.startswith(comments)):
        sample.append(line)
        characters += len(line.text)
        if len(sample) == SAMPLE_ROWS or (characters > _TOP_CHARACTERS and len(sample) >= 8):
            break
    return sample


def _detect_dialect(lines: Lines, options: TableOptions, expected: Sequence[str]) -> Dialect:
    sample = _sample(lines, "#")
    comment = _comment_mark(sample, options)
    sample = _sample(chain(sample, lines), "#", comment)
    hint = _DELIMITER_HINT.fullmatch(sample[0].text) if sample else None
    delimiter = _given_delimiter(options)
    if hint:
        delimiter = delimiter or hint[1]
        sample = sample[1:]
    if len(sample) > 1 and sample[0].text.strip() in expected and all(is_number(line.text) for line in sample[1:]):
        delimiter = delimiter or _ONE_COLUMN
    delimiter = delimiter or _detect_delimiter(sample, options)
    spans = find_spans([line.text for line in sample]) if delimiter == " " and sample else []
    return Dialect(delimiter, len(spans) or _usual_width(_split(sample, delimiter)), comment, spans=spans)


def _detect_layout(lines: Lines, dialect: Dialect, options: TableOptions, expected: Sequence[str]) -> Layout:
    rows = dialect.split((line for line in lines if not _DELIMITER_HINT.fullmatch(line.text)), lines.path)
    size = max(8, min(SAMPLE_ROWS, _TOP_CHARACTERS // 8 // max(dialect.fields, 1)))
    sample = list(islice((row for row in rows if not is_blank(row.cells)), size))
    if dialect.delimiter == "," and not options.delimiter:
        _refuse_lone_decimal_commas(lines.path, sample)
    layout = find_layout(lines.path, sample, options, expected)
    # Quoted names may hold line ends.
    last_names = "".join(cell for row in sample if row.line == layout.first_line - 1 for cell in row.cells)
    return replace(layout, first_line=layout.first_line + len(re.findall(r"\r\n?|\n", last_names)))


def _split(lines: Iterable[Line], delimiter: str) -> list[list[str]]:
    return [row.cells for row in Dialect(delimiter).split(lines) if not is_blank(row.cells)]


def _usual_width(rows: Sequence[list[str]]) -> int:
    return statistics.mode(map(len, reversed(rows))) if rows else 0


def _comment_mark(lines: Sequence[Line], options: TableOptions) -> str:
    """What starts the comments at a file's top. A header may start so too, as in "% fat,protein"."""
    mark = next((mark for mark in _COMMENT_MARKS if lines and lines[0].text.startswith(mark)), "#")
    count = len(list(takewhile(lambda line: line.text.startswith(mark), lines)))
    if count >= SAMPLE_ROWS and mark != ";" and not re.search("[,;\t]", lines[-1].text):
        return mark
    if not 0 < count < len(lines):
        return "#"
    delimiter = _given_delimiter(options) or _detect_delimiter(lines[count:], options)
    widths = {len(row.cells) for row in Dialect(delimiter).split(lines[: count + 1])}
    return "#" if len(widths) == 1 and (count == 1 or mark == delimiter) else mark


def _given_delimiter(options: TableOptions) -> str | None:
    delimiter = _NAMED_DELIMITERS.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"{Option('delimiter')} takes one character, 'tab' or 'whitespace'; not {delimiter!r}.")
    return delimiter


def _detect_delimiter(lines: Sequence[Line], options: TableOptions) -> str:
    """The separator that gives rows of equal width, a header to match, and the largest share of numbers."""
    scores: dict[str, _Score] = {}
    for delimiter in ("\t", ";", "|", ",", _ONE_COLUMN, " "):
        if delimiter == options.decimal or (delimiter == _ONE_COLUMN and scores):
            continue
        score = _score(_split(lines, delimiter), delimiter)
        # Spaces also occur inside cells, so they separate only numbers, and only if no other mark explains the header.
        is_explained = any(other.has_values and other.has_header for other in scores.values())
        if score and (delimiter != " " or (score.has_values and not is_explained)):
            scores[delimiter] = score
    return max(scores, key=scores.__getitem__, default=",")


def _score(rows: Sequence[list[str]], delimiter: str) -> _Score | None:
    body = rows[len(rows) // 2 :][-50:]
    width = _usual_width(rows if len(rows) < 8 else body)
    regular = [cells for cells in body if len(cells) == width]
    # Blank cells and spaces within cells leave aligned rows with all sorts of widths.
    least_share = 0.25 if delimiter == " " else 0.5
    if not regular or len(regular) < least_share * len(body) or (width == 1 and delimiter != _ONE_COLUMN):
        return None
    if delimiter == " " and date_parts(" ".join(regular[0])):
        return None
    filled = [cell for cells in regular for cell in cells[:200] if cell.strip()]
    share = sum(1 for cell in filled if is_value(cell) or split_unit(cell).unit) / max(len(filled), 1)
    data = (place for place, cells in enumerate(rows) if len(cells) == width and all(map(is_value, cells[-2:])))
    above = rows[: max(20, next(data, 0))]
    has_header = any(len(cells) == width > 1 and not any(map(is_value, cells)) for cells in above)
    return _Score(share > 0, has_header and (delimiter != " " or share > 0.5), share)


def _refuse_lone_decimal_commas(path: Path, sample: Sequence[Row]) -> None:
    """One name above rows like 1,5 is a column with decimal commas, or a title above two columns."""
    texts = [",".join(row.cells) for row in sample]
    if len(texts) > 1 and "," not in texts[0] and all(re.fullmatch(r"-?\d+(,\d+)?", text) for text in texts[1:]):
        raise InputError(
            f"{path}, line {sample[1].line}: the commas could be decimal marks or separators. "
            f"Pass {Option('decimal', ',')} or {Option('delimiter', ',')}."
        )


def _commented_names(preamble: Sequence[str], dialect: Dialect, width: int) -> list[str] | None:
    """NumPy and gnuplot put the names in a comment on the line above the data, not always with its separator."""
    if not preamble or not preamble[-1].lstrip().startswith(("#", dialect.comment)):
        return None
    text = re.sub(r"(?i)^\W*(columns|fields) *:", "", preamble[-1])
    for delimiter in (",", ";", "\t", dialect.delimiter):
        names = [cell.strip() for cell in replace(dialect, delimiter=delimiter, spans=()).cells(text)]
        if len(names) == width and not any(is_value(name) or ":" in name for name in names):
            return names
    return None
