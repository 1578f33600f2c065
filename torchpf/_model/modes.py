"""Changes to how torch behaves inside a `with` block. Unlike torch's switches, they affect one thread."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compiler.internals import HIDDEN_SAMPLERS, is_validation

_RANDOM = {
    *(torch.rand, torch.randn, torch.randint, torch.rand_like, torch.randn_like, torch.randint_like, torch.randperm),
    *(torch.normal, torch.bernoulli, torch.binomial, torch.multinomial, torch.poisson),
    *HIDDEN_SAMPLERS,
    *(Tensor.bernoulli, Tensor.multinomial, Tensor.bernoulli_, Tensor.cauchy_, Tensor.exponential_),
    *(Tensor.geometric_, Tensor.log_normal_, Tensor.normal_, Tensor.random_, Tensor.uniform_),
}


class Unvalidated(TorchFunctionMode):
    """Turns off distributions' checks, which would fail a whole batch. A bad element becomes NaN, and gets a status."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_validation(func):
            return torch.ones((), dtype=torch.bool, device="cpu")
        if func is torch.linalg.cholesky:
            root, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
            return root.masked_fill((failed != 0)[..., None, None], torch.nan)
        return func(*args, **(kwargs or {}))


class Seeded(TorchFunctionMode):
    """Random numbers come from a fresh generator, so that they repeat and leave the global one alone."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._generator = torch.Generator(device).manual_seed(0)

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _RANDOM and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self._generator}
        return func(*args, **kwargs)


class Watched(TorchFunctionMode):
    """Notes whether a sampler is called. Those inside a layer of torch's own, such as dropout, are not seen."""

    drew = False

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.drew |= func in _RANDOM
        return func(*args, **(kwargs or {}))
