"""Keeps a trial run away from the caller's autograd."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """Call in a new thread, with gradients on or off as they are here.

    torch keeps its modes by thread. So the caller's checkpointing, inference mode and default device do not reach the
    call, and a `torch.func` transform that it leaves half done does not reach the caller.
    """
    with ThreadPoolExecutor(1, initializer=torch.set_grad_enabled, initargs=(torch.is_grad_enabled(),)) as pool:
        return pool.submit(function, *arguments).result()
