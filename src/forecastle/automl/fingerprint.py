"""A digest of a fit's data and settings, by which ``resume`` knows that it is the same fit."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from forecastle.automl.plan import Plan
from forecastle.automl.workload import Workload
from forecastle.fitted import Fitted

_MAX_DEPTH = 18


def fingerprint(fitted: Fitted, plan: Plan, workload: Workload) -> str:
    """A digest of all that decides what the models learn. Time and hardware are not part of it."""
    settings = replace(fitted.settings, device="", num_cpus=None, cache=True, verbosity=0)
    choices = _plain([settings, replace(plan, time_limit=None, ensembles=[])])
    panels = [workload.panel, *(window.full for window in fitted.windows[-1:])]
    digests = [panel.fingerprint() for panel in panels]
    return hashlib.sha256(repr([choices, digests]).encode()).hexdigest()


def _plain(value: Any, depth: int = 0) -> Any:
    """A description that is the same in another process, where ``repr`` would hold addresses."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | bytes | int | float | None) or depth > _MAX_DEPTH:
        return value if depth <= _MAX_DEPTH else None
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        return [str(getattr(value, "columns", "")), pd.util.hash_pandas_object(value).tolist()]
    if isinstance(value, Mapping):
        return sorted(((str(key), _plain(item, depth + 1)) for key, item in value.items()), key=str)
    if isinstance(value, list | tuple | set | frozenset):
        items = [_plain(item, depth + 1) for item in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=str)
    return _plain(_parts(value), depth + 1)


def _parts(value: Any) -> list[Any]:
    """What an object is made of. A user's own code counts too, with the constants that it reads."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        if not _is_users(value):
            return [value.__qualname__]
        cells = [each.cell_contents for each in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        data = [each for each in (*cells, *named) if not isinstance(each, type | ModuleType)]
        return [value.__qualname__, value.__code__, value.__defaults__, data]
    if isinstance(value, type):
        own = [vars(kind) for kind in value.__mro__ if _is_users(kind)]
        return [
            value.__qualname__,
            *({k: v for k, v in each.items() if not k.startswith(("__", "_abc"))} for each in own),
        ]
    if is_dataclass(value) and not _is_users(type(value)):
        return [getattr(value, each.name) for each in fields(value)]
    if hasattr(value, "tolist"):
        return [value.tolist()]
    text = repr(value)
    return [
        type(value),
        vars(value) if hasattr(value, "__dict__") else "" if " at 0x" in text else text,
    ]


def _is_users(code: Any) -> bool:
    home = getattr(sys.modules.get(code.__module__), "__file__", None) or ""
    library = code.__module__.partition(".")[0] in (*sys.stdlib_module_names, "forecastle")
    return not library and "site-packages" not in home
