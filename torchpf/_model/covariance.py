"""Keeps a covariance that is an `nn.Parameter` positive definite, under any of torch's optimisers.

To everything but an optimiser, the parameter is the covariance itself, with the ordinary gradient. For the length of
an optimiser's step, it and its gradient are swapped for unconstrained coordinates: the logarithm of the Cholesky
factor's diagonal, and below that the asinh of the factor's entries over their row's diagonal, which have no units.

A parameter cannot learn which optimiser holds it, so this takes torch's global step hooks. They touch no other
parameter, and are removed when the last such covariance is freed.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_covariances = WeakIdKeyDictionary()  # each learned covariance, with the `_Hooks` that it keeps alive
_swapped = WeakIdKeyDictionary()  # those that hold their unconstrained coordinates at the moment
_stepping = WeakIdKeyDictionary()  # each optimiser that is within a step, with its list of `_Swap`


class _Hooks:
    """Keeps the optimiser hooks registered for as long as it lives."""

    def __init__(self) -> None:
        weakref.finalize(self, register_optimizer_step_pre_hook(_before_step).remove)
        weakref.finalize(self, register_optimizer_step_post_hook(_after_step).remove)


class _Swap(NamedTuple):
    """A parameter that holds its unconstrained coordinates, and what it held before."""

    parameter: Tensor
    coordinates: Tensor
    covariance: Tensor
    gradient: Tensor | None


def keep_positive_definite(value: Any) -> None:
    """Marks `value` as a learned covariance, if it is a parameter."""
    if isinstance(value, nn.Parameter) and value not in _covariances:
        _covariances[value] = next(_covariances.values(), None) or _Hooks()


def is_covariance(parameter: Tensor) -> bool:
    return parameter in _covariances


@contextlib.contextmanager
def unconstrained(parameters: Iterable[Tensor]) -> Iterator[None]:
    """Within this, the covariances among them and their gradients are in coordinates where any step is safe."""
    swaps = _swap_in(parameters)
    try:
        yield
    finally:
        _swap_back(swaps)


def _covariance_of(coordinates: Tensor) -> Tensor:
    unit = coordinates.tril(-1).sinh() + torch.ones_like(coordinates[..., 0]).diag_embed()
    lower = coordinates.diagonal(dim1=-2, dim2=-1).exp().unsqueeze(-1) * unit
    return lower @ lower.mT


def _swap_in(parameters: Iterable[Tensor]) -> list[_Swap]:
    swaps = []
    for parameter in parameters:
        if parameter not in _covariances or parameter in _swapped:
            continue
        value = parameter.detach().clone()
        lower, info = torch.linalg.cholesky_ex((value + value.mT).double() / 2)
        if info.any():  # it is not positive definite, which the filter will report
            continue
        diagonal = lower.diagonal(dim1=-2, dim2=-1)
        coordinates = (lower / diagonal.unsqueeze(-1)).tril(-1).asinh() + diagonal.log().diag_embed()
        swaps.append(_Swap(parameter, coordinates.to(value), value, parameter.grad))
        if parameter.grad is not None:
            with torch.enable_grad():
                matrix = _covariance_of(coordinates.requires_grad_())
            parameter.grad = torch.autograd.grad(matrix, coordinates, parameter.grad.double())[0].to(value)
        parameter.detach().copy_(coordinates.detach())
        _swapped[parameter] = True
    return swaps


@torch.no_grad()
def _swap_back(swaps: list[_Swap]) -> None:
    """Empties the list. A covariance whose coordinates have not moved comes back exactly, with no rounding."""
    for swap in swaps:
        unmoved = torch.equal(swap.parameter, swap.coordinates)
        swap.parameter.copy_(swap.covariance if unmoved else _covariance_of(swap.parameter.double()))
        swap.parameter.grad = swap.gradient
        del _swapped[swap.parameter]
    swaps.clear()


def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    """Swaps the optimiser's covariances in, and wraps the step's closure so that the model still sees covariances."""
    own = [p for group in optimizer.param_groups for p in group["params"] if is_covariance(p)]
    if not own or _stepping.get(optimizer):
        return None
    _stepping[optimizer] = swaps = _swap_in(own)

    def with_covariances(closure: Callable[[], Any]) -> Any:
        _swap_back(swaps)
        loss = closure()
        swaps.extend(_swap_in(own))
        return loss

    def wrapped(value: Any) -> Any:
        return functools.partial(with_covariances, value) if callable(value) else value

    return (optimizer, *map(wrapped, args[1:])), {key: wrapped(value) for key, value in kwargs.items()}


def _after_step(optimizer: Optimizer, *_: Any) -> None:
    _swap_back(_stepping.pop(optimizer, []))
