"""Where data and saves lie: a path on this machine, or the URL of an object in a store."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from forecastle.atomic import replacing
from forecastle.errors import DataError

_URL = re.compile(r"(?P<root>[A-Za-z][\w+.-]+://(?:[^/?@]*@)?)(?P<key>[^?]*)(?P<query>\?.*)?", re.S)
_ARROW_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")
_WEB_SCHEMES = ("http", "https", "ftp")


@dataclass(frozen=True)
class Remote:
    """An object or a prefix in a store, with the methods of ``Path`` that make sense there.

    It prints without its credentials and options. ``os.fspath`` gives the whole URL.
    """

    root: str  # the scheme, and any credentials
    key: str  # the bucket, and the path in it
    query: str = ""

    def __fspath__(self) -> str:
        return self.root + self.key + self.query

    def __str__(self) -> str:
        return f"{self.root.partition('://')[0]}://{self.key}"

    __repr__ = __str__

    def __truediv__(self, name: str) -> Remote:
        return replace(self, key=f"{self.key}/{name}")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def resolve(self) -> Remote:
        return self

    def exists(self) -> bool:
        return bool(self._kind() != "NotFound")

    def is_file(self) -> bool:
        return bool(self._kind() == "File")

    def is_dir(self) -> bool:
        return bool(self._kind() == "Directory")

    def _kind(self) -> str:
        system, key = arrow_path(self)
        return str(system.get_file_info(key).type.name)

    def read_bytes(self) -> bytes:
        system, key = arrow_path(self)
        with system.open_input_file(key) as file:
            return bytes(file.read())

    def unlink(self, missing_ok: bool = False) -> None:
        system, key = arrow_path(self)
        with contextlib.suppress(*[FileNotFoundError] * missing_ok):
            system.delete_file(key)


Place = Path | Remote


def place_of(given: str | os.PathLike[str]) -> Place:
    if (url := _URL.fullmatch(os.fspath(given))) is None:
        return Path(given).expanduser()
    scheme = url["root"].partition("://")[0].lower()
    if scheme == "file":
        return Path(unquote(url["key"]))
    remote = Remote(url["root"], url["key"].rstrip("/"), url["query"] or "")
    if scheme in _WEB_SCHEMES:
        raise DataError(
            f'"{remote}" is a URL. Download it, or read it with pandas and pass the table.'
        )
    return remote


def local_path(given: str | os.PathLike[str]) -> Path:
    if isinstance(place := place_of(given), Remote):
        raise ValueError(f'"{place}" is in an object store, and this needs a path on the machine.')
    return place.resolve()


def lies_in(place: Place, folder: Place) -> bool:
    if isinstance(place, Path) and isinstance(folder, Path):
        return place.resolve().is_relative_to(folder.resolve())
    return f"{place}/".startswith(f"{folder}/")


def arrow_path(place: Place) -> tuple[Any, str]:
    """Its ``pyarrow.fs.FileSystem``, and its path in that."""
    from pyarrow import fs

    if isinstance(place, Path):
        return fs.LocalFileSystem(), place.absolute().as_posix()
    bucket, _, inside = place.key.partition("/")
    settings = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
    system, top = _connected(Remote(place.root, bucket, place.query), os.getpid(), settings)
    return system, f"{top.rstrip('/')}/{inside}".rstrip("/")


@functools.lru_cache(maxsize=16)
def _connected(bucket: Remote, *state: object) -> tuple[Any, str]:
    """A connection is kept while ``state``, the process and its settings, stays the same."""
    from pyarrow import fs

    url = os.fspath(bucket)
    try:
        if bucket.root.partition("://")[0].lower() in _ARROW_SCHEMES:
            system, path = fs.FileSystem.from_uri(url)
            return system, path
        from fsspec.core import url_to_fs

        system, path = url_to_fs(url)
        return fs.PyFileSystem(fs.FSSpecHandler(system)), path
    except (ImportError, ValueError) as error:
        reason = str(error).replace(url, str(bucket))
        raise DataError(f'"{bucket}" cannot be opened as an object store: {reason}') from None


def size_of(file: Place) -> int:
    system, path = arrow_path(file)
    return int(system.get_file_info(path).size)


def files_in(place: Place) -> dict[str, Any]:
    """The ``pyarrow.fs.FileInfo`` of each file below a folder, by its relative name."""
    from pyarrow import fs

    system, top = arrow_path(place)
    if not place.is_dir():
        return {}
    found = system.get_file_info(fs.FileSelector(top, recursive=True, allow_not_found=True))
    return {each.path[len(top) :].lstrip("/"): each for each in found if each.is_file}


@contextlib.contextmanager
def writing(place: Place) -> Iterator[Any]:
    """Yield a binary stream. Its bytes take the place's in one step, if the block succeeds."""
    if isinstance(place, Path):
        place.parent.mkdir(parents=True, exist_ok=True)
        with replacing(place) as path, path.open("wb") as stream:
            yield stream
        return
    # Closing a stream publishes what it holds, even after an error. A copy in the store is whole.
    system, key = arrow_path(place)
    folder, _, name = key.rpartition("/")
    temporary = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with system.open_output_stream(temporary, compression=None) as stream:
            yield stream
        system.copy_file(temporary, key)
    finally:
        with contextlib.suppress(OSError):
            system.delete_file(temporary)
