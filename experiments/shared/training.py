"""How the sequence models that are compared with `FilterLayer` are sized and trained, all alike."""

import bisect
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .files import InputError

_WIDTHS = range(1, 1025)


def count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def widest(build: Callable[[int], nn.Module], parameters: int) -> int:
    """The greatest width at which `build(width)` has no more than this many parameters."""
    if not (width := bisect.bisect_right(_WIDTHS, parameters, key=lambda width: count(build(width)))):
        raise InputError(f"parameters is {parameters}, but a model with these states has {count(build(1))} or more.")
    return width


def train(
    model: nn.Module, loss: Callable[[Tensor], Tensor], examples: int, *, epochs: int, batch: int, rate: float
) -> float:
    """AdamW on `loss(indices of a batch)`, with a rate that rises and then falls. Gives the CPU time in seconds.

    Only the weights of networks decay. A filter's parameters are rates and deviations, which have no reason to be 0.
    """
    networks = [
        part for part in model.modules() if isinstance(part, nn.Linear | nn.Conv2d | nn.RNNBase | nn.RNNCellBase)
    ]
    decaying = dict.fromkeys(parameter for network in networks for parameter in network.parameters())
    others = [parameter for parameter in model.parameters() if parameter not in decaying]
    groups = [{"params": list(decaying), "weight_decay": 0.05}, {"params": others, "weight_decay": 0.0}]
    optimizer, steps = torch.optim.AdamW(groups, rate, fused=True), epochs * math.ceil(examples / batch)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, 10 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    start = time.process_time()
    model.train()
    for _ in range(epochs):
        for indices in torch.randperm(examples).split(batch):
            optimizer.zero_grad()
            loss(indices).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
    model.eval()
    return time.process_time() - start
