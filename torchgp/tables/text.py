"""The one place where bytes become text: they are decompressed, and then decoded."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import charset_normalizer

from torchgp.errors import InputError, TorchGPError
from torchgp.runtime.progress import warn

GUESSED_ENCODING = "cp1252"
"""Any bytes that are no Unicode can be read so, rightly or not."""

_SAMPLE_BYTES = 1 << 23
_NARROW_ENCODINGS = ["utf_8", GUESSED_ENCODING]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Each library has errors of its own for a damaged file. They become one that names the `source`."""
    try:
        yield
    except (TorchGPError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {source}: {cause.rstrip('.')}.") from error


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if it is gzip, bzip2, xz, Zstandard or a zip of one file."""
    from xopen import xopen  # Fits to arrays then work where it is not installed.

    # threads=0 keeps xopen from starting other programs.
    with reading(path), _only_member(path) if zipfile.is_zipfile(path) else xopen(path, "rb", threads=0) as file:
        yield file


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {len(names)} files. Unpack the one that you need.")
        return archive.open(names[0])  # It keeps the file open until it is closed itself.


@contextmanager
def open_text(path: Path, encoding: str, advice: str) -> Iterator[IO[str]]:
    """The file's text, with its line ends as they are. If it has another encoding, the error ends in `advice`."""
    with open_bytes(path) as file:
        try:
            yield io.TextIOWrapper(file, encoding=encoding, newline="")
        except UnicodeError as error:
            raise InputError(f"{path} is not valid {encoding} text: {error}. {advice}") from error


def detect_encoding(path: Path, advice: str, given: str | None = None) -> str:
    """The encoding that the file marks, else the `given` one, else Unicode, else Windows-1252 with a warning."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE_BYTES)
    if len(sample) == _SAMPLE_BYTES:  # Half a character would rule its encoding out.
        sample = sample[: next((end for end in range(len(sample) - 4, 0, -4) if sample[end] < 0x80), None)]
    # The library ranks by how much the text is like prose, which a table is not. So zero bytes, which only the wide
    # encodings have, choose the candidates; none is dropped for its looks; and valid UTF-8 wins.
    candidates = _WIDE_ENCODINGS if b"\0" in sample else _NARROW_ENCODINGS
    matches = charset_normalizer.from_bytes(sample, cp_isolation=candidates, threshold=math.inf)
    match = next((match for match in matches if match.encoding == "utf_8"), matches.best())
    if given is not None and (match is None or not match.bom):
        return _known(given)
    if b"\0" in sample and (match is None or "\0" in str(match) or not re.search("[\r\n]", str(match))):
        line = sample.count(b"\n", 0, sample.index(b"\0")) + 1
        raise InputError(f"{path} is not a text file, or is damaged: line {line} holds a zero byte.")
    if match is None:
        raise InputError(f"{path} is neither Unicode nor Windows-1252. {advice}")
    if match.encoding == GUESSED_ENCODING:
        warn(f"{path} is not UTF-8, and was read as Windows-1252. If its letters look wrong: {advice}")
    return "utf-8-sig" if match.encoding == "utf_8" else match.encoding


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except LookupError:
        raise InputError(f"Unknown text encoding {encoding!r}. Try utf-8, cp1252, cp1251 or cp932.") from None
    return encoding
