"""What the command does if Lightning or timm renames something that it sets inside them."""

import pytest
import pytorch_lightning as pl

from deq.training import loop
from deq.training.errors import RunError

STEPS = "fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total"


@pytest.mark.parametrize(
    "path",
    [
        *("fit_loop.max_epochs", "fit_loop.epoch_loop.max_steps", "_default_root_dir"),
        *("fit_loop.epoch_progress", "fit_loop.epoch_loop.automatic_optimization", STEPS),
    ],
)
def test_a_name_that_lightning_has_lost_is_an_error_and_not_a_wrong_step(path, tmp_path):
    owner = trainer = pl.Trainer(accelerator="cpu", barebones=True)
    *parents, name = path.split(".")
    for parent in parents:
        owner = getattr(owner, parent)
    del vars(owner)[name]
    with pytest.raises(RunError, match=f"needs Trainer.{path}"):
        loop.set_length(trainer, 2, 8)
        loop.set_position(trainer, 1, 5)
        loop.set_root_folder(trainer, tmp_path)


def test_the_count_of_logged_steps_is_not_needed():
    trainer = pl.Trainer(accelerator="cpu", barebones=True)
    del trainer.fit_loop.epoch_loop._batches_that_stepped
    loop.set_position(trainer, 1, 5)
    assert (trainer.current_epoch, trainer.global_step) == (1, 5)
