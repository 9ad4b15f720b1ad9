"""The published recipes as timm models: `timm.create_model("mdeq_cifar10_large")`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from timm.models import FeatureInfo, generate_default_cfgs, register_model, resolve_pretrained_cfg
from torch import Tensor, nn

from deq.config.recipes import override_solver, read_recipe, recipes
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ

_PUBLISHED = ("cifar10_tiny", "cifar10_large", "imagenet_small", "imagenet_large", "imagenet_xl")
_RECIPES = {f"mdeq_{name}": read_recipe(str(recipes()[name])) for name in _PUBLISHED}
_Indices = Sequence[int] | int | None


class MDEQFeatures(MDEQ):
    """An MDEQ without its head, which returns its scales as a feature pyramid."""

    def __init__(self, config: MDEQConfig, out_indices: _Indices, **keywords: Any):
        super().__init__(config, **keywords)
        del self.neck, self.classifier
        scales = range(len(config.channels))
        if isinstance(out_indices, int):  # as in timm: that many, from the end
            out_indices = range(-out_indices, 0)
        if any(not -len(scales) <= index < len(scales) for index in out_indices or ()):
            raise ValueError(f"out_indices must be below {len(scales)}, got {out_indices}")
        levels = [
            {"num_chs": width, "reduction": 2 ** (config.downsamples + i), "module": "deq"}
            for i, width in enumerate(config.channels)
        ]
        self.feature_info = FeatureInfo(levels, tuple(scales[i] for i in out_indices or scales))

    def forward(self, images: Tensor) -> list[Tensor]:  # type: ignore[override]
        scales = self.forward_scales(images)
        return [scales[index] for index in self.feature_info.out_indices]


def _default_cfg(data: dict[str, Any]) -> dict[str, Any]:
    return {
        "num_classes": data["num_classes"],
        "input_size": (3, data["image_size"], data["image_size"]),
        "crop_pct": data.get("crop_ratio", 1.0),
        "interpolation": "bilinear",
        "mean": tuple(data["mean"]),
        "std": tuple(data["std"]),
        "first_conv": "stem.0.0",
        "classifier": "classifier",
    }


# timm looks for this name in the module that registers a model.
default_cfgs = generate_default_cfgs({k: _default_cfg(v["data"]) for k, v in _RECIPES.items()})


def _register(name: str) -> None:
    def create(
        pretrained: bool = False,
        pretrained_cfg: Any = None,
        pretrained_cfg_overlay: Any = None,
        cache_dir: Any = None,
        features_only: bool = False,
        out_indices: _Indices = None,
        global_pool: str = "avg",
        drop_rate: float | None = None,
        **keywords: Any,
    ) -> nn.Module:
        if pretrained:
            raise ValueError(f"{name} has no hosted weights; use deq.models.load_checkpoint")
        recipe = _RECIPES[name]
        config = MDEQConfig(**recipe["model"])
        if drop_rate is not None:
            config = dataclasses.replace(config, dropout=drop_rate)
        defaults = {key: recipe[key] for key in ("solver", "backward")}
        keywords = defaults | {"num_classes": recipe["data"]["num_classes"]} | keywords
        if isinstance(keywords["solver"], str):
            keywords["solver"] = override_solver(recipe["solver"], keywords["solver"])
        model: Any
        if features_only:
            model = MDEQFeatures(config, out_indices, **keywords)
        else:
            model = MDEQ(config, **keywords)
            if global_pool != "avg":
                model.reset_classifier(model.num_classes, global_pool)
        resolved = resolve_pretrained_cfg(name, pretrained_cfg, pretrained_cfg_overlay)
        model.pretrained_cfg = model.default_cfg = resolved.to_dict()
        return model

    create.__name__ = name
    register_model(create)


for _name in _RECIPES:
    _register(_name)
