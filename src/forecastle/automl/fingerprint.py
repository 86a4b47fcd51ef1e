"""A digest of a fit's data and settings, by which ``resume`` knows that it is the same fit."""

from __future__ import annotations

import sys
from dataclasses import replace
from types import CodeType, FunctionType
from typing import Any

from joblib.hashing import NumpyHasher

from forecastle.automl.plan import Plan
from forecastle.automl.workload import Workload
from forecastle.fitted import Fitted


def fingerprint(fitted: Fitted, plan: Plan, workload: Workload) -> str:
    """Hash everything that decides what the models learn, which excludes time and hardware."""
    settings = replace(fitted.settings, device="", num_cpus=None, cache=True, verbosity=0)
    panels = [workload.panel, *(window.full for window in fitted.windows[-1:])]
    choices = settings, replace(plan, time_limit=None, ensembles=[])
    return str(_Hasher().hash([choices, [panel.fingerprint() for panel in panels]]))


class _Hasher(NumpyHasher):
    """The hasher of ``joblib.hash``, which here also reads the code of a user's own objects.

    Pickle knows a class or a function only by its name. It would miss an edit, and refuse a lambda.
    """

    def save(self, value: Any) -> None:
        try:
            super().save(value)
        except Exception:  # An unpicklable object, such as a module or a lock, holds no settings.
            super().save(type(value).__name__)

    def reducer_override(self, value: Any) -> Any:
        parts: Any
        if isinstance(value, CodeType):
            parts = value.co_code, value.co_consts, value.co_names
        elif isinstance(value, frozenset):  # joblib sorts only a set.
            parts = set(value)
        elif type(value).__name__ in ("Tensor", "Parameter"):  # Its pickle holds an address.
            parts = value.tolist()
        elif isinstance(value, property | staticmethod | classmethod):
            parts = value.fget if isinstance(value, property) else value.__func__
        elif not isinstance(value, FunctionType | type) or not _is_users(value):
            return NotImplemented
        elif isinstance(value, type):
            attributes = {
                k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")
            }
            parts = value.__qualname__, value.__bases__, attributes
        else:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            named = [value.__globals__.get(name) for name in value.__code__.co_names]
            parts = value.__code__, value.__defaults__, cells, named
        # As the state of an empty list, the parts may refer to the value itself.
        return list, (), parts


def _is_users(code: Any) -> bool:
    home = getattr(sys.modules.get(code.__module__), "__file__", None) or ""
    library = str(code.__module__).partition(".")[0] in (*sys.stdlib_module_names, "forecastle")
    return not library and "site-packages" not in home
