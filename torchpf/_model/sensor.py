"""Sensors with additive Gaussian noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._algebra.linalg import invert_lower, log_det, matmul, triangularise
from .._checks import require_integer
from .calling import Reading, When, checked_result
from .parameters import Positive, checked_cholesky, hold, read, require_one_of, require_positive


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

    def _checked_root(self) -> Tensor:
        if self.std is not None:
            require_positive("The sensor's std", read(self.std))
            return read(self.std)
        assert self.cov is not None
        return checked_cholesky("The sensor's cov", self.cov)

    def _bind(self, m: int, like: Tensor) -> "GaussianNoise":
        """Check the constants against m channels, and work out once what each update needs."""
        root = self._checked_root().to(like)
        if self.std is not None and root.shape in ((), (1,), (m,)):
            root = root.expand(m).diag_embed()
        elif self.std is not None or root.shape != (m, m):
            name, shape = ("std", (m,)) if self.std is not None else ("cov", (m, m))
            raise ValueError(
                f"The sensor's {name} must have shape {shape} for y with {m} channels, "
                f"but has shape {tuple(root.shape)}."
            )
        if any(channel >= m for channel in self.angles):
            raise ValueError(f"angles is {list(self.angles)}, but y has only {m} channels.")
        turn = like.new_tensor([2 * math.pi * (i in self.angles) for i in range(m)]) if self.angles else None
        return GaussianNoise(self.h, root, turn, self.iterations)


class GaussianNoise(NamedTuple):
    """A `GaussianSensor` during one pass of the filter."""

    h: Callable[..., Tensor]
    root: Tensor  # the Cholesky factor of the noise's covariance
    turn: Tensor | None  # 2π on the channels that are angles, and 0 on the rest
    iterations: int

    def mean(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        result, m = when.call("h", self.h, x), len(self.root)
        fits = torch.is_tensor(result) and result.shape == (*x.shape[:-1], m)
        return checked_result("The sensor's h", result, x, fits, f"shape (..., {m}), as y has {m} channels")

    def wrap(self, difference: Tensor) -> Tensor:
        if self.turn is None:
            return difference
        return difference - self.turn * (difference.detach() / (2 * math.pi)).round()

    def noise_rows(self, observed: Tensor) -> Float[Tensor, "... rows m"]:
        """A matrix N whose NᵀN is the noise's covariance, with independent unit noise on missing channels."""
        return torch.cat([self.root.mT * observed.unsqueeze(-2), (~observed).to(self.root).diag_embed()], -2)

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        root = triangularise(self.noise_rows(reading.observed))
        error = self.wrap(reading.y.unsqueeze(-2) - self.mean(reading.when, x))
        error = matmul(torch.where(reading.observed.unsqueeze(-2), error, 0), invert_lower(root).mT)
        return -error.square().sum(-1) / 2 - log_normaliser(root, reading.observed).unsqueeze(-1)

    def moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance given x."""
        mean = self.mean(when, x)
        return mean, self.root.square().sum(-1).expand_as(mean)

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        mean = self.mean(when, x)
        return self.wrap(mean + torch.randn_like(mean) @ self.root.mT)


def log_normaliser(root: Float[Tensor, "*batch m m"], observed: Tensor) -> Float[Tensor, "*batch"]:
    """Of a normal density on the observed channels, whose Cholesky factor is 1 on the others."""
    return log_det(root) + observed.to(root.dtype).sum(-1) * (math.log(2 * math.pi) / 2)
