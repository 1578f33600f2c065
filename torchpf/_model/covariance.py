"""Keeps a covariance that is an `nn.Parameter` positive definite, under any of torch's optimisers.

The parameter is the covariance itself, and its gradient the plain one, to everything but an optimiser. That sees the
logarithms of its Cholesky factor's diagonal, and the rest of the factor free of units, for as long as a step lasts.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_covariances = WeakIdKeyDictionary()  # each with whether it now holds its coordinates


def protect(value: Any) -> None:
    if isinstance(value, nn.Parameter) and value not in _covariances:
        _covariances[value] = False
        _watch_optimisers()


def is_covariance(parameter: Tensor) -> bool:
    return parameter in _covariances


@contextlib.contextmanager
def unconstrained(parameters: Iterable[Tensor]) -> Iterator[None]:
    """Within this, the covariances among them and their gradients are in coordinates where any step is safe."""
    entered = _enter(parameters)
    try:
        yield
    finally:
        _leave(entered)


def _matrix(coordinates: Tensor) -> Tensor:
    unit = coordinates.tril(-1).sinh() + torch.ones_like(coordinates[..., 0]).diag_embed()
    lower = coordinates.diagonal(dim1=-2, dim2=-1).exp().unsqueeze(-1) * unit
    return lower @ lower.mT


def _enter(parameters: Iterable[Tensor]) -> list[tuple[Tensor, Tensor, Tensor, Tensor | None]]:
    """Each parameter that was changed, with its coordinates, its value and its gradient."""
    entered = []
    for parameter in parameters:
        if _covariances.get(parameter, True):
            continue
        value = parameter.detach().clone()
        lower, info = torch.linalg.cholesky_ex((value + value.mT).double() / 2)
        if info.any():  # the filter will say so
            continue
        diagonal = lower.diagonal(dim1=-2, dim2=-1)
        coordinates = (lower / diagonal.unsqueeze(-1)).tril(-1).asinh() + diagonal.log().diag_embed()
        entered.append((parameter, coordinates.to(value), value, parameter.grad))
        if parameter.grad is not None:
            with torch.enable_grad():
                matrix = _matrix(coordinates.requires_grad_())
            parameter.grad = torch.autograd.grad(matrix, coordinates, parameter.grad.double())[0].to(value)
        parameter.detach().copy_(coordinates.detach())
        _covariances[parameter] = True
    return entered


@torch.no_grad()
def _leave(entered: list[tuple[Tensor, Tensor, Tensor, Tensor | None]]) -> None:
    for parameter, coordinates, value, gradient in entered:
        parameter.copy_(value if torch.equal(parameter, coordinates) else _matrix(parameter.double()))
        parameter.grad, _covariances[parameter] = gradient, False
    entered.clear()


@functools.cache
def _watch_optimisers() -> None:
    """Nobody tells a parameter who optimises it. So once there is such a covariance, every step looks for it."""
    stepping = WeakIdKeyDictionary()

    def before(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> Any:
        own = [p for group in optimizer.param_groups for p in group["params"] if is_covariance(p)]
        if not own or stepping.get(optimizer):
            return None
        stepping[optimizer] = entered = _enter(own)

        def plainly(closure: Callable[[], Any]) -> Any:
            _leave(entered)
            loss = closure()
            entered.extend(_enter(own))
            return loss

        def wrapped(value: Any) -> Any:
            return functools.partial(plainly, value) if callable(value) else value

        return (args[0], *map(wrapped, args[1:])), {key: wrapped(value) for key, value in kwargs.items()}

    register_optimizer_step_pre_hook(before)
    register_optimizer_step_post_hook(lambda optimizer, *_: _leave(stepping.pop(optimizer, [])))
