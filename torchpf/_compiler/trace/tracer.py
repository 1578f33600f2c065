"""Follows a function once, with its loops and the user's functions that it calls, and gives its schedule."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..control import current
from ..errors import Unsupported
from ..internals import version, without_hooks
from ..ir.graph import Graph, Node, Subgraph
from ..ir.schedule import ONE, ZERO, Schedule, Signature, TensorType
from ..ir.scheduler import schedule
from .lowering import Lowering
from .recording import Record, Recorder, UserFunction

_LARGEST_INLINED = 512  # entries. A larger tensor would take longer to compare at each call than its zeros could save.


class Source(NamedTuple):
    """Where a tensor that all sequences share is found at each call."""

    group: int  # 0 for the constants, and from 1 on, the shared tensors of each of the tracer's `records`
    position: int


class _Traced(NamedTuple):
    subgraph: Subgraph
    operands: list[int]  # the nodes to pass for its inputs
    results: list[Tensor]
    differentiable: list[bool]  # of each result
    differentiated: list[Tensor]  # the arguments that get a gradient


class Tracer:
    """Each block, which is the function or a loop's body, has its own autograd graph. So its backward pass is torch's.

    A small shared tensor that needs no gradient is inlined as constants, so that its zeros save work. One that has been
    seen to change is in `never_inline`. None on another device is, since each call would have to wait to compare it.
    """

    def __init__(self, constants: Sequence[Tensor], never_inline: set[Source], device: torch.device) -> None:
        self.graph, self._never_inline, self._grad_enabled = Graph(), never_inline, torch.is_grad_enabled()
        self.lowering, self._device = Lowering(self.graph), device
        self.records: dict[tuple[UserFunction, torch.Size], Record] = {}  # by function and batch shape
        self.inlined: dict[Source, bytes] = {}
        self.shared: dict[Source, list[int]] = {}  # the nodes of the others, in the order of `graph.shared`
        self._reached: set[int] = set()  # those of these nodes that autograd gives a gradient
        self._anchor = torch.zeros((), requires_grad=True)  # an input of every loop, so that autograd visits them all
        self._backward_loops: list[int] = []  # of the open block
        self._parameters: list[tuple[Tensor, list[int]]] = []  # the open block's shared tensors that need a gradient
        for position, tensor in enumerate(constants):
            self.share(Source(0, position), tensor)
        self._constant_parameters = self._parameters  # any block may read these

    def trace(self, function: Callable[..., Any], examples: Sequence[Tensor], carried: int) -> Schedule:
        """The schedule of `function(*examples)`, for a batch of one. Gradients reach the examples that require them."""
        copies = self._tensors(examples, self._inputs(sum(x.numel() for x in examples)))
        copies = [copy.requires_grad_(x.requires_grad) for copy, x in zip(copies, examples, strict=True)]
        with _tracing(self), self.lowering:
            traced = self._block(function, copies[:carried], copies[carried:], is_loop=False)
        inputs = [TensorType(x.shape[1:], x.dtype, any(x is y for y in traced.differentiated)) for x in copies]
        results = zip(traced.results, traced.differentiable, strict=True)
        outputs = [TensorType(x.shape[1:], x.dtype, differentiable) for x, differentiable in results]
        return schedule(self.graph, traced.subgraph, Signature(inputs, outputs, carried))

    def shared_grads(self) -> list[bool]:
        """Whether each of the `shared` tensors gets a gradient."""
        return [not self._reached.isdisjoint(nodes[:1]) for nodes in self.shared.values()]

    def share(self, source: Source, tensor: Tensor) -> None:
        """Gives nodes to a tensor that is the same for all sequences."""
        with self.lowering.using(paused=True):
            if source not in self.shared:
                if type(tensor) not in (Tensor, torch.nn.Parameter) or not (
                    tensor.is_cpu or tensor.device == self._device
                ):
                    raise Unsupported("it reads a tensor that is not a plain one on the data's device")
                is_fixed = not (tensor.requires_grad or source in self._never_inline)
                if is_fixed and tensor.is_cpu and tensor.numel() <= _LARGEST_INLINED:
                    self.inlined[source] = tensor.numpy().tobytes()
                    return self.lowering.assign(tensor, self.lowering.constants(tensor))
                self.shared[source] = self.graph.share(tensor.numel())
            if tensor.requires_grad:
                self._parameters.append((tensor, self.shared[source]))
            return self.lowering.assign(tensor, self.shared[source])

    def call(self, function: UserFunction, arguments: Sequence[Tensor]) -> Tensor:
        """Traces a user's function, in the grad mode of the whole trace, so that one record serves each batch shape."""
        batch_shape = arguments[0].shape[:-1]
        with _tracing(None), torch.set_grad_enabled(self._grad_enabled):
            if (key := (function, batch_shape)) not in self.records:
                with self.lowering.using(paused=True):
                    self.records[key] = function.record_afresh(batch_shape)
            expected, group = self.records[key], 1 + list(self.records).index(key)
            self.lowering.conditions.clear()
            result, record = _LoweringRecorder(self, function, group, expected.overwritten).run(function, arguments)
        if (record.calls, record.result) != (expected.calls, expected.result):
            raise Unsupported("it does something else at each call")
        return self._nan_where_torch_raises(result if torch.is_grad_enabled() else result.detach())

    def _nan_where_torch_raises(self, result: Tensor) -> Tensor:
        """The result of a user's function, or NaN throughout if it broke one of the lowering's conditions."""
        graph, conditions = self.graph, sorted(set(self.lowering.conditions) - {ONE})
        if not conditions:
            return result
        all_hold = graph.apply("eq", graph.add(conditions), graph.constant(len(conditions)))
        like = result.new_zeros((), dtype=result.dtype if result.is_floating_point() else torch.float64)
        (zero_or_nan,) = self._tensors([like], [graph.apply("where", all_hold, ZERO, graph.constant(torch.nan))])
        return result + zero_or_nan

    def loop(self, going: Tensor, function: Any, state: Sequence[Tensor], given: Sequence[Any]) -> tuple[Tensor, ...]:
        """Traces `while going: going, *state = function(*state, *given)`, and returns the last state."""
        body, graph = self._block(function, state, given, is_loop=True), self.graph
        (_, *results), (_, *differentiable) = body.results, body.differentiable  # without those of `going`
        loop = graph.append(Node("loop", (*self._nodes([going]), *body.operands), body.subgraph))
        *entries, history = graph.append(Node("entry", tuple(loop)), body.subgraph.carried + 1)

        def backward(grads: Sequence[Tensor]) -> list[Tensor]:
            operands = history, *self._nodes(list(compress(grads, differentiable)))
            self._backward_loops += (node := graph.append(Node("loop_backward", operands, body.subgraph)))
            entries = graph.append(Node("entry", tuple(node)), len(body.subgraph.grad_inputs))
            return self._tensors(body.differentiated, entries)

        last = self._tensors(results, entries)
        return _Loop.apply(last, backward, differentiable, self._anchor, *body.differentiated)

    def _block(self, function: Any, state: Sequence[Tensor], given: Sequence[Any], is_loop: bool) -> _Traced:
        """Traces `function(*state, *given)`. The next state is its first results, after the flag that a loop gives."""
        outer = self._parameters, self._backward_loops
        self._parameters, self._backward_loops = list(self._constant_parameters), []
        grad = torch.is_grad_enabled()
        with self.lowering.using(paused=True):
            # Each entry of the state is an input. What is given keeps its uniform entries, and its repeats.
            carried, outside = self._nodes(state), self._nodes(given)
            passed = [node for node in dict.fromkeys(outside) if node not in self.graph.uniform]
            inputs = self._inputs(len(carried) + len(passed))
            inside = dict(zip(passed, inputs[len(carried) :], strict=True))
            own: list[Any] = [x.requires_grad_(grad and x.is_floating_point()) for x in self._tensors(state, inputs)]
            copies = self._tensors(given, [inside.get(node, node) for node in outside])
            own += [copy.requires_grad_(grad and x.requires_grad) for copy, x in zip(copies, given, strict=True)]
        versions = [version(x) for x in own]
        results = list(function(*own))
        if versions != [version(x) for x in own]:
            raise Unsupported("it changes a tensor that outlives the call")
        if any(x.shape[:1] != (1,) for x in results):
            raise Unsupported("it has a result that is not one row for each sequence")

        differentiable = [x.requires_grad for x in results]
        for i, x in enumerate(state, start := int(is_loop)):  # the gradient of the state passes through every iteration
            differentiable[i] |= x.requires_grad and grad
        wanted = differentiable[start:][: len(state)] + [x.requires_grad for x in own[len(state) :]]
        wanted = wanted if any(differentiable) else []
        carried_grads = sum(x.numel() for x in compress(state, wanted))
        subgraph = Subgraph(inputs, self._nodes(results), len(carried), carried_grads, self._backward_loops)
        if any(differentiable):
            self._differentiate(subgraph, list(compress(results, differentiable)), list(compress(own, wanted)))
        self._parameters, self._backward_loops = outer
        return _Traced(subgraph, carried + passed, results, differentiable, list(compress([*state, *given], wanted)))

    def _differentiate(self, subgraph: Subgraph, results: list[Tensor], arguments: list[Tensor]) -> None:
        """Traces autograd's backward pass from the results, and gives the subgraph its gradients."""
        subgraph.grad_outputs = self._inputs(sum(x.numel() for x in results))
        grads, connected = self._tensors(results, subgraph.grad_outputs), [x.requires_grad for x in results]
        parameters = {id(x): (x, nodes) for x, nodes in reversed(self._parameters)}.values()
        tensors = [x for x, _ in parameters]
        found: Sequence[Any] = [None] * len(leaves := [*arguments, *tensors, self._anchor])
        if any(connected):
            with without_hooks(tensors), _stopping_at(tensors):
                roots, grads = list(compress(results, connected)), list(compress(grads, connected))
                found = torch.autograd.grad(roots, leaves, grads, retain_graph=True, allow_unused=True)
        for x, grad in zip(arguments, found, strict=False):
            subgraph.grad_inputs += [ZERO] * x.numel() if grad is None else self._nodes([grad])
        positions, terms = {node: i for i, node in enumerate(self.graph.shared)}, dict[int, list[int]]()
        for (_, nodes), grad in zip(parameters, found[len(arguments) :], strict=False):
            if grad is not None:
                self._reached.update(nodes)
                for node, term in zip(nodes, self._nodes([grad]), strict=True):
                    if term != ZERO:
                        terms.setdefault(positions[node], []).append(term)
        subgraph.shared_grads = {position: self.graph.add(own) for position, own in terms.items()}

    def _inputs(self, count: int) -> list[int]:
        return self.graph.append(Node("input"), count)

    def _nodes(self, tensors: Sequence[Tensor]) -> list[int]:
        with self.lowering.using(paused=True):
            return [node for x in tensors for node in self.lowering.nodes(x).flatten().tolist()]

    def _tensors(self, like: Sequence[Tensor], nodes: list[int]) -> list[Tensor]:
        """New tensors that stand for these nodes. Their values are copied from `like`, and are only plausible."""
        tensors, used = [], 0
        with self.lowering.using(paused=True):
            for x in like:
                tensors.append(x.detach().clone(memory_format=torch.contiguous_format))
                self.lowering.assign(tensors[-1], nodes[used : used + x.numel()])
                used += x.numel()
        return tensors


class _LoweringRecorder(Recorder):
    """Records a user's function while what varies in it is lowered, and hands its shared tensors to the tracer."""

    def __init__(self, tracer: Tracer, function: UserFunction, group: int, overwritten: frozenset[int]) -> None:
        super().__init__(overwritten)
        self._tracer, self._examples, self._group = tracer, function.examples, group

    def on_arguments(self, arguments: Sequence[Tensor]) -> None:
        """Puts in the examples' values. The trace's own could be anything, and the function may index by one."""
        with (lowering := self._tracer.lowering).using(paused=True):
            for argument, example in zip(arguments, self._examples, strict=True):
                lowering.assign(argument, lowering.nodes(argument))  # so that even a constant keeps its true nodes
                argument.data.copy_(example)

    def on_shared(self, tensor: Tensor) -> None:
        self._tracer.share(Source(self._group, len(self.shared) - 1), tensor)

    def execute(self, operation: Any, args: Any, kwargs: Any, varies: bool, computed: bool) -> Any:
        """What comes of data alone often lands exactly on an edge, as in `(a * 10).floor()`, so rounding matters."""
        with self._tracer.lowering.using(paused=not varies, exact=not computed):
            return operation(*args, **kwargs)


class _Loop(torch.autograd.Function):
    """Stands for a loop in the autograd graph of the block around it."""

    @staticmethod
    def forward(ctx: Any, results: list[Tensor], backward: Any, differentiable: list[bool], *_: Tensor) -> Any:
        ctx.trace_backward = backward
        ctx.mark_non_differentiable(*(x for x, wanted in zip(results, differentiable, strict=True) if not wanted))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, None, *ctx.trace_backward(grads)


@contextlib.contextmanager
def _tracing(tracer: Tracer | None) -> Iterator[None]:
    before, current.tracer = current.tracer, tracer
    try:
        yield
    finally:
        current.tracer = before


@contextlib.contextmanager
def _stopping_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Stops gradients at these. One may be computed from another, which torch follows later, so a program must not."""
    with contextlib.ExitStack() as hooks:
        for node in (x.grad_fn for x in tensors if x.grad_fn is not None):
            hooks.enter_context(node.register_prehook(lambda grads: (None,) * len(grads)))
        yield
