"""Deep equilibrium models and bilevel optimisation for PyTorch."""

from deq import bilevel
from deq._core.problem import Point, Problem
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.backward.jacobian_free import JacobianFree
from deq.backward.phantom import Phantom
from deq.backward.qnbo import QNBO
from deq.backward.shine import SHINE
from deq.backward.system import AdjointSystem
from deq.backward.unrolled import Unrolled
from deq.diagnostics.gradients import diagnose
from deq.diagnostics.report import Diagnosis
from deq.diagnostics.spectrum import nonlinear_radius, spectral_radius, spectrum_bounds
from deq.layer import DEQ
from deq.options import parse
from deq.short_training import BudgetSchedule, residual_loss, start_loss
from deq.solution import BackwardReport, ConvergenceError, Solution, Status
from deq.solve import fixed_point, minimize, root_find
from deq.solvers.adjoint_broyden import AdjointBroyden
from deq.solvers.anderson import Anderson
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.cg import CG
from deq.solvers.gmres import GMRES
from deq.solvers.lbfgs import LBFGS
from deq.solvers.momentum import Chebyshev, GradientDescent, HeavyBall
from deq.solvers.newton import Newton
from deq.solvers.picard import Picard
from deq.solvers.preconditioner import ChannelPreconditioner
from deq.solvers.reversible import Reversible
from deq.solvers.sobolev import Sobolev
from deq.solvers.sr1 import SR1
from deq.stabilizers import (
    JacobianRegularizer,
    correction_loss,
    jacobian_penalty,
    project_spectral_,
)

__all__ = [
    "CG",
    "DEQ",
    "GMRES",
    "LBFGS",
    "QNBO",
    "SHINE",
    "SR1",
    "AdjointBroyden",
    "AdjointSystem",
    "Anderson",
    "Backward",
    "BackwardReport",
    "Broyden",
    "BudgetSchedule",
    "ChannelPreconditioner",
    "Chebyshev",
    "ConvergenceError",
    "Diagnosis",
    "GradientDescent",
    "HeavyBall",
    "Implicit",
    "JacobianFree",
    "JacobianRegularizer",
    "Newton",
    "Phantom",
    "Picard",
    "Point",
    "Problem",
    "Reversible",
    "Sobolev",
    "Solution",
    "Solver",
    "Status",
    "Unrolled",
    "bilevel",
    "correction_loss",
    "diagnose",
    "fixed_point",
    "jacobian_penalty",
    "minimize",
    "nonlinear_radius",
    "parse",
    "project_spectral_",
    "residual_loss",
    "root_find",
    "spectral_radius",
    "spectrum_bounds",
    "start_loss",
]
