"""Every error and warning that torchgp raises on purpose."""

import difflib
from collections.abc import Iterable


class TorchGPError(Exception):
    """The base of torchgp's errors. The message names the cause and, where there is one, a remedy."""


class InputError(TorchGPError, ValueError):
    """An argument, a file or a config that cannot be used as given."""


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
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")
