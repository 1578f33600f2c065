"""The base of the built-in families, whose nodes move with each density's mean and covariance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.frame import Frame, narrowest
from .._algebra.linalg import identity, invert_lower, matmul
from .._algebra.triangle import Triangle
from .._checks import require_integer, require_memory
from .family import FlowFamily, StateMoments

_ROOT_TWO = math.sqrt(2)


class FramedFamily(FlowFamily):
    """Each density is the mean, then ν = vecl(L) with L Lᵀ = ½Σ⁻¹, and then `shape_size` numbers of the family's own.

    The mean and ν are the `Frame` in which the family places its quadrature nodes.
    """

    always_double, compiles, most_compiled_states = True, True, 1
    _recipe: tuple[Any, tuple[Any, ...]]  # a public class or method, and the arguments that built this family

    def __init__(self, d: int, shape_size: int, signature: str) -> None:
        require_integer("d", d, 1)
        require_memory(f"{d:,} states", 8 * 12 * d * d, torch.device("cpu"))  # for the tables alone
        sizes = [d, d * (d + 1) // 2, shape_size]
        super().__init__(d, sum(sizes), signature)
        self.sizes, self.triangle = sizes, Triangle(d, _ROOT_TWO)
        ceilings = np.full((2, sum(sizes[:2])), np.inf)  # on the mean and ν: in float32, and in float64
        ceilings[:, d : 2 * d] = [[math.log(np.finfo(kind).max) / 2] for kind in (np.float32, np.float64)]
        self._ceilings = torch.from_numpy(ceilings)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A pickle or a deep copy builds the family anew. A user's subclass keeps its attributes, as usual."""
        return self._recipe if type(self).__module__.split(".")[0] == "torchpf" else super().__reduce_ex__(protocol)

    def pack(self, mean: Tensor, whitener: Tensor, *shape: Tensor) -> Tensor:
        return torch.cat([mean, *self.triangle.vecl_parts(whitener), *shape], -1)

    def unpack(self, density: Tensor) -> tuple[Frame, Tensor]:
        """The frame and the shape."""
        mean, log_cholesky, shape = density.split(self.sizes, -1)
        whitener = self.triangle.unvecl(log_cholesky)
        return Frame(mean, whitener, invert_lower(whitener, self.triangle.eye.to(whitener.dtype))), shape

    def frame(self, density: Tensor) -> Frame:
        frame, _ = self.unpack(density)
        return frame

    def centre(self, density: Tensor) -> Tensor:
        return density[..., : self.d]

    def moments(self, density: Tensor) -> StateMoments:
        frame = self.frame(density.double())
        return StateMoments(*(x.to(density.dtype) for x in (frame.mean.clone(), frame.std, frame.covariance)))

    def is_valid(self, density: Tensor) -> Tensor:
        """Whether each density is finite, and so is the variance that its ν stands for."""
        frame, shape = density.detach().abs().split([sum(self.sizes[:2]), self.sizes[2]], -1)
        valid = (frame < self._ceilings[int(density.dtype == torch.float64)]).all(-1)
        return valid & (shape.amax(-1) < torch.inf) if self.sizes[2] else valid

    def pack_rate(self, frame: Frame, velocity: Tensor, spreading: Tensor, *shape_rate: Tensor) -> Tensor:
        """The rate of a density, from its mean's and from M = WᵀΣ̇W. Σ⁻¹ = W Wᵀ moves at −W M Wᵀ, and L = W / √2."""
        return self._pack_rate(frame, velocity, -self.triangle.half(spreading), *shape_rate)

    def _pack_rate(self, frame: Frame, velocity: Tensor, half: Tensor, *shape_rate: Tensor) -> Tensor:
        """The same from −M_½."""
        return torch.cat([velocity, *self.triangle.vecl_rate_parts(frame.whitener, half), *shape_rate], -1)

    def add_in_covariance(self, density: Tensor, change: Tensor) -> Tensor:
        """NaN if the covariance that this leads to is not positive definite."""
        frame, shape = self.unpack(density.double())
        shift, log_cholesky, reshaping = change.double().split(self.sizes, -1)
        eye, entries = identity(shift), self.triangle.unvecs(log_cholesky)
        relative = matmul(frame.root, entries.tril(-1) * _ROOT_TWO + entries * eye * frame.whitener)  # W⁻¹ δW
        inner = Frame.of_moments(shift, eye - relative - relative.mT)
        moved = self.pack(frame.mean + shift, matmul(frame.whitener, inner.whitener), shape + reshaping)
        return moved.to(density.dtype)

    def widening(self, rate: Tensor) -> Tensor:
        return -2 * rate[..., self.d : 2 * self.d].amin(-1)

    def tolerance(self, before: Tensor, after: Tensor, rtol: float, atol: float) -> Tensor:
        """It is measured in deviations, so it has no units."""
        frame, shape = self.unpack(after.double())
        scales = self.triangle.vecl_scale(frame.whitener)
        units = torch.cat([frame.std, scales, self.shape_units(shape, frame)], -1)
        # The nodes are rounded to eps·|x|, and no step size can do better than that.
        rounding = (frame.mean.abs().unsqueeze(-1) * frame.whitener.abs()).amax((-2, -1)).unsqueeze(-1)
        allowed = units * (torch.finfo(after.dtype).eps * (1 + rounding / 5) + (atol + rtol))
        allowed[..., : self.d] += rtol * (after - before)[..., : self.d].abs()
        return allowed

    def shape_units(self, shape: Tensor, frame: Frame) -> Tensor:
        """For each entry of `shape`, a change that matters about as much as moving by one deviation."""
        return torch.ones_like(shape)

    def may_be_blurred(self, density: Tensor) -> Tensor:
        """Whether any density is so narrow, beside its size, that `rounding` needs a look. This costs little."""
        log_diagonal = density[..., self.d : 2 * self.d]
        size = self.centre(density).abs() + (-log_diagonal).exp().amax(-1, keepdim=True)
        return (log_diagonal.exp() * size > 1e-3 / torch.finfo(density.dtype).eps).any()

    @torch.no_grad()
    def rounding(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Two measures of an update: how much the rounding of the state can sway it, and how much it narrows.

        The first is a state's rounding over its deviation given the other states, weighted by the reading's share of
        that precision. So a state that the model alone pins down, such as an empty compartment, does not count.
        """
        prior, posterior = (self.frame(x.detach().double()) for x in (before, after))
        old, new = (torch.linalg.vector_norm(frame.whitener, dim=-1) for frame in (prior, posterior))
        eps = torch.finfo(after.dtype).eps
        share = (1 - (old / new).square() - self._idle_share(old * prior.mean.abs(), eps)).relu()
        blur = eps * (posterior.mean.abs() + posterior.std) * new * share**0.25
        narrowing = matmul(prior.root, posterior.whitener).square().sum(-2)
        return blur.amax(-1), narrowing.amax(-1).sqrt()

    def _idle_share(self, deviations: Tensor, eps: float) -> Tensor | float:
        """What rounding alone may add to the precision of a state that lies this many `deviations` from zero."""
        return eps**0.6


def floor(frame: Frame, spreading: Tensor, dtype: torch.dtype) -> Tensor:
    """Stops a state that has no noise from narrowing below what floating point can place nodes on.

    It is exactly zero until the state's deviation, given the others, falls below eps^0.6 of its size.
    """
    smallest = narrowest(frame.mean.abs() + frame.std, dtype).detach()
    precision = torch.linalg.vector_norm(frame.whitener, dim=-1)
    rows = frame.whitener / precision.unsqueeze(-1)
    narrowing = (-matmul(rows, spreading) * rows).sum(-1).relu()
    excess = 1 - (smallest * precision).clamp(min=1) ** -2
    return matmul(rows.mT * (4 * narrowing * excess).unsqueeze(-2), rows)


def hold_covariance(triangle: Triangle, spreading: Tensor, covariance: Tensor) -> Tensor:
    """The frame's rate that keeps the covariance of z where it is, when that is near I but not equal to it."""
    drift = matmul(covariance - identity(covariance), triangle.half(spreading))
    return spreading - drift - drift.mT
