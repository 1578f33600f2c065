"""Checks a new program against the eager function, before it is trusted."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .errors import Unsupported
from .internals import without_hooks
from .program import Bound
from .trace.recording import Recorder, UserFunction

View = Callable[[Tensor], list[Tensor]]  # what to compare of a result, if some of its entries are mere rounding


def as_it_is(result: Tensor) -> list[Tensor]:
    return [result]


def check_program(
    bound: Bound, function: Callable[..., Any], sample: Sequence[Any], shared: Sequence[Tensor], view: View = as_it_is
) -> None:
    """Raises unless the results agree, and so do their gradients with respect to the `sample` and to `shared`.

    A difference beyond the usual rounding is allowed if a tiny change of the first argument moves torch's as much.
    """
    carried, own_results = bound.program.signature.carried, bound(*sample)
    count = sum(len(view(x)) for x in own_results)
    leaves = list({id(x): x for x in (*sample, *shared) if x.requires_grad}.values())
    dtype = max((x.dtype for x in sample if x.is_floating_point()), key=lambda t: torch.finfo(t).eps)
    eps, generator = torch.finfo(dtype).eps, torch.Generator()

    def with_gradients(results: Sequence[Tensor]) -> list[Tensor]:
        results = [part for x in results for part in view(x)]
        generator.manual_seed(0)
        weights = [torch.randn(x.shape, generator=generator) for x in results]
        terms = [(x * weight).sum() for x, weight in zip(results, weights, strict=True) if x.requires_grad]
        if not (terms and leaves):
            return list(results)
        with without_hooks(leaves):
            return [*results, *torch.autograd.grad(terms, leaves, retain_graph=True, materialize_grads=True)]

    def eagerly(arguments: Sequence[Any]) -> list[Tensor]:
        if not carried:
            return with_gradients(function(*arguments))
        state, rows = arguments[:carried], []
        for step in range(arguments[carried].shape[1]):
            rows.append(function(*state, *(x[:, step] for x in arguments[carried:])))
            state = rows[-1][:carried]
        return with_gradients([torch.stack(column, 1) for column in zip(*rows, strict=True)])

    found, expected = with_gradients(own_results), eagerly(sample)
    if all(_distance(a, b) <= eps**0.4 * _largest(b) for a, b in zip(found, expected, strict=False)):
        return
    first, *rest = sample
    noise = (first.abs() + eps) * 8 * eps * torch.randn(first.shape, generator=generator).to(first)
    nudged = eagerly([first + noise, *rest])
    for index, (own, theirs, near) in enumerate(zip(found, expected, nudged, strict=False)):
        # The gradient in one tensor can be all rounding, left over from terms as large as those in another.
        # So can a value, such as a mean that symmetry makes zero, beside the first result.
        floor = 1e3 * eps * max(map(_largest, expected[count:])) if index >= count else 8 * eps * _largest(expected[0])
        # torch sums a float32 parameter's gradient in float32, whatever the data's dtype.
        relative = eps**0.4 + (100 * torch.finfo(theirs.dtype).eps if index >= count else 0)
        if not _distance(own, theirs) <= relative * _largest(theirs) + floor + 100 * _distance(near, theirs):
            raise Unsupported(f"its first {'values' if index < count else 'gradients'} differ from the eager ones")


@torch.no_grad()
def check_user_function(user: UserFunction, batch_shape: torch.Size) -> None:
    """Raises if it mixes sequences or keeps a tensor. A trace of one sequence would show neither."""
    # The computed argument is moved off any jump at zero, where rounding would decide.
    arguments = [x + 1e-3 * (i == user.computed) for i, x in enumerate(user.arguments(batch_shape))]
    alone = user.function(*arguments)
    for index in range(len(arguments)):
        for shift in (0, torch.nan, 1e3, -1e3):
            batch = [_among_others(x, shift if i == index else 0) for i, x in enumerate(arguments)]
            try:
                among = user.function(*batch)[1:2]
            except (RuntimeError, IndexError, ValueError, AssertionError) as error:
                if not shift:
                    raise Unsupported(f"it depends on the size of the batch ({error})") from error
                continue  # it may take the argument for an index
            # A product rounds differently in another batch, and a solve magnifies that.
            if not _distance(among, alone) <= (1 + _largest(alone)) * torch.finfo(arguments[0].dtype).eps ** (1 / 3):
                raise Unsupported("it mixes the sequences of a batch")
    recorder = Recorder(user.record(batch_shape).overwritten)
    recorder.run(user, arguments)
    storages = [weakref.ref(storage) for storage in recorder.varying]
    del recorder
    if any(storage() is not None for storage in storages):
        raise Unsupported("it keeps a tensor for later")


def _among_others(x: Tensor, shift: float) -> Tensor:
    return torch.cat([x + shift, x, x + shift, x + shift])


def _largest(x: Tensor) -> float:
    return x.detach().double().nan_to_num(0, 0, 0).abs().max().item() if x.numel() else 0


def _distance(found: Tensor, expected: Tensor) -> float:
    """The largest difference where torch's result is finite. Elsewhere a program may differ: it takes 0·∞ as 0."""
    gaps = (found.detach().double() - expected.detach().double()).masked_fill(~expected.isfinite(), 0)
    return gaps.abs().nan_to_num(torch.inf, torch.inf).max().item() if gaps.numel() else 0
