"""The solvers that need a structured operator. The automatic choice tries them beside Cholesky and CG."""

from torchgp.solvers.base import Solver

STRUCTURED: tuple[type[Solver], ...] = ()
