"""The Gaussian family: degree 2."""

from torch import Tensor

from ..._algebra.quadrature import Quadrature
from ..._model.bounds import Box
from ..abilities import ForwardPass, Smoothed
from ..moves import Problem
from . import censored_runs, smoother
from .bounded import BoundedFamily
from .normal import NormalFamily


class GaussianFamily(NormalFamily):
    """Normal densities on d states.

    The flow is the paper's Proposition 3 in a form that costs O(d³), and carries μ in place of θ_l = Σ⁻¹μ:

        μ̇ = E[f]      Σ̇ = Cov(f, x) + Cov(x, f) + E[ϱϱᵀ]      L̇ = L (−2 Lᵀ Σ̇ L)_½

    Args:
        d: The number of states.
        quadrature: The rule for those expectations, and for a `GaussianSensor`. The default is
            `GaussHermite(3)` up to two states. Beyond, it is the centre and nodes at ±√3 on each axis.
    """

    def __init__(self, d: int, quadrature: Quadrature | None = None) -> None:
        super().__init__(d, quadrature)
        self._quadrature, self._recipe = quadrature, (GaussianFamily, (d, quadrature))

    def within(self, box: Box) -> BoundedFamily:
        return BoundedFamily(self, self._quadrature, box)

    def smooth(self, forward: ForwardPass) -> Smoothed:
        """The recursion runs on the default solver's steps. A named solver's are followed by their gradients."""
        if forward.problem.solver.method == "auto" or forward.problem.dynamics.jump_function is not None:
            return smoother.smooth(self, forward)
        return smoother.smooth_on_named_solver(self, forward)

    def misled_by_censoring(self, problem: Problem, predicted: Tensor, filtered: Tensor, lost: Tensor) -> Tensor:
        return censored_runs.misled(self, problem, predicted, filtered, lost)

    def sample_paths(self, forward: ForwardPass, samples: int) -> Tensor:
        return smoother.sample_paths(self, forward, samples)
