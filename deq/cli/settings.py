"""Merge recipes, the user's files, a checkpoint to fine-tune and the flags into one `Config`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from deq._core.advice import log_warning
from deq._request import check_pairing
from deq.backward.base import Backward
from deq.backward.phantom import Phantom
from deq.cli.revised import as_it_was_meant
from deq.config.build import backward_of, budget_schedule
from deq.config.keys import check_keys, dotted
from deq.config.recipes import override_solver, read_with_bases, recipes
from deq.config.schema import Config, DataConfig, flatten
from deq.config.values import TEXT_KEYS, normalize, to_config
from deq.data.layout import has_masks
from deq.models.config import MDEQConfig
from deq.options import parse
from deq.solvers.base import Solver
from deq.training import folder, saved_runs

DEFAULT_RECIPE = "digits"
_FROM_CHECKPOINT = ("data.image_size", "data.crop_ratio", "data.mean", "data.std", "deq.eval_steps")
# These keys mean different things to a classifier and a segmenter, so fine-tuning from one to the
# other doesn't copy them.
_BY_TASK = ("data.image_size", "data.crop_ratio", "model.head_", "model.final_", "model.mask_")
# A checkpoint's weights work with any value of these keys.
_FREE = ("model.channels_last", "model.dropout", "model.warm_start", "model.groups")
_MDEQ_KEYS = tuple(f"model.{name}" for name in MDEQConfig.__dataclass_fields__)


class Settings:
    """Values by dotted key. `written` names the file for those that come from the user's files."""

    def __init__(self, configs: Sequence[str], earlier: bool = False) -> None:
        self.values: dict[str, Any] = {}
        self.written: dict[str, Path] = {}
        shipped, read = {path.resolve() for path in recipes().values()}, set()
        for name in configs:
            files = list(read_with_bases(name, TEXT_KEYS, earlier=earlier))
            for path, document in files:
                # A base that two files share must not undo the first of them.
                if path.resolve() in read and path != files[-1][0]:
                    continue
                read.add(path.resolve())
                values = dotted(document, str(path))
                check_keys(values, where=f"{path}: ")
                values = {key: normalize(key, value) for key, value in values.items()}
                if path.resolve() in shipped:
                    self.override(values, f"the later recipe {path.stem}")
                else:
                    self.update(values)
                    self.written |= dict.fromkeys(values, path)

    def update(self, values: dict[str, Any]) -> None:
        for section in ("model", "task", "data"):  # Another class has other arguments.
            key = f"{section}.class_path"
            if key in values and self.values.get(key, values[key]) != values[key]:
                start = f"{section}.init_args."
                self.values = {k: v for k, v in self.values.items() if not k.startswith(start)}
        self.values |= values

    def override(self, values: dict[str, Any], cause: str) -> None:
        """Take `values`, saying which of the user's own they replace."""
        for key, value in values.items():
            if (path := self.written.pop(key, None)) and not _same(
                key, self.values.get(key), value
            ):
                log_warning(
                    f"{key} in {path} gives way to {value} of {cause}", "a-setting-has-no-effect"
                )
        self.update(values)


def resolve(configs: Sequence[str], flags: dict[str, Any]) -> tuple[Config, str]:
    """The config, and the name of its first file."""
    unnamed = "branch" if flags.get("run.branch") else DEFAULT_RECIPE
    recipe = Path(configs[0]).stem if configs else unnamed
    return as_it_was_meant(configs, partial(_resolve, configs, flags)), recipe


def _resolve(configs: Sequence[str], flags: dict[str, Any], earlier: bool) -> Config:
    settings = Settings(configs or ([] if flags.get("run.branch") else [DEFAULT_RECIPE]), earlier)
    if (settings.values | flags).get("model.class_path"):
        _leave_the_model_alone(settings, flags, bool(configs))
    if (settings.values | flags).get("run.finetune") is not None:
        _take_from_checkpoint(settings, flags)
    if (settings.values | flags).get("run.branch") is not None:
        _take_from_trunk(settings, flags)
    solver = settings.values.get("solver", Config.solver)
    settings.update(flags)
    config = to_config(settings.values)
    if flags.get("solver") is not None:
        config.solver = repr(override_solver(solver, flags["solver"]))
    if "deq.warmup_steps" in flags and "deq.warmup_share" not in flags:
        config.deq.warmup_share = 1.0
    has_both = (
        isinstance(config.model, MDEQConfig)
        and config.model.head_width
        and config.model.head_channels
    )
    if has_both and "model.head_width" in flags | settings.written:
        log_warning("model.head_width needs model.head_channels: []", "a-setting-has-no-effect")
    _check_methods(config)
    return config


def _leave_the_model_alone(settings: Settings, flags: dict[str, Any], has_config: bool) -> None:
    """A model of the user's own keeps its solver and backward method, unless they are set."""
    if wrong := [key for key in (*settings.written, *flags) if key in _MDEQ_KEYS]:
        raise ValueError(
            f"{wrong[0]} is a setting of MDEQ; the arguments of model.class_path go in "
            "model.init_args"
        )
    unwanted = _MDEQ_KEYS if has_config else (*_MDEQ_KEYS, "solver", "backward", "deq.")
    kept = {key: value for key, value in settings.values.items() if not key.startswith(unwanted)}
    settings.values = {"solver": None, "backward": None} | kept


def _take_from_trunk(settings: Settings, flags: dict[str, Any]) -> None:
    """A branch has the settings of the run that it goes on from, wherever it states none."""
    given = settings.values | flags
    path = folder.branch_point(str(given["run.branch"]))
    saved, _ = saved_runs.source_config(given, "branch", path)
    source = dotted(Config.from_dict(saved).to_dict(), str(path))
    for key in (key for key in source if key.endswith(".class_path")):
        if source[key] and not given.get(key):
            raise ValueError(
                f"the run of {path} had the class {source[key]}, which a checkpoint cannot make us "
                "import; pass that run's config.yaml as --config"
            )
    own = ("run.", "trainer.logger", "trainer.callbacks", "trainer.profiler")
    taken = {k: v for k, v in source.items() if not k.startswith(own) and ".init_args." not in k}
    stated = {k: v for k, v in settings.values.items() if v is not None or k in settings.written}
    # The weights came from there, which `compare` must know.
    settings.values = taken | stated | {"run.finetune": source["run.finetune"]}
    # The trunk's own config.yaml may be among the configs.
    settings.values["run.warmup_only"] = False
    root, name = given.get("run.root", "runs"), settings.values.get("run.name")
    if name and Path(root, name).expanduser().resolve() == path.parent.resolve():
        settings.values["run.name"] = None


def _take_from_checkpoint(settings: Settings, flags: dict[str, Any]) -> None:
    """A checkpoint's model and preprocessing replace a recipe's, but not what the user wrote."""
    given = settings.values | flags
    path, custom = str(given["run.finetune"]), bool(given.get("model.class_path"))
    saved, resumed = saved_runs.source_config(given, "finetune", path)
    source = flatten(Config.from_dict(saved).to_dict())
    if "model.class_path" in source and not custom:
        raise ValueError(
            f"{path} holds a model of the class {source['model.class_path']}, which a checkpoint "
            "cannot make us import; give model.class_path in your config"
        )
    keys = [*_FROM_CHECKPOINT, "deq.warmup_depth"]
    if not custom:
        keys += ["solver", *(key for key in _MDEQ_KEYS if key != "model.channels_last")]
    places = ("labels", "root", "image_folder", "mask_folder", "class_path")
    data = DataConfig(**{k: given[f"data.{k}"] for k in places if f"data.{k}" in given})
    masks = has_masks(data)
    if masks != (source["data.labels"] == "masks"):
        keys = [key for key in keys if not key.startswith(_BY_TASK)]
        if not custom:  # A classifier's head needs a width for each of the checkpoint's scales.
            widths = source["model.channels"]
            if len(given.get("model.head_channels", MDEQConfig.head_channels)) != len(widths):
                settings.values["model.head_channels"] = [max(c // 2, 1) for c in widths]
            most = 2 ** source["model.downsamples"]
            upscale = settings.values.get("model.mask_upscale", 1)
            settings.values["model.mask_upscale"] = min(upscale, most)
    taken = {key: source[key] for key in keys if key not in flags or key == "solver"}
    if resumed:
        taken["deq.warmup_steps"] = source["deq.warmup_steps"]
    else:
        taken["deq.warmup_steps"] = 0
        taken = {key: taken[key] for key in taken if not _may_stay(settings, key, taken[key])}
    for key in flags:
        settings.written.pop(key, None)
    if path_written := settings.written.pop("data.num_classes", None):
        log_warning(
            f"data.num_classes in {path_written} is not checked: the data gives the classes",
            "a-setting-has-no-effect",
        )
    settings.values["data.num_classes"] = None
    settings.override(taken, "the run that resumes" if resumed else f"the weights in {path}")


def _may_stay(settings: Settings, key: str, saved: Any) -> bool:
    """Whether the user wrote a value that the checkpoint's weights can work with."""
    if key not in settings.written:
        return False
    value = settings.values[key]
    if key in ("data.mean", "data.std"):
        # One number stands for as many channels as the weights have.
        if isinstance(value, int | float):
            settings.values[key] = [value] * len(saved)
        return isinstance(settings.values[key], list) and len(settings.values[key]) == len(saved)
    return value is not None and (key in _FREE or key not in _MDEQ_KEYS)


def _same(key: str, first: Any, second: Any) -> bool:
    if key in ("solver", "backward") and isinstance(first, str) and isinstance(second, str):
        return parse(first) == parse(second)
    return first == second


def _check_methods(config: Config) -> None:
    """Write the solver and the backward method in full, and check that they work together."""
    for key, base in (("solver", Solver), ("backward", Backward)):
        if (text := getattr(config, key)) is not None:
            setattr(config, key, repr(parse(text, base)))
        elif isinstance(config.model, MDEQConfig):
            raise ValueError(f"{key} must be given, unless model.class_path is")
    schedule = budget_schedule(config.deq)
    if config.solver is None or config.backward is None:
        return
    check_pairing(parse(config.solver), backward_of(config.to_dict()))
    idle = schedule is not None and any(low == 0 for low, _ in schedule.stages.values())
    if idle and not isinstance(parse(config.backward), Phantom):
        raise ValueError(
            "a training budget of 0 steps needs --backward Phantom, which adds steps of its own; "
            "or begin the ranges of deq.train_steps and deq.budget_schedule at 1"
        )
