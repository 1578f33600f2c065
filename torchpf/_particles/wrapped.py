"""Finds the filters that a module calls, and what it calls them with."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .._checks import as_tensor
from .._inference.call import Arguments
from .._inference.filter import Filter
from .._population.module import Population


def call_model(model: nn.Module, y: Any, t: Any, **keywords: Any) -> Any:
    """Passes only the keywords that were given, since a user's module may take no others."""
    given = {name: x if name == "prior" else as_tensor(name, x) for name, x in keywords.items() if x is not None}
    return model(as_tensor("y", y), as_tensor("t", t), **given)


@contextlib.contextmanager
def intercepting(
    model: nn.Module, before: Callable[..., None] | None = None, after: Callable[..., None] | None = None
) -> Iterator[None]:
    """Runs `before(filter, arguments)` or `after(filter, arguments, output)` when this thread calls a model's filter.

    Whatever the module has set up for that call is then in place. Afterwards its buffers are as they were, and so is
    the global random state.
    """
    thread, buffers = threading.get_ident(), [(buffer, buffer.clone()) for buffer in model.buffers()]

    def hook(part: nn.Module, positional: tuple[Any, ...], named: dict[str, Any], *output: Any) -> None:
        if threading.get_ident() == thread and (handler := after or before):
            given = (
                dict.fromkeys(("inputs", "t0", "prior", "state")) | dict(zip("yt", positional, strict=False)) | named
            )
            tensors: dict[str, Any] = {name: as_tensor(name, given[name]) for name in "yt"}
            handler(part, Arguments(**{**given, **tensors}), *output)

    register = nn.Module.register_forward_hook if after else nn.Module.register_forward_pre_hook
    handles = [
        register(part, hook, with_kwargs=True) for part in model.modules() if isinstance(part, Filter | Population)
    ]
    devices = {tensor.device.index for tensor in model.parameters() if tensor.is_cuda}
    try:
        with torch.random.fork_rng(devices):
            yield
    finally:
        for handle in handles:
            handle.remove()
        for buffer, value in buffers:
            if not torch.equal(buffer, value):
                buffer.data.copy_(value)
