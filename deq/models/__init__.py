"""The multiscale deep equilibrium model."""

from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ

__all__ = ["MDEQ", "MDEQConfig"]
