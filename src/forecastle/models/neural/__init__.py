"""Neural networks. The model classes import torch only when they run."""
