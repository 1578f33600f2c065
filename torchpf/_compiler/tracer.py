"""Follows a function once, with its loops and with the user's functions that it calls, and gives its blocks."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .control import current
from .graph import ZERO, Block, Graph, Unsupported
from .internals import version, without_hooks
from .lowering import Lowering
from .watch import Record, UserFunction, Watch

Site = tuple[UserFunction, torch.Size]  # with the leading dimensions of its arguments


class Tracer:
    """Each block has a graph of autograd's to itself, so its backward pass is torch's own.

    Args:
        is_fixed: Given the number of a site, or None, and of a tensor that is shared there: whether to build it in.
    """

    def __init__(self, is_fixed: Callable[[int | None, int, Tensor], bool]) -> None:
        self.graph, self.is_fixed, self._gradients = Graph(), is_fixed, torch.is_grad_enabled()
        self.lowering = Lowering(self.graph)
        self.records: dict[Site, Record] = {}
        self.pooled: dict[tuple[int | None, int], list[int]] = {}  # the nodes of those not built in, in their order
        self.reached: set[int] = set()  # those of them that autograd gives a gradient
        self._everywhere: list[tuple[Tensor, list[int]]] = []
        self._shared = self._everywhere  # those with a gradient, that the open block has met
        self._effects: list[int] = []
        self._anchor = torch.zeros((), requires_grad=True)  # through it, autograd reaches every loop

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        current.tracer = self
        try:
            with self.lowering:
                yield
        finally:
            current.tracer = None

    def share(self, site: int | None, number: int, tensor: Tensor) -> None:
        with self.lowering.paused():
            if (site, number) not in self.pooled and self.is_fixed(site, number, tensor):
                self.lowering.assign(tensor, self.lowering.constants(tensor))
                return
            if (site, number) not in self.pooled:
                self.pooled[site, number] = self.graph.share(tensor.numel())
            self.lowering.assign(tensor, self.pooled[site, number])
            if tensor.requires_grad:
                self._shared.append((tensor, self.pooled[site, number]))

    def call(self, foreign: UserFunction, arguments: Sequence[Tensor]) -> Tensor:
        """With gradients as they are for the whole trace, so that one record serves all calls of a shape."""
        site, wanted = (foreign, arguments[0].shape[:-1]), torch.is_grad_enabled()
        current.tracer = None
        try:
            with torch.set_grad_enabled(self._gradients):
                if site not in self.records:
                    with self.lowering.paused():
                        self.records[site] = foreign.fresh_record(site[1])
                result, record = _Inside(self, site).run(foreign, arguments)
        finally:
            current.tracer = self
        if record.signature != self.records[site].signature[: len(record.signature)]:
            raise Unsupported("it does something else at each call")
        return result if wanted else result.detach()

    def block(
        self, function: Callable[..., Sequence[Tensor]], state: Sequence[Tensor], given: Sequence[Any], lead: int
    ) -> tuple[Block, list[int], list[Tensor], list[Tensor], list[bool]]:
        """Traces `function(*state, *given)`, whose results replace the state after `lead` others.

        Returns the block, the nodes to pass for its inputs, its results, the arguments that it gives gradients to, and
        which results take one.
        """
        outer = self._shared, self._effects
        self._shared, self._effects = list(self._everywhere), []
        with self.lowering.paused():
            inputs, operands, own = self._enter(state, given)
        versions = [version(x) for x in own if x is not None]
        results = list(function(*own))
        if versions != [version(x) for x in own if x is not None]:
            raise Unsupported("it changes a tensor that outlives the call")
        if any(x.shape[:1] != (1,) for x in results):
            raise Unsupported("it has a result that is not one row for each sequence")
        outputs = self._flat(results)

        takes = [x.requires_grad for x in results]
        for i, x in enumerate(state):
            takes[lead + i] |= x.requires_grad and torch.is_grad_enabled()
        gives = takes[lead : lead + len(state)] + [x is not None and x.requires_grad for x in own[len(state) :]]
        roots, leaves = _chosen(results, takes), _chosen(own, gives)
        seeds, gradients, totals = self._differentiate(roots, leaves) if roots else ([], [], {})
        carried, back = (sum(x.numel() for x in part) for part in (state, _chosen(state, gives)))
        block = Block(inputs, outputs, carried, seeds, gradients, back, totals, self._effects)
        self._shared, self._effects = outer
        return block, operands, results, _chosen([*state, *given], gives) if roots else [], takes

    def loop(self, going: Tensor, function: Any, state: Sequence[Tensor], given: Sequence[Any]) -> tuple[Tensor, ...]:
        block, operands, results, arguments, takes = self.block(function, state, given, lead=1)
        (node,) = self.graph.append(("loop", block, (*self._flat([going]), *operands)))
        *entries, trail = self.graph.append(("entry", node), block.carried + 1)

        def reverse(seeds: Sequence[Tensor]) -> list[Tensor]:
            (node,) = self.graph.append(("reverse", block, (trail, *self._flat(_chosen(seeds, takes[1:])))))
            self._effects.append(node)
            return self._tensors(arguments, self.graph.append(("entry", node), len(block.gradients)))

        return _Loop.apply(lambda: self._tensors(results[1:], entries), reverse, takes[1:], self._anchor, *arguments)

    def _enter(self, state: Sequence[Tensor], given: Sequence[Any]) -> tuple[list[int], list[int], list[Any]]:
        """The inputs, what to pass for them, and tensors that hold them. What is given keeps its zeros and repeats."""
        operands, wanted = self._flat(state), torch.is_grad_enabled()
        inputs = self.graph.append(("input",), len(operands))
        present = [x for x in given if x is not None]
        outside = self._flat(present)
        passed = [node for node in dict.fromkeys(outside) if not self.graph.is_pooled([node])]
        inside = dict(zip(passed, self.graph.append(("input",), len(passed)), strict=True))
        own: list[Any] = [x.requires_grad_(wanted and x.is_floating_point()) for x in self._tensors(state, inputs)]
        copies = iter(self._tensors(present, [inside.get(node, node) for node in outside]))
        own += [None if x is None else next(copies).requires_grad_(wanted and x.requires_grad) for x in given]
        return inputs + list(inside.values()), operands + passed, own

    def _differentiate(self, roots: list[Tensor], leaves: list[Tensor]) -> tuple[list[int], list[int], dict[int, int]]:
        seeds = self.graph.append(("input",), sum(x.numel() for x in roots))
        pairs = [pair for pair in zip(roots, self._tensors(roots, seeds), strict=True) if pair[0].requires_grad]
        shared = list({id(x): (x, nodes) for x, nodes in reversed(self._shared)}.values())
        tensors = [x for x, _ in shared]
        found: list[Any] = [None] * (len(leaves) + len(shared) + 1)
        if pairs:
            with without_hooks(tensors), _stopping_at(tensors):
                outputs, weights = zip(*pairs, strict=True)
                found = list(
                    torch.autograd.grad(outputs, [*leaves, *tensors, self._anchor], weights, True, allow_unused=True)
                )
        pairs = list(zip([*leaves, *tensors], found, strict=False))
        rows = [[ZERO] * x.numel() if gradient is None else self._flat([gradient]) for x, gradient in pairs]
        for (_, nodes), gradient in zip(shared, found[len(leaves) :], strict=False):
            self.reached.update(() if gradient is None else nodes)
        positions, terms = {node: i for i, node in enumerate(self.graph.shared)}, dict[int, list[int]]()
        for (_, nodes), row in zip(shared, rows[len(leaves) :], strict=True):
            for node, term in zip(nodes, row, strict=True):
                if term != ZERO:
                    terms.setdefault(positions[node], []).append(term)
        totals = {position: self.graph.add(own) for position, own in terms.items()}
        return seeds, [node for row in rows[: len(leaves)] for node in row], totals

    def _flat(self, tensors: Sequence[Tensor]) -> list[int]:
        with self.lowering.paused():
            return [node for x in tensors for node in self.lowering.nodes(x).flatten().tolist()]

    def _tensors(self, like: Sequence[Tensor], nodes: list[int]) -> list[Tensor]:
        """New tensors that hold these nodes. Their values are only plausible."""
        tensors, used = [], 0
        with self.lowering.paused():
            for x in like:
                tensors.append(x.detach().clone(memory_format=torch.contiguous_format))
                self.lowering.assign(tensors[-1], nodes[used : used + x.numel()])
                used += x.numel()
        return tensors

    def members(self, examples: Sequence[Tensor | None]) -> list[Any]:
        """Tensors like these, whose every number is a member's own."""
        present = [x for x in examples if x is not None]
        copies = iter(self._tensors(present, self.graph.append(("input",), sum(x.numel() for x in present))))
        return [None if x is None else next(copies).requires_grad_(x.requires_grad) for x in examples]


class _Inside(Watch):
    """Watches a user's function while it is lowered, and hands the tracer what that shares."""

    def __init__(self, tracer: Tracer, site: Site) -> None:
        super().__init__(tracer.records[site].early)
        self._tracer, self._site = tracer, site

    def entered(self, arguments: Sequence[Tensor]) -> None:
        """The trace's own values could be anything, and the function may use one as an index."""
        with (lowering := self._tracer.lowering).paused():
            for argument, example in zip(arguments, self._site[0].examples, strict=True):
                lowering.assign(argument, lowering.nodes(argument))  # even if it is a constant
                argument.data.copy_(example)

    def share(self, tensor: Tensor) -> None:
        self._tracer.share(list(self._tracer.records).index(self._site), len(self.shared) - 1, tensor)

    def run_constant(self, operation: Any, args: Any, kwargs: Any) -> Any:
        with self._tracer.lowering.paused():
            return operation(*args, **kwargs)

    def run_varying(self, operation: Any, args: Any, kwargs: Any, reads: int) -> Any:
        """What comes from the data alone often lands exactly on an edge, as in `(t * 10).floor()`."""
        with self._tracer.lowering.rounding(not reads & self._site[0].smooth):
            return operation(*args, **kwargs)


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, results: Callable[[], list[Tensor]], reverse: Any, takes: list[bool], *_: Tensor) -> Any:
        ctx.reverse, found = reverse, results()
        ctx.mark_non_differentiable(*(x for x, taken in zip(found, takes, strict=True) if not taken))
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, None, *ctx.reverse(seeds)


def _chosen(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags, strict=False) if flag]


@contextlib.contextmanager
def _stopping_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """One shared tensor may be computed from another. Torch follows that later, so the program must not."""
    nodes = [x.grad_fn for x in tensors if x.grad_fn is not None]
    handles = [node.register_prehook(lambda gradients: (None,) * len(gradients)) for node in nodes]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
