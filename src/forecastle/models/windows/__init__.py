"""What the models that learn from windows share."""

from forecastle.models.windows.sampling import Windows, WindowSampler

__all__ = ["WindowSampler", "Windows"]
