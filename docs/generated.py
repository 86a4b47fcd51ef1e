"""MkDocs hooks for the pages that are made from the README and from the code."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from forecastle.ensemble.fitting import COMBINERS
from forecastle.models.registry import MODELS

_README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> None:
    home = _README.read_text().replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
    files.append(File.generated(config, "index.md", content=home))
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        text = _README.with_name(name).read_text().replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    files.append(
        File.generated(config, "LICENSE.txt", content=_README.with_name("LICENSE").read_text())
    )


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace("](../", "](")  # The site holds the checkout's top pages too.
    for marker, kinds in (("<!-- models -->", MODELS), ("<!-- ensembles -->", COMBINERS)):
        markdown = markdown.replace(marker, _sections(kinds))
    return markdown


def _sections(kinds: Mapping[str, Any]) -> str:
    lines = []
    for name, kind in kinds.items():
        lines += [f"### {name}", "", inspect.cleandoc(kind.__doc__ or ""), ""]
        if covariates := getattr(kind, "covariates", ()):
            lines += [f"It reads these kinds of covariate: {', '.join(covariates)}.", ""]
        rows = [f"| `{key}` | `{value!r}` |" for key, value in kind.defaults.items()]
        lines += ["| hyperparameter | default |", "| --- | --- |", *rows, ""] * bool(rows)
    return "\n".join(lines)
