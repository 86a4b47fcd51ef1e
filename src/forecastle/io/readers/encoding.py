"""Decode a text file."""

from __future__ import annotations

import re

from forecastle import log
from forecastle.errors import DataError, option

_WESTERN = "cp1252"
# A table has too few letters to tell code pages apart. Nearly every further code page in this list
# made the detector misread some small Western European tables.
_DETECTED = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _WESTERN)


def to_utf8(content: bytes, given: str | None, remembered: str | None) -> tuple[bytes, str]:
    """Return the text as UTF-8, and the name of the encoding that it had.

    A file that is not Unicode is read in the remembered code page, or else as Windows-1252.
    """
    encoding = given
    if encoding is None:
        # Plain ASCII needs no decoding, and is spared the tenth of a second that chardet needs to
        # start. UTF-16 and UTF-32 have zero bytes.
        if content.isascii() and b"\0" not in content[:4096]:
            return content, remembered or "utf-8"
        import chardet

        # The start of a file suffices if it has accents, but the only one may be in the last row.
        examined = len(content) if content[: 2**16].isascii() else 2**17
        encoding = chardet.detect(
            content, include_encodings=_DETECTED, max_bytes=examined, compat_names=False
        )["encoding"]
    if encoding is None:
        raise DataError(
            "The file is not text, Parquet or an Excel workbook. If it is text, pass "
            f"{option('encoding')}."
        )
    is_guess = not given and encoding == _WESTERN
    if is_guess and remembered and not remembered.lower().startswith("utf"):
        encoding, is_guess = remembered, False
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise DataError(f"{option('encoding', encoding)} is not a known text encoding.") from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not valid {encoding} ({error}). Pass {option('encoding')}."
        ) from None
    if is_guess and (accent := re.search(r"[^\x00-\x7f]", text)):
        shown = " ".join(text[max(accent.start() - 10, 0) : accent.end() + 20].split())
        log.note(
            f'The file is not Unicode. Reading it as {encoding}, which gives "{shown}"; pass '
            f"{option('encoding')} if that looks wrong.",
            warn=True,
        )
    return content if encoding == "utf-8" and not given else text.encode(), encoding
