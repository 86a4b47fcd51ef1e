"""Where data and saves lie: a path on this machine, or the URL of an object in a store.

A URL may hold secrets, before an "@" or in its query. A ``Remote`` prints without them, and
``hiding_secrets`` removes them from the errors of the libraries that are given the whole URL.
"""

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
from urllib.parse import quote, unquote

from forecastle.atomic import replacing
from forecastle.errors import DataError

# ``Path`` collapses the two slashes after a scheme into one. A single letter is a Windows drive.
_SCHEME = re.compile(r"\s*(?P<scheme>[A-Za-z][\w+.:-]+):/(?P<slash>/?)")
# A password may hold any character. It runs to the last "@" before "bucket/", unless that "@" is
# in a value such as item=a@b.org.
_AFTER_SCHEME = re.compile(
    r"(?:(?P<user>[^/?:]*?)(?::(?P<password>.*?))?@(?=[\w.\[\]:-]*(?:[/?]|$))"
    r"(?(password)(?![^=]*@[\w.:-]+/)))?(?P<key>[^?]*)(?P<query>\?.*)?",
    re.S,
)
_AZURE_CONTAINER = re.compile(r"(abfs|wasb)s?://[\w$-]+@[\w.-]+\.windows\.net", re.I)
_ARROW_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")
_WEB_SCHEMES = ("http", "https", "ftp")
_LOCAL_SCHEMES = ("file", "local")
_MASK = "***"
_MIN_SECRET_LENGTH = 3  # shorter parts of a secret occur by chance in any message


def _split_secrets(text: str) -> tuple[str, list[str]]:
    """Return a URL without its credentials and its query, and the parts that were removed.

    Where it is unclear whether an "@" ends a password, everything before it is removed.
    """
    if (start := _SCHEME.match(text)) is None:
        return text, []
    head, rest, credentials = start[0], text[start.end() :], ""
    login = re.match(r"([^/?]*:.*|[^/?]*)@", rest, re.S)
    if login is not None and not _AZURE_CONTAINER.match(text):
        if re.search(r"\?[\w-]+=", login[1]):  # The "@" may as well be part of the query.
            return head + _MASK, [rest]
        credentials, rest = login[1], rest[login.end() :]
    key = re.split(r"\?|[#;][\w-]+=", rest)[0]
    return head + key, [credentials, rest[len(key) + 1 :]]


def is_url(path: str) -> bool:
    return _SCHEME.match(path) is not None


def redacted(path: object) -> str:
    """Return a path or a URL as it may be shown, which is without credentials and query."""
    return _split_secrets(str(path))[0]


def masked(message: str, *urls: Any) -> str:
    """Replace the secrets of these URLs in a message, also where it quotes only a part of one."""
    texts = [os.fspath(url) for url in urls if isinstance(url, str | os.PathLike)]
    whole = [secret for text in texts for secret in _split_secrets(text)[1]]
    parts = [part for secret in whole for part in re.split(r"(?:^|&)[\w-]+=|[:/@?#;]", secret)]
    spellings = {spell(each) for each in whole + parts for spell in (str, unquote, _escaped)}
    for secret in sorted(spellings, key=len, reverse=True):
        if len(secret) >= _MIN_SECRET_LENGTH:
            message = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", _MASK, message)
    return message


@contextlib.contextmanager
def hiding_secrets(*urls: Any) -> Iterator[None]:
    """Mask the secrets of these URLs in any error of the block, and drop causes that hold one."""
    try:
        yield
    except Exception as error:
        chain: list[BaseException] = [error]
        for link in chain:
            chain += {link.__cause__ or error, link.__context__ or error}.difference(chain)
        if masked(text := " ".join(f"{each} {each!r}" for each in chain), *urls) == text:
            raise
        # The classes of other libraries may need further arguments, or keep the URL in a field.
        kind: Any = next(
            each
            for each in type(error).__mro__
            if each.__module__ in ("builtins", DataError.__module__)
            and not issubclass(each, UnicodeError | ExceptionGroup)
        )
        safe = (OSError if kind is Exception else kind)(masked(str(error), *urls))
        try:
            raise safe.with_traceback(error.__traceback__) from None
        finally:
            safe.__context__ = None


def _escaped(text: str) -> str:
    return quote(unquote(text), safe="")


@dataclass(frozen=True)
class Remote:
    """An object or a prefix in a store, with the methods of ``Path`` that make sense there.

    It prints without its credentials and options. ``os.fspath`` gives the whole URL.
    """

    root: str  # the scheme, and any credentials
    key: str  # the bucket, and the path in it
    query: str
    shown: str

    def __fspath__(self) -> str:
        return self.root + self.key + self.query

    def __str__(self) -> str:
        return self.shown

    __repr__ = __str__

    def __truediv__(self, name: str) -> Remote:
        return replace(self, key=f"{self.key}/{name}", shown=f"{self.shown}/{name}")

    @property
    def name(self) -> str:
        return self.shown.rpartition("/")[2]

    def resolve(self) -> Remote:
        return self

    def exists(self) -> bool:
        return self._kind() != "NotFound"

    def is_file(self) -> bool:
        return self._kind() == "File"

    def is_dir(self) -> bool:
        return self._kind() == "Directory"

    def _kind(self) -> str:
        with arrow_path(self) as (system, key):
            return str(system.get_file_info(key).type.name)

    def read_bytes(self) -> bytes:
        with arrow_path(self) as (system, key), system.open_input_file(key) as file:
            return bytes(file.read())

    def unlink(self, missing_ok: bool = False) -> None:
        ignored = [FileNotFoundError] if missing_ok else []
        with arrow_path(self) as (system, key), contextlib.suppress(*ignored):
            system.delete_file(key)


Place = Path | Remote


def place_of(given: str | os.PathLike[str]) -> Place:
    """Read a path or a URL. Whatever looks like a URL is never taken for a relative path."""
    if isinstance(given, Remote):
        return given
    if (start := _SCHEME.match(text := os.fspath(given))) is None:
        return Path(given).expanduser()
    scheme, rest = start["scheme"].lower(), text[start.end() :]
    shown = redacted(f"{scheme}://{rest}").rstrip("/")
    if ":" in scheme or re.search(r"::[\w+.-]+:/", rest):
        raise DataError(f'"{shown}" is a chain of URLs. Pass the URL of the store alone.')
    if scheme in _WEB_SCHEMES:
        raise DataError(
            f'"{shown}" is a URL. Download it, or read it with pandas and pass the table.'
        )
    if scheme in _LOCAL_SCHEMES:
        host, _, path = rest.partition("/") if start["slash"] else ("", "", rest)
        if host.lower() not in ("", "localhost"):
            raise DataError(f'"{shown}" names another machine. Write file:///path for this one.')
        from urllib.request import url2pathname

        return Path(url2pathname("/" + path.partition("?")[0]))
    url = _AFTER_SCHEME.fullmatch(rest)
    assert url is not None
    login = [each for each in (url["user"], url["password"]) if each is not None]
    key, query = url["key"], url["query"] or ""
    if scheme != "s3" and re.match(r"[\w.-]+:\d+/", rest):  # This is a port, not a password.
        login, key = [], rest.partition("?")[0]
        query = rest.removeprefix(key)
    if scheme in _ARROW_SCHEMES:  # Arrow decodes the credentials, and fsspec does not.
        login = [_escaped(each) for each in login]
    if "@" in key and "@" not in shown:  # The start of the key was removed as a possible password.
        shown = shown.replace("://", f"://{_MASK}@", 1)
    root = f"{scheme}://" + (":".join(login) + "@" if login else "")
    return Remote(root, key.rstrip("/"), query, shown)


def local_path(given: str | os.PathLike[str]) -> Path:
    """Return the absolute path of something that must lie on this machine, or refuse a URL."""
    start = _SCHEME.match(text := os.fspath(given))
    if start is not None and start["scheme"].lower() not in _LOCAL_SCHEMES:
        shown = given if isinstance(given, Remote) else redacted(text)
        raise DataError(f'"{shown}" is a URL, and this needs a path on the machine.')
    return Path(place_of(given)).resolve()


def lies_in(place: Place, folder: Place) -> bool:
    if isinstance(place, Path) and isinstance(folder, Path):
        return place.resolve().is_relative_to(folder.resolve())
    return f"{place}/".startswith(f"{folder}/")


@contextlib.contextmanager
def arrow_path(place: Place) -> Iterator[tuple[Any, str]]:
    """Yield the ``pyarrow.fs.FileSystem`` of a place, and its path in that file system.

    The file system shows the store as it is now, and no error of the block holds a secret.
    """
    from pyarrow import fs

    if isinstance(place, Path):
        yield fs.LocalFileSystem(), place.absolute().as_posix()
        return
    bucket, _, inside = place.key.partition("/")
    settings = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
    with hiding_secrets(place):
        try:
            system, top = _connected(place.root + bucket + place.query, os.getpid(), settings)
        except (ImportError, ValueError) as error:
            raise DataError(f'"{place}" cannot be opened as an object store: {error}') from None
        if isinstance(system, fs.PyFileSystem):
            # fsspec keeps listings for ever, and its base class does not clear them when asked.
            system.handler.fs.invalidate_cache()
            system.handler.fs.dircache.clear()
            # A store that has no use for credentials or options would put them in its file names.
            top = top.removesuffix(place.query).replace(place.root.partition("://")[2], "", 1)
        key = f"{top.rstrip('/')}/{inside}".rstrip("/")
        # An Azure URL may begin with the account, and the path then begins with the container.
        yield system, key.lstrip("/") if system.type_name == "abfs" else key


@functools.lru_cache(maxsize=16)
def _connected(url: str, *state: object) -> Any:
    """A connection is kept while ``state``, the process and its settings, stays the same."""
    from pyarrow import fs

    if url.partition("://")[0] in _ARROW_SCHEMES:
        return fs.FileSystem.from_uri(url)
    from fsspec.core import url_to_fs

    system, path = url_to_fs(url)
    return fs.PyFileSystem(fs.FSSpecHandler(system)), path


def size_of(file: Place) -> int:
    with arrow_path(file) as (system, path):
        return int(system.get_file_info(path).size)


def files_in(place: Place) -> dict[str, Any]:
    """The ``pyarrow.fs.FileInfo`` of each file below a folder, by its relative name."""
    from pyarrow import fs

    if not place.is_dir():
        return {}
    with arrow_path(place) as (system, top):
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
    with arrow_path(place) as (system, key):
        folder, _, name = key.rpartition("/")
        temporary = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}.partial"
        try:
            with system.open_output_stream(temporary, compression=None) as stream:
                yield stream
            system.copy_file(temporary, key)
        finally:
            with contextlib.suppress(OSError):
                system.delete_file(temporary)
