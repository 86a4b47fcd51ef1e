"""The base class for a model of your own, and the types that it works with."""

from forecastle.data.forecast import Forecast
from forecastle.data.panel import Panel
from forecastle.models.base import Cost, Model, Task
from forecastle.resources import Deadline

__all__ = ["Cost", "Deadline", "Forecast", "Model", "Panel", "Task"]
