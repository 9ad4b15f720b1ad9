"""Rounds under a Lightning `Trainer`: where their batches come from, and their checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor

from deq._core.advice import advice, warn
from deq._core.trees import map_tensors
from deq.data.own_loaders import stream_of
from deq.data.seeds import seeded
from deq.data.streams import Stream
from deq.training.collectives import gather_objects, out_of_step
from deq.training.rounds import Rounds
from deq.training.tasks.base import of_use


def prepared(module: Any, batch: Any) -> tuple[Any, Any, Any]:
    """A training batch's inputs, the loss's target and the metrics' target."""
    inputs, target = module.task.unpack(batch)
    return *module.task.augment(of_use(module.model, inputs), target), target


class TrainerRounds(Rounds):
    """Lightning offers a whole batch at each step. Rounds need fewer samples, so they read the
    loader by themselves, unless they have been given a stream."""

    _loader: Any = None
    loaded: Sequence[Any] = ()
    """Each rank's state, from a checkpoint of Lightning's."""

    def read(self, module: Any, stream: Stream, to_device: Callable[[Any], Any]) -> None:
        def prepare(batch: Any) -> Any:
            with seeded(module.seed, module.global_rank, stream.taken, 6):
                return prepared(module, to_device(batch))

        self.open(stream, prepare, module.device)

    def next_batch(self, module: Any, part: int) -> Any:
        """What `prepared` gives, for this round's samples."""
        trainer, loader = module.trainer, module.trainer.train_dataloader
        if self.stream is None or (self._loader is not None and self._loader is not loader):
            if isinstance(loader, Iterator) or hasattr(loader, "load_state_dict"):
                message = (
                    "the loader keeps one position, so rounds miss the batches Lightning takes"
                )
                warn(advice(message, "rounds-miss-batches"))
            most = trainer.num_training_batches if trainer.overfit_batches else None
            # A loader that Lightning has reloaded begins anew, and so needs another order.
            seed = module.seed + trainer.current_epoch * bool(
                trainer.reload_dataloaders_every_n_epochs
            )
            self._loader = loader
            self.read(
                module,
                stream_of(loader, seed, module.global_rank, most),
                partial(_to_device, module),
            )
        return map_tensors(Tensor.clone, self.batch(part))  # The model may write there.

    def begin(self, trainer: Any) -> None:
        """Weights that were only loaded begin a new run, perhaps on other data."""
        saved, self.loaded = self.loaded if trainer.ckpt_path else (), ()
        if saved or self.stream:
            if saved and len(saved) != trainer.world_size:
                message = "the carried states were saved on other devices, so the rounds begin anew"
                warn(advice(message, "the-resume-is-not-exact"))
                saved = ()
            self.load_state_dict(saved[trainer.global_rank] if saved else None)

    def of_all_ranks(self) -> list[Any]:
        """All ranks must call it."""
        return gather_objects(map_tensors(Tensor.cpu, self.state_dict()))


def _to_device(module: Any, batch: Any) -> Any:
    """As in Lightning's own loop, where a data module's hook takes the place of the module's."""
    trainer, data = module.trainer, module.trainer.datamodule
    has_hook = is_overridden("on_before_batch_transfer", data, pl.LightningDataModule)
    with out_of_step():
        batch = trainer.precision_plugin.convert_input(batch)
        batch = (data if has_hook else module).on_before_batch_transfer(batch, 0)
        return trainer.strategy.batch_to_device(batch)
