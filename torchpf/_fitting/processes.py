"""Fits one model to the sequences of several processes, under `DistributedDataParallel`.

That wrapper averages gradients but not losses, and a line search needs both. So `fit` calls the module inside it, and
adds up the results itself. Every process then sees the same numbers, and takes the same steps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._status import FilterError, Status
from .calls import Evaluation, modules_of


class Processes(NamedTuple):
    group: Any  # None for a process alone

    def combined(self, run: Callable[[], Evaluation], parameters: Sequence[Tensor]) -> Evaluation:
        """`run()` over the data of all, with its gradient in the parameters. If it raises in one, it does in all."""
        if self.group is None:
            return run()
        device, sizes = parameters[0].device, [p.numel() for p in parameters]
        try:
            own = run()
        except Exception as error:
            kind = 0 if isinstance(error, FilterError) else 1 if isinstance(error, ValueError) else 2
            message = torch.zeros(7 + sum(sizes), dtype=torch.float64, device=device)
            message[kind] = 1
            if not self._sum(message)[kind + 1 : 3].any():
                raise
            _raise_as_the_others_do(message)
        head = [0, 0, 0, own.loss * own.readings, own.dropped, own.readings, len(own.warnings)]
        parts = [(torch.zeros_like(p) if p.grad is None else p.grad).flatten().double().to(device) for p in parameters]
        message = self._sum(torch.cat([parts[0].new_tensor(head), own.readings * torch.cat(parts)]))
        _raise_as_the_others_do(message)
        total, dropped, readings, warned = message[3:7].tolist()
        for parameter, gradient in zip(parameters, (message[7:] / readings).split(sizes), strict=True):
            parameter.grad = gradient.view_as(parameter).to(parameter)
        warnings = own.warnings or ("The model gave a warning in another process.",) * bool(warned)
        return Evaluation(total / readings, int(dropped), int(readings), warnings)

    def any(self, flag: bool, device: torch.device) -> bool:
        """Whether it is true in some process."""
        return flag if self.group is None else bool(self._sum(torch.tensor(float(flag), device=device)))

    @property
    def size(self) -> int:
        return 1 if self.group is None else torch.distributed.get_world_size(self.group)

    def _sum(self, message: Tensor) -> Tensor:
        torch.distributed.all_reduce(message, group=self.group)
        return message


def _raise_as_the_others_do(message: Tensor) -> None:
    """Raises the gravest kind of error that any process met, so that all of them handle it alike."""
    text, (filter_errors, value_errors, others) = "The model failed in another process, which says why.", message[:3]
    if others:
        raise RuntimeError(text)
    if value_errors:
        raise ValueError(text)
    if filter_errors:
        raise FilterError(text, 0, 0, Status.INVALID_ARGUMENT)


def unwrapped(model: nn.Module) -> tuple[nn.Module, Processes]:
    if isinstance(model, DistributedDataParallel):
        return model.module, Processes(model.process_group)
    if modules_of(model, DistributedDataParallel):
        raise ValueError("DistributedDataParallel must be around the whole model that fit is given, and not inside it.")
    return model, Processes(None)
