"""Messages and progress bars, governed by ``verbosity`` and never by global logging state.

Records go to the ``forecastle`` logger if the host program has set up logging, and to standard
error if it has not. No handler is installed and no level is changed.
"""

from __future__ import annotations

import contextlib
import html
import itertools
import logging
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from forecastle.errors import printable
from forecastle.scoped import setting

_LOGGER = logging.getLogger("forecastle")
_MIN_VERBOSITY = {logging.WARNING: 1, logging.INFO: 2, logging.DEBUG: 3}
_verbosity: ContextVar[int] = ContextVar("verbosity", default=2)
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_diverted: ContextVar[list[str] | None] = ContextVar("diverted", default=None)
_file: ContextVar[Path | None] = ContextVar("file", default=None)
_warned: ContextVar[set[str] | None] = ContextVar("warned", default=None)

verbosity = partial(setting, _verbosity)  # sets the level for a block
current_verbosity = _verbosity.get
copied_to = partial(setting, _file)  # also appends the messages of a block to a file
diverted_to = partial(setting, _diverted)  # appends a block's messages to a list, and logs none
apart = partial(setting, _listeners, ())  # hides a block's notes from ``collect_notes``


def without_repeats() -> contextlib.AbstractContextManager[None]:
    """Give each warning only once inside a block, however many models or windows raise it."""
    outer = _warned.get()
    return setting(_warned, set() if outer is None else outer)


@contextlib.contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gather the notes made inside the block, whatever the verbosity."""
    notes: list[str] = []
    with setting(_listeners, (*_listeners.get(), notes)):
        yield notes


def note(message: str, *, warn: bool = False) -> None:
    """Report a repair of the data or a choice made on the user's behalf."""
    message = printable(message)
    for notes in _listeners.get():
        notes.append(message)
    (warning if warn else info)(message)


def warning(message: str) -> None:
    _emit(logging.WARNING, printable(message))


def info(message: str) -> None:
    _emit(logging.INFO, printable(message, lines=True))


def debug(message: str) -> None:
    _emit(logging.DEBUG, printable(message, lines=True))


def _emit(level: int, message: str) -> None:
    if _verbosity.get() < _MIN_VERBOSITY[level] or level < _LOGGER.level:
        return
    if level == logging.WARNING and (warned := _warned.get()) is not None:
        if message in warned:
            return
        warned.add(message)
    if (messages := _diverted.get()) is not None:
        messages.append(message)
        return
    if (path := _file.get()) is not None:
        with contextlib.suppress(OSError):  # a log that cannot be written must not cost the fit
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                print(message, file=file)
    if not _LOGGER.hasHandlers():
        print(message, file=sys.stderr, flush=True)
    elif level > _LOGGER.manager.disable:
        _LOGGER.handle(_LOGGER.makeRecord(_LOGGER.name, level, "", 0, message, (), None))


def progress(label: str, total: int) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Show a bar inside a block, which gets a function that advances it by one of ``total`` steps.

    Only terminals and notebooks show the bar.
    """
    if _verbosity.get() >= 2 and total >= 2:
        if "ipykernel" in sys.modules:
            return _notebook_bar(label, total)
        if sys.stderr is not None and sys.stderr.isatty():
            return _terminal_bar(label, total)
    return contextlib.nullcontext(lambda: None)


@contextlib.contextmanager
def _notebook_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a progress bar in plain HTML, since Rich needs ipywidgets in a notebook."""
    from IPython.display import HTML, DisplayHandle

    bars = (
        HTML(f'{html.escape(label)} <progress value="{done}" max="{total}"></progress>')
        for done in itertools.count()
    )
    (handle := DisplayHandle()).display(next(bars))
    yield lambda: handle.update(next(bars))


@contextlib.contextmanager
def _terminal_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda: bar.advance(task)
