"""Every private interface of torch that torchpf uses. `pyproject.toml` allows the versions that these were run on."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

from .errors import Unsupported

tree_leaves, tree_map_only = _pytree.tree_leaves, _pytree.tree_map_only
EXTENSION_PATH = torch._C.__file__  # the shared library through which all of torch's are loaded
HIDDEN_SAMPLERS = torch._standard_gamma, torch._sample_dirichlet  # what some distributions sample with
# These operations take only the layout of their first argument, and not its values.
FACTORIES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided", "_new_zeros_with_same_feature_meta"),
}
_LAYOUT_ONLY = {"_unsafe_view", "is_same_size", "_has_same_storage_numel"}


class Mode(TorchDispatchMode):
    """Sees each of ATen's operations, below autograd."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first operation imports Dynamo, which takes seconds

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # so that Dynamo goes on to ask the next mode on the stack


class ModeWithoutDynamo(Mode):
    """Refuses code that calls `torch.compile`, as `torch.cond` does.

    Dynamo would see the mode, and mark that code never to be compiled again. It calls the last method just before.
    """

    _entered = False

    def __enter__(self) -> Any:
        super().__enter__()
        self._entered = True
        return self

    def __exit__(self, *error: Any) -> None:
        self._entered = False
        super().__exit__(*error)

    def ignore_compile_internals(self) -> bool:  # type: ignore[override]
        if self._entered:
            raise Unsupported("it calls torch.compile or torch.cond, so torch cannot trace it whole")
        return False


class Operation(NamedTuple):
    """What is known of an ATen operation before it runs."""

    name: str  # without the underscore that marks it as in place
    in_place: bool  # on its first argument
    writes_elsewhere: bool  # as with `out=`
    view: bool  # or anything else that reads no value
    random: bool
    composite: Callable[..., Any] | None  # its definition, if it has no kernel of its own
    decomposition: Callable[..., Any] | None


@functools.cache
def describe(operation: Any) -> Operation:
    name, schema = operation.overloadpacket.__name__, operation._schema
    view = operation.is_view or name in _LAYOUT_ONLY or torch.Tag.inplace_view in operation.tags
    in_place = schema.is_mutable and name.endswith("_") and not any(a.is_out for a in schema.arguments)
    composite = None
    if operation.namespace == "prims":
        composite = operation.impl_aten
    elif operation.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
        composite = operation.decompose
    return Operation(
        name=name.removesuffix("_") if operation.namespace == "aten" else str(operation),
        in_place=in_place,
        writes_elsewhere=schema.is_mutable and not in_place,
        view=view and operation._overloadname != "dtype",
        random=torch.Tag.nondeterministic_seeded in operation.tags,
        composite=composite,
        decomposition=decomposition_table.get(operation),
    )


def register_tree(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any], **stored: Any) -> None:
    """`stored` says how `torch.export.save` keeps it, in the keywords of `register_pytree_node`."""

    def with_keys(value: Any) -> tuple[list[Any], Any]:
        parts, rest = flatten(value)
        return [(_pytree.SequenceKey(i), part) for i, part in enumerate(parts)], rest

    _pytree.register_pytree_node(kind, flatten, unflatten, flatten_with_keys_fn=with_keys, **stored)


def has_hooks(module: torch.nn.Module) -> bool:
    return any((module._forward_pre_hooks, module._forward_hooks, module._backward_pre_hooks, module._backward_hooks))


def tables_of(module: torch.nn.Module) -> tuple[dict[str, Any], ...]:
    """The dictionaries in which a module keeps its attributes."""
    return vars(module), module._parameters, module._buffers, module._modules


# The checks of distributions that branch on something other than `_is_all_true`.
_OWN_CHECKS = (
    torch.distributions.Geometric.__init__.__code__,
    type(torch.distributions.constraints.positive_definite).check.__code__,
)


def is_validation(function: Any) -> bool:
    """For a `TorchFunctionMode` to ask: whether this is a distribution checking its arguments."""
    return function is torch._is_all_true or (function is Tensor.all and sys._getframe(2).f_code in _OWN_CHECKS)


def version(tensor: Tensor) -> int:
    """A count that grows with each change of the tensor in place."""
    return 0 if tensor.is_inference() else tensor._version


def has_storage(tensor: Tensor) -> bool:
    return torch._C._has_storage(tensor)


def forward_mode() -> contextlib.AbstractContextManager[Any]:
    return torch.autograd.forward_ad._set_fwd_grad_enabled(True)


def is_transformed() -> bool:
    """Whether `torch.func`, or autograd's forward mode, is at work around this call."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def makes_plain_tensors() -> bool:
    """Whether a tensor that is made now may outlive the call: no tracer or transform of torch would wrap it."""
    if torch.compiler.is_dynamo_compiling():
        return False
    keys = torch._C._TorchDispatchModeKey
    traced = any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY, keys.FUNCTIONAL))
    return not (traced or torch._C._are_functorch_transforms_active())


@contextlib.contextmanager
def without_hooks(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Suspends these tensors' hooks, which must neither see nor change the gradients that the compiler takes."""
    found = {id(x): (x._backward_hooks, dict(x._backward_hooks)) for x in tensors if x._backward_hooks}
    for hooks, _ in found.values():
        hooks.clear()
    try:
        yield
    finally:
        for hooks, kept in found.values():
            hooks.update(kept)
