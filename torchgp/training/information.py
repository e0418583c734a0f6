"""How sharply a small dense likelihood curves in the hyperparameters, for Newton's steps.

This is the average of the observed and the expected information. It needs no trace, so a hyperparameter costs at most
one kernel matrix, and no factorisation: with e = L⁻¹ (dy − ½ dA A⁻¹ y) for each, the information is 2 eᵀe.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgp.gaussian.problem import GaussianProblem
from torchgp.runtime.blas import lift
from torchgp.runtime.cholesky import try_cholesky
from torchgp.training.variables import Variables


class _Anchor:
    """A problem at the point where the information is wanted. Slopes are finite differences from it."""

    def __init__(self, problem: GaussianProblem) -> None:
        self.kernel = problem.kernel
        self.x = problem.unique.x
        covariance = self.kernel.dense(self.x, self.x)
        matrix = lift(covariance)
        matrix.diagonal().add_(problem.unique.noise)
        root, failed = try_cholesky(matrix)
        self.root = root.masked_fill_(failed, math.nan)
        whitened = torch.linalg.solve_triangular(self.root, problem.right_hand_side(), upper=False)
        targets, basis = whitened.tensor_split([problem.columns], 1)
        self.basis = torch.linalg.qr(basis).Q
        self.weights = torch.linalg.solve_triangular(self.root.T, self._off_basis(targets) / problem.scales, upper=True)
        self.signal = covariance @ self.weights
        self.rest = self._rest(problem)

    def _off_basis(self, whitened: Tensor) -> Tensor:
        """Without what the mean's coefficients could take up."""
        return whitened - self.basis @ (self.basis.T @ whitened)

    def _rest(self, problem: GaussianProblem) -> Tensor:
        """y − ½ noise A⁻¹ y, and then for any replicates the log deviation of their scatter, weighted by its size."""
        noise = problem.unique.noise[:, None]
        rest = problem.right_hand_side()[:, : problem.columns] / problem.scales - noise * self.weights / 2
        if problem.replicates is None:
            return rest
        log_deviations = noise.clamp(min=1e-300).log() / 2 + problem.scales.log()
        return torch.cat([rest, (problem.replicates.counts[:, None] - 1).sqrt() * log_deviations])

    def change_by_kernel(self) -> Tensor:
        change = (self.signal - self.kernel.dense(self.x, self.x) @ self.weights) / 2
        return torch.nn.functional.pad(change, (0, 0, 0, len(self.rest) - len(change)))

    def change_to(self, problem: GaussianProblem) -> Tensor:
        return self._rest(problem) - self.rest

    def information(self, slopes: Tensor) -> Tensor:
        """From the slopes (p, rows, T) of the changes."""
        of_targets, of_scatter = slopes.tensor_split([len(self.x)], 1)
        whitened = torch.linalg.solve_triangular(self.root, of_targets.movedim(0, -1).flatten(1), upper=False)
        errors = torch.cat([self._off_basis(whitened).reshape(-1, len(slopes)), of_scatter.flatten(1).T])
        return 2 * errors.T @ errors


@torch.no_grad()
def average_information(problems: Callable[[], list[GaussianProblem]], variables: Variables) -> Tensor:
    """Of the `problems` together, in nats. It is not finite if one needs jitter."""
    anchors = [_Anchor(problem) for problem in problems()]
    of_kernel = {id(tensor) for tensor in anchors[0].kernel.parameters()}
    slopes = []
    for tensor, nudge in variables.nudged():
        if id(tensor) in of_kernel:
            slopes.append([anchor.change_by_kernel() / nudge for anchor in anchors])
        else:
            slopes.append([anchor.change_to(moved) / nudge for anchor, moved in zip(anchors, problems(), strict=True)])
    parts = (anchor.information(torch.stack([row[place] for row in slopes])) for place, anchor in enumerate(anchors))
    return torch.stack(list(parts)).sum(0)
