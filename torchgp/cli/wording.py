"""The library's messages advise Python code. The command line names its own options instead."""

import re

_REWORDINGS = {
    r"noise_variance is not set\. .*": "--no-training needs the noise. Give --noise-variance, or a noise column.",
    r"(\w+) is not set\. Give a matrix.*": r"--no-training leaves no way to learn the \1. Leave that option out.",
    r"noise=(Varying|StudentT)\(\)": r"--noise \1",
    r"Use GP\(\)\.fit": "Leave out --auto",
    r"Training\(restarts=\.\.\.\)": "--restarts",
    r"Training\(steps=\.\.\.\)": "training.steps, in a config for torchgp run",
    r"CG\((\w+)=\.\.\.\)": r"--solver 'cg(\1=...)'",
    r"""\b(solver|approximation|variance|device|outputs)=['"]([\w:-]+)['"]""": r"--\1 \2",
    r"(?<![\w'\"])(memory|time)_limit\b": r"--\1-limit",
}


def in_command_terms(message: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message
