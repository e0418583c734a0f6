"""Matrices that multiply without being stored. Kernels make them and solvers use them."""

import torch

# Importing linear_operator 0.6.1 decorates two functions with torch.jit.script, which torch 2.16 lacks. They run as
# well without it, so a decorator that does nothing stands in for that import alone.
if not hasattr(torch.jit, "script"):
    vars(torch.jit)["script"] = lambda function: function
    try:
        import linear_operator  # noqa: F401
    finally:
        del vars(torch.jit)["script"]
