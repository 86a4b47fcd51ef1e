"""Replace a file in one step, so that a reader, a kill or a full disk never sees half of it."""

from __future__ import annotations

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


def partial_name(name: str) -> str:
    """Return a hidden name, unique to this writer, for a file that is still being written."""
    return f".{name}.{uuid.uuid4().hex[:8]}.partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to. It becomes ``path`` if the block ends without an error."""
    temporary = path.with_name(partial_name(path.name))
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):  # of a killed writer
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_output(path: Path) -> Iterator[Path]:
    """Replace a file that the user names. A link stays a link, and the file keeps its mode."""
    target = path.resolve()
    with replacing(target) as temporary:
        if exists := target.exists():
            temporary.touch(0o600)  # so that a private file is at no time open to others
        yield temporary
        if exists:
            shutil.copymode(target, temporary)
