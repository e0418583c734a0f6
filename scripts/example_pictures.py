"""Runs the gallery's examples, which save their pictures into docs/images. They read $TORCHGP_DATA.

python scripts/example_pictures.py [NAME ...]
"""

import contextlib
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    pages = [DOCS / f"example-{name}.md" for name in sys.argv[1:]]
    for page in pages or sorted(DOCS.glob("example-*.md")):
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))
        with contextlib.chdir(DOCS / "images"):
            exec(compile(code, page.name, "exec"), {})
