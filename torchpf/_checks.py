"""Conversion and checking of what users pass in."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

EXACT_INTEGERS = 2**53  # float64 holds every integer up to this
_UNNAMED = "An argument or a parameter of the filter is out of range. A plain call, outside vmap or export, names it."
_WITHOUT_DOUBLE = {"mps"}
_LITTLE_MEMORY = 1e8  # bytes, which are not worth a look at the system's limits


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which carry only a shape, and under `vmap`, where it stands for a batch."""
    plain = torch.func.debug_unwrap(tensor)
    return plain.ndim == tensor.ndim and plain.untyped_storage().device.type != "meta"


def holds_when_transformed(holds: Tensor, message: str) -> bool:
    """Whether a condition without values holds over a whole `vmap`. An exported program checks it when it runs."""
    if torch.compiler.is_exporting():
        torch.ops.aten._assert_async.msg(holds.all(), message.replace('"', "'"))  # AOTInductor puts it in C++ unescaped
    return not has_values(plain := torch.func.debug_unwrap(holds)) or bool(plain.all())


def as_tensor(name: str, value: Any) -> Tensor:
    """Returns a tensor as it is, converts an array in its own dtype, and converts Python floats to float64.

    The masked entries of a masked array become NaN.
    """
    if type(value) is MaskedTensor:
        data, present = value.get_data(), value.get_mask()
        value = data.masked_fill(~present, torch.nan) if data.is_floating_point() else np.ma.array(data, mask=~present)
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(_unmasked(value))
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
        except (TypeError, ValueError) as error:
            dated = "datetime" in str(error) or "timedelta" in str(error)
            cause = "it holds dates or durations, which from_table turns into numbers." if dated else error
            raise ValueError(f"{name} must be a tensor or a rectangular array of numbers: {cause}") from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, but has dtype {value.dtype}.")
    return value


def _unmasked(value: Any) -> Any:
    """An array, or nested lists of them, with NaN for each masked entry. numpy would take the fill value for data."""
    if isinstance(value, list | tuple):
        if (types := set(map(type, value))) == {float, int}:
            _require_convertible(np.array([x for x in value if isinstance(x, int) and abs(x) < 2**63], np.int64))
        return value if types <= {float, int} else [_unmasked(part) for part in value]
    if isinstance(value, Tensor) or not np.ma.is_masked(value := np.asanyarray(value)):
        return value
    if value.dtype.kind in "biu":
        largest = np.abs(value.compressed().astype(np.float64)).max(initial=0)
        if largest > EXACT_INTEGERS:
            _require_convertible(value.compressed())
        as_usual = largest <= 2**24 and torch.get_default_dtype() == torch.float32
        value = value.astype(np.float32 if as_usual else np.float64)
    return value.filled(np.nan) if value.dtype.kind == "f" else value


def _require_convertible(integers: np.ndarray) -> None:
    """For integers that must become floats, to stand beside NaN."""
    if len(large := np.unique(integers[np.abs(integers) > EXACT_INTEGERS])) and blurred_gaps(torch.tensor(large)).any():
        raise ValueError("it mixes floats or gaps with integers too large for float64. Subtract an origin first.")


def blurred_gaps(times: Tensor) -> Tensor:
    """For integer times `(..., T)`, the gaps `(..., T − 1)` that float64 could change by more than a millionth."""
    size, gaps = times[..., 1:].double().abs(), times.long().diff()
    return (size > EXACT_INTEGERS) & (gaps != 0) & (gaps.abs() < 1e6 * torch.finfo(torch.float64).eps * size)


def require_exact_gaps(times: Tensor) -> None:
    """Refuses integer times, such as nanoseconds since 1970, whose gaps would be lost in float64."""
    if times.dtype in (torch.int64, torch.uint64) and times.ndim:
        message = (
            "t holds integers so large that float64 would round the gaps between them. Subtract an origin, such as "
            "the first time, while they are still integers, or read them with from_table."
        )
        require(~blurred_gaps(times), lambda *_: message)


class Checks:
    """A context in which `require` collects its conditions on `device`, so that one transfer can read them all.

    The code after a check therefore runs on, and must tolerate values that fail it. A condition with two or more
    dimensions, of which the first is as long as the batch, is taken to have a row for each sequence.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._conditions = device, list[tuple[Tensor, Callable[..., str]]]()
        self._exported: list[Tensor] = []  # conditions that only `passed` can look at

    def __enter__(self) -> Self:
        self._outer, _active.checks = _active.checks, self
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        _active.checks = self._outer
        if kind is not None and issubclass(kind, Exception):  # if a failed check caused the error, report the check
            self.read()

    def read(self, *wanted: Tensor) -> list[int]:
        """Raises for the first condition that fails. Returns the integer vectors `wanted`, joined, in one transfer."""
        conditions, self._conditions = self._conditions, []
        together = [torch.cat([holds.flatten() for holds, _ in conditions]).all().view(1)] if conditions else []
        found = torch.cat([*together, *wanted]).tolist() if together or wanted else []
        if together and not found[0]:
            raise next(_error(holds, message) for holds, message in conditions if not holds.all()) from None
        return found[len(together) :]

    def passed(self, batch: int, vectors: bool = False) -> Tensor:
        """For each sequence, whether every condition on it holds. This does not wait for the device.

        With `vectors`, a condition of one dimension is taken to have an entry for each sequence too.
        """
        conditions = [*(x for x, _ in self._conditions), *self._exported]
        # Under export the batch may be a symbol, which comparing it with a number would fix.
        by_sequence = (
            x.ndim > 1 - vectors and type(x.shape[0]) is type(batch) and x.shape[0] == batch for x in conditions
        )
        rows = (x.reshape(batch, -1).all(1) if own else x.all() for x, own in zip(conditions, by_sequence, strict=True))
        return torch.stack([row.expand(batch) for row in rows]).all(0)


class _Active(threading.local):
    checks: Checks | None = None


_active = _Active()


def may_read(tensor: Tensor) -> bool:
    """Whether the tensor has values, and no `Checks` context is there to avoid waiting for its device."""
    return has_values(tensor) and (_active.checks is None or _active.checks.device != tensor.device)


def require(holds: Tensor, message: Callable[..., str]) -> None:
    """Raise `ValueError(message(*index))` for the first index at which `holds` is false."""
    if not has_values(holds):
        if torch.compiler.is_exporting() and _active.checks is not None:
            _active.checks._exported.append(holds)
        if not holds_when_transformed(holds, _UNNAMED):
            raise ValueError(_UNNAMED)
    elif (checks := _active.checks) is not None and checks.device == holds.device:
        checks._conditions.append((holds, message))
    elif not holds.all():
        raise _error(holds, message)


def _error(holds: Tensor, message: Callable[..., str]) -> ValueError:
    return ValueError(message(*(~holds).nonzero()[0].tolist()))


def has_double(device: torch.device) -> bool:
    return device.type not in _WITHOUT_DOUBLE


def require_double(name: str, device: torch.device) -> None:
    if not has_double(device):
        raise ValueError(
            f"{name} is on Apple's MPS, which has no float64. A filter's own calls and fit run on copies on the CPU, "
            f"but this cannot. Move the model there, and pass {name}.cpu()."
        )


def require_first_derivative(option: str) -> None:
    """Refuses `create_graph=True` in a backward pass that builds no graph, where a term would silently be lost."""
    if torch.is_grad_enabled():
        raise RuntimeError(f"A filter with {option} cannot be differentiated twice, which create_graph=True asks for.")


def require_entries(name: str, value: Tensor, holds: Tensor, constraint: str) -> None:
    """Like `require`, with a message that names the first entry of `value` that breaks `constraint`."""

    def message(*index: int) -> str:
        entry = f"entry {list(index)}" if index else "it"
        return f"{name} must be {constraint}, but {entry} is {value[index].item():g}."

    require(holds, message)


def require_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


def require_degree(degree: Any, least: int) -> None:
    require_integer("degree", degree, least)
    if degree % 2:
        raise ValueError(f"degree must be even, but is {degree}.")


def require_memory(what: str, needed: float, device: torch.device, remedy: str = "Ask for fewer.") -> None:
    """Refuses a request for more bytes than this process can get on the device."""
    if needed > _LITTLE_MEMORY and needed > (left := memory_left(device)):
        about = f"{needed / 1e9:,.0f}" if needed > 1e11 else f"{needed / 1e9:.1f}"
        raise ValueError(f"{what} need about {about} GB, but there is room for {left / 1e9:,.1f}. {remedy}")


def memory_left(device: torch.device) -> float:
    """All of the device's memory. On Linux, no more than what the process's own limits and its cgroups' leave."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    room = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36]
    if sys.platform == "linux":
        import resource

        used = {name: int(size.split()[0]) * 1024 for name, size in _fields("/proc/self/status") if "kB" in size}
        for kind, name in ((resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - used.get(name, 0))
        room += [limit - used.get("RssAnon", 0) for limit in _cgroup_limits(_fields("/proc/self/cgroup"))]
    return max(0, min(room))


def _cgroup_limits(groups: list[tuple[str, str]], root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The limits on memory of these groups and of those that contain them, in either version of cgroups."""
    files = {"": (root, "memory.max"), "memory": (root / "memory", "memory.limit_in_bytes")}
    limits = []
    for controller, _, path in (entry.partition(":") for _, entry in groups):
        if controller in files:
            (folder, name), group = files[controller], Path(path.lstrip("/"))
            for level in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    limits.append(int((folder / level / name).read_text()))
    return limits


def _fields(path: str) -> list[tuple[str, str]]:
    """Each line of a file of the kernel's, cut at its first colon. None if the file is not there."""
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return [line.partition(":")[::2] for line in lines]


def require_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a torchpf.{kind.__name__}, but is a {type(value).__name__}.")
