"""What earlier format versions called things, and where their code lay."""

from __future__ import annotations

import io
import pickle
from typing import Any

from forecastle.models.registry import MODELS

_RECORDS = {"Intake": "InputValidator", "OpenRows": "PartialPeriod", "Donors": "Neighbours"}
_FIELDS = {
    "Blend": {"doubt": "disagreement_share"},
    "Fitted": {"intake": "validator", "open_rows": "partial_period", "slack": "latency_tolerance"},
}
# A user's pickled class names the private homes of the public classes that it uses.
_MODULES = {
    "forecastle.data.forecast": "forecastle.core.forecast",
    "forecastle.data.frame": "forecastle.io.frame",
    "forecastle.data.panel": "forecastle.core.panel",
    "forecastle.data.schema": "forecastle.core.schema",
    "forecastle.data.timeaxis": "forecastle.core.timeaxis",
}


def upgraded_record(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A record of any format version, under today's names."""
    renamed = _FIELDS.get(name, {})
    return _RECORDS.get(name, name), {renamed.get(key, key): item for key, item in fields.items()}


def unpickled(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("forecastle.models.") and name in MODELS:
            return MODELS[name]
        return super().find_class(_MODULES.get(module, module), name)
