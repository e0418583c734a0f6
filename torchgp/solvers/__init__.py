"""Options for the solvers, as in `gp.condition(x, y, solver=solvers.CG(tolerance=1e-8))`."""

from torchgp.solvers.base import Report, Solver
from torchgp.solvers.cg.solver import CG
from torchgp.solvers.cholesky.solver import Cholesky
from torchgp.solvers.planning import SOLVERS, Plan
from torchgp.solvers.structured import STRUCTURED

__all__ = ["CG", "SOLVERS", "Cholesky", "Plan", "Report", "Solver"]

globals().update({kind.__name__: kind for kind in STRUCTURED})
__all__ += [kind.__name__ for kind in STRUCTURED]
