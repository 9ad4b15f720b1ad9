"""An inverse Jacobian that is learned across batches, for solves to start from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from deq._compat import copy_all
from deq._core.checks import check_int, check_number
from deq._core.problem import Problem
from deq._core.products import solve_unchecked
from deq._core.rows import divide, select
from deq._core.state import Layout
from deq._core.trees import tensors, tree_map
from deq.solvers._damping import can_teach
from deq.solvers._loop import Progress, Step
from deq.solvers.base import Estimate, Solver

_RIDGE = 0.05
"""Of the regression, as a share of the mean square of a channel's change."""
_DAMPING = 0.05
"""It pulls the inverse towards the identity, so that it stretches no vector more than 3.3 times."""


class ChannelPreconditioner(nn.Module):
    """Learns how a cell mixes its channels, so that later solves need fewer steps.

    One sample's few steps say little about its Jacobian. But a convolutional cell has about the
    same one at every pixel, in every sample and in the next batch. So this regresses the change in
    `f(z)` on the change in `z`, channel on channel, for a matrix `J`. The solver and `SHINE` then
    start from about `(I − J)⁻¹` in place of the identity. The fixed point stays the same.

    It learns in training mode, from the solves of all ranks, and keeps what it knows in buffers.
    A sample that misses the tolerance with it is solved again without it.

    Args:
        channels: Those of the state, or of each of its tensors.
        axis: Where the channels are: 1 as for images and graphs, or -1 for sequences.
        momentum: The weight of each solve in the running statistics.

    Examples:
        >>> import deq, torch
        >>> layer = deq.DEQ(
        ...     lambda z, x: z / 2 + x, deq.Picard(), preconditioner=deq.ChannelPreconditioner(1)
        ... )
        >>> [layer.solve(torch.ones(1, 1)).evaluations < 12 for _ in range(2)]
        [False, True]
    """

    def __init__(self, channels: int | Sequence[int], axis: int = 1, momentum: float = 0.2) -> None:
        super().__init__()
        self.channels = tuple(channels) if isinstance(channels, Sequence) else (channels,)
        self.axis, self.momentum = axis, momentum
        check_int("axis", axis, -64)
        check_number("momentum", momentum)
        if momentum > 1:
            raise ValueError(f"momentum must be at most 1, got {momentum}")
        for index, count in enumerate(self.channels):
            check_int("channels", count, 1)
            self.register_buffer(f"moments{index}", torch.zeros(count, 2 * count))
            self.register_buffer(f"inverse{index}", torch.eye(count))
            # For a solve that activation checkpointing repeats, after the update.
            self.register_buffer(f"previous{index}", torch.eye(count), persistent=False)

    def extra_repr(self) -> str:
        return f"channels={self.channels}, axis={self.axis}"


class Preconditioning:
    """The part that a preconditioner takes in one attempt at a solve. It is the estimate `M`.

    Args:
        without: The rows for which `M` is the identity.
        is_repeated: Whether the module has already learned from this very solve.
    """

    def __init__(
        self,
        module: ChannelPreconditioner,
        layout: Layout,
        without: Tensor | None,
        is_repeated: bool,
    ) -> None:
        self._module, self._without = module, without
        self._learns = module.training and not is_repeated
        self._layout, self._axis, self._steps = layout.for_directions(), module.axis, 0
        _check_fit(module, layout)
        # Copies, since the backward pass needs them as they were before the update.
        inverses = self._buffers("previous" if module.training and is_repeated else "inverse")
        self._inverses = [each.to(layout.dtype, copy=True) for each in inverses]
        self._moments: list[Any] = [None] * len(self._inverses)

    def _buffers(self, name: str) -> list[Tensor]:
        return [getattr(self._module, f"{name}{i}") for i in range(len(self._module.channels))]

    def apply(self, v: Tensor) -> Tensor:
        return self._times([inverse.T for inverse in self._inverses], v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._times(self._inverses, v)

    def _times(self, matrices: list[Tensor], v: Tensor) -> Tensor:
        state, axis, each = self._layout.unflatten(v), self._axis, iter(matrices)
        mixed = tree_map(lambda x: (x.movedim(axis, -1) @ next(each)).movedim(-1, axis), state)
        mixed = self._layout.flatten(mixed)
        return mixed if self._without is None else select(self._without, v, mixed)

    def learning(self, step: Step) -> Step:
        """The loop's `step`, made to learn from the second and third. The first is too far from the
        solution, unless it is the only one, and later ones add little."""

        def observed(solver: Solver, problem: Problem, before: Progress) -> Progress:
            after, self._steps = step(solver, problem, before), self._steps + 1
            if self._steps in (2, 3) or solver.max_steps == 1:
                rows = can_teach(solver, problem, before.point, before.active)
                s = after.point.z - before.point.z
                self._add(s, s + after.point.r - before.point.r, rows)
            return after

        return observed if self._learns else step

    def _add(self, s: Tensor, response: Tensor, rows: Tensor) -> None:
        length = self._layout.space.norm(s)
        rows = rows & (length > 0)
        weight = divide(1.0, length, rows)[:, None]  # Each sample counts alike.
        pair = (self._layout.unflatten(select(rows, x * weight, 0.0)) for x in (s, response))
        for index, parts in enumerate(zip(*map(tensors, pair))):
            a, b = (x.movedim(self._axis, -1).reshape(-1, x.shape[self._axis]) for x in parts)
            moments, earlier = torch.cat([a.T @ a, a.T @ b], 1), self._moments[index]
            self._moments[index] = moments if earlier is None else earlier + moments

    def update(self) -> None:
        """Move the module's statistics. All ranks must call it."""
        if not self._learns:
            return
        running, dtype = self._buffers("moments"), self._layout.dtype
        found = [old * 0 if new is None else new for old, new in zip(running, self._moments)]
        joined = torch.cat([each.to(dtype).flatten() for each in found]).nan_to_num(0, 0, 0)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(joined)
        copy_all(self._buffers("previous"), self._buffers("inverse"))
        parts = joined.split([each.numel() for each in running])
        for old, new, inverse in zip(running, parts, self._buffers("inverse")):
            moments = (
                old.to(dtype).nan_to_num(0, 0, 0).lerp(new.view_as(old), self._module.momentum)
            )
            old.copy_(moments)
            inverse.copy_(_inverse(moments))


class Preconditioned(NamedTuple):
    """`H M`, for a solver that has built `H` on the residual `M r`."""

    own: Estimate
    start: Estimate

    def apply(self, v: Tensor) -> Tensor:
        return self.own.apply(self.start.apply(v))

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self.start.apply_transposed(self.own.apply_transposed(v))


def _inverse(moments: Tensor) -> Tensor:
    """About `(I − J)⁻¹`. Clamping singular values would do too, but an SVD waits for the device."""
    squares, products = moments.chunk(2, 1)
    eye = torch.eye(len(moments), dtype=moments.dtype, device=moments.device)
    ridge = (_RIDGE * squares.diagonal().mean()).clamp(min=1e-20)
    transposed = eye - solve_unchecked(torch.addcmul(squares, eye, ridge), products)
    damping = _DAMPING * eye
    inverse = solve_unchecked(torch.addmm(damping, transposed, transposed.T), transposed + damping)
    return inverse.where(inverse.abs().max() < 4, eye)  # Only rounding or a NaN can exceed that.


def _check_fit(module: ChannelPreconditioner, layout: Layout) -> None:
    axis, shapes = module.axis, layout.shapes
    found = tuple([shape[axis] if -len(shape) <= axis < len(shape) else None for shape in shapes])
    if found != module.channels or not layout.is_real:
        raise ValueError(
            f"the preconditioner is for a real state with {module.channels} channels on axis "
            f"{axis}, but the state has the shapes {shapes}"
            + " and is complex"
            * (not layout.is_real)
        )
    if layout.batched and any(axis % len(shape) == 0 for shape in shapes):
        raise ValueError("the preconditioner's axis is the batch's, so it would mix the samples")
