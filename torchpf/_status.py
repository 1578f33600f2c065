"""Why a sequence failed or may be inexact, and how the user is told."""

import contextlib
import enum
import re
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class Status(enum.IntEnum):
    """The codes in `out.status`. `Status(code).reason` gives the cause and what to try."""

    SUCCESS = 0
    TOO_MANY_STEPS = 1
    DIVERGED = 2
    NON_FINITE_FLOW = 3
    NON_FINITE_STEP = 4
    NON_FINITE_UPDATE = 5
    UNRESOLVED = 6
    EDGE_OF_CONE = 7
    OUT_OF_BOUNDS = 8
    NON_FINITE_JUMP = 9
    INVALID_ARGUMENT = 10
    INVALID_DOSE = 11
    NO_STEADY_STATE = 12

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.SUCCESS: "The sequence was filtered to its end.",
    Status.TOO_MANY_STEPS: (
        "The solver cannot integrate over the interval within max_steps: the gap is long compared with the model's "
        "fastest motion. Try a larger Solver(max_steps=...), looser tolerances, or slower rates."
    ),
    Status.DIVERGED: (
        "The solver's step shrank to nothing: the density blows up inside the interval, or reaches states where "
        "the drift or diffusion is NaN. Try a drift that stays finite for every x, a narrower prior, or float64."
    ),
    Status.NON_FINITE_FLOW: (
        "The drift or diffusion returned NaN or infinity at the start of the interval. They are evaluated some "
        "deviations around the mean: try making them finite for every x, and check the model's parameters. For a root, "
        "a power or a logarithm of a state that starts at 0, give the SDE low=0."
    ),
    Status.NON_FINITE_STEP: (
        "A fixed step gave NaN or infinity: it is too long (the flow is stiff after a precise reading), or the "
        "drift or diffusion is not finite. Try a larger Solver(steps=...), or the default Solver()."
    ),
    Status.NON_FINITE_UPDATE: (
        "The update gave NaN or infinity: the sensor is not finite near the predicted state, or gives the "
        "reading no probability. Try a sensor that is finite for every x, float64, or positive quadrature weights. "
        "A function must give a cov that is symmetric and positive definite, or a low below high that do not read x."
    ),
    Status.UNRESOLVED: (
        "The nodes cannot resolve the density: its modes are narrower than their spacing, or the reading is "
        "too far from the prediction. Try a higher resolution, or a sensor with more noise or heavier tails."
    ),
    Status.EDGE_OF_CONE: (
        "The flow reached the edge of the SOS cone: the true density has heavier tails than this family holds, "
        "so the leading form vanishes. Try ProjectionFilter(degree=4), whose barrier keeps it inside."
    ),
    Status.OUT_OF_BOUNDS: (
        "The mean passed low or high: the drift or the jump pushes the state across its bound, or a fixed step is too "
        "long. Make the drift vanish or point inwards at the bound: for low=0, multiply a network's output by x. If "
        "the steps are fixed, try the default Solver()."
    ),
    Status.NON_FINITE_JUMP: (
        "The jump gave NaN or infinity, or a density that the family cannot hold. It is evaluated some deviations "
        "around the mean: try making it finite for every x, or degree=2."
    ),
    Status.INVALID_ARGUMENT: (
        "A time, a reading, an input, the prior or the sensor's noise is out of range, as when a reading is late or "
        'infinite. A plain call with on_failure="raise" names the value.'
    ),
    Status.INVALID_DOSE: (
        "A dose's lag, fraction, rate or duration is negative or not finite, its rate is 0, or at a steady state it "
        "takes over 100,000 intervals to arrive. Learn them as a Positive, and check the inputs that they read."
    ),
    Status.NO_STEADY_STATE: (
        "A record has SS, but the state does not settle within 8,000 doses: they come faster than they can be "
        "eliminated, or some state only accumulates or wanders. Give the doses that were taken, with ADDL."
    ),
}


# In place of 0 from an update that succeeded, but whose nodes could not resolve the posterior. Users get a warning.
INEXACT = -1
THIN = -2  # in place of 0 from an interval, if some direction's variance is near the process noise's rounding error
TOO_MANY_DIRECTIONS = -3  # as INEXACT, if the cause is how many directions of the state the sensor reads


class FilterError(RuntimeError):
    """A sequence could not be filtered. `sequence`, `step` and `status` say where and why."""

    def __init__(self, message: str, sequence: int, step: int, status: Status) -> None:
        super().__init__(message, sequence, step, status)
        self.sequence, self.step, self.status = sequence, step, status

    def __str__(self) -> str:
        return str(self.args[0])


class ModelError(ValueError):
    """A model function or constant does not fit the data. The driver fills in `sequence` and `row`."""

    sequence = 0
    row: int | None = None


class FilterWarning(UserWarning):
    """A sequence was dropped, or a result is less accurate than usual."""


_muted: ContextVar[tuple[tuple[str, list[str]], ...]] = ContextVar("muted", default=())


def warn(message: str) -> None:
    """Gives a `FilterWarning` that points at the user's line, unless it is `muted`."""
    for pattern, dropped in reversed(_muted.get()):
        if re.match(pattern, message):
            dropped.append(message)
            return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("torchpf", "torch", "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FilterWarning, stacklevel=level)


def is_muted(message: str) -> bool:
    return any(re.match(pattern, message) for pattern, _ in _muted.get())


@contextlib.contextmanager
def muted(pattern: str = "") -> Iterator[list[str]]:
    """Lists this thread's warnings that start with `pattern`, and gives none. Python's filters are for all threads."""
    dropped: list[str] = []
    token = _muted.set((*_muted.get(), (pattern, dropped)))
    try:
        yield dropped
    finally:
        _muted.reset(token)
