"""Every setting of a training run.

The docstrings here are the text of `--help`. After changing one, run `scripts/config_keys.py`.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from deq._core.checks import check_int, check_number
from deq.config.components import Component, plain
from deq.config.yaml_files import dump_yaml
from deq.models.config import MDEQConfig


@dataclass
class DEQConfig:
    """How the equilibrium is trained: the warm-up, short training and the regularisers.

    Args:
        warmup_steps: Steps of unrolled training before the switch to the equilibrium.
        warmup_share: The largest share of the run that the warm-up may take, so that it shrinks
            with the data. Giving warmup_steps on the command line lifts this limit.
        warmup_depth: Applications of the cell during the warm-up.
        backward_steps: The step budget of a bare `--backward Implicit`.
        eval_steps: The solver's budget in evaluation, if not the same as in training.
        jitter: Move the training budget at random by up to this many steps.
        train_steps: Train with a random number of solver steps in this range, such as [0, 2],
            whatever the solver's budget and tolerance. Use it with `--backward Phantom`.
        budget_schedule: Later ranges for train_steps, each as [share of the run, low, high].
        residual_weight: Weight of the loss on the residual.
        start_weight: Weight of the loss that trains model.learned_start.
        jacobian_weight: Weight of the Jacobian penalty in equilibrium training.
        jacobian_frequency: Share of the steps that add the Jacobian penalty.
        correction: Solver steps whose iterates also get the loss, such as [4, 8].
        correction_decay: The weight of the latest of those iterates. Each earlier one weighs this
            factor times the next.
        spectral_bound: After each step, bring the blocks' convolutions down to this norm.
        compile: Compile the whole solve if its steps are fixed and few, and otherwise the cell.
            That takes a minute or more, and `deq-train check` shows whether it pays.
        cuda_graph: On a GPU, record the forward and backward pass once and replay them, which
            launches far fewer kernels. It needs train_steps, or a solver with tol=0.
        check_gradient_every: Steps between comparisons with the exact gradient, or 0 for none.
            Default: 250, unless the backward method is Implicit or Unrolled.
        precondition: Give the MDEQ a ChannelPreconditioner, so that its solves take fewer steps.
        rounds: Keep each sample in the batch for up to this many steps, with its state carried from
            each to the next. Evaluation takes as many rounds.
        start_noise: In training, add Gaussian noise of this deviation to each new start.
        eval_budgets: Also validate with each of these numbers of solver steps, or of rounds if
            there are several.
        restarts: Validate from this many starts, all but the first with noise, and keep for each
            sample the one that ends with the smallest residual.
    """

    warmup_steps: int = 0
    warmup_share: float = 1.0
    warmup_depth: int = 4
    backward_steps: int = 20
    eval_steps: int | None = None
    jitter: int = 0
    jacobian_weight: float = 0.0
    jacobian_frequency: float = 1.0
    correction: tuple[int, ...] = ()
    correction_decay: float = 0.8
    spectral_bound: float | None = None
    compile: bool = False
    train_steps: int | tuple[int, int] | None = None
    budget_schedule: tuple[tuple[float, int, int], ...] = ()
    residual_weight: float = 0.0
    start_weight: float = 1.0
    cuda_graph: bool = False
    check_gradient_every: int | None = None
    precondition: bool = False
    rounds: int = 1
    start_noise: float = 0.0
    eval_budgets: tuple[int, ...] = ()
    restarts: int = 1


@dataclass
class DataConfig:
    """The images, or your own data.

    Args:
        name: digits, folder, cifar10, cifar100, mnist or fashion_mnist.
        root: A folder of class folders, tar shards, Parquet files or images with masks. These are
            used whatever data.name says. If the folder is empty, the named set is downloaded to it.
        num_classes: If given, the data must have this many classes.
        image_size: Side of the square input. Default: the set's own, and 32 for folders. With
            masks it is the training crop, up to 256 by default, and may be [height, width].
        crop_ratio: Share of the shorter side that evaluation keeps. With masks, it keeps all.
        mean: Subtracted from the pixels, on a scale of 0 to 1. It is a number, or a list with one
            for each channel. A list of one makes the images grey. Default: 0.5.
        std: The pixels are then divided by this, in the same form as the mean. Default: 0.25.
        batch_size: Images in one optimiser step, over all devices.
        device_batch_size: The most images on a device at once; the rest are accumulated.
        augment: none, crop (a random shift), crop_flip or resized_crop (with a flip).
        padding: The largest shift of crop and crop_flip.
        randaugment: A timm policy such as rand-m9-mstd0.5.
        mixup: Mixup's alpha.
        cutmix: CutMix's alpha.
        workers: Loading processes for each device. Default: one a core, up to 8. Small images
            are held in memory and need none.
        max_unreadable: Stop when more images than this can't be read.
        train_split: The training split's name, if it isn't train.
        val_split: The validation split's name, if it isn't val, validation or valid.
        val_share: Without a validation split, hold out this share of each class.
        split_seed: Chooses the images that are held out.
        image_column: In Parquet files, the images' column. Default: image or img.
        label_column: The labels' column in Parquet files or a metadata table, or their key in a
            shard's JSON files. Default: label, labels, fine_label, class, cls or category.
        cache: A folder for the indexes of tar shards and a copy of the images in Parquet files.
            Default: ~/.cache/shine-deq.
        labels: classes to classify, masks to segment, or auto to go by the folders and stop if
            they leave a doubt.
        ignore_label: In masks, the label of pixels that don't count, or null.
        scale_range: With masks, the least and the most that resized_crop scales an image by.
        color_jitter: Change brightness, contrast and saturation at random, by up to this share.
        random_erasing: The share of training images in which a rectangle is filled with noise.
        image_folder: Where the images are under data.root, for a layout that isn't recognised.
            {split} stands for a split's name.
        mask_folder: Where their masks are, in the same form.
    """

    name: str = "digits"
    root: str | None = None
    num_classes: int | None = None
    image_size: int | tuple[int, int] | None = None
    crop_ratio: float = 1.0
    mean: tuple[float, ...] | float | None = None
    std: tuple[float, ...] | float | None = None
    batch_size: int = 64
    device_batch_size: int | None = None
    augment: Literal["none", "crop", "crop_flip", "resized_crop"] = "none"
    padding: int = 4
    randaugment: str | None = None
    mixup: float = 0.0
    cutmix: float = 0.0
    workers: int | None = None
    max_unreadable: int = 100
    train_split: str | None = None
    val_split: str | None = None
    val_share: float = 0.1
    split_seed: int = 0
    image_column: str | None = None
    label_column: str | None = None
    cache: str | None = None
    labels: Literal["auto", "classes", "masks"] = "auto"
    ignore_label: int | None = 255
    scale_range: tuple[float, float] = (0.5, 2.0)
    color_jitter: float = 0.0
    random_erasing: float = 0.0
    image_folder: str | None = None
    mask_folder: str | None = None
    class_path: str | None = None
    init_args: dict[str, Any] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        """What reports call the things in it."""
        return "samples" if self.class_path else "images"


@dataclass
class OptimConfig:
    """The optimiser and its schedule.

    Args:
        name: Any of timm's, such as adam, adamw, sgd (Nesterov), lamb or muon. Apex's are
            fusedadam, fusedadamw, fusedsgd and fusedlamb.
        lr: The peak learning rate.
        min_lr: The final learning rate.
        lr_warmup_steps: Steps over which the learning rate first rises to its peak.
        weight_decay: Weight decay, for all parameters unless optim.filter_bias_and_bn is set.
        momentum: The momentum, for optimisers that have one.
        label_smoothing: Share of each label spread over all classes.
        ema_decay: Keep and evaluate an average of the weights, with this decay.
        freeze_batchnorm: Keep BatchNorm in eval mode.
        schedule: How the learning rate falls: cosine or linear.
        class_weights: With masks, a weight for each class in the loss.
        class_balance: With masks, also weight each class by its share of the pixels to the power
            of minus this. 0.5 helps rare classes, and 1 makes all classes count alike.
        filter_bias_and_bn: No weight decay on biases, on the weights of norms, and on what the
            model's no_weight_decay() names, as in timm.
    """

    name: str = "adam"
    lr: float = 1e-3
    min_lr: float = 1e-6
    lr_warmup_steps: int = 0
    weight_decay: float = 0.0
    momentum: float = 0.9
    label_smoothing: float = 0.0
    ema_decay: float | None = None
    freeze_batchnorm: bool = False
    schedule: Literal["cosine", "linear"] = "cosine"
    class_weights: tuple[float, ...] | None = None
    class_balance: float = 0.0
    filter_bias_and_bn: bool = False


@dataclass
class TrainerConfig:
    """The loop and the hardware, in Lightning's terms.

    Args:
        max_epochs: The length of the run, and of its schedule, in epochs.
        max_steps: That length in optimiser steps. The shorter of the two counts.
        accelerator: auto, cpu or cuda.
        devices: Devices on each node. Default: what the launcher started, or all GPUs.
        num_nodes: The number of machines. Default: what the launcher started.
        precision: auto (bf16-mixed where the hardware has it, 16-mixed on older GPUs),
            32-true, bf16-mixed or 16-mixed.
        sync_batchnorm: Compute BatchNorm's statistics over all GPUs.
        accumulate_grad_batches: Split each device's share of a batch into this many parts.
        gradient_clip_val: The largest norm of the gradient.
        limit_train_batches: The most steps in an epoch.
        limit_val_batches: The most batches to validate on, for each device.
        check_val_every_n_epoch: Validate after this many epochs, and always after the last.
        log_every_n_steps: How often to log the means of the training figures.
        enable_progress_bar: Draw a bar on a terminal. Otherwise a line is printed now and then.
        deterministic: Use only deterministic kernels, for a resume that is exact on GPUs too.
        logger: Further Lightning loggers, each with a class_path and init_args.
        callbacks: Further Lightning callbacks, each with a class_path and init_args.
        profiler: One of Lightning's: simple, advanced or pytorch. It reports to profile/ in the
            run's folder.
    """

    max_epochs: int = 10
    max_steps: int | None = None
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: int | None = None
    num_nodes: int | None = None
    precision: Literal["auto", 32, "32-true", "bf16-mixed", "16-mixed"] = "auto"
    sync_batchnorm: bool = False
    accumulate_grad_batches: int | None = None
    gradient_clip_val: float | None = None
    limit_train_batches: int | None = None
    limit_val_batches: int | None = None
    check_val_every_n_epoch: int = 1
    log_every_n_steps: int = 20
    enable_progress_bar: bool = True
    deterministic: bool = False
    logger: tuple[Any, ...] = ()
    callbacks: tuple[Any, ...] = ()
    profiler: Literal["simple", "advanced", "pytorch"] | None = None

    def __post_init__(self) -> None:
        for name in ("logger", "callbacks"):
            key = f"each of trainer.{name}"
            setattr(self, name, tuple(Component.of(item, key) for item in getattr(self, name)))


@dataclass
class RunConfig:
    """Where the run is kept, and when it stops.

    Args:
        root: The folder of all runs.
        name: This run's folder in it. A named run resumes when started again. Default: a new
            folder, or under SLURM one for the job.
        finetune: Start from this checkpoint's model and weights, with a new classifier if the
            classes differ.
        checkpoint_minutes: Save a checkpoint this often, and also after each epoch.
        max_minutes: Save and stop after this long.
        max_bad_steps: Stop after this many non-finite steps in a row.
        wandb: Also log to this project on Weights & Biases.
        mlflow: Also log to this experiment of MLflow.
        branch: Go on from this checkpoint, or from this run's warmup.ckpt, in a new folder. The
            solver, the backward method and the deq keys may differ from that run's.
        warmup_only: End once warmup.ckpt is written.
    """

    root: str = "runs"
    name: str | None = None
    finetune: str | None = None
    checkpoint_minutes: float = 15.0
    max_minutes: float | None = None
    max_bad_steps: int = 5
    wandb: str | None = None
    mlflow: str | None = None
    branch: str | None = None
    warmup_only: bool = False


SECTIONS: dict[str, type] = {
    "model": MDEQConfig,
    "task": Component,
    "deq": DEQConfig,
    "data": DataConfig,
    "optim": OptimConfig,
    "trainer": TrainerConfig,
    "run": RunConfig,
}

# Every other number must be positive.
_MAY_BE_ZERO = {
    *("seed", "warmup_steps", "warmup_share", "jitter", "jacobian_weight", "jacobian_frequency"),
    *("padding", "mixup", "cutmix", "workers", "max_unreadable", "min_lr", "lr_warmup_steps"),
    *("weight_decay", "momentum", "label_smoothing", "checkpoint_minutes", "mean"),
    *("downsamples", "dropout", "train_steps", "residual_weight", "split_seed"),
    *("ignore_label", "color_jitter", "class_weights", "class_balance", "check_gradient_every"),
    *("random_erasing", "start_noise"),
}
_SHARES = {"warmup_share", "jacobian_frequency", "crop_ratio", "label_smoothing", "ema_decay"}
_SHARES |= {"mean", "std", "val_share", "color_jitter", "class_balance", "random_erasing"}
_MOST = {"image_size": 8192, "ignore_label": 65535, "scale_range": 64} | dict.fromkeys(_SHARES, 1)
# Beyond these a slip of the finger would fill the memory, rather than be refused.
_MOST |= {"num_classes": 10**7, "padding": 8192, "workers": 1024}
_LEAST = {"crop_ratio": 0.01}


@dataclass
class Config:
    """A whole run."""

    seed: int = 0
    solver: str | None = "Broyden(max_steps=18, tol=1e-3)"
    backward: str | None = "SHINE(fallback=1.8)"
    model: MDEQConfig | Component = field(default_factory=MDEQConfig)
    deq: DEQConfig = field(default_factory=DEQConfig)
    data: DataConfig = field(default_factory=DataConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    run: RunConfig = field(default_factory=RunConfig)
    task: Component = field(default_factory=Component)

    def __post_init__(self) -> None:
        for key, value in flatten(self.to_dict()).items():
            for number in value if isinstance(value, list) else [value]:
                _check_range(key, number)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Config:
        """Build from nested plain data; what is missing takes its default."""
        kinds: dict[str, Any] = dict(SECTIONS)
        if "class_path" in values.get("model", ()):
            kinds["model"] = Component
        return cls(**{k: kinds[k](**v) if k in kinds else v for k, v in values.items()})

    def to_dict(self) -> dict[str, Any]:
        """Nested plain data, with lists for tuples."""
        return plain(dataclasses.asdict(self))

    def to_yaml(self) -> str:
        """Text that `--config` reads back."""
        return dump_yaml(self.to_dict())


# So that Lightning can load them among a module's hyperparameters.
torch.serialization.add_safe_globals([Config, *SECTIONS.values()])


def _check_range(key: str, value: Any) -> None:
    name = key.rpartition(".")[2]
    if isinstance(value, float):
        check_number(key, value, zero=name in _MAY_BE_ZERO)
    elif isinstance(value, int) and not isinstance(value, bool):
        check_int(key, value, 0 if name in _MAY_BE_ZERO else 1)
    if isinstance(value, int) and value >= 2**63:
        raise ValueError(f"{key} must be below 2**63, got {value}")
    if name in _MOST and value is not None and value > _MOST[name]:
        raise ValueError(f"{key} must be at most {_MOST[name]}, got {value}")
    if name in _LEAST and value < _LEAST[name]:
        raise ValueError(f"{key} must be at least {_LEAST[name]}, got {value}")


def flatten(values: dict[str, Any]) -> dict[str, Any]:
    """Turn sections into dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in value.items()}
        elif value is not None or key not in SECTIONS:  # a section may be left empty
            flat[str(key)] = value
    return flat
