"""The words in cells that mean something to a reader: months, totals and footnote marks."""

from __future__ import annotations

import functools
import re
import unicodedata

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# In English, German, French, Spanish, Italian, Portuguese, Dutch, Scandinavian and Polish.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwiec czerwca",
    "july juli juillet julio luglio julho lipiec lipca",
    "august aout agosto augustus augusti sierpien sierpnia",
    "september septembre septiembre settembre setembro wrzesien wrzesnia",
    "october oktober octobre octubre ottobre outubro pazdziernik pazdziernika",
    "november novembre noviembre novembro listopad listopada",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia",
)
_TOTAL_WORD = r"(?:(?:grand |sub-? ?)?total(?:s|e|en|es)?|totaal|sum|summe|(?:ins)?gesamt\w*)"
_TOTAL = re.compile(rf"{_TOTAL_WORD}(?:\W.*)?|.*\W{_TOTAL_WORD}:?")
_SUMMARY = re.compile(r".*\b(?:average|avg|mean|annual|ytd|change|growth)\b.*")
FOOTNOTE_MARK = r"(?: ?(?:[*†‡¹²³⁴⁵]+|\[\w{1,4}\]|\([a-z]{1,4}\.?\)|\(\d\d?\))| [bcdeprsu]{1,2})"


def plain(text: object) -> str:
    """Return text in lower case, without accents, and with single spaces."""
    folded = " ".join(str(text).casefold().split())
    if folded.isascii():
        return folded
    return "".join(c for c in unicodedata.normalize("NFD", folded) if not unicodedata.combining(c))


@functools.lru_cache(maxsize=4096)
def month_number(word: str) -> int | None:
    """Return the number of a month, from its plain name or at least its first three letters."""
    word = word.rstrip(".")
    fitting = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else None


def is_total(label: object) -> bool:
    return isinstance(label, str) and bool(_TOTAL.fullmatch(plain(label)))


def is_summary(label: object) -> bool:
    return is_total(label) or bool(_SUMMARY.fullmatch(plain(label)))
