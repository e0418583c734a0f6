"""One output, with observed derivatives. Their covariances are the kernel's derivatives (book, section 9.4).

Values and derivatives are stacked into one output. Each of its rows is an input followed by a channel: 0 for the value,
and d + 1 for the derivative along column d.
"""

from torchgp.outputs.gradients.layout import WithGradients

__all__ = ["WithGradients"]
