"""Runs the worked examples, which save their pictures into docs/images. They read $TORCHGP_DATA."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    for page in sorted(DOCS.glob("example-*.md")):
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))
        with contextlib.chdir(DOCS / "images"):
            exec(compile(code, page.name, "exec"), {})
