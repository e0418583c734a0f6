"""The linear model of coregionalization: cov(f_s(x), f_t(x′)) = Σⱼ Bⱼ[s, t] kⱼ(x, x′).

The targets are stacked into one output, whose rows are (row, output) pairs. Every exact solver can take that.
"""

from torchgp.outputs.coregionalized.layout import Coregionalized, Fidelities

__all__ = ["Coregionalized", "Fidelities"]
