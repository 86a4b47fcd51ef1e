"""Turn a text file's bytes into UTF-8."""

from __future__ import annotations

import codecs
import re

from forecastle import log
from forecastle.errors import DataError, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
_WESTERN_WORD = re.compile(r"[A-Za-zÀ-ÝŒŠŽ]?[a-zß-öø-ÿœšž]*|[A-ZÀ-ÖØ-ÞßŒŠŽ]*")
_WESTERN_SIGNS = re.compile(r"[\xa0€°µ²’‘“”–—…«»®™©·×ºª]|(?<![^\W\d])[£¥§±³½¼¾]|[£¥§±³](?![^\W\d])")  # noqa: RUF001
_MIN_COHERENCE = 0.3  # of the detector's match with a language, below which it merely guesses


def to_utf8(content: bytes, encoding: str | None, remembered: str | None) -> tuple[bytes, str]:
    """And the encoding that it had. The remembered one serves where the bytes do not tell."""
    encoding = encoding or _declared(content)
    if encoding is None:
        if content.isascii() or _decodes(content, "utf-8"):
            return content, remembered if remembered and content.isascii() else "utf-8"
        usable = remembered and not remembered.startswith("utf") and _decodes(content, remembered)
        encoding = remembered if remembered and usable else _code_page(content)
    try:
        return content.decode(encoding).lstrip("\ufeff").encode(), encoding
    except LookupError:
        raise DataError(f"{option('encoding', encoding)} is not a known text encoding.") from None
    except UnicodeError as error:
        raise DataError(
            f"The file is not valid {encoding} ({error}). Pass {option('encoding')}."
        ) from None


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head.rstrip(b"\0"):
        raise DataError("The file is not text, Parquet or an Excel workbook.")
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(content: bytes) -> str:
    """Windows-1252 if its words look Western; else what a detector is sure of; else an error.

    A table has too few accented letters for a statistical detector to tell the Latin code pages
    apart, so the detector is believed only about other alphabets.
    """
    cells = re.findall(rb"[^\r\n,;\t\"]*[\x80-\xff][^\r\n,;\t\"]*", content[: 2**24]) or [b""]
    sample = b" ".join(list(dict.fromkeys(cells))[:2000])
    encoding = "cp1252"
    if not (_decodes(content, encoding) and _looks_western(sample.decode(encoding))):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        other_alphabet = re.search(rb"[\x80-\xff]{4}", sample) is not None
        if best is None or not other_alphabet or best.coherence < _MIN_COHERENCE:
            guess = "cp1250" if best is None else best.encoding
            raise DataError(
                f"The file is not UTF-8, and its code page is unclear from {cells[0]!r}. "
                f"Pass, for example, {option('encoding', guess)}."
            )
        encoding = best.encoding
    log.note(
        f'The file is not UTF-8. Reading it as {encoding}, which gives "'
        f'{cells[0].decode(encoding, "replace")}"; pass {option("encoding")} if that looks wrong.',
        warn=True,
    )
    return encoding


def _looks_western(text: str) -> bool:
    words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", _WESTERN_SIGNS.sub(" ", text))
    accented = [word for word in words if not word.isascii()]
    return all(
        all(_WESTERN_WORD.fullmatch(part) for part in re.split(r"(?<=[a-z])(?=[A-Z])", word))
        and not re.search(r"[^\x00-\x7f]{3}", word)
        for word in accented
    )
