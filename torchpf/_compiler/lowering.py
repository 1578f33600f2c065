"""Follows torch's operations as they run, and writes down each number's expression."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .graph import BINARY, ONE, UNARY, Graph, Unsupported
from .recipes import RECIPES

# These only move numbers or fill in zeros, so they do the same to nodes: that is why the zero node is 0.
_MOVES = {
    *("clone", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "index", "index_select"),
    *("gather", "select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter"),
}
_FACTORIES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
}
_POINTWISE = {*UNARY, *BINARY, "div", "maximum", "minimum", "tanh", "tanh_backward", "where"}
_COMPARISONS = {"eq", "ne", "lt", "le"}


class Lowering(TorchDispatchMode):
    """Beside each storage that depends on an input stands a shadow of the same layout, which holds its nodes.

    So views and in-place changes need no rules of their own, and the backward pass is torch's. A tensor without
    a shadow is a constant.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._shadows: dict[torch.UntypedStorage, Tensor] = {}
        self._open: list[Any] = []

    def nodes(self, value: Any) -> Tensor:
        if isinstance(value, Tensor) and (shadow := self._shadows.get(value.untyped_storage())) is not None:
            return shadow.as_strided(value.shape, value.stride(), value.storage_offset())
        values = torch.as_tensor(value, dtype=torch.float64).detach()
        self.graph.reserve(values.numel())
        distinct, positions = values.unique(return_inverse=True)
        return torch.tensor(list(map(self.graph.constant, distinct.tolist())), dtype=torch.int64)[positions]

    def assign(self, tensor: Tensor, nodes: Tensor) -> None:
        if tensor.is_complex() or (tensor.is_floating_point() and tensor.element_size() < 4):
            raise Unsupported(f"it computes in {tensor.dtype}")
        if (storage := tensor.untyped_storage()) not in self._shadows:
            whole = tensor.new_empty(0).set_(storage)
            covered = whole.numel() == tensor.numel()
            self._shadows[storage] = torch.zeros_like(whole, dtype=torch.int64) if covered else self.nodes(whole)
        self.nodes(tensor).copy_(nodes.clone())

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = operation.overloadpacket.__name__, kwargs or {}
        if operation.namespace == "prims":
            with self:
                return operation.impl_aten(*args, **kwargs)
        if operation.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
            with self:
                return operation.decompose(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise Unsupported("it draws random numbers")
        is_view = operation.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operation.tags
        if not self._varies(args, kwargs) or name in _FACTORIES or (is_view and operation._overloadname != "dtype"):
            return operation(*args, **kwargs)
        if operation._schema.is_mutable and (not name.endswith("_") or "out" in kwargs):
            raise Unsupported(f"it uses {operation}")
        found = self._lower(operation, name.removesuffix("_"), args, kwargs)
        result = operation(*args, **kwargs)
        for tensor, nodes in zip(tree_leaves(result), tree_leaves(found), strict=True):
            if tensor is not None:
                self.assign(tensor, nodes if tensor.dtype != torch.bool else self._each(self._truth, nodes))
        return result

    def _varies(self, *values: Any) -> bool:
        return any(isinstance(x, Tensor) and x.untyped_storage() in self._shadows for x in tree_leaves(values))

    def _lower(self, operation: Any, name: str, args: Any, kwargs: Any) -> Any:
        if name in RECIPES:
            with self:
                result = RECIPES[name](*args, **kwargs)
            if result is not NotImplemented:
                return tree_map_only(Tensor, self.nodes, result)
        if name in _MOVES and not operation._schema.is_mutable:
            return operation(tree_map_only(Tensor, self.nodes, args[0]), *self._fixed(args[1:]), **kwargs)
        if name in _POINTWISE and not any(kwargs.values()):
            operands = list(map(self.nodes, args))
            if name in _COMPARISONS and torch.result_type(*args) == torch.float32:
                operands = [self._apply("float", x) for x in operands]  # so that overflow is seen
            return self._apply(name, *operands)
        if rule := getattr(self, f"_rule_{name.lstrip('_')}", None):
            return rule(*args, **kwargs)
        if operation not in decomposition_table or operation in self._open:
            raise Unsupported(f"it uses {operation}")
        self._open.append(operation)
        with self:
            # A decomposition of an in-place operation would run it, and then it would run again.
            first = args[0].clone() if operation._schema.is_mutable else args[0]
            result = decomposition_table[operation](first, *args[1:], **kwargs)
        self._open.pop()
        return tree_map_only(Tensor, self.nodes, result)

    def _fixed(self, indices: Any) -> Any:
        if self._varies(indices):
            raise Unsupported("it indexes with values that depend on the data")
        return indices

    def _each(self, function: Callable[..., int], *operands: Tensor) -> Tensor:
        operands = torch.broadcast_tensors(*operands)
        self.graph.reserve(operands[0].numel())
        nodes = list(map(function, *(x.flatten().tolist() for x in operands)))
        return torch.tensor(nodes, dtype=torch.int64).view(operands[0].shape)

    def _apply(self, name: str, *operands: Tensor) -> Tensor:
        return self._each(functools.partial(self.graph.apply, name), *operands)

    def _truth(self, node: int) -> int:
        return node if self.graph.nodes[node][0] in _COMPARISONS else self.graph.apply("ne", node, 0)

    def _reduce(self, function: Callable[[list[int]], int], x: Tensor, dim: Any, keepdim: bool) -> Tensor:
        self.graph.reserve(x.numel())
        axes = sorted({axis % x.ndim for axis in np.atleast_1d(dim or range(x.ndim)).tolist()}) if x.ndim else []
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
        rows = self.nodes(x).movedim(axes, list(range(-len(axes), 0)))
        rows = rows.reshape(int(np.prod(shape)), int(np.prod([x.shape[axis] for axis in axes])))
        nodes = torch.tensor(list(map(function, rows.tolist())), dtype=torch.int64).view(shape)
        return nodes if keepdim else nodes.squeeze(axes)

    def _fold(self, function: Callable[[int, int], int], x: Tensor, dim: Any, keepdim: bool) -> Tensor:
        return self._reduce(functools.partial(functools.reduce, function), x, dim, keepdim)

    def _scatter(self, target: Tensor, positions: Tensor, values: Tensor, accumulate: bool) -> Tensor:
        nodes = self.nodes(target).flatten().tolist()
        self.graph.reserve(positions.numel())
        sources = self.nodes(values).expand_as(positions)
        for position, node in zip(positions.flatten().tolist(), sources.flatten().tolist(), strict=True):
            nodes[position] = self.graph.dot((nodes[position], node), (ONE, ONE)) if accumulate else node
        return torch.tensor(nodes, dtype=torch.int64).view(target.shape)

    # The rules below have ATen's names and arguments.

    def _rule_add(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        a, b = torch.broadcast_tensors(self.nodes(a), self.nodes(b))
        if alpha == 1 and (layer := self.graph.biased(a.flatten().tolist(), b.flatten().tolist())):
            return torch.tensor(layer, dtype=torch.int64).view(a.shape)
        weights = ONE, self.graph.constant(alpha)
        return self._each(lambda *pair: self.graph.dot(pair, weights), a, b)

    def _rule_sub(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        return self._rule_add(a, b, -alpha)

    def _rule_mul(self, a: Any, b: Any) -> Tensor:
        return self._each(self.graph.multiply, self.nodes(a), self.nodes(b))

    def _rule_mm(self, a: Tensor, b: Tensor) -> Tensor:
        return self._rule_bmm(a[None], b[None])[0]

    def _rule_bmm(self, a: Tensor, b: Tensor) -> Tensor:
        nodes = list(map(self.graph.product, self.nodes(a).tolist(), self.nodes(b).mT.tolist()))
        return torch.tensor(nodes, dtype=torch.int64).view(*a.shape[:-1], b.shape[-1])

    def _rule_sum(self, x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return self._reduce(lambda row: self.graph.dot(row, [ONE] * len(row)), x, dim, keepdim)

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

    def _rule_index_put(self, x: Tensor, indices: Any, values: Tensor, accumulate: bool = False, *_: bool) -> Tensor:
        positions = torch.ops.aten.index(torch.arange(x.numel()).view(x.shape), self._fixed(indices))
        return self._scatter(x, positions, values, accumulate)

    _rule_index_put_impl = _rule_index_put

    def _rule_scatter_add(self, x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
        positions = torch.arange(x.numel()).view(x.shape).gather(dim, self._fixed(index))
        return self._scatter(x, positions, source[tuple(map(slice, index.shape))], accumulate=True)
