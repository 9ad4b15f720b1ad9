"""Which settings make two runs the same, and which may change on resuming or branching."""

from __future__ import annotations

from typing import Any

from deq.config.schema import Config, flatten
from deq.options import parse, short_repr

# What may differ when a run resumes: where and how it runs, not what it learns.
_RUNTIME_KEYS = (
    *("run.", "deq.compile", "data.root", "data.workers", "data.max_unreadable"),
    *("data.device_batch_size", "trainer.accelerator", "trainer.devices", "trainer.num_nodes"),
    *("trainer.precision", "trainer.accumulate_grad_batches", "trainer.limit_val_batches"),
    *("trainer.check_val_every_n_epoch", "trainer.log_every_n_steps", "trainer.deterministic"),
    *("trainer.enable_progress_bar", "trainer.gradient_clip_val", "model.channels_last"),
    *("trainer.logger", "trainer.callbacks", "data.cache", "deq.cuda_graph"),
    *("deq.check_gradient_every", "trainer.profiler", "deq.eval_budgets"),
    *("data.labels", "data.image_folder", "data.mask_folder"),  # The data itself is checked.
)
BY_DATA = ("data.mean", "data.std", "data.image_size", "data.num_classes", "data.ignore_label")
_METHOD_KEYS = ("solver", "backward", "deq.")


def settings(config: Config) -> dict[str, Any]:
    """A config's values by dotted key, in a form to compare."""
    values = flatten(config.to_dict())
    # Without their defaults, so that a method which gains an argument is still the same.
    values |= {key: short_repr(parse(values[key])) for key in ("solver", "backward") if values[key]}
    return values


def hyperparameters(config: Config) -> dict[str, Any]:
    """The settings that decide what a run learns."""
    return {k: v for k, v in settings(config).items() if not k.startswith(_RUNTIME_KEYS)}


def changed_settings(saved: Config, config: Config, free: tuple[str, ...] = ()) -> list[str]:
    """How the hyperparameters differ, apart from those that begin like one of `free`."""
    before, now = hyperparameters(saved), hyperparameters(config)
    changed = (key for key in now if now[key] != before.get(key) and not key.startswith(free))
    return [f"{key} was {before.get(key)}, is {now[key]}" for key in changed]


def check_branch(saved: dict[str, Any], config: Config) -> None:
    """Raise unless `config` differs from `saved` only as a branch may."""
    if changes := changed_settings(Config.from_dict(saved), config, _METHOD_KEYS):
        raise ValueError(
            f"a branch may change only the solver, the backward method and the deq keys "
            f"({'; '.join(changes)}); for other changes, start from the weights with --finetune"
        )
