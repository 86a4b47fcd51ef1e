"""Settings that hold inside a block, for the current thread or task alone."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


@contextlib.contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value inside a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
