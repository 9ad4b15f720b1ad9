"""`DEQModule` and `DataModule` on two ranks of a stock Trainer, against one process."""

import sys

import pytorch_lightning as pl
import torch
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from deq.training import DataModule, DEQModule
from tests.distributed import exit_rank
from tests.training.own import Net

if __name__ == "__main__":
    torch.manual_seed(0)
    settings = {"image_size": 8, "batch_size": 14, "augment": "crop_flip"}
    module = DEQModule(Net(inputs=192), warmup_steps=1, jacobian_weight=0.1, residual_weight=0.1)
    trainer = pl.Trainer(accelerator="cpu", devices=2, max_epochs=2, enable_progress_bar=False)
    trainer.fit(module, datamodule=DataModule(sys.argv[1], **settings))
    images, labels = map(torch.cat, zip(*DataModule("images", **settings).val_dataloader()))
    assert trainer.callback_metrics["val/samples"] == len(labels) == 15
    assert_close(trainer.callback_metrics["val/loss"], cross_entropy(module(images), labels))
    exit_rank("agrees")
