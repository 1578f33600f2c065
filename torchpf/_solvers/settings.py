"""The settings of the propagation between readings."""

import math
from dataclasses import dataclass, replace

from .._checks import require_integer

ADAPTIVE_ORDERS = {"dopri5": 5, "dopri8": 8, "bosh3": 3, "adaptive_heun": 2}
# Each stage's weights on the slopes before it, and last those of the step. "rk4" is the 3/8 rule.
FIXED_TABLEAUS: dict[str, tuple[tuple[float, ...], ...]] = {
    "euler": ((1,),),
    "covariance_euler": ((1,),),
    "midpoint": ((1 / 2,), (0, 1)),
    "rk4": ((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8)),
}


@dataclass(frozen=True)
class Solver:
    """How the filter crosses the interval between two readings.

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
        if self.method not in (methods := ["auto", *ADAPTIVE_ORDERS, *FIXED_TABLEAUS]):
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

    def _with_tolerance(self, default: float) -> "Solver":
        rtol, atol = self._tolerances(default)
        return replace(self, rtol=rtol, atol=atol)

    def _tolerances(self, default: float) -> tuple[float, float]:
        """rtol and atol. One that is not given is no looser than the other."""
        fallback = min([default, *filter(None, (self.rtol, self.atol))])
        return fallback if self.rtol is None else self.rtol, fallback if self.atol is None else self.atol
