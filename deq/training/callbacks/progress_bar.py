"""The progress bar."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import TQDMProgressBar

from deq.training.callbacks.metrics_logger import MetricsLogger


class ProgressBar(TQDMProgressBar):
    """Lightning's bar, with the logger's latest figures."""

    def __init__(self, metrics: MetricsLogger) -> None:
        super().__init__()
        self._metrics = metrics

    def get_metrics(self, trainer: pl.Trainer, module: Any) -> dict[str, Any]:
        shown = {"loss": "train/loss", "residual": "train/residual", "val_top1": "val/top1"}
        latest = self._metrics.latest
        return {label: latest[key] for label, key in shown.items() if key in latest}
