"""Get at a file's bytes, through gzip or zip, within the size limits."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from forecastle.errors import DataError, unknown_name
from forecastle.io import limits
from forecastle.places import Place

_BLOCK = 2**22
_NOT_DATA = re.compile(r"meta_?data|readme|licen[cs]e|citation|\.(pdf|md|json|xml|html?|docx?)$")


def read_members(path: Place, wanted: object, remembered: object) -> dict[str | None, bytes]:
    """Return the bytes of a file, or those of each member of a zip that may hold the data.

    The keys are the names of the members. A plain file, or a zip of one file, has the key None.
    """
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            return {None: _gunzip(content, path.name)}
        if content.startswith(b"PK\x03\x04") and not is_workbook(content):
            return _members(content, path.name, wanted, remembered)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(f'"{path.name}" is a damaged or locked archive: {error}') from None
    return {None: content}


def is_workbook(content: bytes) -> bool:
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _gunzip(content: bytes, name: str) -> bytes:
    # The size that gzip declares wraps at 4 GiB and may lie, so a first pass only counts.
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        size = 0
        while block := stream.read(_BLOCK):
            size += len(block)
            limits.check_unpacked_size(name, size, len(content))
    return gzip.decompress(content)


def _members(
    content: bytes, archive_name: str, wanted: Any, remembered: Any
) -> dict[str | None, bytes]:
    """Unpack the wanted file of a zip, or else the remembered one, or else all likely ones."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
        ]
        if isinstance(wanted, str) and wanted not in names:
            raise DataError(unknown_name("file in the archive", wanted, names))
        if not names:
            raise DataError(f'"{archive_name}" holds no file.')
        chosen = (
            [name for name in (wanted, remembered) if name in names][:1]
            or [name for name in names if not _NOT_DATA.search(name.casefold())]
            or names
        )
        size = sum(archive.getinfo(name).file_size for name in chosen)
        limits.check_unpacked_size(archive_name, size, len(content))
        return {name if len(names) > 1 else None: archive.read(name) for name in chosen}
