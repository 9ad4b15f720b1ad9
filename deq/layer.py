"""The deep equilibrium layer."""

from __future__ import annotations

import dataclasses
import inspect
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from deq._cell.equations import FixedPoint
from deq._cell.opening import open_cell
from deq._compat import may_break_graph, with_callers_compiler
from deq._core.advice import advice, describer, warn
from deq._core.carry import carry_over
from deq._core.checks import check_int, step_range
from deq._core.grouping import layout_of, without_nan_padding
from deq._core.overrides import overridable, record
from deq._core.trees import detached, tree_map
from deq._request import Request, check_pairing, solve
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.backward.phantom import Phantom
from deq.backward.unrolled import Unrolled
from deq.options import short_repr
from deq.solution import Solution, for_losses
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.picard import Picard
from deq.solvers.preconditioner import ChannelPreconditioner

SolutionHook = Callable[["DEQ", Solution], None]


@dataclasses.dataclass(frozen=True)
class _SampleRules:
    """These aren't attributes of the layer, since a subclass may have a `mask` of its own."""

    sample_index: Any = None
    mask: Any = None
    halt: Any = None

    def __post_init__(self) -> None:
        for name, rule in vars(self).items():
            if rule is not None and not callable(rule):
                example = "halt(z, step)" if name == "halt" else f"lambda x, {name}: {name}"
                raise TypeError(
                    f"{name} must be a function such as {example}, got {type(rule).__name__}"
                )

    def of(self, layer: nn.Module, name: str) -> Any:
        """One rule. A module is taken from the layer, where it may have been replaced."""
        rule = getattr(self, name)
        return getattr(layer, name) if isinstance(rule, nn.Module) else rule

    def masked(self, layer: nn.Module, inputs: Any, keywords: Any) -> tuple[Any, Any, Any]:
        """The mask for these inputs, and the inputs without any NaN in their padding."""
        if self.mask is None:
            return None, inputs, keywords
        mask = self.of(layer, "mask")(*inputs, **keywords)
        clean = partial(without_nan_padding, mask=mask)
        return mask, tuple(map(clean, inputs)), {key: clean(x) for key, x in keywords.items()}


class DEQ(nn.Module):
    """A layer whose output is the fixed point `z = cell(z, x, ...)` (Bai, Kolter and Koltun, 2019).

    Args:
        cell: A module or function of the state and the layer's inputs.
        solver: How to find the fixed point. Default: `Broyden()`.
        backward: How to differentiate it. Default: `Implicit()`.
        batched: Whether axis 0 of the state indexes independent problems.
        strict: Raise `ConvergenceError` unless every sample converges. It doesn't apply to a
            solve that `train_steps` cuts short.
        outer_loss: The loss as a function of the state. A solver with `opa_every` needs it, here
            or with each call.
        eval_steps: The step budget in eval mode. Default: the solver's.
        jitter: In training mode, move the budget by a random number of steps, up to this many
            either way, so that the model can't come to rely on one depth.
        train_steps: In training mode, take exactly this many steps, whatever the solver's budget
            and tolerance, and go on from the last one. A pair `(low, high)` draws the number anew
            for each solve, both ends included. It is an attribute too, for a schedule to set.
        start: A module that predicts `z0` from the layer's inputs. `start_loss` trains it.
        drop_converged: Without gradients, stop evaluating the samples that have converged. The
            cell must then get all per-sample data as tensor inputs whose axis 0 is the batch.
        sample_index: A function of the layer's inputs that returns the `sample_index` of
            `fixed_point`, for a batch of graphs: `lambda x, edges, batch: batch`.
        mask: Likewise for its `mask`, for padded samples: `lambda x, valid: valid`.
        halt: Your own stopping rule, `halt(z, step)`, as in `fixed_point`.
        preconditioner: A `ChannelPreconditioner`, which saves steps by what it learns in training.

    Attributes:
        unrolled_steps: If set, a solve is this many plain steps with ordinary backpropagation, as
            in the warm-up before equilibrium training.
        iterates: The default for `solve(iterates=)`.

    Examples:
        >>> import deq, torch
        >>> layer = deq.DEQ(lambda z, x: z / 2 + x, backward=deq.SHINE())
        >>> layer(torch.ones(2))
        tensor([2., 2.])
    """

    unrolled_steps: int | None = None
    # A training step may override these for its own length.
    iterates: Any = overridable("iterates", ())
    outer_loss: Any = overridable("outer_loss")
    train_steps: Any = overridable("train_steps")
    _solve_by: Any = overridable("_solve_by")  # in place of `solve`, as under deq.compile
    _carried_by: Any = overridable("_carried_by")  # It chooses the starts, as in rounds.
    _sample_rules = _SampleRules()

    def __init__(
        self,
        cell: Callable[..., Any],
        solver: Solver | None = None,
        backward: Backward | None = None,
        *,
        batched: bool = True,
        strict: bool = False,
        outer_loss: Callable[[Any], Tensor] | None = None,
        eval_steps: int | None = None,
        jitter: int = 0,
        train_steps: int | tuple[int, int] | None = None,
        start: Callable[..., Any] | None = None,
        drop_converged: bool = False,
        sample_index: Callable[..., Any] | None = None,
        mask: Callable[..., Any] | None = None,
        halt: Callable[[Any, int], Any] | None = None,
        preconditioner: ChannelPreconditioner | None = None,
    ) -> None:
        super().__init__()
        if not callable(cell):
            raise TypeError(f"cell must be a module or a function, got {type(cell).__name__}")
        self.cell = cell
        self.solver, self.backward = solver or Broyden(), backward or Implicit()
        check_pairing(self.solver, self.backward)
        check_int("jitter", jitter, 0)
        if eval_steps is not None:
            check_int("eval_steps", eval_steps, 0)
        self.batched, self.strict, self.outer_loss = batched, strict, outer_loss
        self.eval_steps, self.jitter = eval_steps, jitter
        if start is not None and not callable(start):
            raise TypeError(
                f"start must be a module or a function, got {type(start).__name__}; "
                "a fixed start goes to the call, as z0="
            )
        self.train_steps, self.start, self.drop_converged = train_steps, start, drop_converged
        self._training_range()
        self._sample_rules = _SampleRules(sample_index, mask, halt)
        for name, rule in vars(self._sample_rules).items():
            if isinstance(rule, nn.Module):  # so that it is trained, moved and saved
                self.add_module(name, rule)
        if isinstance(preconditioner, ChannelPreconditioner):
            self.preconditioner = preconditioner
        elif preconditioner is not None:
            found = type(preconditioner).__name__
            raise TypeError(f"preconditioner must be a deq.ChannelPreconditioner, got {found}")
        self._solution_hooks: OrderedDict[int, SolutionHook] = OrderedDict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack these.
        added: dict[str, Any] = {"train_steps": None, "drop_converged": False}
        added["_solution_hooks"] = OrderedDict()
        if "start" not in state["_modules"]:
            added["start"] = None
        state = added | state
        # Older pickles hold these under their public names.
        for name in ("iterates", "outer_loss", "train_steps"):
            if name in state:
                state.setdefault(f"_{name}", state.pop(name))
        super().__setstate__(state)

    def register_solution_hook(self, hook: SolutionHook) -> RemovableHandle:
        """Call `hook(layer, solution)` after each solve, until the returned handle is removed.

        Examples:
            >>> import deq, torch
            >>> layer = deq.DEQ(lambda z, x: z / 2 + x)
            >>> with layer.register_solution_hook(lambda _, solution: print(solution.converged)):
            ...     z = layer(torch.ones(2))
            tensor([True, True])
        """
        handle = RemovableHandle(self._solution_hooks)
        self._solution_hooks[handle.id] = hook
        return handle

    def forward(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the fixed point. The arguments are those of `solve`."""
        solution = self.solve(x, *args, **kwargs)
        record(self, solution)
        return solution.value

    def solve(
        self,
        x: Any,
        *args: Any,
        z0: Any = None,
        outer_loss: Callable[[Any], Tensor] | None = None,
        strict: bool | None = None,
        iterates: Sequence[int] = (),
        first: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Solution:
        """Solve `z = cell(z, x, *args, **kwargs)` from `z0`, or else from `initial_state`.

        `outer_loss`, `strict` and `iterates` are as in `fixed_point`. `first` holds keywords for
        the cell's first call alone, which may let it take a shortcut at the start.
        """
        own = {"z0": z0, "outer_loss": outer_loss, "strict": strict, "first": first}
        own["iterates"] = iterates if len(iterates) else None
        if given := [name for name, value in own.items() if value is not None]:
            self._warn_of_shadowed(given, 2 + len(args))
        solver, backward = self._budgeted_solver(), self.backward
        short = self.training and self.train_steps is not None
        if self.unrolled_steps is not None:
            backward, short = Unrolled(), True
        index = self._sample_rules.of(self, "sample_index")
        mask, (x, *args), kwargs = self._sample_rules.masked(self, (x, *args), kwargs)
        sample_index = None if index is None else index(x, *args, **kwargs)
        if is_fresh := z0 is None:
            z0 = self._own_start((x, *args), kwargs, detach=not backward.unrolls)
        if (carry := self._carried_by) is not None:
            z0, first = carry.begin(self, z0, is_fresh), None
        own_module = self._modules.get("preconditioner")  # A subclass may use the name otherwise.
        request = Request(
            FixedPoint,
            self.cell,
            z0,
            (x, *args),
            solver,
            backward,
            batched=self.batched and index is None,
            outer_loss=self.outer_loss if outer_loss is None else outer_loss,
            strict=(self.strict and not short) if strict is None else strict,
            iterates=iterates if len(iterates) else self.iterates,
            keywords=kwargs,
            first=first,
            jittered=short or (self.training and self.jitter > 0),
            drop_converged=self.drop_converged,
            predicted=is_fresh and self.start is not None,
            sample_index=sample_index,
            mask=mask,
            halt=self._sample_rules.of(self, "halt"),
            preconditioner=own_module if isinstance(own_module, ChannelPreconditioner) else None,
            origin=describer(self, self.cell),
        )
        solution = solve_as(self, request)
        if carry is not None:
            carry.end(solution.value, solver.max_steps, request.halt, solution)
        for hook in list(self._solution_hooks.values()):
            for_losses(solution).inputs, for_losses(solution).mask = ((x, *args), kwargs), mask
            hook(self, solution)
        return solution

    def initial_state(
        self, x: Any, *args: Any, previous: Any = None, reset: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A `z0` for these inputs: the prediction of `start`, or else zeros shaped like `x`.

        Given `previous`, the value of an earlier solve, return that instead, without its graph.
        Only the samples in the boolean mask `reset` then start afresh.

        Examples:
            >>> import deq, torch
            >>> layer = deq.DEQ(lambda z, x: z / 2 + x)
            >>> x = torch.ones(2)
            >>> layer.initial_state(x, previous=layer(x), reset=torch.tensor([False, True]))
            tensor([2., 0.])
        """
        if previous is None:
            z0, carry = self._own_start((x, *args), kwargs, detach=False), self._carried_by
            return z0 if carry is None else carry.begin(self, z0, True)
        if self.start is None:
            return carry_over(previous, reset, lambda state: tree_map(torch.zeros_like, state))
        return carry_over(previous, reset, lambda _: self._own_start((x, *args), kwargs, False))

    def _own_start(self, inputs: tuple[Any, ...], keywords: dict[str, Any], detach: bool) -> Any:
        if self.start is None:
            return _zeros_like(inputs[0])
        if detach:  # the start's loss should train the start, and not the layers before it
            inputs, keywords = detached(inputs), detached(keywords)
        return self.start(*inputs, **keywords)

    def unroll(
        self,
        x: Any,
        *args: Any,
        steps: int,
        z0: Any = None,
        first: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Apply the cell `steps` times, as a weight-tied network with ordinary backpropagation.

        As in a solve, the applications share their dropout mask and normalised weights.
        """
        check_int("steps", steps, 1)
        mask, inputs, kwargs = self._sample_rules.masked(self, (x, *args), kwargs)
        z = self._own_start(inputs, kwargs, detach=False) if z0 is None else z0
        if (carry := self._carried_by) is not None:
            z, first = carry.begin(self, z, z0 is None), None
        call = (z, inputs, kwargs, first, steps, mask)
        if may_break_graph():
            z = with_callers_compiler(lambda _: self._unroll(*call))
        else:
            z = self._unroll(*call)
        if carry is not None:
            carry.end(z, steps, self._sample_rules.of(self, "halt"))
        return z

    def _unroll(
        self, z: Any, args: Any, keywords: Any, first: dict[str, Any] | None, steps: int, mask: Any
    ) -> Any:
        with open_cell(self.cell, z, args, "cell", keywords, first, solving=False) as (cell, z):
            layout = None if mask is None else layout_of(z, False, mask=mask)

            def padded(z: Any) -> Any:
                return z if layout is None else layout.unflatten(layout.flatten(z))

            for _ in range(steps - 1):
                z = cell(padded(z))
            cell.reset_statistics()
            z = padded(cell(padded(z)))
            cell.commit_statistics()
        return z

    def _warn_of_shadowed(self, given: list[str], positional: int) -> None:
        """The layer takes some keywords for itself, which a cell may have expected to get."""
        if torch.compiler.is_compiling():
            return
        try:
            names = inspect.signature(getattr(self.cell, "forward", self.cell)).parameters
        except (TypeError, ValueError):  # a built-in function
            return
        for place, (name, parameter) in enumerate(names.items()):
            if name in given and (place >= positional or parameter.kind is parameter.KEYWORD_ONLY):
                warn(
                    advice(
                        f"the cell has an argument {name!r}, but the layer takes that keyword for "
                        "itself and doesn't pass it on; rename the cell's, or pass it by position",
                        "the-layer-took-a-keyword",
                    )
                )

    def _training_range(self) -> tuple[int, int] | None:
        if (steps := self.train_steps) is None:
            return None
        if self.jitter:
            raise ValueError("train_steps and jitter both set the budget in training; drop one")
        return step_range("train_steps", steps)

    def _budgeted_solver(self) -> Solver:
        if (steps := self.unrolled_steps) is not None:
            check_int("unrolled_steps", steps, 1)
            return Picard(max_steps=steps, tol=0, keep_best=False)
        if not self.training and self.eval_steps is not None:
            return dataclasses.replace(self.solver, max_steps=self.eval_steps)
        if self.training and (bounds := self._training_range()) is not None:
            low, high = bounds
            steps = low if low == high else int(torch.randint(low, high + 1, (), device="cpu"))
            if isinstance(self.backward, Phantom):
                # Without gradients, Phantom takes no steps of its own, so the solver takes them.
                steps += 0 if torch.is_grad_enabled() else self.backward.steps
            elif not low:
                raise ValueError(
                    "with train_steps of 0 the layer would return its start; begin the range at "
                    "1, or use backward=Phantom(), which adds steps of its own"
                )
            # With no tolerance and no best iterate, the last evaluation is never made again.
            exactly: dict[str, Any] = {"tol": 0, "atol": 0, "keep_best": False}
            return dataclasses.replace(self.solver, max_steps=steps, **exactly)
        if self.training and self.jitter:
            shift = int(torch.randint(-self.jitter, self.jitter + 1, (), device="cpu"))
            return dataclasses.replace(self.solver, max_steps=max(self.solver.max_steps + shift, 1))
        return self.solver

    def extra_repr(self) -> str:
        return f"solver={short_repr(self.solver)}, backward={short_repr(self.backward)}"


def solve_as(layer: DEQ, request: Request) -> Solution:
    """Solve `request` in the way that has been chosen for the layer."""
    return (layer._solve_by or solve)(request)


def sample_rules(layer: DEQ) -> set[str]:
    """Which of `sample_index`, `mask` and `halt` the layer was given."""
    return {name for name, rule in vars(layer._sample_rules).items() if rule is not None}


def _zeros_like(x: Any) -> Any:
    def zeros(leaf: Any) -> Tensor:
        if not isinstance(leaf, Tensor) or not (leaf.is_floating_point() or leaf.is_complex()):
            found = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            raise TypeError(f"the state starts as zeros like x, but x holds {found}; pass z0=")
        return torch.zeros_like(leaf)

    return tree_map(zeros, x)
