"""The findings of `diagnose`, as text and as a plot."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from torch import Tensor

from deq.backward.base import Backward
from deq.options import short_repr
from deq.solvers.base import Solver

_GOOD_COSINE, _CONVERGED, _SAME_ACCURACY = 0.95, 1e-3, 0.005


class BudgetResult(NamedTuple):
    """The accuracy when the solver takes this many steps."""

    steps: int
    evaluations: int
    accuracy: float


@dataclass
class MethodResult:
    """One backward method against the exact gradient, with a figure for each batch.

    Attributes:
        solver: The forward solver, if it isn't the layer's own.
        products: Passes back through the cell, beyond the one that every method makes.
    """

    solver: Solver | None
    backward: Backward
    cosines: list[float] = field(default_factory=list)
    norm_ratios: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    products: int = 0

    @property
    def name(self) -> str:
        """How the method is spelled."""
        return short_repr(self.backward) + (
            f" after {short_repr(self.solver)}" if self.solver else ""
        )


@dataclass
class Diagnosis:
    """What `diagnose` found. Print it, or `plot` it.

    Attributes:
        budget: The step budget of the layer's solver.
        residuals: For each solver, evaluations and the median residual after them.
        methods: A result for each backward method.
        spectral_radius: Of the cell's Jacobian at the solution, for each sample.
        reference_residual: How well the exact gradient's system was solved, for each sample.
        reference_stability: For each batch, the cosine between the exact gradient and the exact
            gradient after twice the forward steps.
        budgets: The accuracy at several budgets, if `diagnose` was given a way to measure it.
        failures: How many samples diverged or gave NaN under the layer's own solver.
    """

    budget: int
    residuals: dict[str, tuple[list[int], list[float]]]
    methods: list[MethodResult]
    spectral_radius: Tensor
    reference_residual: Tensor
    reference_stability: list[float]
    budgets: list[BudgetResult] = field(default_factory=list)
    failures: int = 0

    @property
    def reference_converged(self) -> bool:
        """Whether the exact gradient's system was solved to 1e-3 for every sample."""
        return bool((self.reference_residual <= _CONVERGED).all())

    @property
    def recommended(self) -> MethodResult | None:
        """The cheapest method with a cosine of 0.95 on every batch, if the reference is sound."""
        good = [m for m in self.methods if all(cosine >= _GOOD_COSINE for cosine in m.cosines)]
        if self.failures or not good or not self.reference_converged:
            return None
        return min(good, key=lambda m: (m.solver is not None, m.products, -fmean(m.cosines)))

    @property
    def recommended_budget(self) -> int | None:
        """The fewest steps beyond which the accuracy stays within half a point of that at the
        largest budget. It is `None` if the accuracy is zero or still changing there."""
        if self.failures or not self.budgets or not self.budgets[-1].accuracy:
            return None
        settled = None
        for result in reversed(self.budgets[:-1]):
            if abs(result.accuracy - self.budgets[-1].accuracy) > _SAME_ACCURACY:
                break
            settled = result.steps
        return settled

    def _residual_at_budget(self, name: str) -> float:
        return min(r for cost, r in zip(*self.residuals[name]) if cost <= self.budget + 1)

    def _advice(self) -> list[str]:
        if self.failures:
            return [
                f"{self.failures} samples diverged or gave NaN, so the figures above are "
                "unreliable. Mend that first: see docs/troubleshooting.md#it-diverges."
            ]
        lines = []
        if not self.reference_converged:
            failed = int((~(self.reference_residual <= _CONVERGED)).sum())
            lines.append(
                f"The exact reference did not converge for {failed} of "
                f"{len(self.reference_residual)} samples (worst residual "
                f"{self.reference_residual.max():.2g}), so the cosines are unreliable."
            )
        if min(self.reference_stability) < _GOOD_COSINE:
            lines.append(
                "The exact gradient itself changes with the forward budget: these states are not "
                "yet equilibria, and no shortcut can follow it closely."
            )
        solver = min(self.residuals, key=self._residual_at_budget)
        lines.append(f"Recommended solver: {solver}, the lowest residual at this budget.")
        if (steps := self.recommended_budget) is not None:
            lines.append(f"Recommended budget: {steps} steps; more don't change the accuracy.")
        elif self.budgets and self.budgets[-1].accuracy:
            most = self.budgets[-1].steps
            lines.append(f"No budget is recommended: the accuracy still changes at {most} steps.")
        if (method := self.recommended) is not None:
            lines.append(f"Recommended backward method: {method.name}.")
        else:
            lines.append(
                "Recommended backward method: Implicit(), if the exact gradient is what you need; "
                f"no shortcut is shown to reach a cosine of {_GOOD_COSINE} on every batch."
            )
        if method is None or self.spectral_radius.median() > 0.95:
            lines.append("Training with Jacobian regularisation can bring the shortcuts closer.")
        return lines

    def __str__(self) -> str:
        lines = [
            "| backward | products | ms | cosine | worst batch | norm ratio |",
            "|---" * 6 + "|",
        ]
        lines += [
            f"| {m.name} | {m.products} | {1e3 * median(m.seconds):.0f} | {fmean(m.cosines):.3f} "
            f"| {min(m.cosines):.3f} | {fmean(m.norm_ratios):.2f} |"
            for m in self.methods
        ]
        reached = (f"{name} {self._residual_at_budget(name):.2g}" for name in self.residuals)
        radius, stability = self.spectral_radius, self.reference_stability
        lines += [
            "",
            f"Median residual after {self.budget + 1} evaluations: {', '.join(reached)}.",
            f"Spectral radius: median {radius.median():.3f}, largest {radius.max():.3f}.",
            f"Exact gradient after twice the forward steps: cosine {fmean(stability):.3f}, "
            f"worst batch {min(stability):.3f}.",
        ]
        if self.budgets:
            scores = ", ".join(f"{b.steps}: {b.accuracy:.1%}" for b in self.budgets)
            lines.append(f"Accuracy by steps: {scores}.")
        return "\n".join(lines + self._advice())

    def plot(self, path: str | Path) -> None:
        """Save a figure of the residuals, each method's quality and cost, and any accuracies."""
        from matplotlib.figure import Figure  # `import deq` loads torch alone

        figure = Figure(figsize=(9, 8), layout="constrained")
        (solvers, panel), (quality, cost) = figure.subplots(2, 2)
        panel.set_visible(bool(self.budgets))
        if self.budgets:
            points = [(b.evaluations, 100 * b.accuracy) for b in self.budgets]
            panel.plot(*zip(*points), marker="o")
            panel.set(xlabel="evaluations", ylabel="accuracy, %", title="How many steps are enough")
            for b in self.budgets:
                if b.steps == self.recommended_budget:
                    panel.axvline(b.evaluations, color="grey", linestyle=":", label="recommended")
                    panel.legend()
        for (name, curve), style in zip(self.residuals.items(), cycle(["-", "--"])):
            solvers.semilogy(*curve, linestyle=style, label=name)  # dashes show curves that overlap
        solvers.axvline(self.budget + 1, color="grey", linestyle=":", label="budget")
        solvers.set(xlabel="evaluations and products", ylabel="median relative residual")
        solvers.set_title("How fast each solver converges")
        solvers.legend()
        for method, marker in zip(self.methods, cycle("osD^vPX")):
            quality.scatter(method.cosines, method.norm_ratios, marker=marker, label=method.name)
            cost.scatter(1e3 * median(method.seconds), fmean(method.cosines), marker=marker)
        quality.scatter([1], [1], marker="+", color="black", label="exact")
        quality.set(xlabel="cosine with the exact gradient, by batch", ylabel="norm ratio")
        quality.set_title("How close each gradient is")
        cost.set(xlabel="backward pass, ms", ylabel="mean cosine", title="What each gradient costs")
        figure.legend(*quality.get_legend_handles_labels(), loc="outside lower center", ncols=2)
        figure.savefig(path, dpi=100)
