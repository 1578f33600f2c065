"""Along which direction a function bends most over a Gaussian, and by how much. All is in the Gaussian's own z."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, identity, matmul, vecmat
from ..._algebra.tables import Tables
from ..._bundles import flatten, map_tensors
from ..._compiler.control import branch
from ..gaussian.normal import NormalFamily

_STEP = math.sqrt(1.5)  # at which a second difference along an axis is the mean second derivative, up to degree 5
_SQUARINGS = 5  # of a matrix, to find its leading eigenvector
_FAR = 12.0  # deviations, beyond which no child goes


class Differences(NamedTuple):
    """Finite differences of m channels: the value at the centre, ∂ⱼ, and as `(N, i, j, m)` ∂ᵢ∂ⱼ, ∂ᵢ²∂ⱼ and ∂ᵢ²∂ⱼ²."""

    centre: Tensor
    first: Tensor
    second: Tensor
    third: Tensor
    fourth: Tensor

    @property
    def mean(self) -> Float[Tensor, "N m"]:
        return self.centre + diagonal(self.second.movedim(-1, 1)).sum(-1) / 2

    @property
    def beyond_linear(self) -> Float[Tensor, "N d d"]:
        """A matrix whose trace is about the variance that a linear fit leaves, split up by direction."""
        return gram(self.second) / 2 + gram(self.third) / 6

    @property
    def beyond_quadratic(self) -> Float[Tensor, "N d d"]:
        return gram(self.third) / 6 + gram(self.fourth) / 24


class Stencil(Tables):
    """The centre, a step either way on each axis, and every sum of two such steps: 2d² + 2d + 1 nodes."""

    always_double = True

    def __init__(self, d: int) -> None:
        eye = np.eye(d, dtype=np.int64)
        steps = np.concatenate([eye, -eye])
        wanted = np.concatenate([0 * eye[:1], steps, (steps[:, None] + steps).reshape(-1, d)])
        nodes, index = np.unique(wanted, axis=0, return_inverse=True)
        self.d, self.z, self._index = d, torch.from_numpy(_STEP * nodes), torch.from_numpy(index.ravel())

    def place(self, family: NormalFamily, frame: Frame) -> Float[Tensor, "N nodes d"]:
        return family.place(frame.mean.unsqueeze(-2), frame.root, self.z)

    def differences(self, values: Float[Tensor, "N nodes m"]) -> Differences:
        d, centre = self.d, values[:, len(self.z) // 2]
        offsets = (values - centre.unsqueeze(1)).index_select(1, self._index)
        _, plus, minus, pairs = offsets.split([1, d, d, 4 * d * d], 1)
        (both, only_i), (only_j, neither) = (x.unbind(2) for x in pairs.unflatten(1, (2, d, 2, d)).unbind(1))
        odd, even = (plus - minus).unsqueeze(1), (plus + minus).unsqueeze(1)
        return Differences(
            centre,
            odd[:, 0] / (2 * _STEP),
            ((both + neither) - (only_i + only_j)) / (4 * _STEP**2),
            ((both - neither) + (only_j - only_i) - 2 * odd) / (2 * _STEP**3),
            ((both + neither) + (only_i + only_j) - 2 * (even + even.transpose(1, 2))) / _STEP**4,
        )

    def bend(self, family: NormalFamily, frame: Frame, matrix: Float[Tensor, "N d d"]) -> "Bend":
        """The matrix's leading direction. Its powers give that: unlike `eigh`, they compile and wait for no device."""
        matrix = torch.where(diagonal(matrix).sum(-1)[:, None, None] < torch.inf, matrix, 0)
        power = matrix + 1e-20 * identity(matrix)
        for _ in range(_SQUARINGS * (self.d > 1)):
            power = power / diagonal(power).sum(-1)[:, None, None]
            power = matmul(power.mT, power)
        # The start is at a right angle to no likely direction. It counts only the axes that bend.
        sizes = diagonal(matrix.detach())
        counts = (sizes > 1e-20 * sizes.sum(-1, keepdim=True)).double().cumsum(-1)
        direction = vecmat((counts + (math.e - 1)).sqrt(), power)
        direction = direction / direction.square().sum(-1, keepdim=True).sqrt()
        size = (vecmat(direction, matrix) * direction).sum(-1).clamp(min=0).sqrt()
        if not family.bounded:
            return Bend(direction, size, torch.full_like(size, _FAR))
        step = vecmat(direction, frame.root)
        ends = torch.stack([frame.mean + _FAR * step, frame.mean - _FAR * step])
        inside = family.clamp(ends)
        reach = torch.where(inside == ends, _FAR, ((inside - frame.mean) / step.masked_fill(inside == ends, 1)).abs())
        return Bend(direction, size, reach.amin((0, 2)))


class Bend(NamedTuple):
    direction: Tensor  # (N, d), of length 1
    size: Tensor  # the deviation of what a linear fit leaves along it
    reach: Tensor  # how many deviations away the nearest bound is along it


def where_it_bends(measure: Callable[..., Any], *given: Any, sound: Callable[[Any], Any] = lambda _: True) -> Any:
    """`measure(*given)`, a bundle with a `bend`, with gradients only for the components that it bends over.

    A split moves smoothly with the parameters, so the likelihood's slope passes through it. The other components are
    not split, and their gradient of zero would turn into NaN where the function is straight or not finite.
    `sound` may leave out more of them.
    """
    found = measure(*given)
    if not any(x.requires_grad for x in flatten(found)) or (bent := (found.bend.size > 0) & sound(found)).all():
        return found
    return branch(bent, measure, map_tensors(Tensor.detach, found), *given)


def gram(rows: Float[Tensor, "N ... d m"]) -> Float[Tensor, "N d d"]:
    rows = rows.mT.flatten(1, -2)
    return matmul(rows.mT, rows)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def stencil(d: int) -> Stencil:
    return Stencil(d)
