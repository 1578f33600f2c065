"""The settings of the propagation between readings."""

import math
from dataclasses import dataclass
from typing import Any

from .._checks import require_integer
from .fixed import FixedSteps
from .method import Method, Settings
from .runge_kutta import EULER, MIDPOINT, THREE_EIGHTHS
from .shared_steps import Torchdiffeq

METHODS: dict[str, Method] = {  # "auto" stands for each family's own `default_method`
    "dopri5": Torchdiffeq("dopri5", order=5),
    "dopri8": Torchdiffeq("dopri8", order=8),
    "bosh3": Torchdiffeq("bosh3", order=3),
    "adaptive_heun": Torchdiffeq("adaptive_heun", order=2),
    "euler": FixedSteps(EULER),
    "covariance_euler": FixedSteps(EULER, in_covariance=True),
    "midpoint": FixedSteps(MIDPOINT),
    "rk4": FixedSteps(THREE_EIGHTHS),
}


@dataclass(frozen=True)
class Solver:
    """How the filter propagates a density across the interval between two readings.

    Args:
        method: "auto" gives each sequence its own methods and steps at degree 2, and is "dopri5" above that.
            torchdiffeq's, whose steps a batch shares: "dopri5", "dopri8", "bosh3" or "adaptive_heun". Fixed: "rk4",
            "midpoint", "euler", or "covariance_euler", whose step is straight in the covariance.
        rtol: An adaptive step's error may be this fraction of the density's width and of the mean's movement,
        atol: plus this fraction of its width. Both default to 1e-5; 1e-4 at degree 4 and up, and 1e-3 for a component.
        steps: The number of fixed steps in each interval.
        adjoint: Keep nothing from inside an interval, and solve it again in the backward pass.
        checkpoint: Keep only every this many readings, and filter again between them in the backward pass.
            True chooses the square root of the sequence's length.
        max_steps: The number of adaptive steps in one interval after which a sequence fails.
    """

    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    steps: int = 2
    adjoint: bool = False
    checkpoint: bool | int = False
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        if self.method not in (methods := ["auto", *METHODS]):
            raise ValueError(f"method must be one of {', '.join(methods)}, but is {self.method!r}.")
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if value is not None and not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise ValueError(f"{name} must be a non-negative number, but is {value!r}.")
        if self.rtol == 0 and self.atol == 0:
            raise ValueError("rtol and atol cannot both be zero.")
        require_integer("steps", self.steps, 1)
        require_integer("max_steps", self.max_steps, 1)
        if not isinstance(self.checkpoint, bool):
            require_integer("checkpoint", self.checkpoint, 1)

    @property
    def _fixed(self) -> bool:
        """Whether its steps are known beforehand."""
        return self.method in METHODS and not METHODS[self.method].adaptive

    def _method(self, family: Any) -> Method:
        return METHODS.get(self.method, family.default_method)

    def _settings(self, default_tolerance: float, stop_at_first: bool) -> Settings:
        """A tolerance that is not given is no looser than the other."""
        fallback = min([default_tolerance, *filter(None, (self.rtol, self.atol))])
        rtol, atol = (fallback if value is None else value for value in (self.rtol, self.atol))
        return Settings(rtol, atol, self.steps, self.max_steps, stop_at_first)
