"""ATen operations in terms of simpler ones, where torch has no such decomposition or its own would be slow here."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import Unsupported
from .matrices import MATRIX_RECIPES


def _power(base: Any, exponent: Any) -> Tensor:
    if isinstance(exponent, Tensor) or exponent * 2 not in range(-32, 33):
        return NotImplemented
    if exponent < 0:
        return (base**-exponent).reciprocal()
    if exponent == 0.5:
        return base.sqrt()
    return base * base ** (exponent - 1) if exponent else torch.ones_like(base)


def _remainder(a: Any, b: Any) -> Tensor:
    left = torch.fmod(a if isinstance(a, Tensor) else torch.tensor(a, dtype=torch.result_type(a, b)), b)
    return torch.where(left * b < 0, left + b, left)


def _divide_integers(a: Any, b: Any, *, rounding_mode: str | None = None) -> Tensor:
    if rounding_mode is None or torch.result_type(a, b).is_floating_point:
        return NotImplemented
    quotient = torch.as_tensor(a, dtype=torch.float64) / b
    return (quotient.floor() if rounding_mode == "floor" else quotient).to(torch.result_type(a, b))


def _scaled_erfc(x: Tensor) -> Tensor:
    """exp(x²) erfc(x), by its asymptotic series where those factors would leave the range of floating point."""
    wide = x.double()
    series, ratio = torch.ones_like(wide), 0.5 / wide.square()
    for odd in range(15, 0, -2):
        series = 1 - odd * ratio * series
    return torch.where(wide < 15, wide.square().exp() * wide.erfc(), series / (wide * math.sqrt(math.pi))).to(x.dtype)


def _after_cast(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A reduction with a `dtype` casts each entry first, which may truncate it."""

    def recipe(x: Tensor, *axes: Any, dtype: torch.dtype | None = None) -> Tensor:
        return NotImplemented if dtype in (None, x.dtype) else reduce(x.to(dtype), *axes, dtype=dtype)

    return recipe


def _variance(x: Tensor, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Tensor:
    squares = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (x.numel() // squares.numel() - (1 if correction is None else correction))


def _for_booleans(recipe: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def checked(*operands: Any) -> Tensor:
        if any(isinstance(x, Tensor) and x.dtype != torch.bool for x in operands):
            raise Unsupported("it works on the bits of integers")
        return recipe(*operands)

    return checked


def _position_of(extreme: Tensor, x: Tensor, dim: int, keepdim: bool) -> Tensor:
    """The index of the first entry that equals the extreme. As in torch, NaN is more extreme than any number."""
    found = (x == extreme) | (x != x)
    size = found.shape[dim]
    indices = torch.arange(size, device=found.device).view(size, *[1] * (found.ndim - 1 - dim % found.ndim))
    return torch.where(found, indices, size - 1).amin(dim, keepdim)


def _max_or_min(pairwise: Callable[..., Tensor], reduce: Callable[..., Tensor]) -> Callable[..., Any]:
    def recipe(x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None or isinstance(dim, Tensor):
            return reduce(x) if dim is None else pairwise(x, dim)
        return reduce(x, dim, keepdim), _position_of(reduce(x, dim, True), x, dim, keepdim)

    return recipe


def _arg_extreme(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def recipe(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
        x, dim = (x.flatten(), 0) if dim is None else (x, dim)
        return _position_of(reduce(x, dim, True), x, dim, keepdim)

    return recipe


def _gather_indices(dim: int, index: Tensor) -> tuple[Tensor, ...]:
    """The indices that `gather` and `scatter` stand for."""
    counts = [torch.arange(size, device=index.device) for size in index.shape]
    grids = [count.view(len(count), *[1] * (index.ndim - 1 - axis)) for axis, count in enumerate(counts)]
    grids[dim] = index
    return tuple(grids)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, *, reduce: str | None = None) -> Tensor:
    if reduce not in (None, "add"):
        return NotImplemented
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Tensor) else x.new_full((), source)
    return x.index_put(_gather_indices(dim, index), source, accumulate=reduce == "add")


def _masked_assign(x: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False, *_: bool) -> Tensor:
    """`x[mask] = number` as a `where`, whose shape does not depend on the mask."""
    *skipped, mask = indices
    if mask is None or mask.dtype != torch.bool or value.numel() != 1 or any(i is not None for i in skipped):
        return NotImplemented
    mask = mask.view(*mask.shape, *[1] * (x.ndim - len(skipped) - mask.ndim))
    return torch.where(mask, x + value.view(()) if accumulate else value.view(()), x)


def _windows(
    x: Tensor, weight: Tensor, stride: list[int], padding: list[int], dilation: list[int]
) -> tuple[Tensor, Tensor]:
    """The padded input of a convolution along one axis, and the indices `(places, taps)` of its windows."""
    padded, taps = torch.nn.functional.pad(x, padding * 2), torch.arange(weight.shape[-1]) * dilation[0]
    return padded, (torch.arange(0, padded.shape[-1] - int(taps[-1]), stride[0]).unsqueeze(-1) + taps).to(x.device)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Tensor:
    stride, padding, dilation, transposed, _, groups = options
    if transposed or x.ndim != 3:
        return NotImplemented
    padded, windows = _windows(x, weight, stride, padding, dilation)
    split = padded[..., windows].unflatten(1, (groups, -1)), weight.unflatten(0, (groups, -1))
    result = torch.einsum("bgcpk,gock->bgop", *split).flatten(1, 2)
    return result if bias is None else result + bias.unsqueeze(-1)


def _convolve_backward(grad: Tensor, x: Tensor, weight: Tensor, _: Any, *options: Any) -> tuple[Tensor, ...]:
    stride, padding, dilation, _, _, groups, _ = options
    (padded, windows), split = _windows(x, weight, stride, padding, dilation), grad.unflatten(1, (groups, -1))
    terms = torch.einsum("bgop,gock->bgcpk", split, weight.unflatten(0, (groups, -1))).flatten(1, 2)
    for_x = torch.zeros_like(padded).index_add(2, windows.flatten(), terms.flatten(2))
    for_weight = torch.einsum("bgop,bgcpk->gock", split, padded[..., windows].unflatten(1, (groups, -1)))
    return for_x.narrow(2, padding[0], x.shape[2]), for_weight.flatten(0, 1), grad.sum((0, 2))


def _distances(a: Tensor, b: Tensor, p: float, mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, -1)


def _distances_backward(grad: Tensor, a: Tensor, b: Tensor, p: float, distances: Tensor) -> Tensor:
    if not 1 <= p < torch.inf:
        return NotImplemented
    ratio = (a.unsqueeze(-2) - b.unsqueeze(-3)) / distances.masked_fill(distances == 0, 1).unsqueeze(-1)
    return (grad.unsqueeze(-1) * ratio.sign() * ratio.abs() ** (p - 1)).sum(-2)


def _batch_norm(
    x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, training: bool, _: float, eps: float
) -> Any:
    if training:
        raise Unsupported("it mixes the sequences of a batch")
    x = (x.movedim(1, -1) - mean) * (variance + eps).rsqrt()
    x = x if weight is None else x * weight
    return (x if bias is None else x + bias).movedim(-1, 1), x.new_empty(0), x.new_empty(0)


def _embed_backward(grad: Tensor, indices: Tensor, rows: int, padding: int, by_frequency: bool) -> Tensor:
    if by_frequency:
        raise Unsupported("it scales an embedding's gradient by counts over the batch")
    return NotImplemented


def _addmm(bias: Tensor, a: Tensor, b: Tensor, *, beta: float = 1, alpha: float = 1) -> Tensor:
    if alpha != 1 and beta == 1:
        return torch.add(bias, a @ b, alpha=alpha)
    return torch.add(a @ b if alpha == 1 else alpha * (a @ b), bias, alpha=beta)


# By ATen's names. A recipe returns NotImplemented to leave a case to the lowering's other rules.
RECIPES: dict[str, Callable[..., Any]] = {
    "neg": lambda x: x * -1,
    "rsub": lambda a, b, alpha=1: a * -alpha + b,
    "reciprocal": lambda x: torch.ones_like(x) / x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "pow": _power,
    "signbit": lambda x: (x < 0) | (1 / x < 0),
    "asinh": lambda x: x.sign() * (x.abs() + x * (x / (1 + x.hypot(torch.ones_like(x))))).log1p(),
    "acosh": lambda x: (x - 1 + (x - 1).sqrt() * (x + 1).sqrt()).log1p(),
    "atanh": lambda x: (x.log1p() - (-x).log1p()) / 2,
    "exp2": lambda x: 2**x,
    "var": _variance,
    "remainder": _remainder,
    "div": _divide_integers,
    "fmax": lambda a, b: torch.where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: torch.where((a <= b) | (b != b), a, b),
    "special_erfcx": _scaled_erfc,
    "sum": _after_cast(torch.sum),
    "prod": _after_cast(torch.prod),
    "gt": lambda a, b: torch.as_tensor(b, dtype=torch.result_type(a, b)) < a,
    "ge": lambda a, b: torch.as_tensor(b, dtype=torch.result_type(a, b)) <= a,
    "bitwise_not": _for_booleans(lambda x: x == 0),
    "bitwise_and": _for_booleans(torch.mul),
    "bitwise_or": _for_booleans(torch.add),
    "bitwise_xor": _for_booleans(torch.ne),
    "copy": lambda target, source, non_blocking=False: source.to(target.dtype).expand_as(target),
    "zero": torch.zeros_like,
    "addmm": _addmm,
    "baddbmm": _addmm,
    "addcmul": lambda x, a, b, value=1: torch.add(x, a * b, alpha=value),
    "masked_fill": lambda x, mask, value: torch.where(mask, torch.as_tensor(value, dtype=x.dtype), x),
    "max": _max_or_min(torch.maximum, torch.amax),
    "min": _max_or_min(torch.minimum, torch.amin),
    "argmax": _arg_extreme(torch.amax),
    "argmin": _arg_extreme(torch.amin),
    "gather": lambda x, dim, index, sparse_grad=False: x[_gather_indices(dim, index)],
    "index_select": lambda x, dim, index: x[(*[slice(None)] * (dim % x.ndim), index.view(-1))],
    "take": lambda x, index: x.flatten()[index],
    "scatter": _scatter,
    "scatter_add": lambda *arguments: _scatter(*arguments, reduce="add"),
    "index_put": _masked_assign,
    "_index_put_impl": _masked_assign,
    "bucketize": lambda x, table, out_int32=False, right=False: torch.searchsorted(table, x, right=right),
    "native_batch_norm": _batch_norm,
    "embedding_dense_backward": _embed_backward,
    "convolution": _convolve,
    "convolution_backward": _convolve_backward,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
    **MATRIX_RECIPES,
}
