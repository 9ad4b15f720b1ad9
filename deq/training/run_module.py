"""`DEQModule` as the command runs it: by a config, and with every step repeatable."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from timm.utils import ModelEmaV3
from torch import Tensor, nn

from deq.config.build import budget_schedule
from deq.config.schema import Config
from deq.data.seeds import seed_cpu
from deq.models.layers import find_layers, unrolled_steps
from deq.models.mdeq import MDEQ
from deq.stabilizers import is_due, project_spectral_
from deq.training.batch_norm import batch_norms
from deq.training.compiling import CompiledSolve
from deq.training.cuda_graph import Step, StepGraphs
from deq.training.gradient_check import COSINE, USUAL_INTERVAL, is_approximate
from deq.training.module import DEQModule
from deq.training.optimizers import make_optimizer, make_schedule
from deq.training.plan import Plan
from deq.training.tasks.base import Task
from deq.training.trainer_rounds import TrainerRounds

_SHARED_SETTINGS = (
    *("warmup_depth", "residual_weight", "start_weight", "jacobian_weight", "jacobian_frequency"),
    *("correction", "correction_decay", "rounds", "start_noise", "eval_budgets", "restarts"),
)


class RunModule(DEQModule):
    """Its random draws and learning rate follow from the step, so a resumed run repeats them."""

    def __init__(self, model: nn.Module, task: Task, config: Config, plan: Plan) -> None:
        shared = {name: getattr(config.deq, name) for name in _SHARED_SETTINGS}
        shared["check_gradient_every"] = every = config.deq.check_gradient_every
        if every is None and any(map(is_approximate, find_layers(model).values())):
            shared["check_gradient_every"] = USUAL_INTERVAL
        budgets = budget_schedule(config.deq)
        super().__init__(
            model, task, warmup_steps=plan.warmup, train_steps=budgets, seed=config.seed, **shared
        )
        self.hparams.clear()  # The config stands for them, as plain data.
        self.hparams.update(config.to_dict())
        self.config, self.plan = config, plan
        self.optimizer_state: dict[str, Any] | None = None
        self.late_branch: str | None = None
        """What the run branched from, if that was no warm-up."""
        self.ema = None if (decay := config.optim.ema_decay) is None else _average(model, decay)
        layers = find_layers(model).values() if config.deq.compile else ()
        self._compiled = {layer: CompiledSolve(layer, config, plan.warmup > 0) for layer in layers}
        self.graphs = StepGraphs(nn.ModuleList([model, task])) if config.deq.cuda_graph else None
        self._sizes: list[torch.Size] = []
        if config.deq.spectral_bound is not None:
            if not isinstance(model, MDEQ):
                raise ValueError("deq.spectral_bound is for MDEQ; use deq.project_spectral_")
            model.neck.register_forward_pre_hook(partial(_note_sizes, self._sizes))

    def configure_optimizers(self) -> Any:
        trained = nn.ModuleList([self.model, self.task])
        optimizer = make_optimizer(trained, self.config.optim)
        self.schedule = make_schedule(optimizer, self.config.optim, self.plan.steps)
        if self.optimizer_state is not None:
            # The saved groups name kernels, such as fused ones, that this device may lack.
            groups = optimizer.state_dict()["param_groups"]
            for fresh, saved in zip(groups, self.optimizer_state["param_groups"]):
                saved |= {key: fresh[key] for key in ("fused", "foreach") if key in fresh}
            optimizer.load_state_dict(self.optimizer_state)
            self.optimizer_state = None
        return optimizer

    def on_train_epoch_start(self) -> None:
        if self.config.optim.freeze_batchnorm:
            for norm in batch_norms(self.model).values():
                norm.eval()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        part = batch_idx % self.plan.accumulate
        seed = self.plan.step_seed(self.global_step, part, self.global_rank)
        seed_cpu(seed)
        if self.on_gpu:
            torch.cuda.manual_seed(seed)
        self.schedule.step_update(self.global_step)
        for layer, solve in self._compiled.items():
            self._overrides.for_batch(layer, _solve_by=solve)
        return super().training_step(batch, batch_idx)

    def _losses(self, inputs: Any, loss_target: Any) -> tuple[Tensor, Any]:
        if self.graphs is None:
            return super()._losses(inputs, loss_target)
        budgets = tuple(layer.train_steps for layer in self._recorder.names)
        depth, penalised = unrolled_steps(self.model), is_due(self.regularizer, self.global_step)
        step, batch = Step(super()._losses, self._take_figures), (inputs, loss_target)
        weights = self.residual_weight, self.start_weight, self.correction_decay, self.regularizer
        key = (budgets, penalised, weights, self.correction) if depth is None else depth
        return self.graphs.forward(step, batch, key) or step.forward(*batch)

    def _solve_figures(self) -> dict[str, Tensor]:
        replayed = None if self.graphs is None else self.graphs.take_figures()
        figures = dict(self._take_figures() if replayed is None else replayed)
        if (count := figures.pop("evaluations", None)) is not None:  # It stays on the host.
            self.trainer.callback_metrics["train/evaluations"] = count
        return figures

    def _take_figures(self) -> dict[str, Tensor]:
        counts = [solution.evaluations for _, solution in self._recorder.solves]
        total = {"evaluations": torch.tensor(float(sum(counts)), device="cpu")} if counts else {}
        return total | self._recorder.take_means()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        # A step that the GPU skips by itself leaves the weights as they were, so these do no harm.
        if all(parameter.grad is None for parameter in self.model.parameters()):  # it was skipped
            return
        if (bound := self.config.deq.spectral_bound) is not None:
            for block, size in zip(self.model.deq.cell.blocks, self._sizes):  # type: ignore[union-attr, arg-type]
                project_spectral_(block.conv1, bound, input_size=size)
                project_spectral_(block.conv2, bound, input_size=size)
        if self.ema is not None:
            self.ema.update(self.model, self.global_step + 1)  # Lightning counts it afterwards

    @property
    def in_rounds(self) -> TrainerRounds | None:
        return self._in_rounds

    def _loader_suffix(self, index: int) -> str:
        """The first loader's figures keep their plain names, since they choose the best."""
        return f"/{self.trainer.datamodule.loader_names[index]}" if index else ""  # type: ignore[attr-defined]

    def _total_steps(self) -> float:
        return self.plan.steps

    def _evaluated_model(self) -> nn.Module:
        return self.model if self.ema is None else self.ema.module

    def _log_cosine(self, cosine: Tensor) -> None:
        # Not by `self.log`, which would repeat it at every later step.
        self.trainer.callback_metrics[f"train/{COSINE}"] = cosine

    def _log_figures(self, stage: str, figures: Mapping[str, Any], **options: Any) -> None:
        # `MetricsLogger` passes their means on to the loggers.
        if stage != "train" or self.trainer.progress_bar_callback is not None:
            super()._log_figures(stage, figures, logger=False, **options)
        elif figures:  # `self.log` would take a twentieth of a small model's step.
            # A copy, since a CUDA graph writes over its outputs.
            values = torch.stack([value.detach().float().reshape(()) for value in figures.values()])
            self.trainer.callback_metrics.update(zip((f"train/{k}" for k in figures), values))


def _average(model: nn.Module, decay: float) -> ModelEmaV3:
    for name, layer in find_layers(model).items():
        if inspect.isfunction(layer.cell) and layer.cell.__closure__:
            raise ValueError(
                f"optim.ema_decay copies the model, but the cell of {name or 'the layer'} is a "
                "function that would go on using the original's weights; make it a module"
            )
    return ModelEmaV3(model, decay, use_warmup=True).requires_grad_(False)


def _note_sizes(sizes: list[torch.Size], _: nn.Module, inputs: tuple[Any, ...]) -> None:
    sizes[:] = [scale.shape[2:] for scale in inputs[0]]
