"""A predictor's folder: JSON indexes, and files that are named after their checksums.

A file is never changed once written, and an index is replaced in one step after its files are in
place. Whatever interrupts a save, the previous index and everything it names are still there.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import forecastle
from forecastle import log
from forecastle.errors import DataError, StorageError, option
from forecastle.places import Place, files_in, lies_in, writing
from forecastle.resources import Deadline

FORMAT_VERSION = 5  # ``migration.py`` reads the earlier ones
MANIFEST, CHECKPOINT = "manifest.json", "checkpoint.json"
MARKER, _LOCK = ".forecastle", ".forecastle.lock"
NEVER = Deadline()
_WITHOUT_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)  # as NFS without its daemon answers
_LOCK_MODE = 0o666  # a shared folder may be written by several users
_DIGEST = r"([0-9a-f]{32}[-/])?[0-9a-f]{64}"  # In an object store, the writer's prefix comes first.
_FILE_NAME = re.compile(rf"data/{_DIGEST}\.(safetensors|txt|json)|user/{_DIGEST}\.pkl")


class NoPredictorError(StorageError, FileNotFoundError):
    """There is nothing to load."""


class Folder:
    """Reads and writes the files and the indexes. ``Bucket`` adapts it to an object store."""

    def __init__(self, path: Place, prefix: str = "") -> None:
        self.path, self._prefix = path, prefix

    def check_writable(self) -> None:
        """Refuse a path that is a file, or where another program's file has an index's name."""
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f'"{self.path}" exists and is not a folder. Choose another path.')
        for name in () if (self.path / MARKER).exists() else (MANIFEST, CHECKPOINT):
            if (self.path / name).exists() and not self._is_ours(name):
                raise StorageError(
                    f'"{self.path}" is not a saved predictor, and its {name} will not be '
                    "overwritten. Choose another folder."
                )

    def _is_ours(self, name: str) -> bool:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return json.loads((self.path / name).read_bytes()).get("format") == "forecastle"
        return False

    @contextlib.contextmanager
    def locked(self, deadline: Deadline = NEVER) -> Iterator[None]:
        """Make writers take turns. Blocks may nest, and the system frees a killed writer's lock."""
        from filelock import FileLock, Timeout

        lock = FileLock(Path(self.path, _LOCK), mode=_LOCK_MODE, is_singleton=True)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(lock.acquire(max(deadline.remaining, 0)))
            except Timeout:
                raise TimeoutError(
                    f'Another process was writing to "{self.path}" until the time limit had '
                    "passed. Nothing was changed."
                ) from None
            except OSError as error:
                if error.errno not in _WITHOUT_LOCKS:
                    raise
                log.warning(f'"{self.path}" cannot be locked, so let only one process write to it.')
            yield

    def claim(self) -> None:
        """Mark the folder as ours before anything else is written, so that a retry may use it."""
        self.check_writable()
        Path(self.path).mkdir(parents=True, exist_ok=True)
        Path(self.path, MARKER).touch()

    def put(self, content: bytes, suffix: str) -> str:
        """Write a file unless it is there already, and return its name."""
        place = "user" if suffix == "pkl" else "data"
        name = f"{place}/{self._prefix}{hashlib.sha256(content).hexdigest()}.{suffix}"
        path = self.path / name
        if not path.is_file() or path.read_bytes() != content:
            with writing(path) as stream:
                stream.write(content)
        return name

    def get(self, name: object) -> bytes:
        """Read a file that an index names, and check its name and its checksum."""
        path = self.path / str(name)
        if not _FILE_NAME.fullmatch(str(name)) or not lies_in(path, self.path):
            raise StorageError(
                f'"{self.path}" names a file that is not part of a predictor: {name!r}.'
            )
        if not path.is_file():
            raise StorageError(f'"{self.path}" is damaged: the file {name} is missing.')
        if hashlib.sha256(content := path.read_bytes()).hexdigest() not in path.name:
            raise StorageError(f'"{self.path}" is damaged: {name} does not match its checksum.')
        return content

    def write_index(
        self, name: str, content: Any, files: Iterable[str], version: int = FORMAT_VERSION
    ) -> None:
        body = {"files": sorted(set(files)), "content": content}
        index = {
            "format": "forecastle",
            "format_version": version,
            "written_by": forecastle.__version__,
            "checksum": _checksum(body),
            **body,
        }
        with writing(self.path / name) as stream:
            stream.write(json.dumps(index, indent=1, allow_nan=False).encode())

    def read_index(self, name: str) -> dict[str, Any]:
        """Read the manifest or the checkpoint, and check its format and its checksum."""
        try:
            index = json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            hint = f" It holds an unfinished fit, which {option('resume', True)} goes on with."
            hint = hint if (self.path / CHECKPOINT).exists() else ""
            raise NoPredictorError(
                f'"{self.path}" is not a saved predictor: it has no {name}.{hint}'
            ) from None
        except DataError:  # the store cannot be opened
            raise
        except (ValueError, RecursionError) as error:
            raise StorageError(
                f'"{self.path}" is damaged: {name} is not valid JSON ({error}).'
            ) from None
        if not isinstance(index, dict) or index.get("format") != "forecastle":
            raise StorageError(
                f'"{self.path}" is not a saved predictor: {name} is another program\'s.'
            )
        version = index.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise StorageError(
                f'"{self.path}" was saved in format version {version} by a newer Forecastle. This '
                f"one reads up to version {FORMAT_VERSION}, so upgrade it."
            )
        body = {key: index.get(key) for key in ("files", "content")}
        if version not in range(1, FORMAT_VERSION + 1) or index.get("checksum") != _checksum(body):
            raise StorageError(f'"{self.path}" is damaged: {name} does not match its checksum.')
        return index

    def files_of(self, index: str) -> list[str]:
        """Return the files that an index names, or none if it is missing or damaged."""
        with contextlib.suppress(StorageError):
            return list(self.read_index(index)["files"])
        return []

    def sweep(self, keep: Iterable[str], replaced: Collection[str]) -> None:
        """Remove our own files, whole or half written, that no index names any more."""
        kept = {*keep, *self.files_of(CHECKPOINT)}
        for name in self._removable(replaced) - kept:
            if _FILE_NAME.fullmatch(re.sub(r"/\.([^/]*)\.\w+\.partial$", r"/\1", name)):
                (self.path / name).unlink(missing_ok=True)

    def _removable(self, replaced: Collection[str]) -> set[str]:
        """Return the files that no running save can need. Under the lock, that is all of them."""
        return {
            f"{part}/{name}" for part in ("data", "user") for name in files_in(self.path / part)
        }


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
