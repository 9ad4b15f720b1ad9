"""The dotted keys of a config: which exist, and what was meant by one that doesn't."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from deq._core.checks import nearest
from deq.config.schema import SECTIONS, Config, flatten

KEYS = (*flatten(Config().to_dict()), "model.class_path", "model.init_args")
INIT_ARGS = ("model.init_args", "task.init_args", "data.init_args")

# What Lightning, timm, Hugging Face and the official MDEQ code call our settings.
_OTHER_NAMES = {
    "optim.lr": "learning_rate base_lr max_lr init_lr lr0",
    "optim.name": "opt optimizer optimiser",
    "optim.weight_decay": "wd decay l2",
    "optim.filter_bias_and_bn": "no_weight_decay no_decay weight_decay_exclude_1d",
    "optim.schedule": "sched scheduler lr_scheduler lr_schedule lr_scheduler_type",
    "optim.lr_warmup_steps": "warmup_epochs warmup_iters lr_warmup num_warmup_steps",
    "optim.min_lr": "eta_min lr_min end_lr final_lr",
    "optim.ema_decay": "ema model_ema model_ema_decay",
    "optim.label_smoothing": "smoothing label_smoothing_factor",
    "trainer.max_epochs": "epochs epoch num_epochs n_epochs num_train_epochs end_epoch",
    "trainer.max_steps": "steps iterations max_iters num_steps total_steps",
    "trainer.devices": "gpus num_gpus n_gpus num_devices world_size",
    "trainer.num_nodes": "nodes nnodes",
    "trainer.accelerator": "device cuda",
    "trainer.precision": "amp fp16 bf16 mixed_precision dtype amp_dtype",
    "trainer.gradient_clip_val": "clip clip_grad grad_clip gradient_clip max_grad_norm",
    "trainer.accumulate_grad_batches": "grad_accum_steps gradient_accumulation_steps accumulate",
    "trainer.check_val_every_n_epoch": "val_check_interval eval_every val_every",
    "trainer.log_every_n_steps": "log_interval logging_steps print_freq log_every",
    "trainer.sync_batchnorm": "sync_bn",
    "trainer.logger": "loggers",
    "data.root": "data_dir data_path data_root dataset_path dir path folder",
    "data.image_folder": "img_dir image_dir images_dir img_path",
    "data.mask_folder": "ann_dir mask_dir masks_dir seg_map_path",
    "data.name": "dataset dataset_name",
    "data.batch_size": "bs batch global_batch_size train_batch_size",
    "data.device_batch_size": "per_device_train_batch_size batch_size_per_gpu micro_batch_size",
    "data.workers": "num_workers n_workers dataloader_num_workers",
    "data.image_size": "img_size input_size crop_size imgsz resolution size",
    "data.num_classes": "classes n_classes num_labels nb_classes",
    "data.crop_ratio": "crop_pct",
    "data.ignore_label": "ignore_index void_label",
    "data.randaugment": "aa auto_augment",
    "data.random_erasing": "reprob re_prob random_erase erasing",
    "data.val_split": "val_dir valid_dir validation_split test_split",
    "data.val_share": "val_fraction val_ratio val_size test_size holdout",
    "model.dropout": "drop drop_rate",
    "deq.warmup_steps": "pretrain_steps",
    "deq.backward_steps": "b_thres b_max_iter",
    "solver": "f_solver f_thres f_max_iter f_tol tol",
    "run.root": "output output_dir out_dir default_root_dir log_dir logdir save_dir",
    "run.name": "experiment experiment_name run_name resume ckpt_path resume_from_checkpoint",
    "run.finetune": "pretrained initial_checkpoint weights init_from",
    "run.max_minutes": "max_time time_limit",
    "run.wandb": "log_wandb wandb_project use_wandb",
    "seed": "random_seed seed_everything manual_seed",
}
_SYNONYMS = {other: key for key, others in _OTHER_NAMES.items() for other in others.split()}


def dotted(document: dict[str, Any], source: str) -> dict[str, Any]:
    """A file's values by dotted key, with one for each of a class's `init_args`."""
    if any(str(key) in ("MODEL", "DATASET", "TRAIN", "DEQ") for key in document):
        raise ValueError(
            f"{source} looks like a config of the official MDEQ code; `deq-train convert WEIGHTS "
            f"{source} OUT.ckpt` reads it, and --finetune OUT.ckpt trains on from there"
        )
    pairs: list[tuple[str, Any]] = []
    for key, value in document.items():
        if isinstance(value, dict) and (key in SECTIONS or (key not in KEYS and value)):
            pairs += [(f"{key}.{inner}", item) for inner, item in value.items()]
        elif value is not None or key not in SECTIONS:  # a section may be left empty
            pairs.append((str(key), value))
    values: dict[str, Any] = {}
    for key, value in pairs:
        inner = {key: value}
        if key in INIT_ARGS:
            if not isinstance(value, dict | None):
                raise ValueError(f"{source}: {key} must map names to values")
            inner = {f"{key}.{name}": item for name, item in (value or {}).items()}
        if twice := inner.keys() & values.keys():
            raise ValueError(f"{source}: {twice.pop()} is given twice")
        values |= inner
    return values


def check_keys(keys: Iterable[str], prefix: str = "", where: str = "") -> None:
    """Raise for a key that doesn't exist. `prefix` is `--` on the command line."""
    for key in keys:
        if key in SECTIONS:
            example = "model.class_path" if key == "model" else _first_of(key)
            raise ValueError(f"{where}{prefix}{key} is a section; set keys like {prefix}{example}")
        if key not in KEYS and not key.startswith(tuple(f"{name}." for name in INIT_ARGS)):
            guess = _guess(key, "config" if prefix else "base")
            raise ValueError(f"{where}unknown key {prefix}{key}; did you mean {prefix}{guess}?")


def _first_of(section: str) -> str:
    return next(key for key in KEYS if key.startswith(f"{section}."))


def _guess(key: str, extra: str) -> str:
    key = key[:100].replace("-", "_").lower()
    section, _, last = key.rpartition(".")
    if (section, last) == ("optim", "warmup_steps"):
        return "optim.lr_warmup_steps"
    if alike := [name for name in KEYS if name.rpartition(".")[2] == last]:
        return nearest(key, alike)
    return _SYNONYMS.get(last) or nearest(key, [*KEYS, extra])
