"""Operations in terms of simpler ones, where torch has no such decomposition or its own would be slow here."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .graph import Unsupported


def _power(base: Any, exponent: Any) -> Tensor:
    if isinstance(exponent, Tensor) or exponent * 2 not in range(-32, 33):
        return NotImplemented
    if exponent < 0:
        return (base**-exponent).reciprocal()
    if exponent == 0.5:
        return base.sqrt()
    return base * base ** (exponent - 1) if exponent else torch.ones_like(base)


def _remainder(a: Tensor, b: Any) -> Tensor:
    left = torch.fmod(a, b)
    return torch.where(left * b < 0, left + b, left)


def _variance(x: Tensor, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Tensor:
    squares = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (x.numel() // squares.numel() - (1 if correction is None else correction))


def _on_truth(recipe: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def checked(*operands: Any) -> Tensor:
        if any(isinstance(x, Tensor) and x.dtype != torch.bool for x in operands):
            raise Unsupported("it works on the bits of integers")
        return recipe(*operands)

    return checked


def _cholesky(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    if check_errors:
        raise Unsupported("it raises an error that depends on the data")
    matrix, lower = matrix.mT if upper else matrix, torch.zeros_like(matrix)
    info = matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)
    for j in range(matrix.shape[-1]):
        column = matrix[..., j:, j] - (lower[..., j:, :j] * lower[..., j : j + 1, :j]).sum(-1)
        lower[..., j:, j] = column * column[..., :1].rsqrt()
        info = torch.where((column[..., 0] > 0) | (info > 0), info, j + 1)
    return lower.mT if upper else lower, info


def _substitute(
    matrix: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left:
        return _substitute(matrix.mT, right.mT, upper=not upper, unitriangular=unitriangular).mT
    if upper:
        return _substitute(matrix.flip(-2, -1), right.flip(-2), upper=False, unitriangular=unitriangular).flip(-2)
    solution = torch.zeros_like(matrix[..., :1] * right)
    for i in range(matrix.shape[-1]):
        row = right[..., i, :] - (matrix[..., i, :i, None] * solution[..., :i, :]).sum(-2)
        solution[..., i, :] = row if unitriangular else row * matrix[..., i, i, None].reciprocal()
    return solution


def _affine(bias: Tensor, a: Tensor, b: Tensor, *, beta: float = 1, alpha: float = 1) -> Tensor:
    return alpha * (a @ b) + beta * bias


# By ATen's names. A recipe returns NotImplemented to leave a case to the graph's own operation.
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
    "gt": lambda a, b: torch.as_tensor(b, dtype=torch.result_type(a, b)) < a,
    "ge": lambda a, b: torch.as_tensor(b, dtype=torch.result_type(a, b)) <= a,
    "bitwise_not": _on_truth(lambda x: x == 0),
    "bitwise_and": _on_truth(torch.mul),
    "bitwise_or": _on_truth(torch.add),
    "bitwise_xor": _on_truth(torch.ne),
    "copy": lambda target, source, non_blocking=False: source.to(target.dtype).expand_as(target),
    "zero": torch.zeros_like,
    "addmm": _affine,
    "baddbmm": _affine,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _substitute,
}
