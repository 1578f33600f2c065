"""Gives the time of a switch its gradient, so that a lag or a threshold on an input can be learned.

A switch lies where a value g(t) crosses zero, as t − lag does. A change δg moves it by −δg / ġ. The pieces on each side
then change in length, which every solver can differentiate.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compiler.internals import is_transformed, without_hooks
from .._timeline.interval import Interval
from .switches import switching_values

_NEAR, _FAR = 3.0, 24.0  # distances from a switch at which g is read, in units of its time's rounding


class Crossings(NamedTuple):
    times: Tensor
    tied: Tensor  # whether several switches that move differently fall on that time


def with_gradients(
    functions: Sequence[Callable[..., Any]],
    parameters: Sequence[Tensor],
    times: Tensor,
    rounding: Tensor,
    interval: Interval,
    x: Tensor,
) -> Crossings:
    """The same `times` `(n,)`, each inside its `interval`, which is not detached. `x` `(n, d)` is any valid state."""

    def values(at: Tensor) -> Tensor:
        """g `(..., n, columns)` at times `(..., n)`."""
        inputs = interval.at((at - interval.start) / interval.length).inputs
        parts = at.unsqueeze(-1).to(x.dtype), x, *([] if inputs is None else [inputs])
        flat = (part.expand(*at.shape, -1).reshape(at.numel(), 1, -1) for part in parts)
        return switching_values(*functions)(*flat).reshape(*at.shape, -1).double()

    around = times + times.new_tensor([[-_FAR], [-_NEAR], [_NEAR], [_FAR]]) * rounding
    g = values(around)
    if not (g.shape[-1] and (g.requires_grad or is_transformed())):
        return Crossings(times, torch.zeros_like(times, dtype=torch.bool))
    far_before, before, after, far_after = g.detach()
    # A value that is made from an earlier switch can change its sign by a jump. It then only follows that one.
    crosses = (before.sign() != after.sign()) & (2 * (after - before).abs() < (far_after - far_before).abs())
    later = after.abs() > before.abs()  # on the other side it may be flat, as relu(t - lag) is

    def shift(column: Tensor) -> Tensor:
        """Zero, with the gradient of the time at which that column crosses."""
        side = later.gather(1, column).squeeze(1)
        rate = _slope(lambda at: values(at).gather(1, column).sum(), torch.where(side, around[2], around[1]))
        value = torch.where(side, g[2].gather(1, column).squeeze(1), g[1].gather(1, column).squeeze(1))
        moves = crosses.any(1) & (rate.abs() > 0)
        return torch.where(moves, value.detach() - value, 0) / torch.where(moves, rate, 1)

    order = crosses.cumsum(1)
    first, last = shift(crosses.int().argmax(1, keepdim=True)), order.argmax(1, keepdim=True)
    tied = order[:, -1] > 1
    if tied.any() and (is_transformed() or _move_alike(first, shift(last), parameters)):
        tied = torch.zeros_like(tied)
    return Crossings(times + first, tied)


def _slope(total: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    if is_transformed():
        return torch.func.grad(total)(times).detach()
    times = times.detach().requires_grad_()
    return torch.autograd.grad(total(times), times, materialize_grads=True)[0]


def _move_alike(first: Tensor, second: Tensor, parameters: Sequence[Tensor]) -> bool:
    if not parameters:
        return True
    with without_hooks(parameters):
        slopes = [
            torch.autograd.grad(x.sum(), parameters, retain_graph=True, materialize_grads=True) for x in (first, second)
        ]
    return all((a - b).norm() <= 1e-3 * (a.norm() + b.norm()) for a, b in zip(*slopes, strict=True))
