"""A torch device that is not the CPU, for tests on computers without a GPU. Importing this registers it, for good.

Its memory is the host's, and each operation runs as the CPU's. But torch treats it as it does a GPU: its tensors do not
convert to numpy, and do not mix with the CPU's. It counts operations, and the times that the host reads from it.
"""

import collections
import functools
import weakref

import torch
from torch import Tensor
from torch.utils import _pytree, backend_registration

backend_registration._setup_privateuseone_for_python_backend("other")
DEVICE = torch.device("other", 0)
counts = collections.Counter()

_allocations = weakref.WeakValueDictionary()

aten = torch.ops.aten
_CPU = torch.DispatchKeySet(torch.DispatchKey.CPU)
_KEYS = "CPU", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"
_LAYOUT_ONLY = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "set_.source_Storage",
    "set_.source_Storage_storage_offset",
}
_BUILT = {"_to_copy", "copy_", "_unsafe_view", "is_same_size"}
_TAKE_CPU_INDICES = {aten.index, aten.index_put_, aten._index_put_impl_}
_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def _alias(tensor, device, like):
    """The same memory, as a tensor like `like`."""
    storage = tensor.untyped_storage()
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), device, storage.nbytes())
    alias.owner = storage
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU, like, alias, *layout)


def _on_device(tensor):
    _allocations[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
    return _alias(tensor, DEVICE, torch._C._acc.create_empty_tensor((0,), tensor.dtype))


def bytes_at(pointer):
    """The length of the live allocation on the device that starts there."""
    return _allocations[pointer].nbytes() if pointer else 0


def _on_host(value):
    if isinstance(value, Tensor) and not value.is_cpu:
        return _alias(value, torch.device("cpu"), torch.empty(0, dtype=value.dtype, device="cpu"))
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _run(operation, *args, **kwargs):
    packet, given = operation.overloadpacket, [x for x in _pytree.tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    if packet is aten._copy_from:
        counts["reads" if args[1].is_cpu else "uploads" if args[0].is_cpu else "operations"] += args[0].numel() > 0
        _on_host(args[1]).copy_(_on_host(args[0]))
        return args[1]
    may_be_on_cpu = _pytree.tree_leaves(args[1]) if packet in _TAKE_CPU_INDICES and not args[0].is_cpu else []
    if any(x.is_cpu and x.ndim and not any(x is index for index in may_be_on_cpu) for x in given):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
    is_read = not _READS.isdisjoint(operation.tags)
    if packet is aten.index:
        is_read = any(x.dtype == torch.bool for x in given[1:])
    counts["reads" if is_read else "operations"] += "empty" not in packet.__name__
    hosts = {id(x): _on_host(x) for x in given}
    args, kwargs = _pytree.tree_map(lambda x: hosts[id(x)] if isinstance(x, Tensor) else _on_host(x), (args, kwargs))
    originals = {id(hosts[id(x)]): x for x in given}
    return _pytree.tree_map_only(
        Tensor, lambda x: originals[id(x)] if id(x) in originals else _on_device(x), operation(*args, **kwargs)
    )


def _register():
    """Every operation that computes on the CPU. torch builds the rest, such as most views and copies, from these."""
    library, has = torch.library.Library("aten", "IMPL"), torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, own = name.partition("::")
        if namespace != "aten" or own in _BUILT or not (own == "_copy_from" or any(has(name, x) for x in _KEYS)):
            continue
        packet, _, overload = own.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        if own in _LAYOUT_ONLY:
            library.impl(own, functools.partial(operation.redispatch, _CPU), "PrivateUse1")
        elif not (operation.is_view or torch.Tag.inplace_view in operation.tags):
            library.impl(own, functools.partial(_run, operation), "PrivateUse1")
    return library


_library = _register()
