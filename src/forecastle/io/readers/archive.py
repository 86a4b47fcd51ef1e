"""Get at a file's bytes, through gzip or zip, within the size limits."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from forecastle.errors import DataError, unknown_name
from forecastle.io import limits
from forecastle.places import Place

_BLOCK = 2**22
_NOT_DATA = re.compile(r"meta_?data|readme|licen[cs]e|citation|\.(pdf|md|json|xml|html?|docx?)$")


def read_members(path: Place, wanted: object, remembered: object) -> dict[str | None, bytes]:
    """Return the bytes of a file, or those of each member of a zip that may hold the data."""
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
    content: bytes, name: str, wanted: object, remembered: object
) -> dict[str | None, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {
            member.filename: member
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        }
        if isinstance(wanted, str) and wanted not in members:
            raise DataError(unknown_name("file in the archive", wanted, members))
        chosen = (
            [member for member in members if member == wanted]
            or [member for member in members if member == remembered]
            or [member for member in members if not _NOT_DATA.search(member.casefold())]
            or list(members)
        )
        if not chosen:
            raise DataError(f'"{name}" holds no file.')
        size = sum(members[member].file_size for member in chosen)
        limits.check_unpacked_size(name, size, len(content))
        return {member if len(members) > 1 else None: archive.read(member) for member in chosen}
