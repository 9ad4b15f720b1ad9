"""Log the solves of any LightningModule."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
import torch

from deq.models.layers import find_layers
from deq.training.callbacks._replay import SolveReplay
from deq.training.gradient_check import COSINE, GradientWatch
from deq.training.meters import AverageMeters
from deq.training.solves import SolveRecorder


class SolveMonitor(pl.Callback):
    """Logs `residual` and `steps`, as means over the solves of a module's `DEQ` layers.

    For a solve with a tolerance, `converged` is the share of samples that met it, and
    `at_rounding` the share that stopped short of it at the limit of their precision.

    They follow `train/` for each batch, and `val/` or `test/` for each epoch. With SHINE's
    fallback, `train/fell_back` is the share of samples that took it. Several layers also get
    figures of their own, such as `train/residual/encoder`. `DEQModule` logs all this itself.

    Args:
        check_gradient_every: Every so many steps, repeat the step's solves with their own gradient
            and with the exact one, and log `train/gradient_cosine` for the layers' parameters.
    """

    _replay: SolveReplay | None = None

    def __init__(self, check_gradient_every: int | None = None) -> None:
        self._watch = GradientWatch(check_gradient_every)
        self._recorder: SolveRecorder | None = None
        self._means: dict[int, AverageMeters] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_watch": GradientWatch()} | state)  # Older pickles lack it.

    def _start(self, trainer: pl.Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if not type(pl_module).__module__.startswith("deq."):
            # DEQModule logs these figures itself.
            self._recorder = SolveRecorder(pl_module).start()
            if not self._recorder.names:
                raise ValueError("SolveMonitor finds no DEQ layer among the module's submodules")

    def on_train_batch_start(self, trainer: pl.Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self._start(trainer, pl_module)
        if self._watch.is_due(trainer.global_step):
            self._replay = SolveReplay(list(find_layers(pl_module).values()))

    def on_after_backward(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if (replay := self._replay) is None or not replay.has_gradients:
            return
        self._end_replay()
        with trainer.precision_plugin.forward_context(), torch.enable_grad():
            cosine = self._watch.cosine(pl_module, replay.layers, replay.forward)
        if cosine is not None:
            pl_module.log(f"train/{COSINE}", cosine, batch_size=1)

    def _end_replay(self) -> None:
        if self._replay is not None:
            self._replay.close()
        self._replay = None

    def _stop(self) -> SolveRecorder | None:
        self._end_replay()
        recorder, self._recorder = self._recorder, None
        if recorder is not None:
            recorder.stop()
        return recorder

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if recorder := self._stop():
            means = recorder.take_means()
            self._watch.note_fallback(means.get("fell_back"))
            for name, mean in means.items():
                pl_module.log(f"train/{name}", mean, batch_size=1)

    def _accumulate(
        self,
        trainer: pl.Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if recorder := self._stop():
            means = self._means.setdefault(dataloader_idx, AverageMeters())
            for name, figure in recorder.take_figures():
                means.add(name, figure)

    def _log_epoch(self, trainer: pl.Trainer, pl_module: Any) -> None:
        loaders, self._means = self._means, {}
        options = {
            "batch_size": 1,
            "sync_dist": True,
            "reduce_fx": "max",
            "add_dataloader_idx": False,
        }
        for index, means in loaders.items():
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            for name, mean in means.compute_and_reset().items():
                key = f"{'test' if trainer.testing else 'val'}/{name}{suffix}"
                pl_module.log(key, mean, **options)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        self._stop()
        self._means = {}

    on_validation_batch_start = on_test_batch_start = _start
    on_validation_batch_end = on_test_batch_end = _accumulate
    on_validation_epoch_end = on_test_epoch_end = _log_epoch
