"""The conditions on values under which torch runs an operation, and otherwise raises.

A program cannot raise for one sequence, and a NaN in the operation's result could be lost in a comparison or a `where`.
So a user's function that breaks one of these gives NaN throughout, and its sequence fails. `indexing.py` adds the
condition that each index is in range.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def _index_is_not_negative(x: Tensor, dim: int, index: Tensor, *_: Any, **__: Any) -> Tensor:
    return index >= 0


def _integer_divisor_is_not_zero(a: Any, b: Any, rounding_mode: str | None = "floor") -> Tensor | None:
    floating = isinstance(a, float) or any(isinstance(x, Tensor) and x.is_floating_point() for x in (a, b))
    return b != 0 if isinstance(b, Tensor) and rounding_mode and not floating else None


# By ATen's names. Each takes ATen's arguments, and gives a tensor that must be true throughout, or None.
CONDITIONS: dict[str, Callable[..., Tensor | None]] = {
    **dict.fromkeys(("gather", "index_select", "index_add", "index_copy"), _index_is_not_negative),
    **dict.fromkeys(("scatter", "scatter_add"), _index_is_not_negative),
    "embedding": lambda table, index, *_, **__: index >= 0,
    **dict.fromkeys(("fmod", "remainder", "floor_divide"), _integer_divisor_is_not_zero),
    "div": lambda a, b, rounding_mode=None: _integer_divisor_is_not_zero(a, b, rounding_mode),
    "_linalg_check_errors": lambda info, *_, **__: info == 0,  # of a matrix that is singular, or not definite
}
