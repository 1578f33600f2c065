"""Densities for bounded states, each fixed by a mean and a standard deviation in the user's own coordinates.

Each state is an increasing function of a standard normal u. With one bound, its distance from the bound is log-normal.
With two, its fraction of the way between them is Φ(m + s u). Far from the bounds, both tend to the normal density.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algebra.tables import Tables
from .._checks import as_tensor
from .tails import normal_cdf, normal_log_pdf

Box = tuple[tuple[float, ...], tuple[float, ...]]  # the lower bounds, and the upper ones

_NEAREST = 1e-3  # a mean that is fewer standard deviations than this from a bound is treated as this far away
_WIDEST = math.asin(0.995)  # the largest θ in `_probit`: s is then 14, and nearly all the mass lies at the two bounds
_NEWTON = 4  # the iterations that solve for θ


def checked_box(low: Any, high: Any) -> Box | None:
    """The bounds as tuples of one length, or None if no state has one."""
    sides = []
    for name, value, default in (("low", low, -math.inf), ("high", high, math.inf)):
        side = torch.atleast_1d(as_tensor(name, default if value is None else value))
        if side.ndim != 1 or side.isnan().any() or side.requires_grad:
            raise ValueError(f"{name} must be a constant number or have shape (d,), with infinity for no bound.")
        sides.append(side.double().cpu())
    if len({len(side) for side in sides} - {1}) > 1:
        raise ValueError(f"low has {len(sides[0])} entries, but high has {len(sides[1])}.")
    lows, highs = (tuple(side.tolist()) for side in torch.broadcast_tensors(*sides))
    for i, (a, b) in enumerate(zip(lows, highs, strict=True)):
        if not a < b:
            raise ValueError(f"low must be below high, but for state {i} they are {a:g} and {b:g}.")
    return None if all(map(math.isinf, lows + highs)) else (lows, highs)


class Shape(NamedTuple):
    """The parameters of each state's map from u to x, as rows that broadcast against points."""

    mean: Tensor
    std: Tensor
    bound: Tensor  # the nearer one
    side: Tensor  # 1 if that is below the mean, and −1 if above
    distance: Tensor  # from the mean to that bound
    centre: Tensor  # m
    scale: Tensor  # s


class Bounds(Tables):
    """The maps between u and x for d states. A state is `bounded` if it has a bound, and `boxed` if it has two."""

    always_double = True

    def __init__(self, limits: Box, d: int) -> None:
        if len(limits[0]) not in (1, d):
            raise ValueError(f"low and high have {len(limits[0])} entries, but the prior has {d} states.")
        low, high = (np.broadcast_to(side, d).copy() for side in limits)
        below, above = np.isfinite(low), np.isfinite(high)
        self.low, self.high, self.bounded, self.boxed = map(torch.from_numpy, (low, high, below | above, below & above))
        self.any_boxed = bool((below & above).any())
        self.width = torch.from_numpy(np.where(below & above, high - low, 1))
        self._least, self._most = (
            torch.from_numpy(side + sign * (1e-300 + 1e-15 * np.abs(np.nan_to_num(side, posinf=0, neginf=0))))
            for side, sign in ((low, 1), (high, -1))
        )
        self._abscissae, self._weights = (torch.from_numpy(x / 2) for x in np.polynomial.legendre.leggauss(8))

    def contain(self, x: Tensor) -> Tensor:
        return (x >= self.low.to(x.dtype)) & (x <= self.high.to(x.dtype))

    def clamp(self, x: Tensor) -> Tensor:
        """Moves x to just inside the bounds, where the logarithm of its distance from them is finite."""
        inside = torch.minimum(torch.maximum(x.double(), self._least), self._most)
        return inside.to(x.dtype)

    def nearer(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The nearer bound, or zero for a state with none, and its `side`."""
        below = mean - self.low <= self.high - mean
        return torch.where(self.bounded, torch.where(below, self.low, self.high), 0), below.to(mean.dtype) * 2 - 1

    def shape(self, mean: Tensor, std: Tensor) -> Shape:
        bound, side = self.nearer(mean.detach())
        distance = torch.where(self.bounded, torch.maximum(side * (mean - bound), _NEAREST * std), std)
        scale = (std / distance).square().log1p().sqrt()
        centre = -scale.square() / 2
        if self.any_boxed:
            share, spread = (torch.where(self.boxed, x / self.width, 0.1) for x in (distance, std))
            own = self._probit(share.clamp(max=0.5), spread.square())
            centre, scale = (torch.where(self.boxed, new, old) for new, old in zip(own, (centre, scale), strict=True))
        return Shape(mean, std, bound, side, distance, centre, scale)

    def place(self, shape: Shape, u: Tensor) -> Tensor:
        """The x of each u."""
        latent = shape.centre + shape.scale * shape.side * u
        # Written from the mean, so that a distant bound costs no precision.
        x = (shape.bound + shape.side * shape.distance) + shape.side * shape.distance * latent.expm1()
        x = torch.where(latent < -1, shape.bound + shape.side * shape.distance * latent.exp(), x)
        if self.any_boxed:
            x = torch.where(self.boxed, shape.bound + shape.side * self.width * normal_cdf(latent), x)
        return self.clamp(torch.where(self.bounded, x, shape.mean + shape.std * u))

    def standardise(self, shape: Shape, x: Tensor) -> tuple[Tensor, Tensor]:
        """The u of each x, which must lie inside, and log |du/dx|."""
        distance = torch.where(self.bounded, shape.side * (x - shape.bound), 0.5)
        probit = torch.special.ndtri(torch.where(self.boxed, distance / self.width, 0.5))
        latent = torch.where(self.boxed, probit, (distance / shape.distance).log())
        log_stretch = torch.where(self.boxed, self.width.log() + normal_log_pdf(probit), distance.log())
        log_slope = log_stretch + shape.scale.log()
        u = torch.where(self.bounded, shape.side * (latent - shape.centre) / shape.scale, (x - shape.mean) / shape.std)
        return u, -torch.where(self.bounded, log_slope, shape.std.log())

    def _probit(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The m and s for which Φ(m + s u) has this mean and variance, by Newton's method on θ.

        With a = Φ⁻¹(mean) and sin θ = s² / (1 + s²), variance = ∫₀^θ exp(−a² / (1 + sin t)) dt / 2π.
        """
        a = _lower_quantile(mean)
        square, target = a.square(), (2 * math.pi * variance).log() + a.square()
        angle = ((square + 1e-9) * target.exp()).log1p() / (square + 1e-9)
        for _ in range(_NEWTON):
            angle = angle.clamp(max=_WIDEST)
            sines = (angle.unsqueeze(-1) * (self._abscissae + 0.5)).sin()
            integral = angle * ((square.unsqueeze(-1) * sines / (1 + sines)).exp() * self._weights).sum(-1)
            growth = (square * angle.sin() / (1 + angle.sin())).exp() / integral
            angle = torch.maximum(angle + (target - integral.log()) / growth, angle / 4)
        ratio = (sine := angle.clamp(max=_WIDEST).sin()) / (1 - sine)
        return a * (1 + ratio).sqrt(), ratio.sqrt()


def _lower_quantile(p: Tensor) -> Tensor:
    """Φ⁻¹ for p up to a half, from operations that compile: Hastings' approximation, then Newton's steps on log Φ."""
    log_p = p.clamp(min=1e-100).log()
    t = (-2 * log_p).sqrt()
    x = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(3):
        log_cdf = normal_cdf(x).log()
        x = x + (log_p - log_cdf) * (log_cdf - normal_log_pdf(x)).exp()
    return x
