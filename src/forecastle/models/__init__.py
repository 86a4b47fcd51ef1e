"""The base class for a model of your own, and the types that it works with.

A built-in model can be imported too, for example as ``DeepARModel``, and used as a key of
``hyperparameters``. Only its name and its hyperparameters are public.
"""

from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.models.base import Cost, Model, Task
from forecastle.resources import Deadline

__all__ = ["Cost", "Deadline", "Forecast", "Model", "Panel", "Task"]


def __getattr__(name: str) -> type[Model]:
    if name.endswith("Model"):
        from forecastle.models.registry import MODELS

        if kind := MODELS.get(name.removesuffix("Model")):
            return kind
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
