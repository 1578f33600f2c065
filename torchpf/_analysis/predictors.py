"""Splits a sensor f(t, x) into g(t, s) and s = h(t, x), where h is affine in x. The entries of s are its *predictors*.

For `Poisson((x @ w).exp())`, s is x @ w. The sensor is followed through torch's functions to find such tensors. h runs
it and keeps them, and g runs it with s in their place. That only proposes a split: `distributions.py` proves it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compiler.internals import version
from .._model.distributions import tensors_of
from .._model.modes import Unvalidated

# Functions that are affine in all their tensors together, in any one of them, and in the first.
_SUMS = {
    *("add", "sub", "radd", "rsub", "neg", "sum", "mean", "cumsum", "diff", "cat", "concat", "concatenate", "stack"),
    *("getitem", "select", "narrow", "index_select", "unbind", "split", "chunk", "flip", "roll", "repeat", "clone"),
    *("squeeze", "unsqueeze", "view", "reshape", "flatten", "unflatten", "expand", "contiguous", "broadcast_tensors"),
    *("to", "double", "float"),
}
_PRODUCTS = {"mul", "rmul", "matmul", "rmatmul", "linear", "einsum", "inner", "linalg_vecdot", "tensordot"}
_QUOTIENTS = {"div", "truediv"}


class _Followed(NamedTuple):
    tensor: Tensor  # kept, so that no other takes its id
    number: int | None  # which affine tensor it is, from 0 for x. None if it is not affine.
    sources: frozenset[int]  # the numbers of the affine tensors through which x reaches it


class _Follower(TorchFunctionMode):
    """Numbers the tensors that are affine in x as they are made, and puts `visit(number, tensor)` in their place.

    One that is computed twice has one number. With `narrowest`, a tensor is a source only if it has fewer entries than
    those that it is made from.
    """

    def __init__(self, x: Tensor, visit: Callable[[int, Tensor], Tensor], narrowest: bool = False) -> None:
        super().__init__()
        self._visit, self._narrowest = visit, narrowest
        self.affine, self.followed = [x], {id(x): _Followed(x, 0, frozenset([0]))}
        self._numbers: dict[Any, int] = {}  # by how the tensor was computed
        self._versions = [(x, version(x))]  # of all that the numbers rest on, which this also keeps alive

    @property
    def overwritten(self) -> bool:
        """Whether any of that was changed in place, so that a number may not stand for one value."""
        return any(version(tensor) != first for tensor, first in self._versions)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs := kwargs or {}))
        if not isinstance(result, Tensor) and type(result) is not tuple:
            return result
        operands = [y for x in (*args, *kwargs.values()) for y in (x if type(x) in (list, tuple) else [x])]
        if not (reached := [self.followed[id(x)] for x in operands if id(x) in self.followed]):
            return result
        name = getattr(function, "__name__", "").removeprefix("__").removesuffix("__")
        if name == "broadcast_tensors":  # each result comes of one operand
            return tuple(
                self._note(y, [self.followed[id(x)]], object()) if id(x) in self.followed else y
                for y, x in zip(result, operands, strict=True)
            )
        scales = name in _PRODUCTS or (name in _QUOTIENTS and reached[0].tensor is args[0])
        linear = name in _SUMS or (scales and len(reached) == 1)
        recipe = (name, *kwargs, self._key((*args, *kwargs.values()))) if linear else None
        if isinstance(result, Tensor):
            return self._note(result, reached, recipe)
        return tuple(
            self._note(x, reached, recipe and (recipe, i)) if isinstance(x, Tensor) else x for i, x in enumerate(result)
        )

    def _key(self, value: Any) -> Any:
        """Equal only for arguments that are the same."""
        if isinstance(value, Tensor) and id(value) in self.followed:
            return "affine", self.followed[id(value)].number
        if isinstance(value, Tensor):
            self._versions.append((value, version(value)))
            return id(value)
        if isinstance(value, list | tuple):
            return type(value), *map(self._key, value)
        if isinstance(value, slice):
            return slice, self._key((value.start, value.stop, value.step))
        return repr(value) if value is None or value is ... or isinstance(value, int | float | str) else object()

    def _note(self, tensor: Tensor, reached: list[_Followed], recipe: Any) -> Tensor:
        """`recipe` says how the tensor was computed from those `reached`. It is None unless that is affine."""
        sources, number = frozenset[int]().union(*(x.sources for x in reached)), None
        if recipe is not None and all(x.number is not None for x in reached):
            number = self._numbers.setdefault(recipe, len(self.affine))
            if not self._narrowest or tensor.numel() < sum(self.affine[i].numel() for i in sources):
                sources = frozenset([number])
            tensor = self._visit(number, tensor.view(tensor.shape))  # some functions give back their own argument
            self._versions.append((tensor, version(tensor)))
            if number == len(self.affine):
                self.affine.append(tensor)
        self.followed[id(tensor)] = _Followed(tensor, number, sources)
        return tensor


class Split(NamedTuple):
    """s is the `kept` entries of the affine tensors with these `numbers`, side by side. Number 0 is x itself."""

    function: Callable[..., Any]
    d: int
    numbers: tuple[int, ...]
    widths: tuple[int, ...]  # of each of those tensors, for one state
    kept: tuple[int, ...]

    @classmethod
    def at_state(cls, function: Callable[..., Any], d: int) -> "Split":
        return cls(function, d, (0,), (d,), tuple(range(d)))

    @classmethod
    def proposed(cls, function: Callable[..., Any], narrowest: bool, t: Tensor, x: Tensor, *u: Tensor) -> "Split":
        """At the narrowest affine tensors on the way from x to the distribution, or else at the last."""
        with Unvalidated(), _Follower(x, lambda _, tensor: tensor, narrowest) as follower:
            dist = function(t, x, *u)
        if follower.overwritten:
            return cls.at_state(function, x.shape[-1])
        held = (follower.followed.get(id(tensor)) for tensor in tensors_of(dist))
        numbers = tuple(sorted({number for found in held if found is not None for number in found.sources}))
        widths = tuple(follower.affine[number].numel() // x.shape[:-1].numel() for number in numbers)
        return cls(function, x.shape[-1], numbers, widths, tuple(range(sum(widths))))

    def predictors(self, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
        """h."""
        found = [x]
        if self.numbers != (0,):
            with Unvalidated(), _Follower(x, lambda _, tensor: tensor) as follower:
                self.function(t, x, *u)
            found = [follower.affine[number].reshape(*x.shape[:-1], -1) for number in self.numbers]
        s = torch.cat(found, -1)
        return s if len(self.kept) == s.shape[-1] else torch.stack([s[..., i] for i in self.kept], -1)

    def distribution(self, t: Tensor, s: Tensor, *u: Tensor, x: Tensor | None = None) -> Any:
        """g. The sensor is still given an x, which has no effect if the split is sound."""
        if len(self.kept) < sum(self.widths):
            given, unread = dict(zip(self.kept, s.unbind(-1), strict=True)), torch.ones_like(s[..., 0])
            s = torch.stack([given.get(i, unread) for i in range(sum(self.widths))], -1)
        parts = dict(zip(self.numbers, s.split(list(self.widths), -1), strict=True))
        if self.numbers == (0,):
            return self.function(t, s, *u)
        x = parts.get(0, s.new_zeros(*s.shape[:-1], self.d) if x is None else x)

        def replaced(number: int, tensor: Tensor) -> Tensor:
            return parts[number].reshape(tensor.shape).to(tensor.dtype).contiguous() if number in parts else tensor

        with _Follower(x, replaced):
            return self.function(t, x, *u)
