"""Approximations, which are only ever used when `approximation=` names one."""

from torchgp.solvers.base import Solver

APPROXIMATIONS: dict[str, type[Solver]] = {}
