"""Transforms of the targets, for `GP(transform=...)`. The GP models g(y), and predictions come back in y's units."""

from torchgp.model.transforms import BoxCox, Log, SinhArcsinh

__all__ = ["BoxCox", "Log", "SinhArcsinh"]
