"""Turns an expression graph into a `Schedule`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from .graph import Graph, Node, Product, Subgraph
from .schedule import ONE, ZERO, Block, Kind, Operation, Schedule, Signature, Sizes

Term = tuple[int, int]  # two factors


def schedule(graph: Graph, outermost: Subgraph, signature: Signature) -> Schedule:
    blocks: list[Block] = []
    positions: dict[Subgraph, int] = {}

    def position(body: Subgraph) -> int:
        """Schedules the body when it is first met, so a loop that nothing uses is left out."""
        if body not in positions:
            backward = _Pass(graph, [*body.grad_inputs, *body.backward_loops], body.shared_grads, is_backward=True)
            saved = sorted(backward.leaves - set(body.grad_outputs))
            forward = _Pass(graph, [*body.outputs, *saved], {}, is_backward=False)
            assert forward.leaves <= set(body.inputs), "a block reads a tensor that it was not given"
            bounds = {name: value for name, value in vars(body).items() if name in Block._fields}
            ahead, back = forward.operations(position), backward.operations(position)
            blocks.append(Block(forward=ahead, backward=back, saved=saved, **bounds))
            positions[body] = len(blocks) - 1
        return positions[body]

    position(outermost)
    return Schedule(signature, blocks, graph.shared, graph.constants)


class _Pass:
    """The part of the graph that computes `roots` and `shared_grads`, starting from its `leaves`.

    Those are inputs, and in a backward pass also the results of loops, which are not run forward a second time.
    """

    def __init__(self, graph: Graph, roots: list[int], shared_grads: dict[int, int], is_backward: bool) -> None:
        self.graph, self.shared_grads, self.leaves = graph, shared_grads, set[int]()
        self.uses = Counter([*roots, *shared_grads.values()])  # set to 0 for a node that is fused into its only user
        self._targets: dict[int, int] = {}  # for entries of products that only add to a shared gradient, its position
        nodes, pending = graph.nodes, list(self.uses)
        while pending:
            kind, operands, _ = nodes[node := pending.pop()]
            if kind == "input" or (is_backward and kind == "entry" and nodes[operands[0]].kind == "loop"):
                self.leaves.add(node)
            elif operands:
                pending += {operand for operand in operands if operand not in self.uses}
                self.uses.update(operands)

    def operations(self, position: Callable[[Subgraph], int]) -> list[Operation]:
        """In the graph's order. The list is built backwards, so that a sum can absorb its operands before they come."""
        accumulations, found = self._accumulations(), list[Operation]()
        for node in sorted(self.uses, reverse=True):
            found += accumulations.get(node, ())
            if self.uses[node] and node not in self.leaves:
                found += self._computing(node, position)
        return found[::-1]

    def _accumulations(self) -> dict[int, list[Operation]]:
        """The additions to shared gradients, each by its newest operand: it follows that, so few values stay alive."""
        after: dict[int, list[Operation]] = {}
        scattered: dict[tuple[int, ...], dict[int, int]] = {}
        for target, node in self.shared_grads.items():
            terms: list[Term] = []
            for a, b in self._fused((node, ONE), any_order=True):
                only_here = b == ONE and self.uses[a] == 1
                if only_here and self._terms_of_entry(a):
                    self._targets[a], self.uses[a] = target, 0
                elif only_here and (placed := self.graph.nodes[a]).kind == "placed":
                    scattered.setdefault(placed.operands, {})[placed.detail], self.uses[a] = target, 0
                elif a != ZERO:
                    terms.append((a, b))
            if reads := self._factors(terms):
                after.setdefault(max(reads), []).append(Operation(Kind.ACCUMULATE, reads, targets=[target]))
        for operands, by_index in scattered.items():
            targets = [by_index.get(index) for index in range(max(by_index) + 1)]
            after.setdefault(max(operands), []).append(Operation(Kind.SCATTER, operands, targets=targets))
        return after

    def _computing(self, node: int, position: Callable[[Subgraph], int]) -> Iterator[Operation]:
        """The operations that compute a node, the last one first."""
        kind, operands, detail = self.graph.nodes[node]
        if kind == "dot":
            yield Operation(Kind.DOT, self._factors(self._fused(operands)), [node])
        elif kind == "entry":
            if terms := self._terms_of_entry(node):
                yield Operation(Kind.DOT, self._factors(terms), [node])
        elif kind == "product":
            sizes = Sizes(len(detail.rows), len(detail.columns), len(detail.rows[0]))
            entries = range(node + 1, node + 1 + sizes.rows * sizes.columns)
            if detail.is_layer:
                weights = tuple(x for line in zip(*detail.columns, strict=True) for x in line)
                yield Operation(Kind.LAYER, operands, entries, sizes=sizes, table=weights)
            elif any(entry in self._targets for entry in entries):
                targets = [self._targets.get(entry) for entry in entries]
                yield Operation(Kind.ACCUMULATE_PRODUCT, operands, sizes=sizes, targets=targets)
        elif kind in ("loop", "loop_backward"):
            count = detail.carried + 1 if kind == "loop" else len(detail.grad_inputs)
            yield Operation(Kind(kind), operands, range(node + 1, node + 1 + count), block=position(detail))
        elif kind in ("lookup", "search"):
            yield Operation(Kind(kind), operands, [node], table=self.graph.tables[detail])
        elif kind == "placed":  # one that did not become part of a SCATTER
            (value, index), (hit,) = operands, self.graph.append(Node("temporary"))
            yield Operation(Kind.APPLY, (hit, value, ZERO), [node], "where")
            yield Operation(Kind.APPLY, (index, self.graph.constant(detail)), [hit], "eq")
        elif operands:
            yield Operation(Kind.APPLY, operands, [node], kind)

    def _terms_of_entry(self, node: int) -> list[Term]:
        """The terms of an entry of a product that is not a layer. Empty for any other node."""
        entry = self.graph.nodes[node]
        product = self.graph.nodes[entry.operands[0]].detail if entry.kind == "entry" else None
        if not isinstance(product, Product) or product.is_layer:
            return []
        i, j = divmod(node - entry.operands[0] - 1, len(product.columns))
        return list(zip(product.rows[i], product.columns[j], strict=True))

    def _factors(self, terms: list[Term]) -> list[int]:
        """The reads of a DOT: the terms with a uniform factor go last, and that factor second."""
        uniform = self.graph.uniform
        terms = [(b, a) if a in uniform and b not in uniform else (a, b) for a, b in terms]
        return [factor for term in sorted(terms, key=lambda term: term[1] in uniform) for factor in term]

    def _fused(self, factors: Sequence[int], any_order: bool = False) -> list[Term]:
        """The terms of a dot, after it has absorbed the products and sums that nothing else uses.

        Reordering (t − t₀) + s would lose the digits that its brackets protect. So unless `any_order` will do, a sum is
        absorbed only if its terms are still added first once `_factors` has moved the uniform ones to the end.
        """
        nodes, uses, uniform = self.graph.nodes, self.uses, self.graph.uniform
        fused, pending = list[Term](), _pairs(factors)
        while pending:
            sums = []
            for a, b in pending:
                if b != ONE or uses[a] != 1 or nodes[a].kind != "dot":
                    fused.append((a, b))
                elif any_order or len(nodes[a].operands) == 2:
                    uses[a] = 0
                    pending += _pairs(nodes[a].operands)
                else:
                    sums.append(a)
            pending = []
            for a in sums:  # only one of them can come first, and the others stay terms
                rest_is_uniform = all(x in uniform or y in uniform for x, y in fused)
                if not pending and (rest_is_uniform or uniform.isdisjoint(nodes[a].operands)):
                    uses[a], pending = 0, _pairs(nodes[a].operands)
                else:
                    fused.append((a, ONE))
        return fused[::-1]


def _pairs(factors: Sequence[int]) -> list[Term]:
    return list(zip(factors[::2], factors[1::2], strict=True))
