"""Finds the tensors that a function reads besides its arguments, and notices when it has changed.

Dynamo does both, but its checks cost more than a small program's run. So it is asked once for each `bind`.
"""

import types
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .apart import apart
from .graph import Unsupported
from .program import Bound, Program

Function = Callable[..., tuple[Tensor, ...]]

_MOST_TRACES = 32  # dtypes, modes and frozen layers multiply, so Dynamo's 8 are soon used up


class Compiled:
    """`function(constants, *members)`, where members and results are tensors with one row for each member.

    The function must be pure, and a row of its results must depend on that row of the members alone.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        self._traced = torch.compile(private_copy(_call), backend=_Trace, fullgraph=True, dynamic=False)

    def bind(self, constants: Any, members: Sequence[Tensor | None]) -> Bound:
        """The function of those members that are not None, for as long as `constants` stay as they are."""
        with torch.inference_mode(False):
            first = [None if x is None else _first_row(x) for x in members]
        try:
            with torch._dynamo.config.patch(cache_size_limit=_MOST_TRACES, skip_nnmodule_hook_guards=False):
                self._traced(self._function, constants, *first)
        except _Found as found:
            trace, inputs = found.args
        except torch._dynamo.exc.FailOnRecompileLimitHit as error:
            raise Unsupported(f"a mode or a Python value that it reads has changed {_MOST_TRACES} times") from error
        except torch._dynamo.exc.TorchDynamoException as error:
            raise Unsupported(f"torch cannot trace it whole ({str(error).splitlines()[0]})") from error
        else:
            raise Unsupported("torch.compile is turned off")
        bound = trace.bind([x for x in first if x is not None], inputs)
        if not trace.checked:  # only now is it known that the function takes NaN without raising
            _check(self._function, constants, first, trace.outputs)
            trace.checked = True
        return bound


def private_copy(function: Any) -> Any:
    """torch counts recompilations by code object, so models that shared one would use up each other's."""
    return types.FunctionType(function.__code__.replace(), function.__globals__, None, function.__defaults__)


def _call(function: Function, constants: Any, *members: Tensor | None) -> tuple[Tensor, ...]:
    return tuple(result.clone() for result in function(constants, *members))  # each is then an output of the graph


def _first_row(x: Tensor) -> Tensor:
    return x.detach()[:1].clone(memory_format=torch.contiguous_format).requires_grad_(x.requires_grad)


class _Found(Exception):
    """Carries a `_Trace` and its inputs out of Dynamo, in place of running it."""


class _Trace:
    """One graph of Dynamo's.

    A tensor that needs no gradient is built into the program, where its zeros save work, until it is seen to change.
    """

    def __init__(self, graph: torch.fx.GraphModule, examples: list[Tensor]) -> None:
        self.graph, self.checked = graph, False
        self.outputs = len(list(graph.graph.nodes)[-1].args[0])
        self._program: Program | None = None
        self._fixed: dict[int, Tensor] | None = None

    def __call__(self, *inputs: Tensor) -> None:
        raise _Found(self, inputs)

    def bind(self, members: list[Tensor], inputs: Sequence[Tensor]) -> Bound:
        if any(
            type(x) not in (Tensor, torch.nn.Parameter) or x.layout != torch.strided or not x.is_cpu for x in inputs
        ):
            raise Unsupported("it reads a tensor that is not a plain one on the CPU")
        if self._program is None and "_enter_dual_level" in self.graph.code:  # not even `apart` could contain that
            raise Unsupported("it differentiates in forward mode")
        member_at = {i: j for i, x in enumerate(inputs) for j, member in enumerate(members) if x is member}
        others = {i: x for i, x in enumerate(inputs) if i not in member_at}
        if self._fixed is None:
            with torch.inference_mode(False):
                self._fixed = {i: x.clone() for i, x in others.items() if not x.requires_grad}
        if changed := [i for i, x in self._fixed.items() if not torch.equal(x, others[i])]:
            self._fixed, self._program = {i: x for i, x in self._fixed.items() if i not in changed}, None
        fixed, shared = self._fixed, {i: x for i, x in others.items() if i not in self._fixed}

        def function(*tensors: Tensor) -> tuple[Tensor, ...]:
            given = fixed | {i: tensors[j] for i, j in member_at.items()}
            given |= zip(shared, tensors[len(members) :], strict=True)
            versions = [x._version for x in fixed.values()]
            results = self.graph(*(given[i] for i in range(len(inputs))))
            if versions != [x._version for x in fixed.values()]:
                raise Unsupported("it changes a tensor that outlives the call")
            return results

        if self._program is None:
            self._program = apart(Program, function, members, list(shared.values()))
        return self._program.bind(list(shared.values()))


@torch.no_grad()
def _check(function: Function, constants: Any, members: list[Any], outputs: int) -> None:
    """One member cannot show whether the function mixes members, so it must give the same among some that are NaN."""
    members = [members[0] + 1e-3, *members[1:]]  # off any jump at zero, where rounding would decide
    alone = function(constants, *members)
    if len(alone) != outputs:
        raise Unsupported("it keeps a tensor for later")
    try:
        among = function(constants, *(x if x is None else _second_of_four(x) for x in members))
    except (RuntimeError, IndexError) as error:
        raise Unsupported(f"it depends on the size of the batch ({error})") from error
    if not all(_alike(own, beside[1:2]) for own, beside in zip(alone, among, strict=True)):
        raise Unsupported("it mixes the sequences of a batch")


def _second_of_four(x: Tensor) -> Tensor:
    other = x * torch.nan if x.is_floating_point() else x
    return torch.cat([other, x, other, other])


def _alike(a: Tensor, b: Tensor) -> bool:
    """A product rounds differently in another batch, and a solve magnifies that."""
    if not a.is_floating_point():
        return torch.equal(a, b)
    size = 1 + a.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(a, b, 0, size * torch.finfo(a.dtype).eps ** (1 / 3), equal_nan=True)
