"""Between a running trainer and the `training` part of a checkpoint.

With the weights, that is all a resume needs: data order and random streams follow from the seed
and the step.
"""

from __future__ import annotations

import io
import logging
import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, Timer

from deq._core.advice import log_warning
from deq._core.trees import map_tensors
from deq.checkpoint.format import read_checkpoint, serialize
from deq.checkpoint.loading import check_weights
from deq.config.schema import Config
from deq.training import loop
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.callbacks.nonfinite import NonFiniteGuard
from deq.training.datamodule import RunDataModule
from deq.training.finetune import with_own_preconditioner
from deq.training.folder import branch_point, check_same_run
from deq.training.own_data import OwnData
from deq.training.plan import has_finished
from deq.training.run_module import RunModule
from deq.training.settings import check_branch, settings

log = logging.getLogger(__name__)

# The fields of `progress`, by the callback and the key that each comes from. `top1` stands for
# whichever figure the task monitors.
_FIELDS: dict[type, dict[str, str]] = {
    NonFiniteGuard: {"skipped": "skipped"},
    CheckpointSaver: {
        "validated_step": "validated_step",
        "val_images": "samples",
        "top1": "score",
        "best_top1": "best_score",
        "best_is_equilibrium": "best_is_equilibrium",
    },
}


def _parts(trainer: Any) -> tuple[RunModule, RunDataModule | OwnData, list[pl.Callback]]:
    return trainer.lightning_module, trainer.datamodule, trainer.callbacks


def progress(trainer: pl.Trainer) -> dict[str, Any]:
    """How far the run has come."""
    _, data, callbacks = _parts(trainer)
    found = {"step": trainer.global_step, **data.state_dict()}
    for callback in callbacks:
        for field, key in _FIELDS.get(type(callback), {}).items():
            found[field] = callback.state_dict()[key]
    return found


def of_this_rank(trainer: pl.Trainer) -> dict[str, Any] | None:
    """Its place in the data and its carried states, where those don't follow from the step."""
    feed = _parts(trainer)[1].feed
    return (
        None if feed is None else map_tensors(lambda x: x.cpu().clone(), feed.state_dict(trainer))
    )


def capture(trainer: pl.Trainer, ranks: list[Any] | None) -> memoryview:
    """The bytes of the run's checkpoint. `ranks` has `of_this_rank` for each."""
    module, data, callbacks = _parts(trainer)
    scaler = loop.scaler(trainer)
    training = {
        "optimizer": trainer.optimizers[0].state_dict(),
        "scaler": None if scaler is None else scaler.state_dict(),
        "progress": progress(trainer),
        "ranks": _if_plain("the training loader", ranks),
        "parts": module.plan.accumulate,
        "own_data": _if_plain(
            "the data module", data.own.state_dict() if isinstance(data, OwnData) else None
        ),
        "batch": module.plan.batch,
        "data": data.identity(),
        # For `compare`, and for a requeued job that looks for its run. Older checkpoints lack them.
        "steps": module.plan.steps,
        "fingerprint": data.fingerprint,
        "monitor": module.task.monitor,
        "late_branch": module.late_branch,
        "ended": trainer.should_stop and not any(isinstance(each, Timer) for each in callbacks),
        "task": module.task.state_dict(),
        "callbacks": {
            c.state_key: _if_plain(c.state_key, c.state_dict()) or {}
            for c in callbacks
            if type(c) not in _FIELDS
        },
    }
    ema = None if module.ema is None else module.ema.module
    return serialize(module.config.to_dict(), data.class_names, module.model, ema, training)


def is_plain(value: Any) -> bool:
    """Whether a checkpoint with this in it could be read back, without importing anything."""
    try:
        torch.save(value, buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except Exception:  # pickling can raise anything
        return False
    return True


def _if_plain(owner: str, state: Any) -> Any:
    if state and not is_plain(state):
        log_warning(
            f"The state of {owner} is not plain data, so it is not saved", "a-callback-is-not-saved"
        )
        return None
    return state


def has_our_data(data: RunDataModule | OwnData, checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint's run was on this data, wherever that lay."""
    training = checkpoint["training"]
    if "fingerprint" in training:
        is_alike = training["fingerprint"] == data.fingerprint
    else:  # A job that trains on several sets in turn has finished with the earlier ones.
        is_alike = not has_finished(checkpoint)
    return is_alike and not _data_changes(checkpoint, data)


def resume(trainer: pl.Trainer, checkpoint: dict[str, Any], folder: Path) -> None:
    """Make the trainer go on from a checkpoint of the same run."""
    module, data, _ = _parts(trainer)
    _check_same_data(checkpoint, data, folder)
    check_same_run(checkpoint["config"], module.config, folder)
    _load(trainer, checkpoint)
    if module.config.data.class_path and checkpoint["training"]["fingerprint"] != data.fingerprint:
        log_warning("The data's first sample is not what it was", "the-resume-is-not-exact")
    log.info("Resuming %s at step %d of %d.", folder, trainer.global_step, module.plan.steps)


def branch(trainer: pl.Trainer, source: str) -> None:
    """Make the trainer go on from a checkpoint of another run, whose method may differ."""
    module, data, _ = _parts(trainer)
    checkpoint = read_checkpoint(path := branch_point(source))
    _check_same_data(checkpoint, data, path)
    check_branch(checkpoint["config"], module.config)
    training, own = checkpoint["training"], module.model.state_dict()
    if (step := training["progress"]["step"]) >= module.plan.steps:
        raise ValueError(f"{path} is from the end of its run, so a branch would have no steps")
    for key in ("state_dict", "ema"):
        checkpoint[key] = checkpoint[key] and with_own_preconditioner(checkpoint[key], own)
    # The best so far is in the other run's folder.
    training["progress"] |= {"best_top1": None, "best_is_equilibrium": False}
    _load(trainer, checkpoint)
    depth, wanted = checkpoint["unrolled_steps"], module.config.deq.warmup_depth
    if is_changed := depth and (step > module.plan.warmup or depth != wanted):
        log_warning(
            f"The checkpoint has had {step} steps of warm-up at the depth {depth}, whatever the "
            "deq keys now say of those",
            "a-setting-has-no-effect",
        )
    if is_changed or not depth:
        before = Config.from_dict(checkpoint["config"])
        methods = " with ".join(str(settings(before)[key]) for key in ("solver", "backward"))
        module.late_branch = f"step {step} of {methods}"
    log.info("Branching from %s at step %d of %d.", path, step, module.plan.steps)


def _load(trainer: pl.Trainer, checkpoint: dict[str, Any]) -> None:
    module, data, callbacks = _parts(trainer)
    training = checkpoint["training"]
    plan, saved = module.plan, training["progress"]
    if training["batch"] != plan.batch:
        change = f"The run had batches of {training['batch']}, and now of {plan.batch}"
        if saved["step"] > plan.steps:
            raise ValueError(
                f"{change}, which would end it; resume it on as many devices as before"
            )
        log_warning(f"{change}: the data order and the schedule change", "the-batch-changed")
    check_weights(module.model.state_dict(), checkpoint["state_dict"])
    module.model.load_state_dict(checkpoint["state_dict"])
    module.task.load_state_dict(training["task"])
    if module.ema is not None:
        module.ema.module.load_state_dict(checkpoint["ema"])
    module.optimizer_state, module.late_branch = training["optimizer"], training.get("late_branch")
    if training["scaler"] and (scaler := loop.scaler(trainer)) is not None:
        scaler.load_state_dict(training["scaler"])
    data.load_state_dict(saved | {"own_data": training.get("own_data")})
    for callback in callbacks:
        state = {key: saved[field] for field, key in _FIELDS.get(type(callback), {}).items()}
        if state := state or training["callbacks"].get(callback.state_key):
            callback.load_state_dict(state)
        if isinstance(callback, EarlyStopping) and callback.stopped_epoch:
            trainer.should_stop = True

    finished = saved["step"] >= plan.steps
    epoch, within = (plan.epochs, 0) if finished else divmod(saved["step"], plan.epoch_steps)
    loop.set_position(trainer, epoch, saved["step"])
    if data.feed is not None:
        # Earlier releases saved nothing for each rank, and needed nothing.
        ranks = training.get("ranks", [None] * plan.world)
        parts = training.get("parts", plan.accumulate)
        data.feed.load_state_dict(trainer, ranks, parts)
    due = finished or epoch % module.config.trainer.check_val_every_n_epoch == 0
    if not within and due and saved["validated_step"] < saved["step"]:
        trainer.num_sanity_val_steps = math.inf  # the validation that the stop cut short


def _check_same_data(
    checkpoint: dict[str, Any], data: RunDataModule | OwnData, folder: Path
) -> None:
    if checkpoint["training"] is None:
        raise ValueError(f"{folder} holds weights but no run; start from them with --finetune")
    if changes := _data_changes(checkpoint, data):
        raise ValueError(
            f"the run in {folder} had {'; it had '.join(changes)}. Restore the data, or choose "
            "another run.name, with --finetune to start from its weights"
        )


def _data_changes(checkpoint: dict[str, Any], data: RunDataModule | OwnData) -> list[str]:
    training, now = checkpoint["training"], data.identity()
    before = now | training["data"]  # Format 1 kept only the count of training images.
    changes = [
        f"{before[split]} {split} {data.config.data.unit}, and now there are {now[split]}"
        for split in ("training", "validation")
        if before[split] != now[split]
    ]
    if (names := checkpoint["class_names"]) != data.class_names:
        changes.append(f"other classes: {len(names)}, and now there are {data.num_classes}")
    if not changes and before not in (now, data.identity("fingerprint" not in training)):
        changes.append(
            f"{before['training']} training images, and the {now['training']} now have other labels"
        )
    return changes
