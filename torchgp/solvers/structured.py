"""The solvers that need a structured operator. The automatic choice tries them beside Cholesky and CG."""

from torchgp.solvers.base import Solver
from torchgp.solvers.kronecker import Kronecker
from torchgp.solvers.sparse.solver import SparseCholesky
from torchgp.solvers.weight_space import LowRank

STRUCTURED: tuple[type[Solver], ...] = (LowRank, Kronecker, SparseCholesky)
