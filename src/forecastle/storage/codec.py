"""Convert values to JSON and back. Arrays go to a safetensors file, and long text to its own files.

A value that JSON cannot express becomes an object whose key "$" names its kind.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import json
import math
import uuid
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import safetensors.numpy

from forecastle.errors import StorageError, option
from forecastle.models.registry import MODELS
from forecastle.storage import builtins, migration
from forecastle.storage.folder import Folder

_LONG_TEXT = 2000  # longer text, and longer lists, would make the manifest hard to read
_LONG_LIST = 200
# The types that are saved as their ``str``, each with the function that reads it back.
_SPELLED: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),  # NaN and infinity, which JSON lacks
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


@dataclasses.dataclass(frozen=True)
class Document:
    """An encoded value, and the files that it names."""

    content: dict[str, Any]
    files: list[str]


def write(value: Any, folder: Folder) -> Document:
    """Encode a value, and put its arrays, long texts and pickles into the folder."""
    writer = _Writer(folder)
    encoded = writer.encode(value)
    arrays = (
        writer.put(safetensors.numpy.save(writer.arrays), "safetensors") if writer.arrays else None
    )
    return Document({"arrays": arrays, "value": encoded}, writer.files)


def read(content: dict[str, Any], folder: Folder, trusted: bool) -> Any:
    """Decode the content of a ``Document``. Pickles are refused unless they are ``trusted``."""
    arrays = (
        {} if content["arrays"] is None else safetensors.numpy.load(folder.get(content["arrays"]))
    )
    return _Reader(folder, arrays, trusted).decode(content["value"])


class UntrustedError(StorageError):
    """The folder holds code, and the caller has not vouched for it."""


class _Writer:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.arrays: dict[str, np.ndarray] = {}
        self.files: list[str] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # holds each array, so that no id is reused

    def put(self, content: bytes, suffix: str) -> str:
        self.files.append(self.folder.put(content, suffix))
        return self.files[-1]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            value = value.item()
        kind = type(value)
        if kind is str and len(value) > _LONG_TEXT:
            return {"$": "text", "file": self.put(value.encode(errors="surrogatepass"), "txt")}
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if kind in (list, tuple, range):
            return self._sequence(value)
        if kind is dict:
            if all(type(key) is str for key in value) and "$" not in value:
                return {key: self.encode(item) for key, item in value.items()}
            return {"$": "dict", "items": self.encode([list(pair) for pair in value.items()])}
        if kind is np.ndarray and value.dtype.kind in "biuf":
            return self._array(value)
        if isinstance(value, pd.Index) and not isinstance(value, pd.MultiIndex):
            plain = value.dtype.kind in "biuf" and isinstance(value.dtype, np.dtype)
            values = self.encode(value.to_numpy() if plain else value.tolist())
            return {"$": "index", "dtype": str(value.dtype), "values": values}
        return self._object(value)

    def _sequence(self, value: Any) -> Any:
        items: Any = [self.encode(item) for item in value]
        if len(items) > _LONG_LIST:
            items = {"$": "list", "file": self.put(json.dumps(items).encode(), "json")}
        return {"$": "tuple", "items": items} if type(value) is tuple else items

    def _array(self, value: np.ndarray) -> Any:
        """Store an array only once, because many panels share the same flat arrays."""
        if id(value) not in self._seen:
            self.arrays[key := str(len(self.arrays))] = np.array(value, order="C", copy=None)
            self._seen[id(value)] = value, {"$": "array", "key": key}
        return self._seen[id(value)][1]

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if builtins.RECORDS.get(kind.__name__) is kind:
            fields = {
                field.name: self.encode(getattr(value, field.name))
                for field in dataclasses.fields(value)
            }
            return {"$": "record", "name": kind.__name__, "fields": fields}
        if isinstance(value, type) and MODELS.get(name := value.__name__) is value:
            return {"$": "model", "name": name}
        if (described := builtins.describe(value)) is not None:
            return {"$": "builtin", "call": self.encode(list(described))}
        if isinstance(value, datetime.tzinfo):
            return _zone_name(value)
        if isinstance(value, PurePath):
            return str(value)
        if kind.__module__ == "torch" and kind.__name__ == "Tensor":
            return self.encode(value.tolist())
        for name, (spelled, _) in _SPELLED.items():
            if kind is spelled:
                return {"$": name, "value": str(value)}
        label = getattr(value, "__name__", kind.__name__)
        try:
            content = cloudpickle.dumps(value)
        except Exception as error:
            raise StorageError(
                f"{label} cannot be saved, because it cannot be pickled: {error}"
            ) from error
        return {"$": "user", "name": label, "file": self.put(content, "pkl")}


def _zone_name(zone: datetime.tzinfo) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if "zoneinfo/" in (file := str(getattr(zone, "_filename", ""))):  # dateutil
        return file.rpartition("zoneinfo/")[2]
    return str(
        datetime.timezone(zone.utcoffset(datetime.datetime(2000, 1, 1)) or datetime.timedelta())
    )


@dataclasses.dataclass(frozen=True)
class _Reader:
    folder: Folder
    arrays: dict[str, np.ndarray]
    trusted: bool

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node.get("$"):
            case None:
                return {key: self.decode(item) for key, item in node.items()}
            case "text":
                return self.folder.get(node["file"]).decode(errors="surrogatepass")
            case "list":
                return self.decode(json.loads(self.folder.get(node["file"])))
            case "tuple":
                return tuple(self.decode(node["items"]))
            case "dict":
                return dict(self.decode(node["items"]))
            case "array":
                return self.arrays[node["key"]]
            case "index":
                return pd.Index(
                    self.decode(node["values"]), dtype=node["dtype"], tupleize_cols=False
                )
            case "record":
                name, fields = migration.upgraded_record(node["name"], self.decode(node["fields"]))
                return builtins.RECORDS[name](**fields)
            case "model":
                return MODELS[node["name"]]
            case "builtin":
                return builtins.construct(*self.decode(node["call"]))
            case "user":
                return self._unpickle(node)
            case name:
                return _SPELLED[name][1](node["value"])

    def _unpickle(self, node: dict[str, Any]) -> Any:
        if not self.trusted:
            raise UntrustedError(
                f'"{self.folder.path}" holds a user\'s own code ({node["name"]}), which would '
                "run as it loads. If you know where the folder came from, pass "
                f"{option('trusted', True)}."
            )
        try:
            return migration.unpickled(self.folder.get(node["file"]))
        except ModuleNotFoundError as error:
            raise StorageError(
                f'"{self.folder.path}" holds code ({node["name"]}) that needs the module '
                f'"{error.name}". Install that, or put its folder on PYTHONPATH.'
            ) from None
