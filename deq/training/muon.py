"""timm's Muon (Jordan et al., 2024), with its parameters updated in batches."""

from __future__ import annotations

from typing import Any

import torch
from timm.optim import Muon
from torch import Tensor, nn
from torch.optim import Optimizer

from deq._core.advice import log_warning
from deq.training._batches import Stack, by_shape, by_size, joined, views, write_back
from deq.training.hardware import has_bf16

_QUINTIC = (
    (4.0848, -6.8946, 2.9270),
    (3.9505, -6.3029, 2.6377),
    (3.7418, -5.5913, 2.3037),
    (2.8769, -3.1427, 1.2046),
    (2.8366, -3.0525, 1.2012),
)
"""The coefficients of the five Newton–Schulz steps that timm takes by default."""
_ASSUMED = {
    "ns_steps": 5,
    "ns_coefficients": "quintic",
    "safety_factor": 1.0,
    "adjust_lr_fn": "match_rms_adamw",
    "conv_mode": "flatten",
    "scale_eps": False,
    "capturable": False,
}


def batched(optimizer: Optimizer, cuda: bool) -> Optimizer:
    """A `BatchedMuon` in the place of timm's, where it does the same. Others stay as they are."""
    if not isinstance(optimizer, Muon) or isinstance(optimizer, BatchedMuon):
        return optimizer
    groups = optimizer.param_groups
    is_usual = type(optimizer) is Muon and "step" not in vars(optimizer)  # A scheduler wraps it.
    if not (is_usual and all(map(_can_batch, groups))):
        if not has_bf16(cuda):
            log_warning(
                "With these settings timm's own Muon runs, and emulates bf16, which is slower",
                "muon-emulates-bf16",
            )
        return optimizer
    faster = BatchedMuon(groups)
    vars(faster).update(vars(optimizer))  # The two share their groups, state and hooks.
    return faster


def _can_batch(group: dict[str, Any]) -> bool:
    plain = all(type(p) in (Tensor, nn.Parameter) and not p.is_complex() for p in group["params"])
    usual = all(group.get(name, value) == value for name, value in _ASSUMED.items())
    return plain and usual and not isinstance(group["lr"], Tensor)


def _is_matrix(parameter: Tensor) -> bool:
    """Whether timm would orthogonalise its update. Vectors and thin matrices get AdamW's."""
    if parameter.ndim < 2 or parameter.shape[1] == 1:
        return False
    short, long = sorted((len(parameter), parameter.shape[1:].numel()))
    return short >= 4 and long <= 128 * short


def _orthogonalised(stack: Tensor, eps: float) -> Tensor:
    """Each matrix with its singular values brought near 1. Padding stays zero."""
    x = stack / torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True).clamp_(min=eps)
    for a, b, c in _QUINTIC:
        gram = torch.bmm(x, x.mT)
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class BatchedMuon(Muon):
    """It has timm's settings and state, and its results but for rounding. It orthogonalises in
    float32 where bf16 would be emulated.

    As in torch's fused optimisers, a `found_inf` of 1 on the device makes the step change nothing.
    """

    _planned_for: Any = None
    _batches: list[tuple[int, _Batch]]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        trained = [[p for p in g["params"] if p.grad is not None] for g in self.param_groups]
        for group, parameters in zip(self.param_groups, trained):
            if not _can_batch(group):  # It was added or changed later.
                self._step_as_timm(group)
                parameters.clear()
        if self._identities(trained) != self._planned_for:
            self._batches = [(i, b) for i, each in enumerate(trained) for b in self._plan(i, each)]
            self._planned_for = self._identities(trained)
        found_inf, scale = (getattr(self, name, None) for name in ("found_inf", "grad_scale"))
        skips = None if found_inf is None else found_inf != 0
        for index, batch in self._batches:
            gradient = joined([p.grad for p in batch.parameters])  # type: ignore[misc]
            if scale is not None:
                gradient.div_(scale)
            if skips is not None:
                gradient.masked_fill_(skips, 0)
            share = 1.0 if skips is None else (~skips).to(gradient.dtype)
            batch.update(self.param_groups[index], gradient, share)
        return loss

    def _step_as_timm(self, group: dict[str, Any]) -> None:
        if not getattr(self, "found_inf", None):
            plain = Muon([group])
            plain.state = self.state
            plain.step()

    def _identities(self, trained: list[list[Tensor]]) -> Any:
        """They change if other parameters are trained, or if their state is loaded or moved."""
        return [[(id(p), *map(id, self.state.get(p, {}).values())) for p in g] for g in trained]

    def _plan(self, index: int, parameters: list[Tensor]) -> list[_Batch]:
        """Sort one group's parameters into batches."""
        group = self.param_groups[index]
        alike: dict[Any, list[Tensor]] = {}
        for parameter in parameters:
            state = self._state_of(parameter, group)
            kind = state["use_muon"], float(state.get("step", 0)), parameter.device, parameter.dtype
            alike.setdefault(kind, []).append(parameter)
        return [
            _Batch(members, [self.state[p] for p in members])
            for (is_matrix, *_), each in alike.items()
            for members in (by_shape(each) if is_matrix else by_size(each))
        ]

    def _state_of(self, parameter: Any, group: dict[str, Any]) -> dict[str, Any]:
        if parameter.grad.is_sparse:
            raise RuntimeError("Muon can't take sparse gradients; use an embedding without them")
        if not (state := self.state[parameter]):
            is_matrix = group.get("use_muon", _is_matrix(parameter))
            state["use_muon"] = is_matrix = is_matrix and not group.get("use_fallback")
            state["momentum_buffer" if is_matrix else "exp_avg"] = torch.zeros_like(parameter)
            if not is_matrix or group.get("algo") == "adamuon":
                state["exp_avg_sq"], state["step"] = torch.zeros_like(parameter), torch.zeros(())
        return state


class _Batch:
    """Parameters that have taken the same number of steps, and are all matrices or all not. Each
    entry of their `states` becomes a view of one vector."""

    def __init__(self, parameters: list[Tensor], states: list[dict[str, Any]]) -> None:
        self.parameters, self._state, first = parameters, dict[str, Tensor](), parameters[0]
        self._stack = Stack(parameters) if states[0]["use_muon"] else None
        self._working = torch.bfloat16 if has_bf16(first.is_cuda) else torch.float32
        for name in states[0].keys() - {"use_muon"}:
            parts = [torch.as_tensor(state[name]).to(first.device) for state in states]
            self._state[name] = joined(parts)
            for state, view in zip(states, views(self._state[name], parts)):
                state[name] = view
        # They are kept, so that no other tensor can get one of their ids.
        self._views = [list(state.values()) for state in states]

    def update(self, group: dict[str, Any], gradient: Tensor, share: Any) -> None:
        """`share` is 1, or on the device whether the step is to be taken."""

        def average(name: str, latest: Tensor, decay: float) -> Tensor:
            return self._state[name].lerp_(latest, (1 - decay) * share)

        def momentum(name: str, decay: float) -> Tensor:
            mean = average(name, gradient, decay)
            return gradient.lerp(mean, decay) if group["nesterov"] else mean

        (first, second), eps, rate = group["betas"], group["eps"], group["lr"]
        if "step" in self._state:
            self._state["step"].add_(share)
        if (stack := self._stack) is None:  # AdamW
            step = self._state["step"][0].clamp(min=1)
            squares = average("exp_avg_sq", gradient.square(), second)
            scale = (squares / (1 - second**step)).sqrt_().add_(eps).mul_(1 - first**step)
            # Early releases of timm keep a rate of its own for these.
            rate = group.get("adamw_lr") or rate * group.get("fallback_lr_scale", 1.0)
            change = (momentum("exp_avg", first) / scale).mul_(-rate)
        else:
            direction = momentum("momentum_buffer", group["momentum"]).to(self._working)
            matrices = _orthogonalised(stack.pack(direction), eps).to(gradient.dtype)
            factors = stack.root_long_sides
            if group.get("algo") == "adamuon":
                update = stack.unpack(matrices)
                squares = average("exp_avg_sq", update.square(), second)
                matrices = stack.pack(update / squares.sqrt().add_(eps))
                lengths = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
                factors = stack.root_sizes / lengths.add_(eps)
            # Either way, the entries get a root mean square of about 0.2, like AdamW's.
            change = stack.unpack(matrices * (factors * (-0.2 * rate)))
        values = joined(self.parameters)
        change.add_(values, alpha=-rate * group["weight_decay"])
        write_back(
            self.parameters, values.add_(change if isinstance(share, float) else change * share)
        )
