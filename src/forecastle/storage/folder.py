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
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import forecastle
from forecastle import log
from forecastle.atomic import replacing
from forecastle.errors import StorageError, option
from forecastle.resources import Deadline

FORMAT_VERSION = 4  # ``migration.py`` reads the earlier ones
MANIFEST, CHECKPOINT = "manifest.json", "checkpoint.json"
_MARKER, _LOCK = ".forecastle", ".forecastle.lock"
_NEVER = Deadline()
_WITHOUT_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)  # as NFS without its daemon answers
_LOCK_MODE = 0o666  # a shared folder may be written by several users
_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())
_FILE_NAME = re.compile(r"data/[0-9a-f]{64}\.(safetensors|txt|json)|user/[0-9a-f]{64}\.pkl")


class NoPredictorError(StorageError, FileNotFoundError):
    """There is nothing to load."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def check_writable(self) -> None:
        """Other files may lie in the folder, unless they have the name of an index."""
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f'"{self.path}" exists and is not a folder. Choose another path.')
        for name in () if (self.path / _MARKER).exists() else (MANIFEST, CHECKPOINT):
            if (self.path / name).exists() and not self._is_ours(name):
                raise StorageError(
                    f'"{self.path}" is not a saved predictor, and its {name} will not be '
                    "overwritten. Choose another folder."
                )

    def _is_ours(self, name: str) -> bool:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return bool(json.loads((self.path / name).read_bytes()).get("format") == "forecastle")
        return False

    @contextlib.contextmanager
    def locked(self, deadline: Deadline = _NEVER) -> Iterator[None]:
        """Writers take turns. The system frees the lock of one that is killed."""
        held = _held.get()
        with contextlib.ExitStack() as stack:
            if self.path not in held:
                self._acquire(stack, deadline)
                stack.callback(_held.reset, _held.set((*held, self.path)))
            yield

    def _acquire(self, stack: contextlib.ExitStack, deadline: Deadline) -> None:
        from filelock import FileLock, Timeout

        seconds = -1 if deadline == _NEVER else max(deadline.remaining, 0)
        try:
            stack.enter_context(FileLock(self.path / _LOCK, seconds, mode=_LOCK_MODE))
        except Timeout:
            raise TimeoutError(
                f'Another process was writing to "{self.path}" until the time limit had passed. '
                "Nothing was changed."
            ) from None
        except OSError as error:
            if error.errno not in _WITHOUT_LOCKS:
                raise
            log.warning(f'"{self.path}" cannot be locked, so let only one process write to it.')

    def claim(self) -> None:
        """Mark the folder as ours before anything else is written, so that a retry may use it."""
        self.check_writable()
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / _MARKER).touch()

    def put(self, content: bytes, suffix: str) -> str:
        place = "user" if suffix == "pkl" else "data"
        name = f"{place}/{hashlib.sha256(content).hexdigest()}.{suffix}"
        path = self.path / name
        if not path.is_file() or path.read_bytes() != content:
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(content)
        return name

    def get(self, name: object) -> bytes:
        path = self.path / str(name)
        if not _FILE_NAME.fullmatch(str(name)) or not path.resolve().is_relative_to(
            self.path.resolve()
        ):
            raise StorageError(
                f'"{self.path}" names a file that is not part of a predictor: {name!r}.'
            )
        if not path.is_file():
            raise StorageError(f'"{self.path}" is damaged: the file {name} is missing.')
        if hashlib.sha256(content := path.read_bytes()).hexdigest() != path.stem:
            raise StorageError(f'"{self.path}" is damaged: {name} does not match its checksum.')
        return content

    def write_index(self, name: str, content: Any, files: Iterable[str]) -> None:
        body = {"files": sorted(set(files)), "content": content}
        head = {
            "format": "forecastle",
            "format_version": FORMAT_VERSION,
            "written_by": forecastle.__version__,
        }
        with replacing(self.path / name) as temporary:
            index = {**head, "checksum": _checksum(body), **body}
            temporary.write_text(json.dumps(index, indent=1, allow_nan=False), encoding="utf-8")

    def read_index(self, name: str) -> dict[str, Any]:
        try:
            index = json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            unfinished = (self.path / CHECKPOINT).exists()
            hint = f" It holds an unfinished fit, which {option('resume', True)} goes on with."
            hint = hint if unfinished else ""
            raise NoPredictorError(
                f'"{self.path}" is not a saved predictor: it has no {name}.{hint}'
            ) from None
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

    def sweep(self, keep: Iterable[str]) -> None:
        """Remove our own files that are no longer named, and nobody else's."""
        kept = set(keep)
        for path in [*self.path.glob("data/*"), *self.path.glob("user/*")]:
            name = path.relative_to(self.path).as_posix()
            if name not in kept and _FILE_NAME.fullmatch(
                re.sub(r"/\.(.*)\.\w+\.partial$", r"/\1", name)
            ):
                path.unlink(missing_ok=True)


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
