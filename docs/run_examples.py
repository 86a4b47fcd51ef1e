"""Run the examples of the README and the tutorials, and put their results into the pages.

A block of text that directly follows a block of Python is replaced by what that code prints. A
picture that the code saves is copied to ``docs/images`` if the page shows one of that name.
"""

from __future__ import annotations

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).resolve().parent
PAGES = [*sorted(DOCS.glob("tutorial-*.md")), DOCS.parent / "README.md"]
_EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def with_results(text: str) -> str:
    """Run a page's examples in order, and return the page with what they print."""
    names: dict[str, object] = {}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{lines}```\n" if lines else "")

    return _EXAMPLE.sub(run, text)


def main() -> None:
    pd.set_option("display.width", 120, "display.max_columns", 20, "display.precision", 3)
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            page.write_text(text := with_results(page.read_text()))
            for picture in Path().glob("*.png"):
                if f"images/{picture.name})" in text:
                    shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    main()
