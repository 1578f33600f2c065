"""Refuses a pass of the Gaussian filter that memory cannot hold.

The sizes are those of the tensors that a pass keeps, as counted in runs of 64 and 96 states, and rounded down. An
adaptive solver is taken to need only its fewest steps. So whatever is refused would not have fitted.
"""

import math

import torch
from torch import Tensor

from ..._bundles import map_tensors
from ..._checks import has_values, memory_left, require_memory
from ..._execution.runners import active_runner
from ..._model.calling import Reading
from ..._solvers.settings import METHODS
from ..moves import Problem

# Numbers in float64 for each sequence, in units of d².
_OUTPUT = 3  # at each row: the two densities, and the moments
# The backward pass also keeps these. The root of a covariance, after a jump or the default solver, adds 2 d³.
_INTERVAL, _EVALUATION, _READING, _JUMP = 30, 7, 12, 12
_FEWEST_EVALUATIONS = 2  # of an adaptive method with a name
_MOST_IN_PROGRAM = 64  # states. A compiled program keeps far less, but none is built for more than this.
_NEGLIGIBLE = 1e8  # bytes: a smaller pass is let through at once


def require_room(d: int, problem: Problem) -> None:
    data, solver = problem.timeline.data, problem.solver
    (batch, rows), device = data.t.shape, data.t.device
    evaluations = METHODS[solver.method].evaluations(solver.steps) if solver._fixed else _FEWEST_EVALUATIONS
    interval = 2 * d + _INTERVAL if solver.method == "auto" else _EVALUATION * evaluations
    jump = 0 if problem.dynamics.jump_function is None else 2 * d + _JUMP
    most = 8 * d * d * batch * rows * (_OUTPUT + interval + _READING + jump)
    if not has_values(data.moving) or most < _NEGLIGIBLE or most < memory_left(device):
        return
    size, output = f"{d:,} states for {batch:,} × {rows:,} steps", _OUTPUT * batch * rows
    remedy = "Pass fewer sequences at once, or go along them in pieces with state=."
    require_memory(size, 8 * d * d * output, device, remedy)
    in_program = d <= _MOST_IN_PROGRAM and active_runner().native
    if in_program or not (torch.is_grad_enabled() and _has_gradient(d, problem)):
        return

    # The first row is not counted, since a sensor's parameters do not reach its interval.
    moving, reading, jumping = (x[:, 1:].sum(0).double() for x in (data.moving, data.observed.any(-1), data.given))
    kept, solving = reading * _READING + jumping * jump, moving * interval
    length = (math.isqrt(rows) if solver.checkpoint is True else solver.checkpoint) or rows
    graph = _largest_sum(kept, length) + _largest_sum(solving, 1 if solver.adjoint else length)
    remedy = (
        'Call it under torch.no_grad() if you need none. Otherwise try Solver("rk4", steps=...), which keeps '
        "far less for many states; Solver(adjoint=True) or checkpoint=True; or fewer sequences at once."
    )
    require_memory(f"{size}, with a gradient,", 8 * d * d * (output + graph), device, remedy)


def _largest_sum(values: Tensor, length: int) -> float:
    """Over pieces of this length."""
    return max(float(piece.sum()) for piece in values.split(length))


def _has_gradient(d: int, problem: Problem) -> bool:
    """The model's functions are tried on one state, since they may read tensors that no module lists."""
    data, dynamics = problem.timeline.data, problem.dynamics
    row = (2 * data.observed.any(-1).long() + data.valid).argmax().view(1)  # one with a reading, if there is any
    reading = map_tensors(lambda x: x.flatten(0, 1)[row], Reading(data.when, data.y, data.observed))
    x = problem.start[row // data.t.shape[1], None, :d]
    results = [dynamics.drift(reading.when, x), dynamics.diffusion(reading.when, x).values]
    results += [problem.sensor.log_likelihood(reading, x)] if reading.observed.any() else []
    results += [] if dynamics.jump_function is None else [dynamics.jump(reading.when, x)]
    return any(value.requires_grad for value in (x, data.t, *results))
