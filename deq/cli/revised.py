"""Commands that were written for a recipe before it was revised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from deq._core.advice import log_warning
from deq.config.recipes import EARLIER, read_with_bases
from deq.config.schema import Config
from deq.config.values import TEXT_KEYS
from deq.models.config import MDEQConfig
from deq.training import saved_runs


def as_it_was_meant(configs: Sequence[str], resolve: Callable[[bool], Config]) -> Config:
    """`resolve(False)`, or with the earlier recipes `resolve(True)`. Those are meant if a run that
    began with them is to resume, or if the user's settings suit only them."""
    if _files(configs, earlier=True) == _files(configs, earlier=False):
        return resolve(False)
    try:
        now = resolve(False)
    except ValueError as error:
        with suppress(ValueError):
            return _announced(resolve(True))
        raise error
    is_saved = any(saved_runs.saved_configs(now.run.root, now.run.name))
    if (is_saved and saved_runs.would_resume(now)) or not (is_saved or _has_scales(now)):
        return now
    with suppress(ValueError):
        before = resolve(True)
        if saved_runs.would_resume(before):
            return before
        if _has_scales(now) and not getattr(before.model, "head_width", None):
            return _announced(before)
    return now


def _has_scales(config: Config) -> bool:
    """The revised recipes have one scale, where they had two."""
    model = config.model
    return isinstance(model, MDEQConfig) and len(model.channels) > 1 and not config.run.finetune


def _announced(config: Config) -> Config:
    log_warning(
        "These settings suit the recipe as earlier releases had it, so that is used. Add "
        f"{EARLIER} to its name to say so",
        "the-recipe-was-revised",
    )
    return config


def _files(configs: Sequence[str], earlier: bool) -> list[object]:
    return [
        path for name in configs for path, _ in read_with_bases(name, TEXT_KEYS, earlier=earlier)
    ]
