"""Get at a file's bytes, through gzip or zip, within the size limits."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from forecastle.data import limits
from forecastle.errors import DataError, some

_BLOCK = 2**22


def read_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            return _gunzip(content, path.name)
        if content.startswith(b"PK\x03\x04") and not is_workbook(content):
            return _only_member(content, path.name)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(f'"{path.name}" is a damaged or locked archive: {error}') from None
    return content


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


def _only_member(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        ]
        if len(members) != 1:
            found = some(member.filename for member in members) or "nothing"
            raise DataError(
                f'"{name}" must hold one file, but holds {found}. Unpack the one to read.'
            )
        limits.check_unpacked_size(name, members[0].file_size, len(content))
        with archive.open(members[0]) as stream:
            return stream.read(members[0].file_size)
