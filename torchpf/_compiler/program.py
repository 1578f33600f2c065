"""A compiled function as one node of autograd, over whole sequences."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require_first_derivative
from .backends import Backend
from .ir.schedule import Schedule

_EMPTY = torch.empty(0, dtype=torch.float64, device="cpu")  # concatenating it promotes the others to float64


class Program:
    """A schedule that a backend is ready to run. `shared_grads` says which of its shared tensors get a gradient."""

    def __init__(self, schedule: Schedule, backend: type[Backend], shared_grads: list[bool]) -> None:
        self.signature, self.backend, self._shared_grads = schedule.signature, backend(schedule), shared_grads

    def bind(self, shared: Sequence[Tensor]) -> "Bound":
        """The program with the present values of the shared tensors that were not inlined."""
        parts = [(x if wanted else x.detach()).flatten() for x, wanted in zip(shared, self._shared_grads, strict=True)]
        if elsewhere := [x for x in parts if not x.is_cpu]:
            return Bound(self, torch.cat([x.to(elsewhere[0].device, torch.float64) for x in parts]))
        return Bound(self, torch.cat([*parts, _EMPTY]))


class Bound(NamedTuple):
    """A function of the batched arguments alone. They must be like those traced, but for the size of the batch."""

    program: Program
    shared: Tensor

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        """What is carried is `(B, ...)`. If anything is, the other arguments and all results are `(B, T, ...)`."""
        return run_program(self.program, self.shared, *arguments)


@torch.overrides.wrap_torch_function(lambda program, *tensors: tensors)
def run_program(program: Program, shared: Tensor, *arguments: Tensor) -> tuple[Tensor, ...]:
    """A `TorchFunctionMode` sees this as one operation."""
    return _Run.apply(program, shared, *arguments)


def has_other_python_nodes(results: Sequence[Tensor]) -> bool:
    """Whether their backward pass goes through an `autograd.Function` that is not a program."""
    seen, pending = set[Any]([None]), list[Any](x.grad_fn for x in results)
    while pending:
        if (node := pending.pop()) not in seen:
            if isinstance(node, torch.autograd.function.BackwardCFunction) and not hasattr(node, "run_backward"):
                return True
            seen.add(node)
            pending += (following for following, _ in node.next_functions)
    return False


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, shared: Tensor, *arguments: Tensor) -> tuple[Tensor, ...]:
        types, leading = program.signature.results, arguments[-1].shape[: 2 if program.signature.carried else 1]
        results = [arguments[-1].new_empty((*leading, *x.shape), dtype=x.dtype) for x in types]
        ctx.run_backward = program.backend.run(shared, [x.contiguous() for x in arguments], results, leading)
        ctx.signature, ctx.shapes = program.signature, [x.shape for x in arguments]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[x for x, own in zip(results, types, strict=True) if not own.differentiable])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grad_results: Tensor | None) -> tuple[Tensor | None, ...]:
        require_first_derivative("compile()")
        results = zip(grad_results, ctx.signature.results, strict=True)
        given = [x if x is None else x.contiguous() for x, own in results if own.differentiable]
        arguments = zip(ctx.shapes, ctx.signature.arguments, strict=True)
        grads = [_EMPTY.new_empty(shape, dtype=own.dtype) if own.differentiable else None for shape, own in arguments]
        return None, ctx.run_backward(given, [x for x in grads if x is not None]), *grads
