"""Every error and warning that torchgp raises on purpose, and the options that they advise."""

import difflib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace


class TorchGPError(Exception):
    """The base of torchgp's errors. The message names the cause and, where there is one, a remedy."""


class InputError(TorchGPError, ValueError):
    """An argument, a file or a config that cannot be used as given."""


class RowError(InputError):
    """A value that cannot be used, in a `row` that is counted from 0. The message is the text around it."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(before, row, after)
        self.row = row

    def __str__(self) -> str:
        return self.at(f"row {self.row}")

    def at(self, place: str) -> str:
        """The message, with another name for the row."""
        before, _, after = self.args
        return f"{before} at {place}{after}"


class ConvergenceError(TorchGPError):
    """A solve that did not reach its tolerance; `residual` is the relative residual that it reached."""

    def __init__(self, message: str, residual: float | None = None, iterations: int | None = None) -> None:
        super().__init__(message)
        self.residual = residual
        self.iterations = iterations


class NumericalError(TorchGPError):
    """A covariance matrix that is not finite, or not positive definite even with jitter."""


class MemoryLimitError(TorchGPError):
    """An operation that would not fit in memory, refused before it starts."""


class TorchGPWarning(UserWarning):
    """A result that is valid, but probably not what was wanted."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest valid one."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    has_commas = any("," in valid_name for valid_name in names)
    listed = "".join(f"\n  {valid_name!r}" for valid_name in names) if has_commas else f" {', '.join(names) or 'none'}."
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid:{listed}")


def check_names(kind: str, names: Iterable[object], valid: Collection[str]) -> None:
    """Refuse the first of the `names` that is not among `valid`."""
    for name in names:
        if name not in valid:
            raise unknown_name(kind, name, valid)


@contextmanager
def located(place: object) -> Iterator[None]:
    """An `InputError` from inside begins with this place, such as a config's key. An empty place adds nothing."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


@dataclass(frozen=True)
class Option:
    """An option that a message advises. As text, it is spelled as the user would type it.

    `f"Use {Option('solver', 'cg')}."` ends in solver='cg' in Python, `--solver cg` in a command, and solver=cg in a
    run. So make the message when it is raised, and not on import.

    Attributes:
        value: None to name the option alone.
        python: How Python spells it, where that is not as a keyword.
    """

    name: str
    value: object = None
    python: str | None = None

    def __str__(self) -> str:
        return _spellers[-1](self)


def _as_python(option: Option) -> str:
    if option.python is not None:
        return option.python
    return option.name if option.value is None else f"{option.name}={option.value!r}"


# Not a context variable, which the threads that read and write tables would not see.
_spellers: list[Callable[[Option], str]] = [_as_python]


@contextmanager
def spelling_options(speller: Callable[[Option], str]) -> Iterator[None]:
    """Inside, messages spell their options as `speller` does."""
    _spellers.append(speller)
    try:
        yield
    finally:
        _spellers.remove(speller)


def renaming_options(names: Mapping[str, str]) -> AbstractContextManager[None]:
    """Inside, messages advise the options that `names` gives in place of its keys."""
    speller = _spellers[-1]
    return spelling_options(lambda option: speller(replace(option, name=names.get(option.name, option.name))))
