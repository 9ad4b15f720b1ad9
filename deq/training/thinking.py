"""Evaluation that thinks for longer: in rounds, at several budgets, and from several starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from deq._core.checks import check_int, check_number
from deq._core.overrides import overriding
from deq._core.trees import map_tensors, tensors, with_tensors
from deq._request import Request, solve
from deq.layer import DEQ
from deq.models.layers import find_layers, unrolled_steps
from deq.solution import Solution, Status
from deq.training.carry import Carry, select
from deq.training.errors import Unsuited

Forward = Callable[[], Any]


class Answer(NamedTuple):
    """A model's output, and for each sample how it came about."""

    output: Any
    residual: Tensor
    steps: Tensor
    converged: Tensor

    def where(self, chosen: Tensor, other: Answer) -> Answer:
        """This answer for the `chosen` samples, and the `other` for the rest."""
        if any(part.ndim and part.shape[:1] != chosen.shape for part in tensors(self.output)):
            raise Unsuited(
                "rounds and restarts need the solve's samples on axis 0 of each output, but "
                f"those have the shape {tuple(chosen.shape)}, and the outputs "
                f"{[tuple(part.shape) for part in tensors(self.output)]}"
            )
        pairs = zip(tensors(self), tensors(other))
        return with_tensors(
            other, (select(chosen, a, b) if a.shape[:1] == chosen.shape else b for a, b in pairs)
        )


@dataclass(frozen=True)
class Thinking:
    """A budget counts rounds if there are several, and otherwise the steps of each solve."""

    rounds: int = 1
    budgets: Sequence[int] = ()
    restarts: int = 1
    noise: float = 0.0

    def __post_init__(self) -> None:
        check_int("rounds", self.rounds, 1)
        check_int("restarts", self.restarts, 1)
        check_number("start_noise", self.noise, zero=True)
        if not isinstance(self.budgets, Sequence):
            raise TypeError(f"eval_budgets must be a list such as [8, 32], got {self.budgets!r}")
        for budget in self.budgets:
            check_int("each of eval_budgets", budget, 1)

    @property
    def is_plain(self) -> bool:
        return self.rounds == self.restarts == 1 and not self.budgets

    def label(self, budget: int) -> str:
        return f"{'rounds' if self.rounds > 1 else 'steps'}_{budget}"

    def output(self, call: Callable[[Any], Any], inputs: Any, model: nn.Module) -> Any:
        """What `call(inputs)` gives at the usual budget."""
        usual = replace(self, budgets=())
        if usual.is_plain or unrolled_steps(model) is not None:
            return call(inputs)
        layers = list(find_layers(model).values())
        return usual.answers(on_copies(call, inputs), layers)[None].output

    def answers(self, forward: Forward, layers: Sequence[DEQ]) -> dict[int | None, Answer]:
        """By budget, and under `None` for the model's usual one. The first start is the model's
        own, and of the others each sample keeps the one that ends with the smallest residual."""
        attempt = self._in_rounds if self.rounds > 1 else self._in_steps
        best = attempt(forward, layers, Carry)
        for restart in range(1, self.restarts):

            def noisy(seed: int = 1000 * restart) -> Carry:
                return Carry(noise=self.noise or 1.0, seed=seed)

            for budget, answer in attempt(forward, layers, noisy).items():
                is_better = answer.residual < best[budget].residual.nan_to_num(torch.inf, torch.inf)
                best[budget] = answer.where(is_better, best[budget])
        return best

    def _in_rounds(
        self, forward: Forward, layers: Sequence[DEQ], start: Callable[[], Carry]
    ) -> dict[int | None, Answer]:
        lengths: dict[int | None, int] = {
            None: self.rounds,
            **{each: each for each in self.budgets},
        }
        found: dict[int | None, Answer] = {}
        answer = _run(forward, layers, carry := start())
        done = carry.halted()
        for number in range(1, max(lengths.values()) + 1):
            if number > 1 and not done.all():
                new = _run(forward, layers, carry := Carry(carry.states()))
                answer = answer.where(done, new._replace(steps=answer.steps + new.steps))
                done = done | carry.halted()
            found |= {budget: answer for budget, length in lengths.items() if length == number}
        return found

    def _in_steps(
        self, forward: Forward, layers: Sequence[DEQ], start: Callable[[], Carry]
    ) -> dict[int | None, Answer]:
        """The longest solve passes through the iterates of the shorter ones. If it is the model's
        only solve, they needn't be made again."""
        if not self.budgets:
            return {None: _run(forward, layers, start())}
        solves: list[tuple[Request, Solution]] = []
        budgets = sorted(set(self.budgets))

        def longest(request: Request) -> Solution:
            wanted = [*budgets, max(request.solver.max_steps, 1)]
            solution = solve(
                replace(_with_steps(request, max(wanted)), iterates=wanted, strict=False)
            )
            solves.append((request, solution))
            return replace(solution, value=map_tensors(Tensor.clone, solution.value))

        def at(budget: int | None) -> Answer:
            def shorter(request: Request) -> Solution:
                steps = request.solver.max_steps if budget is None else budget
                place = -1 if budget is None else budgets.index(budget)
                known = _cut_short(*solves[0], steps, place) if len(solves) == 1 else None
                return known or solve(
                    request
                    if budget is None
                    else replace(_with_steps(request, steps), strict=False)
                )

            return _run(forward, layers, start(), shorter)

        _run(forward, layers, carry := start(), longest)
        if not carry.has_solved:
            raise Unsuited("a budget counts solver steps or rounds, and `unroll` alone has neither")
        return {budget: at(budget) for budget in (None, *budgets)}


def on_copies(call: Callable[[Any], Any], inputs: Any) -> Forward:
    """A forward pass that can be repeated, even if the model writes into its inputs."""
    return lambda: call(map_tensors(Tensor.clone, inputs))


def _with_steps(request: Request, steps: int) -> Request:
    return replace(request, solver=replace(request.solver, max_steps=steps))


def _cut_short(request: Request, solution: Solution, steps: int, place: int) -> Solution | None:
    """What the solve would have given with fewer `steps`, if `iterates[place]` is that."""
    trace = solution.trace[: steps + 1]
    if len(trace) == len(solution.trace):
        copy = map_tensors(Tensor.clone, solution.value)  # The model may write into it.
        return None if request.strict else replace(solution, value=copy)
    is_best = not request.solver.keep_best or bool((trace[-1] <= trace.amin(0)).all())
    if not (steps and is_best and trace.isfinite().all()) or request.strict:
        return None
    ended = solution.steps <= steps
    return replace(
        solution,
        value=solution.iterates[place],
        residual=torch.where(ended, solution.residual, trace[-1]),
        steps=solution.steps.clamp(max=steps),
        converged=solution.converged & ended,
        status=solution.status.where(ended, int(Status.MAX_STEPS)),
    )


def _run(forward: Forward, layers: Sequence[DEQ], carry: Carry, solve_by: Any = None) -> Answer:
    with carry.through(layers), ExitStack() as stack:
        for layer in layers if solve_by else ():
            stack.enter_context(overriding(layer, _solve_by=solve_by))
        output = forward()
    return Answer(output, carry.residual(), carry.steps(), carry.converged())
