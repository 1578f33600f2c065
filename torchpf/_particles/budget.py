"""Limits a computation by counting its work. A clock would make the result depend on the machine and its load."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# Roughly the seconds that one core takes: for an operation, and for each entry of its result.
_OPERATION, _ENTRY = 6e-6, 1.5e-9
_DEARER = dict.fromkeys(("exp", "log", "pow", "__pow__", "sin", "cos", "sigmoid", "softmax", "randn", "rand"), 4)
_DEARER |= dict.fromkeys(("tanh", "softplus", "gelu", "silu", "lgamma", "atan2", "erf", "erfc", "expm1", "log1p"), 8)
_VIEWS = {"__getitem__", "expand", "expand_as", "unsqueeze", "squeeze", "view", "view_as", "to", "double", "__get__"}
_REDUCTIONS = {"sum", "amax", "all", "any", "mean", "var", "logsumexp"}
_PRODUCTS = {"linear", "matmul", "__matmul__", "bmm", "baddbmm"}


class OutOfWork(BaseException):
    """It is no `Exception`, so that it passes through the handlers in a user's functions."""


class Budget(TorchFunctionMode):
    """Counts this thread's torch operations, and raises `OutOfWork` once they would have taken `seconds`."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.seconds, self.spent = seconds, 0.0

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            if (name := getattr(func, "__name__", "")) in _VIEWS:
                entries = 0.0
            elif name in _PRODUCTS:
                entries = result.numel() * (1 + args[0].shape[-1] / 16)
            else:
                entries = (args[0] if name in _REDUCTIONS else result).numel() * _DEARER.get(name, 1)
            self.spent += _OPERATION + _ENTRY * entries
            if self.spent > self.seconds:
                raise OutOfWork
        return result
