"""Powell's dogleg: the best step of a linear model that stays within a radius, nearly.

The path goes from zero to the Cauchy point, the best one along the steepest descent of `‖r‖`, and
on to the Newton step. An `effect` is the part of `r` that a step should remove, relative to `‖r‖`.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.host import can_peek, surely
from deq._core.products import product
from deq._core.rows import Operator, divide, select
from deq._core.space import Space
from deq.solvers._wolfe import coarse


class LinearModel(NamedTuple):
    """`r − A s` as the residual after a step `s`, for `r` of length one."""

    apply: Operator
    transposed: Operator
    r: Tensor
    newton: Tensor
    """`A⁻¹r`, or as near to it as the linear solver came. It may be infinite."""
    matrix: Tensor | None = None
    """`A`, if it was formed."""

    @classmethod
    def dense(cls, matrix: Tensor, r: Tensor, newton: Tensor) -> LinearModel:
        def times(factor: Tensor) -> Operator:
            return lambda v: product(v[:, None], factor)[:, 0]

        return cls(times(matrix.mT), times(matrix), r, newton, matrix)


class Step(NamedTuple):
    """A step for each row. Its other fields have no gradient."""

    move: Tensor
    left: Tensor
    """The share of `‖r‖` that it should leave."""
    is_whole: Tensor
    """Where the radius didn't cut it short."""
    distance: Tensor
    """To the solution, by the model."""


def dogleg(model: LinearModel, length: Tensor, radius: Tensor, space: Space) -> Step:
    """The step for a residual of this `length`."""
    r, newton, reach = model.r.detach(), model.newton, (radius / length).detach().nan_to_num(0)
    whole = space.norm(newton.detach())
    newton = select(whole < torch.inf, newton, 0.0)
    effect = model.apply(newton).detach()
    left = space.norm(r - effect)
    is_plain = (left < 0.01) & (whole <= reach)
    plain = Step(newton * length[:, None], left, whole <= reach, whole * length / (1 - left))
    if surely(is_plain):
        return plain
    if model.matrix is not None and can_peek(is_plain) and is_plain.any():
        # In a large batch most rows take the Newton step, and need none of the work below.
        rows = (~is_plain).nonzero()[:, 0]
        few = LinearModel.dense(model.matrix[rows], model.r[rows], model.newton[rows])
        bent = dogleg(few, length[rows], radius[rows], space)
        return Step(*(all_rows.index_copy(0, rows, new) for all_rows, new in zip(plain, bent)))

    cauchy, cauchy_effect = _cauchy_point(model, space)
    # Where the Jacobian is singular, steepest descent is all there is.
    is_better = left <= space.norm(r - cauchy_effect) + 0.01
    newton, effect = select(is_better, newton, cauchy), select(is_better, effect, cauchy_effect)
    with torch.no_grad():
        whole, near, leg = space.norm(newton), space.norm(cauchy), newton - cauchy
        removed = 1 - space.norm(r - effect)
        distance = (whole * length / removed).masked_fill(removed < 0.1, torch.inf)
        # The second leg leaves the region after a length t, where t² + 2bt = reach² − near².
        b, room = space.dot(cauchy, space.unit(leg)), (reach - near) * (reach + near)
        onward = (((b * b + room).sqrt() - b) / space.norm(leg)).nan_to_num(1).clamp(0, 1)
        onward = onward.masked_fill(room <= 0, 0).masked_fill(whole <= reach, 1)[:, None]
        outward = (reach / near).nan_to_num(1).clamp(max=1)[:, None]
        onward, outward = coarse(onward), coarse(outward)
        left = space.norm(r - torch.lerp(cauchy_effect * outward, effect, onward))
    move = torch.lerp(cauchy * outward, newton, onward)
    return Step(move * length[:, None], left, whole <= reach, distance)


def _cauchy_point(model: LinearModel, space: Space) -> tuple[Tensor, Tensor]:
    descent = model.transposed(model.r)
    if model.matrix is not None:  # Otherwise the unknowns with flat equations would hardly move.
        sizes = model.matrix.detach().abs().sum(1)
        sizes = sizes / space.norm(sizes)[:, None]
        descent = descent / sizes.nan_to_num(1).clamp(min=1e-6)
    descent = space.unit(descent)
    image = model.apply(descent)
    along = space.unit(image)
    size, share = space.dot(along, image), space.dot(along, model.r)[:, None]
    return descent * share * divide(1.0, size, size > 0)[:, None], (along * share).detach()
