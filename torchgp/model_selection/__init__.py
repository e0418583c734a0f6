"""Held-out rows: how they are chosen, predicted and scored."""

from torchgp.model_selection.cross_validation import cross_validate
from torchgp.model_selection.splitters import Blocks, Forward, Groups, Random

__all__ = ["Blocks", "Forward", "Groups", "Random", "cross_validate"]
