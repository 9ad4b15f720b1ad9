"""The multiscale deep equilibrium model. Importing this registers it with timm."""

from deq.models import timm_models  # noqa: F401
from deq.models.checkpoint import Trained, load_checkpoint
from deq.models.config import MDEQConfig
from deq.models.images import Preprocess
from deq.models.mdeq import MDEQ

__all__ = ["MDEQ", "MDEQConfig", "Preprocess", "Trained", "load_checkpoint"]
