"""The LightningModule for models that hold `DEQ` layers."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.parsing import collect_init_args
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from deq._core.advice import advice, warn
from deq._core.checks import check_int, check_number, step_range
from deq._core.trees import detached, map_tensors, tensors
from deq.data.seeds import seed_of
from deq.layer import DEQ
from deq.models.layers import find_layers, set_unrolled_steps, unrolled_steps
from deq.short_training import BudgetSchedule, residual_loss, start_loss
from deq.solution import Solution, for_losses
from deq.stabilizers import JacobianRegularizer, correction_loss
from deq.training.callbacks.step_overrides import StepOverrides
from deq.training.carry import Carry
from deq.training.evaluation import Evaluator, batch_size, scalars
from deq.training.gradient_check import COSINE, GradientWatch, Pass, batches_to_check
from deq.training.loop import scaler
from deq.training.muon import batched
from deq.training.solves import SolveRecorder
from deq.training.tasks.base import Task
from deq.training.tasks.classification import ClassificationTask
from deq.training.thinking import Thinking
from deq.training.trainer_rounds import TrainerRounds, prepared


class DEQModule(pl.LightningModule):
    """Trains any model that holds `DEQ` layers, under a stock `Trainer`.

    It logs `loss`, the task's metrics, and the figures of `SolveMonitor`, each after
    `train/`, `val/` or `test/`. A checkpoint holds neither the model's class nor the task, so
    load one with `DEQModule.load_from_checkpoint(path, model=..., task=...)`.

    A subclass with its own `training_step` keeps the warm-up and the short training. It adds its
    own regularisers, and `SolveMonitor` logs its solves.

    `correction` and a solver with `opa_every` need the loss of any state. For them the model must
    have one layer and a method `readout(state)`, which gives the model's output for that state.

    Args:
        model: Maps a batch's input to its output.
        task: The loss and the metrics. Default: `ClassificationTask()`.
        warmup_steps: For this many optimiser steps, apply each cell `warmup_depth` times with
            ordinary backpropagation instead of solving. No solves are logged meanwhile.
        warmup_depth: Applications of the cell in the warm-up.
        train_steps: Short training, as in `DEQ`, or a `BudgetSchedule`. All ranks draw the same.
        residual_weight: Weight of `residual_loss`.
        start_weight: Weight of `start_loss`, for the solves that began at a learned start.
        jacobian_weight: Weight of `jacobian_penalty`.
        jacobian_frequency: Share of the steps that pay that penalty.
        correction: Solver steps whose iterates also get the loss, as in `correction_loss`.
        correction_decay: The `decay` of `correction_loss`.
        lr: The learning rate. Default: the optimiser's own.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. timm's `Muon`
            is replaced by a faster subclass with the same results.
            Default: Adam.
        scheduler: Makes a scheduler from the optimiser. It is stepped after each step, except
            that `ReduceLROnPlateau` follows `val/loss` by epoch.
        seed: For the draws from `train_steps`, `start_noise`, and the order of the data in rounds.
        check_gradient_every: Every so many steps, compare the gradient of a part of the batch with
            the exact one, and log `train/gradient_cosine`. That changes nothing in the run.
        rounds: Keep each sample in the batch for up to this many optimiser steps, with its state
            carried from each to the next. Evaluation takes as many rounds.
        start_noise: In training, add Gaussian noise of this deviation to each new start.
        eval_budgets: Also evaluate with each of these numbers of solver steps, or of rounds if
            there are several, and log the figures as in `val/top1/steps_16`.
        restarts: Evaluate from this many starts, all but the first with noise, and keep for each
            sample the one that ends with the smallest residual.
    """

    # Older pickles lack these.
    _thinking = Thinking()
    _in_rounds: TrainerRounds | None = None
    _step_carry: Carry | None = None

    def __init__(
        self,
        model: nn.Module,
        task: Task | None = None,
        *,
        warmup_steps: int = 0,
        warmup_depth: int = 4,
        train_steps: int | tuple[int, int] | BudgetSchedule | None = None,
        residual_weight: float = 0.0,
        start_weight: float = 1.0,
        jacobian_weight: float = 0.0,
        jacobian_frequency: float = 1.0,
        correction: Sequence[int] = (),
        correction_decay: float = 0.8,
        lr: float | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        seed: int = 0,
        check_gradient_every: int | None = None,
        rounds: int = 1,
        start_noise: float = 0.0,
        eval_budgets: Sequence[int] = (),
        restarts: int = 1,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        if not isinstance(task, Task | None):
            raise TypeError(f"task must be a Task, such as Task(loss); got {type(task).__name__}")
        for name, maker in (("optimizer", optimizer), ("scheduler", scheduler)):
            if maker is not None and not callable(maker):
                raise TypeError(f"{name} must be a function that makes one, got {maker!r}")
        check_int("warmup_steps", warmup_steps, 0)
        check_int("warmup_depth", warmup_depth, 1)
        check_number("residual_weight", residual_weight, zero=True)
        check_number("start_weight", start_weight, zero=True)
        # A subclass's arguments are saved too. Callables are left out, because torch.load would
        # refuse a checkpoint that holds them.
        given = collect_init_args(sys._getframe(), [], classes=(DEQModule,))
        code = [k for frame in given for k, value in frame.items() if _is_code(value)]
        self.save_hyperparameters(ignore=["task", "optimizer", "scheduler", *code])
        self.model, self.task = model, ClassificationTask() if task is None else task
        self.warmup_steps, self.warmup_depth, self.seed = warmup_steps, warmup_depth, seed
        self.residual_weight, self.start_weight = residual_weight, start_weight
        self.correction, self.correction_decay = tuple(correction), correction_decay
        self.regularizer = JacobianRegularizer(jacobian_weight, jacobian_frequency)
        if not isinstance(train_steps, BudgetSchedule | None):
            train_steps = BudgetSchedule({0.0: step_range("train_steps", train_steps)})
        self.budgets, self.lr = train_steps, lr
        self._make_optimizer, self._make_scheduler = optimizer or torch.optim.Adam, scheduler
        self._recorder = SolveRecorder(model)
        self._evaluators: dict[int, Evaluator] = {}
        self._regularized = False
        self._overrides, self._watch = StepOverrides(), GradientWatch(check_gradient_every)
        self._thinking = Thinking(rounds, eval_budgets, restarts, start_noise)
        self._in_rounds = TrainerRounds(rounds) if rounds > 1 else None
        wanted = warmup_steps, train_steps, residual_weight, jacobian_weight, check_gradient_every
        self._check_model(any((*wanted, start_noise, not self._thinking.is_plain)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"_overrides": StepOverrides(), "_watch": GradientWatch()}  # Old pickles lack them.
        super().__setstate__(added | state)

    def _check_model(self, needs_layer: bool) -> None:
        layers = find_layers(self.model).values()
        if needs_layer and not layers:
            raise ValueError("the model has no DEQ layer among its submodules")
        self._reads_out = len(layers) == 1 and hasattr(self.model, "readout")
        if self.correction and not self._reads_out:
            raise ValueError(
                "correction needs a model with one DEQ layer and a method readout(state), which "
                "gives the model's output for a state"
            )

    @property
    def warming_up(self) -> bool:
        """Whether the model is unrolled rather than solved."""
        return unrolled_steps(self.model) is not None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        rate: dict[str, Any] = {} if self.lr is None else {"lr": self.lr}
        optimizer = batched(self._make_optimizer(trained, **rate), self.device.type == "cuda")
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        when: dict[str, Any] = {"interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            when = {"monitor": "val/loss", "frequency": self.trainer.check_val_every_n_epoch or 1}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **when}}

    def on_fit_start(self) -> None:
        self._recorder = SolveRecorder(self.model)  # The model may have been replaced.
        self._train_metrics = (self.task.metrics.clone().to(self.device),)  # not a submodule

    def on_train_start(self) -> None:
        if self._in_rounds:
            self._in_rounds.begin(self.trainer)

    def on_train_end(self) -> None:
        if self._in_rounds and self._in_rounds.stream:
            self._in_rounds.stream.close()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._set_phase(self.model, self.global_step)
        self._overrides.begin_batch(self.trainer)
        self._set_budget()
        self._regularized = False

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        self._regularized = True
        rounds = self._in_rounds
        part = batch_idx % self.trainer.accumulate_grad_batches if self._trainer else 0
        inputs, loss_target, target = (
            rounds.next_batch(self, part) if rounds else prepared(self, batch)
        )
        if self._watch.is_due(self.global_step) and not self.warming_up:
            self._check_gradient(inputs, loss_target)
        carry = self._step_carry = self._make_carry(part)
        try:
            total, (loss, output) = self._losses(inputs, loss_target)
        finally:
            self._step_carry = None
        figures = {"loss": loss} | self._score(inputs, output, target)
        if rounds:
            halted = self.task.halts(detached(output), target)
            figures["round"] = rounds.advance(part, carry, halted)
        self._log_figures("train", figures)
        return total

    def _make_carry(self, part: int) -> Carry | None:
        rounds, noise = self._in_rounds, self._thinking.noise
        if self.warming_up or not (rounds or noise):
            return None
        seed = seed_of(self.seed, self.global_step, part, self.global_rank, 7)
        return rounds.carry(part, noise, seed) if rounds else Carry(noise=noise, seed=seed)

    def _losses(self, inputs: Any, loss_target: Any) -> tuple[Tensor, Any]:
        """The loss with the regularisers, and then the task's own loss and the model's output."""
        outer_loss, carry = self._offer_outer_loss(loss_target), self._step_carry
        for layer in self._recorder.names if carry else ():
            self._overrides.for_backward(layer, _carried_by=carry)
        with self._recorder:
            output = self.task(self.model, inputs)
        if carry:
            carry.is_over = True
        loss = self.task.loss(output, loss_target)
        penalties = (self._penalty(*solve, outer_loss) for solve in self._recorder.solves)
        return sum(penalties, loss), (loss, output)

    def _offer_outer_loss(self, loss_target: Any) -> Callable[[Any], Tensor]:
        """The loss of any state, which the layer gets for this step if the model has `readout`."""

        def outer_loss(state: Any) -> Tensor:
            return self.task.loss(self.model.readout(state), loss_target)  # type: ignore[operator]

        if self._reads_out:
            (layer,) = self._recorder.names
            self._overrides.end_backward()
            self._overrides.for_backward(
                layer,
                outer_loss=outer_loss if layer.outer_loss is None else layer.outer_loss,
                iterates=self.correction or layer.iterates,
            )
        return outer_loss

    def _check_gradient(self, *batch: Any) -> None:
        def forward(inputs: Any, loss_target: Any) -> Pass:
            self._offer_outer_loss(loss_target)
            output = self.task(self.model, map_tensors(Tensor.clone, inputs))  # It may write there.
            loss = self.task.loss(output, loss_target)
            seed, scaling = torch.ones_like(loss), scaler(self.trainer)
            seed = seed if scaling is None else scaling.scale(seed)
            return Pass([loss], [seed], list(self.model.parameters()))

        layers, both = self._recorder.names, nn.ModuleList([self.model, self.task])
        forwards = [partial(forward, *each) for each in batches_to_check(batch, layers)]
        if (cosine := self._watch.cosine(both, layers, *forwards)) is not None:
            self._log_cosine(cosine)

    def _log_cosine(self, cosine: Tensor) -> None:
        self._log_figures("train", {COSINE: cosine})

    def _score(self, inputs: Any, output: Any, target: Any) -> dict[str, Tensor]:
        if not self.task.metrics_in_training:
            return {}
        (metrics,) = self._train_metrics
        metrics.reset()
        try:
            return scalars(metrics(detached(output), target))
        except ValueError:
            if batch_size(inputs, target) > 1:
                raise
            return {}  # Some metrics, such as R², don't exist for an epoch's one last sample.

    def _set_phase(self, model: nn.Module, step: int) -> None:
        if self.warmup_steps:
            set_unrolled_steps(model, self.warmup_depth if step < self.warmup_steps else None)

    def _set_budget(self) -> None:
        if self.budgets is None:
            return
        share = 0.0
        if len(self.budgets.stages) > 1:
            if not 0 < (total := self._total_steps()) < math.inf:
                raise ValueError("a BudgetSchedule needs the run's length; set Trainer(max_steps=)")
            share = self.global_step / total
        low, high = self.budgets(share)
        steps = np.random.default_rng([self.seed, self.global_step, 2]).integers(low, high + 1)
        for layer in self._recorder.names:
            self._overrides.for_batch(layer, train_steps=int(steps))

    def _total_steps(self) -> float:
        return self.trainer.estimated_stepping_batches

    def _penalty(self, layer: DEQ, solution: Solution, outer_loss: Callable[[Any], Tensor]) -> Any:
        if self._has_penalty and not any(part.requires_grad for part in tensors(solution.value)):
            warn(
                advice(
                    "a solve ran without gradients, as under reentrant checkpointing, so its "
                    "regularisers have no effect; pass use_reentrant=False",
                    "regularisers-have-no-effect",
                )
            )
        args, keywords = for_losses(solution).inputs
        cell = partial(layer.cell, **keywords) if keywords else layer.cell
        mask = for_losses(solution).mask
        padding = {} if mask is None else {"mask": mask}  # A subclass may not take the keyword.
        total = self.regularizer(cell, solution.value, args, step=self.global_step, **padding)
        if self.residual_weight:
            total = total + self.residual_weight * residual_loss(solution)
        if for_losses(solution).start is not None:
            total = total + self.start_weight * start_loss(solution)
        if self.correction:
            total = total + correction_loss(solution, outer_loss, decay=self.correction_decay)
        return total

    @property
    def _has_penalty(self) -> bool:
        return bool(self.residual_weight or self.regularizer.weight or self.correction)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if (self._has_penalty or self._in_rounds or self._thinking.noise) and not self._regularized:
            warn(
                advice(
                    "your training_step replaces DEQModule's, so the regularisers are not added, "
                    "and there are no rounds or random starts",
                    "regularisers-have-no-effect",
                )
            )
        try:
            super().backward(loss, *args, **kwargs)
        finally:
            self._overrides.end_backward()
        means = self._solve_figures()
        self._watch.note_fallback(means.get("fell_back"))
        self._log_figures("train", {k: v for k, v in means.items() if k not in self.task.metrics})

    def _solve_figures(self) -> dict[str, Tensor]:
        """They include `fell_back`, which is known only after the backward pass."""
        return self._recorder.take_means()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        self._overrides.end_backward()  # in case the step before returned no loss
        model = self._evaluated_model()
        if self.trainer.state.fn == "fit":  # as it was in the latest training step
            for each in {self.model, model}:
                self._set_phase(each, max(self.global_step - 1, 0))
        if batch_idx == 0:
            self._evaluators[dataloader_idx] = Evaluator(self.task, self.device, self._thinking)
        return self._evaluators[dataloader_idx].update(model, batch)

    def _evaluated_model(self) -> nn.Module:
        return self.model

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        if isinstance(batch, tuple | list) and len(batch) == 1:  # as a TensorDataset gives it
            inputs = batch[0]
        else:
            inputs = batch if isinstance(batch, Tensor) else self.task.unpack(batch)[0]
        return self._thinking.output(partial(self.task, self.model), inputs, self.model)

    def on_validation_epoch_end(self) -> None:
        self._log_evaluation("val")

    def on_test_epoch_end(self) -> None:
        self._log_evaluation("test")

    def _log_evaluation(self, stage: str) -> None:
        evaluators, self._evaluators = self._evaluators, {}
        for index, evaluator in evaluators.items():
            suffix = self._loader_suffix(index) if len(evaluators) > 1 else ""
            figures = {name + suffix: float(value) for name, value in evaluator.compute().items()}
            # All ranks hold the same value. Taking their maximum keeps it exact, where a mean would
            # round.
            self._log_figures(stage, figures, sync_dist=True, reduce_fx="max")

    def _loader_suffix(self, index: int) -> str:
        return f"/dataloader_idx_{index}"

    def _log_figures(self, stage: str, figures: Mapping[str, Any], **options: Any) -> None:
        # A figure on the bar makes each step wait for the device, so only if there is a bar.
        bar = self.trainer.progress_bar_callback is not None
        shown = ("train/loss", "train/residual", f"val/{self.task.monitor}")
        for name, value in figures.items():
            key = f"{stage}/{name}"
            self.log(
                key,
                value,
                prog_bar=bar and key in shown,
                batch_size=1,
                add_dataloader_idx=False,
                **options,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["deq"] = {"warming_up": self.warming_up, "task": type(self.task).__name__}
        if self._in_rounds:  # Lightning calls this on all ranks.
            checkpoint["deq"]["rounds"] = self._in_rounds.of_all_ranks()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (saved := checkpoint.get("deq")) is None:
            return
        self._set_phase(self.model, 0 if saved["warming_up"] else self.warmup_steps)
        if self._in_rounds:
            self._in_rounds.loaded = saved.get("rounds", [])
        if type(self.task) is ClassificationTask and saved["task"] != "ClassificationTask":
            warn(
                advice(
                    f"the checkpoint was trained with a {saved['task']}, but this module "
                    "classifies; pass task= too, unless you only want the model",
                    "the-run-had-another-model-or-task",
                )
            )


def _is_code(value: Any) -> bool:
    return callable(value) and not isinstance(value, BudgetSchedule | JacobianRegularizer)
