"""Sensors with additive Gaussian noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._algebra.linalg import cholesky, invert_lower, log_det, matmul, triangularise
from .._checks import require_integer
from .calling import Reading, When, checked_result
from .covariance import protect
from .parameters import Positive, checked_cholesky, hold, read, require_one_of, require_positive

_FEW_CHANNELS = 16
_SHRUNK = 2.0**-26, 2.0**-13, (3 - 5**0.5) / 2  # how far towards a node an angle is followed


class GaussianSensor(nn.Module):
    """Readings y = h(t, x) + noise, with Gaussian noise that does not depend on the state.

    Args:
        h: A callable or module that returns `(..., m)`.
        std: The noise's deviation: a number, `(m,)`, or a `Positive`.
        cov: Its covariance `(m, m)`, in place of `std`.
        angles: The channels that are angles in radians. Their differences wrap to [−π, π].
        iterations: How often the Gaussian family linearises h. After the first time it does so around the
            posterior, which helps when the reading is much sharper than the prediction.

    >>> radar = GaussianSensor(
    ...     lambda t, x: torch.stack([x.norm(dim=-1), torch.atan2(x[..., 1], x[..., 0])], -1),
    ...     std=[0.1, 0.01], angles=[1], iterations=3,
    ... )
    """

    std: Tensor | Positive | None
    cov: Tensor | None

    def __init__(
        self,
        h: Callable[..., Tensor],
        std: Any = None,
        *,
        cov: Any = None,
        angles: Sequence[int] = (),
        iterations: int = 1,
    ) -> None:
        super().__init__()
        if not callable(h):
            raise ValueError(f"h must be a callable (t, x), but is a {type(h).__name__}.")
        require_one_of("GaussianSensor", std=std, cov=cov)
        if isinstance(cov, Positive):
            raise ValueError("GaussianSensor takes a Positive as its std, not as its cov.")
        require_integer("iterations", iterations, 1)
        for channel in angles:
            require_integer("Each entry of angles", channel, 0)
        self.h, self.angles, self.iterations = h, tuple(angles), iterations
        hold(self, "std", std)
        hold(self, "cov", cov)
        self._checked_root()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        protect(self.cov)

    def _checked_root(self) -> Tensor:
        if self.std is not None:
            require_positive("The sensor's std", read(self.std))
            return read(self.std)
        assert self.cov is not None
        protect(self.cov)
        return checked_cholesky("The sensor's cov", self.cov)

    def _bind(self, m: int, like: Tensor) -> "GaussianNoise":
        """Check the constants against m channels, and work out once what each update needs."""
        root = self._checked_root().to(like.device, torch.float64)
        if self.std is not None and root.shape in ((), (1,), (m,)):
            root = root.expand(m)
        elif self.std is not None or root.shape != (m, m):
            name, shape = ("std", (m,)) if self.std is not None else ("cov", (m, m))
            raise ValueError(
                f"The sensor's {name} must have shape {shape} for y with {m} channels, "
                f"but has shape {tuple(root.shape)}."
            )
        if any(channel >= m for channel in self.angles):
            raise ValueError(f"angles is {list(self.angles)}, but y has only {m} channels.")
        angles = tuple(sorted({int(channel) for channel in self.angles}))
        turn = root.new_tensor([2 * math.pi * (i in angles) for i in range(m)]) if angles else None
        return GaussianNoise(self.h, root, angles, turn, self.iterations)


class GaussianNoise(NamedTuple):
    """A `GaussianSensor` during one pass of the filter. Its tensors are float64."""

    h: Callable[..., Tensor]
    root: Tensor  # the noise's deviations `(m,)`, or the Cholesky factor of its covariance
    angles: tuple[int, ...]
    turn: Tensor | None  # 2π on the channels that are angles, and 0 on the rest
    iterations: int

    @property
    def independent(self) -> bool:
        return self.root.ndim == 1

    @property
    def variances(self) -> Tensor:
        return self.root.square() if self.independent else self.root.square().sum(-1)

    def mean(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        result, m = when.call("h", self.h, x), len(self.root)
        fits = torch.is_tensor(result) and result.shape == (*x.shape[:-1], m)
        return checked_result("The sensor's h", result, x, fits, f"shape (..., {m}), as y has {m} channels")

    def around(self, when: When, centre: Tensor, x: Tensor, observed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """In float64, h at one state `(..., 1, d)` near the nodes x, and how far it is from that at each of them.

        An angle that runs straight from the centre to every node may go many turns. Any other goes under half of one.
        """

        def read(states: Tensor) -> Tensor:
            values = self.mean(when, states.to(x.dtype)).double()
            return values if observed is None else torch.where(observed.unsqueeze(-2), values, 0)

        if self.turn is None:
            return (values := read(x))[..., :1, :], values - values[..., :1, :]
        middle = read(centre.expand_as(x))[..., :1, :]
        change, slope = self.wrap(read(x) - middle), x.new_zeros(())
        with torch.no_grad():
            *near, far = (read(centre + share * (x - centre)).detach() - middle.detach() for share in _SHRUNK)
            for share, found in zip(_SHRUNK, near, strict=False):
                slope = slope + self.wrap(found - share * slope) / share
            misses = self.wrap(far - _SHRUNK[-1] * slope).abs().maximum(self.wrap(change - slope).abs())
            straight = misses.amax(-2, keepdim=True) < math.pi / 2
            turns = self.turn * ((slope - change.detach()) / (2 * math.pi)).round()
        return middle, change + torch.where(straight, turns, 0)

    def wrap(self, difference: Tensor) -> Tensor:
        if self.turn is None:
            return difference
        return difference - self.turn.to(difference) * (difference.detach() / (2 * math.pi)).round()

    def noise_rows(self, observed: Tensor) -> Float[Tensor, "... rows m"]:
        """A matrix N whose NᵀN is the noise's covariance, with independent unit noise on missing channels."""
        if self.independent:
            return torch.where(observed, self.root, 1).diag_embed()
        return torch.cat([self.root.mT * observed.unsqueeze(-2), (~observed).to(self.root).diag_embed()], -2)

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        error = self.wrap(reading.y.unsqueeze(-2).double() - self.mean(reading.when, x))
        error = torch.where(reading.observed.unsqueeze(-2), error, 0)
        if self.independent:
            std = torch.where(reading.observed, self.root, 1)
            error, log_size = error / std.unsqueeze(-2), std.log().sum(-1)
        else:
            root = factor_rows(self.noise_rows(reading.observed), None)
            error, log_size = matmul(error, invert_lower(root).mT), log_det(root)
        return -error.square().sum(-1) / 2 - log_normaliser(log_size, reading.observed).unsqueeze(-1)

    def moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance given x."""
        mean = self.mean(when, x)
        return mean, self.variances.to(mean).expand_as(mean)

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        noise = torch.randn_like(mean := self.mean(when, x)).double()
        return self.wrap(mean + (noise * self.root if self.independent else noise @ self.root.mT).to(mean))


def factor_rows(rows: Float[Tensor, "*batch n m"], weights: Tensor | None) -> Float[Tensor, "*batch m m"]:
    """As `triangularise`. That keeps n·m² numbers for the backward pass, so with many channels it is not used."""
    if rows.shape[-1] <= _FEW_CHANNELS:
        return triangularise(rows, weights)
    return cholesky(matmul(rows.mT if weights is None else rows.mT * weights, rows))


def log_normaliser(log_size: Float[Tensor, "*batch"], observed: Tensor) -> Float[Tensor, "*batch"]:
    """Of a normal density on the observed channels, given the log-determinant of its covariance's root."""
    return log_size + observed.to(log_size.dtype).sum(-1) * (math.log(2 * math.pi) / 2)
