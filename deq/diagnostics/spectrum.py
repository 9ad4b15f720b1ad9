"""How strongly a cell contracts, and how well an objective is conditioned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq._cell.equations import Equation, FixedPoint, Minimum
from deq._cell.evaluator import Evaluator
from deq._cell.jacobian import tied_rows
from deq._cell.opening import open_cell
from deq._core.checks import check_int
from deq._core.grouping import layout_of, without_nan_padding
from deq._core.rows import Operator
from deq._core.space import WHOLE_ROWS, Space, SplitSpace
from deq._core.state import Layout
from deq.solvers._buffer import VectorBuffer


def spectral_radius(
    f: Callable[..., Any],
    z: Any,
    args: Sequence[Any] = (),
    *,
    steps: int = 30,
    batched: bool = True,
    sample_index: Any = None,
    mask: Any = None,
) -> Tensor:
    """The largest `|λ|` of `J = ∂f/∂z` at `z`, for each sample. Below 1, `z` attracts.

    It uses Arnoldi's method, which unlike the power method copes with complex pairs.

    Args:
        f: The cell, as for `fixed_point`.
        z: Where to take the Jacobian, usually the solution.
        args: Further arguments for `f`.
        steps: The number of vector-Jacobian products.
        batched: Whether axis 0 of the state indexes independent problems. If they prove to depend
            on each other, as the nodes of a graph do, each gets the radius of the whole.
        sample_index: As in `fixed_point`.
        mask: As in `fixed_point`.

    Examples:
        >>> import deq, torch
        >>> deq.spectral_radius(lambda z: z * torch.tensor([0.2, -0.7]), torch.zeros(1, 2))
        tensor([0.7000])
    """
    problem, hessenberg = _project(FixedPoint, f, z, args, steps, batched, sample_index, mask)
    return problem.per_sample(_largest_eigenvalue(hessenberg))


def radius_from_products(
    transposed: Operator, like: Tensor, space: Space, steps: int = 30
) -> Tensor:
    """`spectral_radius` for each row of `like`, given the product with `Aᵀ = I − Jᵀ`."""
    start = _random_like(like)
    if len(like) > 1 and tied_rows(transposed, start, space).any():
        whole = radius_from_products(
            lambda v: transposed(v.view_as(like)).reshape(1, -1),
            like.reshape(1, -1),
            WHOLE_ROWS,
            steps,
        )
        return whole.expand(len(like))
    return _largest_eigenvalue(_arnoldi(lambda v: v - transposed(v), start, space, steps))


def _largest_eigenvalue(hessenberg: Tensor) -> Tensor:
    square = hessenberg[:, :-1].cpu().double()
    finite = square.isfinite().all(dim=(1, 2))
    radius = torch.linalg.eigvals(square.nan_to_num(0, 0, 0)).abs().amax(dim=1)
    return torch.where(finite, radius, torch.nan).to(hessenberg)


def spectrum_bounds(
    objective: Callable[..., Tensor], z: Any, args: Sequence[Any] = (), *, steps: int = 50
) -> tuple[float, float]:
    """Estimate the lowest and highest eigenvalue of the Hessian at `z`, over the whole batch.

    These are the `bounds` of `GradientDescent`, `HeavyBall`, `Chebyshev` and `Sobolev`. Lanczos's
    method approaches both from inside. The highest is raised by its error bound and 1%, since too
    low a value diverges; too high a lowest value only slows the solver.

    Examples:
        >>> import deq, torch
        >>> weights = torch.tensor([1.0, 2.0, 5.0])
        >>> low, high = deq.spectrum_bounds(lambda z: (weights * z**2).sum() / 2, torch.zeros(3))
        >>> round(low, 2), round(high, 2)
        (1.0, 5.05)
    """
    _, hessenberg = _project(Minimum, objective, z, args, steps, None)
    if not hessenberg.isfinite().all():
        raise ValueError("the objective's Hessian is not finite at z")
    lowest, highest = torch.inf, 0.0
    for matrix in hessenberg.cpu().double():
        # Where the Krylov space ran out, the remaining rows are empty.
        size = 1 + int(matrix.diagonal(-1)[:-1].count_nonzero())
        values, vectors = torch.linalg.eigh(matrix[:size, :size])
        error = (matrix[size, size - 1] * vectors[-1, -1]).abs()
        lowest, highest = min(lowest, float(values[0])), max(highest, float(values[-1] + error))
    if lowest <= 0:
        raise ValueError(f"the objective is not strongly convex at z: eigenvalue {lowest:.3g}")
    return lowest, 1.01 * highest


@torch.no_grad()
def nonlinear_radius(
    f: Callable[..., Any],
    z: Any,
    args: Sequence[Any] = (),
    *,
    steps: int = 100,
    batched: bool = True,
) -> Tensor:
    """The non-linear power method of the SHINE paper (table E.1), for each sample.

    It repeats `z ← f(z) / ‖f(z)‖` from a random unit vector shaped like `z`, and returns the last
    `‖f(z)‖`. For a linear `f` that is the spectral radius. For a cell that ends in a normalisation
    it mostly measures the size of the output, so judge stability by `spectral_radius`.

    Examples:
        >>> import deq, torch
        >>> deq.nonlinear_radius(lambda z: z * torch.tensor([0.2, -0.7]), torch.zeros(1, 2))
        tensor([0.7000])
    """
    check_int("steps", steps, 1)
    layout = Layout(z, batched, "z")
    image = _random_like(layout.flatten(z))
    with open_cell(f, z, args, isolated=True) as (cell, _):
        for _ in range(steps):
            image = layout.flatten(
                cell(layout.unflatten(layout.space.unit(image))), "the result of f"
            )
    return layout.per_sample(layout.space.norm(image))


def _random_like(matrix: Tensor) -> Tensor:
    """The same start for every sample and call, without touching the caller's random stream."""
    row = torch.randn(matrix.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
    return row.to(matrix).expand_as(matrix)


@torch.no_grad()
def _project(
    kind: type[Equation],
    f: Callable[..., Any],
    z: Any,
    args: Sequence[Any],
    steps: int,
    batched: bool | None,
    sample_index: Any = None,
    mask: Any = None,
) -> tuple[Evaluator, Tensor]:
    """The Hessenberg matrix of the cell's `Jᵀ`, or of the objective's Hessian."""
    check_int("steps", steps, 1)
    Layout(z, False, "z")
    args = [without_nan_padding(arg, mask) for arg in args]
    with open_cell(f, z, args, kind.function, isolated=True) as (cell, z):
        batched = kind.is_batched(cell, z) if batched is None else batched
        equation = kind(layout_of(z, batched, sample_index, mask))
        while True:
            problem = Evaluator(cell, equation)
            point, transposed = problem.linearize(problem.start(z).z)
            start, space = _random_like(point.z), problem.space
            if len(start) < 2 or not (
                cell.traits.couples_samples or tied_rows(transposed, start, space).any()
            ):
                break
            equation = equation.merged(z)
        if kind is Minimum:
            return problem, _arnoldi(transposed, start, space, steps)
        return problem, _arnoldi(lambda v: v - transposed(v), start, space, steps)


def _arnoldi(apply: Operator, start: Tensor, space: Space, steps: int) -> Tensor:
    steps = min(steps, space.dimension(start) + isinstance(space, SplitSpace))
    basis = VectorBuffer(start, space, steps + 1)
    basis.put(0, space.unit(start))
    hessenberg = start.new_zeros((len(start), steps + 1, steps))
    for k in range(steps):
        hessenberg[:, : k + 2, k] = basis.orthonormalize(k + 1, apply(basis[k]))
    return hessenberg
