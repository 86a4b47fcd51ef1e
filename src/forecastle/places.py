"""Where data and saves lie: a path on this machine, or the URL of an object in a store.

``pyarrow.fs.FileSystem.from_uri`` opens every store, and passes the schemes that Arrow lacks on to
fsspec. A URL may hold secrets, before an "@" or in its query. A ``Remote`` prints without them, and
``hiding_secrets`` removes them from the errors of the libraries that are given the whole URL.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard
from urllib.parse import quote, unquote

from forecastle.atomic import partial_name, replacing
from forecastle.errors import DataError

# ``urllib.parse`` would end a password at its first slash, and half of all AWS keys hold one.
_URL = re.compile(
    r"""
    \s* (?P<scheme> [A-Za-z][\w+.:-]+ ) :/      # A single letter is a Windows drive.
    (?P<slash> /? )                             # Path collapses the two slashes into one.
    (?P<login>
        (?! [\w$-]+ @ [\w.-]+ \.windows\.net )  # Azure names the container before the "@".
        (?: [^/?]* : (?: (?! \?[\w-]+= ) . )*   # A password runs to the last "@" before the query,
          | (?! [\w.-]+ :\d+ [/?] ) [^/?]* : .* # or looks like a query itself, and is no port.
          | [^/?]*                              # A user may have no password.
        ) @
      |
    )
    (?P<key> (?P<visible> [^?]*? ) (?: [#;][\w-]+= [^?]* )? )
    (?P<query> \?.* | )
    """,
    re.DOTALL | re.VERBOSE,
)
_ARROW_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")
_WEB_SCHEMES = ("http", "https", "ftp")
_LOCAL_SCHEMES = ("file", "local")
# SQLAlchemy's own dialects, and any other that is written with its driver.
_DATABASE_SCHEME = re.compile(r"sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|\w+\+\w+")
_MASK = "***"
_MIN_SECRET_LENGTH = 3  # Shorter parts of a secret occur by chance in any message.


def _split_secrets(text: str) -> tuple[str, list[str]]:
    """Return a URL without its credentials and its query, and the parts that were removed."""
    if (url := _URL.fullmatch(text)) is None:
        return text, []
    head, tail = f"{url['scheme'].lower()}://", text[url.end("visible") + 1 :]
    if "@" in tail:  # It is unclear whether this ends a password, so nothing is shown.
        return head + _MASK, [text[url.start("login") :]]
    return head + url["visible"], [url["login"][:-1], tail]


def is_url(path: str) -> bool:
    return _URL.fullmatch(path) is not None


def redacted(path: object) -> str:
    """Return a path or a URL as it may be shown, which is without credentials and query."""
    return _split_secrets(str(path))[0]


def masked(message: str, url: str) -> str:
    """Replace the secrets of a URL in a message, also where it quotes only a part of one."""
    whole = _split_secrets(url)[1]
    parts = re.split(r"(?:^|&|\?)[\w-]+=|[:/@?#;]", "?".join(whole))
    spellings = {spell(secret) for secret in whole + parts for spell in (str, unquote, _escaped)}
    for secret in sorted(spellings, key=len, reverse=True):
        if len(secret) >= _MIN_SECRET_LENGTH:
            message = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", _MASK, message)
    return message


@contextlib.contextmanager
def hiding_secrets(url: str) -> Iterator[None]:
    """If the URL has secrets, mask them in any error of the block, and drop the error's causes."""
    try:
        yield
    except Exception as error:
        if not any(_split_secrets(url)[1]):
            raise
        # The classes of other libraries may need further arguments, or keep the URL in a field.
        kind: Any = next(
            kind
            for kind in type(error).__mro__
            if kind.__module__ in ("builtins", DataError.__module__)
            and not issubclass(kind, UnicodeError | ExceptionGroup)
        )
        safe = (OSError if kind is Exception else kind)(masked(str(error), url))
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

    scheme: str
    login: str  # It ends with "@", unless it is empty.
    key: str  # the bucket, and the path in it
    query: str
    shown: str

    def __fspath__(self) -> str:
        return f"{self.scheme}://{self.login}{self.key}{self.query}"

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
        return _info(self).type.name != "NotFound"

    def is_file(self) -> bool:
        return _info(self).is_file

    def is_dir(self) -> bool:
        return _info(self).type.name == "Directory"

    def read_bytes(self) -> bytes:
        with arrow_path(self) as (system, key), system.open_input_file(key) as file:
            return file.read()

    def unlink(self, missing_ok: bool = True) -> None:
        """Delete the object. It is no error if there is none."""
        with arrow_path(self) as (system, key), contextlib.suppress(FileNotFoundError):
            system.delete_file(key)


Place = Path | Remote


def place_of(given: str | os.PathLike[str]) -> Place:
    """Read a path or a URL. Whatever looks like a URL is never taken for a relative path."""
    if isinstance(given, Remote):
        return given
    if (url := _URL.fullmatch(text := os.fspath(given))) is None:
        return Path(given).expanduser()
    scheme, login, shown = url["scheme"].lower(), url["login"], redacted(text).rstrip("/")
    if re.search(r"::[\w+.-]+:/", text):
        raise DataError(f'"{shown}" is a chain of URLs. Pass the URL of the store alone.')
    if scheme in _WEB_SCHEMES:
        raise DataError(
            f'"{shown}" is a URL. Download it, or read it with pandas and pass the table.'
        )
    if scheme in _LOCAL_SCHEMES:
        from urllib.request import url2pathname

        host, _, path = f"{'' if url['slash'] else '/'}{login}{url['key']}".partition("/")
        if host.lower() not in ("", "localhost"):
            raise DataError(f'"{shown}" names another machine. Write file:///path for this one.')
        return Path(url2pathname("/" + path))
    # Arrow and SQLAlchemy decode the credentials, and fsspec does not.
    if login and (scheme == "s3" or _DATABASE_SCHEME.fullmatch(scheme)):
        login = ":".join(map(_escaped, login[:-1].split(":", 1))) + "@"
    return Remote(scheme, login, url["key"].rstrip("/"), url["query"], shown)


def is_database(place: object) -> TypeGuard[Remote]:
    """Tell whether a place is a database's URL, by its scheme or by its table or query."""
    return isinstance(place, Remote) and bool(
        _DATABASE_SCHEME.fullmatch(place.scheme) or re.search(r"[?&](table|query)=", place.query)
    )


def local_path(given: str | os.PathLike[str]) -> Path:
    """Return the absolute path of something that must lie on this machine, or refuse a URL."""
    if isinstance(place := place_of(given), Remote):
        raise DataError(f'"{place}" is a URL, and this needs a path on the machine.')
    return place.resolve()


def lies_in(place: Place, folder: Place) -> bool:
    """Tell whether a place is a folder or lies below it, after links are resolved."""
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
    # Only the bucket is parsed as a URL, so the names of objects need no escaping.
    bucket, _, inside = place.key.partition("/")
    scheme = place.scheme if place.scheme in _ARROW_SCHEMES else f"fsspec+{place.scheme}"
    url = f"{scheme}://{place.login}{bucket}{place.query}"
    with hiding_secrets(os.fspath(place)):
        try:
            system, top = _connected(url, os.getpid(), *os.environ.items())
        except (ImportError, ValueError) as error:
            raise DataError(f'"{place}" cannot be opened as an object store: {error}') from None
        if isinstance(system, fs.PyFileSystem):
            # fsspec keeps listings for ever, and its base class does not clear them when asked.
            system.handler.fs.invalidate_cache()
            system.handler.fs.dircache.clear()
            # A store that has no use for credentials or options would put them in its file names.
            top = top.removesuffix(place.query).replace(place.login, "", 1)
        key = f"{top.rstrip('/')}/{inside}".rstrip("/")
        # An Azure URL may begin with the account, and the path then begins with the container.
        yield system, key.lstrip("/") if system.type_name == "abfs" else key


@functools.lru_cache(maxsize=16)
def _connected(url: str, *state: object) -> Any:
    """Open a store. It is kept while ``state``, the process and its environment, is the same."""
    from pyarrow import fs

    return fs.FileSystem.from_uri(url)


def _info(place: Place) -> Any:
    with arrow_path(place) as (system, path):
        return system.get_file_info(path)


def files_in(place: Place) -> dict[str, Any]:
    """Return the ``pyarrow.fs.FileInfo`` of each file below a folder, by its relative name."""
    from pyarrow import fs

    if not place.is_dir():
        return {}
    with arrow_path(place) as (system, top):
        found = system.get_file_info(fs.FileSelector(top, recursive=True, allow_not_found=True))
    return {info.path[len(top) :].lstrip("/"): info for info in found if info.is_file}


@contextlib.contextmanager
def writing(place: Place) -> Iterator[Any]:
    """Yield a binary stream. If the block succeeds, its bytes replace the file in one step."""
    if isinstance(place, Path):
        place.parent.mkdir(parents=True, exist_ok=True)
        with replacing(place) as path, path.open("wb") as stream:
            yield stream
        return
    # Closing a stream publishes what it holds, even after an error, so it gets another name.
    with arrow_path(place) as (system, key):
        folder, _, name = key.rpartition("/")
        temporary = f"{folder}/{partial_name(name)}"
        try:
            stream = system.open_output_stream(temporary, compression=None)
        except OSError:  # A store with real folders, such as SFTP, does not make them by itself.
            system.create_dir(folder)
            stream = system.open_output_stream(temporary, compression=None)
        try:
            with stream:
                yield stream
            try:
                system.copy_file(temporary, key)
            except NotImplementedError:  # SFTP only renames, and Azure's flat accounts only copy.
                system.handler.fs.mv(temporary, key)
        finally:
            with contextlib.suppress(OSError):
                system.delete_file(temporary)
