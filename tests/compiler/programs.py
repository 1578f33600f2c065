"""Small functions that between them use all that a schedule can hold."""

import torch
import torch.nn.functional as F

from torchpf._compiler import ProgramCache
from torchpf._compiler.backends.cpu.calls import Interpreter
from torchpf._compiler.control import branch, repeat
from torchpf._compiler.ir import schedule


def every_function(constants, x):
    """Of three numbers in (0, 1), of which some are made negative or NaN."""
    (gains,), signed = constants, 8 * x.detach() - 4
    unary = [getattr(torch, name)(x) for name in schedule.UNARY if name not in ("float", "digamma", "lgamma")]
    binary = [getattr(torch, name)(x.detach(), signed.flip(1)) for name in (*schedule.BINARY, *schedule.COMPARISONS)]
    others = x.float(), signed.digamma(), signed.lgamma(), torch.where(signed > 0, x, -x / x.flip(1))
    extremes = signed.log().maximum(signed), signed.minimum(signed.log()), x.clamp(-torch.inf, 0.5)
    looked_up = gains[torch.bucketize(signed, torch.tensor([-2.0, 0.0, 1.0]))] * x
    long_sum = (x[:, :1] * torch.arange(100)).sin().sum(1, keepdim=True)
    return (torch.cat([own.double() for own in (*unary, *binary, *others, *extremes, looked_up, long_sum)], 1),)


def network(constants, x, activation=torch.tanh):
    first, bias, gain, last = constants
    hidden = F.layer_norm(activation(F.linear(x, first, bias)), gain.shape, gain)
    return F.linear(2 * hidden + 3 * activation(hidden), last)


def network_weights(width, hidden):
    shapes = (hidden, width), (hidden,), (hidden,), (width, hidden)
    return tuple((torch.randn(shape) / 3).requires_grad_() for shape in shapes)


def looped(constants, value, other, push, rounds):
    """Two values that swap places, in a branch around a network in a loop. They are carried from step to step."""

    def body(state, push):
        value, other, left = state
        moved = branch(value[:, 0, 0] > 0, lambda x: network(constants, x).tanh(), value / 2, value)
        return left > 1, (other, moved + push, left - 1)

    value, other, _ = repeat(rounds > 0, body, (value, other, rounds), push)
    return value, other, (value * push).sum((1, 2))


def looped_arguments(batch, steps, rows=2, width=8):
    states = [torch.randn(batch, rows, width, requires_grad=True) for _ in range(2)]
    pushes = torch.randn(batch, steps, rows, width, requires_grad=True)
    return *states, pushes, torch.arange(batch * steps).view(batch, steps).flip(1) % 4


def eagerly(function, constants, arguments, carried):
    if not carried:
        return function(constants, *arguments)
    state, rows = arguments[:carried], []
    for row in zip(*(x.unbind(1) for x in arguments[carried:]), strict=True):
        rows.append(function(constants, *state, *row))
        state = rows[-1][:carried]
    return [torch.stack(column, 1) for column in zip(*rows, strict=True)]


def traced(function, constants, arguments, carried=0):
    """The compiled function, its schedule, and the backend with the shared numbers that it is given."""
    seen = {}

    class Watched(Interpreter):
        def __init__(self, schedule):
            super().__init__(schedule)
            seen.update(schedule=schedule, backend=self)

        def run(self, shared, *others):
            seen["shared"] = shared.detach()
            return super().run(shared, *others)

    compiled = ProgramCache(function, carried, Watched).bind(constants, arguments, lambda: arguments)
    return compiled, seen["schedule"], seen["backend"], seen["shared"]


def flat(tensors, leading=1):
    return torch.cat([x.detach().double().reshape(*x.shape[:leading], -1) for x in tensors], -1)
