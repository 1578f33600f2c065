"""Follows torch's operations as they run, and adds an expression to the graph for each entry of their results."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import Unsupported
from ..internals import FACTORIES, Mode, Operation, describe, tree_leaves, tree_map_only
from ..ir.graph import Graph
from ..ir.schedule import COMPARISONS, FUNCTIONS, ONE, UNARY, ZERO
from .conditions import CONDITIONS
from .indexing import INDEXING_RULES
from .recipes import RECIPES

# These only move numbers or fill in zeros, so they can run on tensors of nodes, where ZERO is 0.
# Each has this many arguments, at the front, that hold numbers to be moved.
_MOVES = dict.fromkeys(("clone", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), 1)
_MOVES |= dict.fromkeys(("select_backward", "slice_backward", "diagonal_backward"), 1)
_MOVES |= dict.fromkeys(("select_scatter", "slice_scatter", "diagonal_scatter"), 2)
_INEXACT = {"add", "sub", "mul", "div", "sum", "fmod", *UNARY} - {"tanh"}  # whose rounding to float32 can be imitated


class Lowering(Mode):
    """Each storage that depends on an input has a shadow: an integer array that holds the node of each of its entries.

    A tensor's strides apply to the shadow too, so views and changes in place need no rules of their own. A tensor
    without a shadow is a constant.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._shadows: dict[torch.UntypedStorage, np.ndarray] = {}
        self._decomposing: list[Any] = []  # to stop a decomposition that leads back to itself
        self._paused = self._exact = False
        self.conditions: list[int] = []  # nodes that must be true, or else torch would have raised

    @contextlib.contextmanager
    def using(self, paused: bool, exact: bool = False) -> Iterator[None]:
        """If `paused`, nothing is lowered. If `exact`, results round as torch's do, not in float64 with fused sums."""
        before, self._paused, self._exact = (self._paused, self._exact), paused, exact
        try:
            yield
        finally:
            self._paused, self._exact = before

    def nodes(self, value: Any) -> Tensor:
        """The nodes of a tensor or a number, as an integer tensor of its shape."""
        if isinstance(value, Tensor) and (shadow := self._shadows.get(value.untyped_storage())) is not None:
            return torch.from_numpy(_view(shadow, value).copy())
        if isinstance(value, Tensor) and value.requires_grad and value.numel():
            raise Unsupported("it reads a parameter in its backward pass alone")
        return self.constants(value)

    def constants(self, value: Any) -> Tensor:
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            raise Unsupported("it computes with complex numbers")
        values = np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=np.float64)
        self.graph.reserve(values.size)
        distinct, positions = np.unique(values, return_inverse=True)
        nodes = np.array(list(map(self.graph.constant, distinct.tolist())), dtype=np.int64)[positions.ravel()]
        return torch.from_numpy(nodes.reshape(getattr(value, "shape", ())))

    def assign(self, tensor: Tensor, nodes: Tensor | Sequence[int]) -> None:
        if tensor.is_complex() or (tensor.dtype != torch.bool and tensor.element_size() < 4):
            raise Unsupported(f"it computes in {tensor.dtype}")
        if (storage := tensor.untyped_storage()) not in self._shadows:
            self._shadows[storage] = np.zeros(storage.nbytes() // tensor.element_size(), dtype=np.int64)
        found = nodes.numpy() if isinstance(nodes, Tensor) else np.array(nodes, dtype=np.int64).reshape(tensor.shape)
        _view(self._shadows[storage], tensor)[...] = found

    def is_constant(self, tensor: Tensor) -> bool:
        return not self._varies(tensor) or self.graph.constants.keys() >= set(self.nodes(tensor).flatten().tolist())

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        info, kwargs = describe(operation), kwargs or {}
        if self._paused:
            return operation(*args, **kwargs)
        if info.composite and info.name not in RECIPES:
            with self:
                return info.composite(*args, **kwargs)
        if info.name == "_efficientzerotensor":  # which has no storage, as in the gradient of `sgn`
            return torch.zeros(*args, **kwargs)
        if info.random:
            raise Unsupported("it draws random numbers")
        if info.view or info.name in FACTORIES or not self._varies(*args, *kwargs.values()):
            return operation(*args, **kwargs)
        if info.writes_elsewhere:
            raise Unsupported(f"it uses {operation}")
        if info.in_place and not self._varies(args[0]):
            whole = args[0].new_empty(0).set_(args[0].untyped_storage())
            self.assign(whole, self.constants(whole))
        if self._exact and any(isinstance(x, Tensor) and x.dtype == torch.float32 for x in args[:2]):
            args = [float(np.float32(x)) if isinstance(x, float) else x for x in args]
        found = self._lower(operation, info, args, kwargs)
        result = operation(*args, **kwargs)
        for tensor, nodes in zip(tree_leaves(result), tree_leaves(found), strict=True):
            if tensor is not None and tensor.numel():
                self.assign(tensor, self._stored(nodes, tensor.dtype, info.name))
        return result

    def _stored(self, nodes: Tensor, dtype: torch.dtype, name: str) -> Tensor:
        """The results of the named operation, as a tensor of that type would hold them."""
        if dtype == torch.bool:
            return self.each(self._as_boolean, nodes)
        if self._exact and dtype == torch.float32 and name in _INEXACT:
            return self._apply("float", nodes)
        # max(x, x) keeps a product from being fused into a sum, which would skip its rounding.
        return self._apply("maximum", nodes, nodes) if self._exact and name == "mul" else nodes

    def _varies(self, *values: Any) -> bool:
        return any(
            x.untyped_storage() in self._shadows or (x.requires_grad and x.numel() > 0)
            if isinstance(x, Tensor)
            else isinstance(x, list | tuple) and self._varies(*x)
            for x in values
        )

    def _lower(self, operation: Any, info: Operation, args: Any, kwargs: Any) -> Any:
        """The nodes of an operation's results: from a recipe, else from a rule, else from torch's decomposition."""
        name = info.name
        if name in CONDITIONS:
            with self:
                holds = CONDITIONS[name](*args, **kwargs)
            self.conditions += [] if holds is None else self.nodes(holds).flatten().tolist()
        if name in RECIPES:
            with self:
                result = RECIPES[name](*args, **kwargs)
            if result is not NotImplemented:
                return tree_map_only(Tensor, self.nodes, result)
        if name in _MOVES and not info.in_place:
            return operation(*tree_map_only(Tensor, self.nodes, args[: _MOVES[name]]), *args[_MOVES[name] :], **kwargs)
        if name in FUNCTIONS and not any(kwargs.values()):
            operands = list(map(self.nodes, args))
            if name in COMPARISONS and torch.result_type(*args) == torch.float32:
                operands = [self._apply("float", x) for x in operands]  # as torch has them, overflow included
            return self._apply(name, *operands)
        if rule := getattr(self, f"_rule_{name.lstrip('_')}", None):
            return rule(*args, **kwargs)
        if name in INDEXING_RULES:
            return INDEXING_RULES[name](self, *args, **kwargs)
        if info.decomposition is None or operation in self._decomposing:
            raise Unsupported(f"it uses {operation}")
        self._decomposing.append(operation)
        with self:
            # A decomposition of an in-place operation would run it, and then it would run again.
            result = info.decomposition(args[0].clone() if info.in_place else args[0], *args[1:], **kwargs)
        self._decomposing.pop()
        return tree_map_only(Tensor, self.nodes, result)

    def each(self, function: Callable[..., int], *operands: Tensor) -> Tensor:
        """Applies a function of nodes to each entry, with broadcasting."""
        arrays = np.broadcast_arrays(*(x.numpy() for x in operands))
        self.graph.reserve(arrays[0].size)
        return _nodes(list(map(function, *(x.ravel().tolist() for x in arrays))), arrays[0].shape)

    def _apply(self, name: str, *operands: Tensor) -> Tensor:
        return self.each(functools.partial(self.graph.apply, name), *operands)

    def _as_boolean(self, node: int) -> int:
        return node if self.graph.nodes[node].kind in COMPARISONS else self.graph.apply("ne", node, ZERO)

    def _reduce(self, function: Callable[[list[int]], int], x: Tensor, dim: Any, keepdim: bool) -> Tensor:
        self.graph.reserve(x.numel())
        axes = sorted({axis % x.ndim for axis in np.atleast_1d(dim or range(x.ndim)).tolist()}) if x.ndim else []
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
        rows = self.nodes(x).movedim(axes, list(range(-len(axes), 0)))
        rows = rows.reshape(int(np.prod(shape)), int(np.prod([x.shape[axis] for axis in axes])))
        nodes = _nodes(list(map(function, rows.tolist())), shape)
        return nodes if keepdim else nodes.squeeze(axes)

    def _fold(self, function: Callable[[int, int], int], x: Tensor, dim: Any, keepdim: bool) -> Tensor:
        return self._reduce(functools.partial(functools.reduce, function), x, dim, keepdim)

    # The rules below have ATen's names and arguments.

    def _rule_add(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        a, b = torch.broadcast_tensors(self.nodes(a), self.nodes(b))
        if alpha == 1 and (layer := self.graph.add_bias(a.flatten().tolist(), b.flatten().tolist())):
            return _nodes(layer, a.shape)
        weights = ONE, self.graph.constant(alpha)
        return self.each(lambda *pair: self.graph.dot(pair, weights), a, b)

    def _rule_sub(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        return self._rule_add(a, b, -alpha)

    def _rule_mul(self, a: Any, b: Any) -> Tensor:
        return self.each(self.graph.multiply, self.nodes(a), self.nodes(b))

    def _rule_mm(self, a: Tensor, b: Tensor) -> Tensor:
        return self._rule_bmm(a[None], b[None])[0]

    def _rule_bmm(self, a: Tensor, b: Tensor) -> Tensor:
        nodes = list(map(self.graph.product, self.nodes(a).tolist(), self.nodes(b).mT.tolist()))
        return _nodes(nodes, (*a.shape[:-1], b.shape[-1]))

    def _rule_sum(self, x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return self._reduce(self.graph.add, x, dim, keepdim)

    def _rule_prod(self, x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return self._fold(self.graph.multiply, x, None if dim is None else [dim], keepdim)

    def _rule_amax(self, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        return self._fold(functools.partial(self.graph.apply, "maximum"), x, dim, keepdim)

    def _rule_amin(self, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        return self._fold(functools.partial(self.graph.apply, "minimum"), x, dim, keepdim)

    def _rule_to_copy(self, x: Tensor, dtype: torch.dtype | None = None, **placement: Any) -> Tensor:
        if dtype in (None, x.dtype, torch.float64, torch.bool) or not x.is_floating_point():
            return self.nodes(x)
        return self._apply("float" if dtype == torch.float32 else "trunc", self.nodes(x))


def _view(shadow: np.ndarray, like: Tensor) -> np.ndarray:
    if not like.numel():
        return np.zeros(like.shape, dtype=np.int64)
    return np.ndarray(like.shape, np.int64, shadow, 8 * like.storage_offset(), [8 * step for step in like.stride()])


def _nodes(nodes: Any, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(np.array(nodes, dtype=np.int64).reshape(tuple(shape)))
