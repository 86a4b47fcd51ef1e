"""The errors that Forecastle raises, and shared checks that keep their messages consistent."""

from __future__ import annotations

import difflib
import importlib.util
import numbers
import re
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import partial

from forecastle.scoped import setting


class DataError(ValueError):
    """The data cannot be used as given. The message says where, and what to do."""


class StorageError(ValueError):
    """A folder cannot be read or written as a saved predictor."""


class FitError(RuntimeError):
    """No model could be fitted. The message gives each model's reason."""


class NotFittedError(RuntimeError, AssertionError):
    """The predictor has to be fitted first."""


class UnknownNameError(ValueError, KeyError):
    """A name is not among the choices. Scripts written for AutoGluon catch either base class."""

    __str__ = ValueError.__str__  # a KeyError would quote the message


class MissingColumnError(DataError, UnknownNameError):
    """A column that was asked for is not in the table."""


# The command line and the MCP tools show these as a message. Any other error is a bug.
USER_ERRORS = (ValueError, OSError, ImportError, MemoryError, FitError)
_EXTRAS = {  # the modules that each extra installs
    "chronos": ["chronos"],
    "dask": ["distributed"],
    "mcp": ["mcp"],
    "postgres": ["psycopg"],
    "report": ["bokeh", "jinja2"],
    "serve": ["fastapi", "uvicorn"],
}


def missing_extra(extra: str, subject: str) -> str | None:
    """Say how to install an extra that the subject needs, or return None if it is installed."""
    if all(map(importlib.util.find_spec, _EXTRAS[extra])):
        return None
    return (
        f'{subject} needs the optional extra "{extra}". Run pip install ".[{extra}]" in a checkout '
        f'of Forecastle, or pip install "forecastle[{extra}] @ git+<URL of its repository>"'
    )


def require_extra(extra: str, subject: str) -> None:
    if message := missing_extra(extra, subject):
        raise ImportError(f"{message}.")


def _as_argument(name: str, value: object) -> str:
    if value is None:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


OptionSpelling = Callable[[str, object], str]
_spelling: ContextVar[OptionSpelling] = ContextVar("spelling", default=_as_argument)


def option(name: str, value: object = None) -> str:
    """Spell an option for a message as the user gives it: as an argument, or as a flag."""
    return _spelling.get()(name, value)


options_spelt = partial(setting, _spelling)  # sets how a block's messages name options


def unknown_name(kind: str, name: object, choices: Iterable[object]) -> str:
    """Return the error message for an unknown name, with the nearest valid name as a hint."""
    return f'Unknown {kind} "{name}".{suggestions(name, choices)}'


def suggestions(name: object, choices: Iterable[object]) -> str:
    """Return the end of an error message, which gives the nearest valid name and lists them all."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""
    return f"{hint} Available: {some(by_folded.values(), most=40) or 'none'}."


def check_choice(kind: str, value: object, choices: Iterable[object]) -> None:
    options = list(choices)
    if value not in options:
        raise UnknownNameError(unknown_name(kind, value, options))


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def printable(text: str, lines: bool = False) -> str:
    """Escape control characters, so that a user's text cannot steer a terminal or forge a log.

    With ``lines``, line breaks are kept.
    """

    def spelt(match: re.Match[str]) -> str:
        return match[0] if lines and match[0] == "\n" else repr(match[0])[1:-1]

    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]", spelt, text)


def some(values: Iterable[object], most: int = 5) -> str:
    """Quote the first few values, and count the rest."""
    items = list(values)
    return first_few([f'"{printable(str(item))}"' for item in items[:most]], len(items))


def first_few(shown: list[str], total: int) -> str:
    """List the descriptions of the first few things, and count the rest of the ``total``."""
    rest = total - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")
