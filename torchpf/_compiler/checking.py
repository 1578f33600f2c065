"""A program is not trusted until it has given what torch gives."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .graph import Unsupported
from .internals import without_hooks
from .program import Bound
from .watch import UserFunction, Watch


def check_program(bound: Bound, function: Callable[..., Any], sample: Sequence[Any], others: Sequence[Tensor]) -> None:
    """Compares the values, and the gradients in the `sample` and in the `others`.

    Where they differ by more than rounding usually does, a nudge shows whether the problem is that sensitive.
    """
    carried = bound.program.carried
    leaves = list({id(x): x for x in (*sample, *others) if x is not None and x.requires_grad}.values())
    dtype = max((x.dtype for x in sample if x is not None and x.is_floating_point()), key=lambda t: torch.finfo(t).eps)
    eps, generator = torch.finfo(dtype).eps, torch.Generator()

    def outcome(results: Sequence[Tensor]) -> list[Tensor]:
        generator.manual_seed(0)
        seeds = [torch.randn(x.shape, generator=generator) for x in results]
        terms = [(x * seed).sum() for x, seed in zip(results, seeds, strict=True) if x.requires_grad]
        if not (terms and leaves):
            return list(results)
        with without_hooks(leaves):
            return [*results, *torch.autograd.grad(terms, leaves, retain_graph=True, materialize_grads=True)]

    def eagerly(members: Sequence[Any]) -> list[Tensor]:
        if not carried:
            return outcome(function(*members))
        state, rows = members[:carried], []
        for step in range(members[carried].shape[1]):
            rows.append(function(*state, *(None if x is None else x[:, step] for x in members[carried:])))
            state = rows[-1][:carried]
        return outcome([torch.stack(column, 1) for column in zip(*rows, strict=True)])

    count = len(bound.program.results)
    found, expected = outcome(bound(*sample)), eagerly(sample)
    if all(_distance(a, b) <= eps**0.4 * _size(b) for a, b in zip(found, expected, strict=False)):
        return
    first = sample[0]
    nudged = eagerly(
        [first + (first.abs() + eps) * 8 * eps * torch.randn(first.shape, generator=generator).to(first), *sample[1:]]
    )
    for index, (own, theirs, near) in enumerate(zip(found, expected, nudged, strict=False)):
        # The gradient in one tensor can be all rounding, left over from terms as large as those in another.
        floor = 1e3 * eps * max(map(_size, expected[count:])) if index >= count else 0
        if not _distance(own, theirs) <= eps**0.4 * _size(theirs) + floor + 100 * _distance(near, theirs):
            raise Unsupported(f"its first {'values' if index < count else 'gradients'} differ from the eager ones")


@torch.no_grad()
def check_site(foreign: UserFunction, leading: torch.Size) -> None:
    """One member cannot show whether the function mixes members, so it must give the same among others."""
    # Off any jump at zero, where rounding would decide.
    arguments = [x + 1e-3 * (foreign.smooth == 1 << i) for i, x in enumerate(foreign.arguments(leading))]
    alone = foreign.function(*arguments)
    for index in range(len(arguments)):
        for shift in (0, torch.nan, 1e3, -1e3):
            crowd = [_second_of_four(x, shift if i == index else 0) for i, x in enumerate(arguments)]
            try:
                among = foreign.function(*crowd)[1:2]
            except (RuntimeError, IndexError, ValueError, AssertionError) as error:
                if not shift:
                    raise Unsupported(f"it depends on the size of the batch ({error})") from error
                continue  # it may take the argument for an index
            # A product rounds differently in another batch, and a solve magnifies that.
            if not _distance(among, alone) <= (1 + _size(alone)) * torch.finfo(arguments[0].dtype).eps ** (1 / 3):
                raise Unsupported("it mixes the sequences of a batch")
    watch = Watch(foreign.record(leading).early)
    watch.run(foreign, arguments)
    storages = [weakref.ref(storage) for storage in watch.varying]
    del watch
    if any(storage() is not None for storage in storages):
        raise Unsupported("it keeps a tensor for later")


def _second_of_four(x: Tensor, shift: float) -> Tensor:
    return torch.cat([x + shift, x, x + shift, x + shift])


def _size(x: Tensor) -> float:
    return x.detach().double().nan_to_num(0, 0, 0).abs().max().item() if x.numel() else 0


def _distance(found: Tensor, expected: Tensor) -> float:
    """Where torch has no number, any will do: a program drops a product with a constant zero."""
    gaps = (found.detach().double() - expected.detach().double()).masked_fill(~expected.isfinite(), 0)
    return gaps.abs().nan_to_num(torch.inf, torch.inf).max().item() if gaps.numel() else 0
