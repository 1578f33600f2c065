"""Sensors with additive Gaussian noise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._algebra.linalg import cholesky, invert_lower, log_det, matmul, triangularise
from .._algebra.tables import cached_for, constant
from .._checks import require_integer
from .._compiler.internals import version
from .calling import Reading, When, broadcast_result, checked_result
from .covariance import keep_positive_definite
from .limits import Limits, bind_limits, checked_limits
from .parameters import Positive, checked_cholesky, read, register, require_one_of, require_positive
from .tails import above

_FEW_CHANNELS = 16  # up to this many, `factor_rows` triangularises
# The fractions of the way from the centre to a node at which an angle is evaluated, to find its slope and to test it.
_NEAR, _PARTWAY = (2.0**-26, 2.0**-13), (3 - 5**0.5) / 2


class GaussianSensor(nn.Module):
    """Readings y = h(t, x) + noise, with Gaussian noise.

    Args:
        h: A callable or module `(t, x)`, or `(t, x, u)` with inputs, that returns the noiseless readings `(..., m)`.
        std: The noise's standard deviation: a number, `(m,)`, a `Positive`, or a callable like h whose result
            broadcasts to `(..., m)`. The sign of that result is ignored.
        cov: The noise's covariance `(m, m)`, in place of `std`. An `nn.Parameter` stays positive definite.
        angles: The channels that are angles in radians. Their differences wrap to [−π, π].
        iterations: How often the Gaussian family linearises h. After the first time it does so around the
            posterior, which helps when the reading is much sharper than the prediction.
        low, high: The limits of the readings: a number or `(m,)`, with infinity for none. A reading at or past one
            is censored: it says only that the value was past the limit.

    >>> radar = GaussianSensor(
    ...     lambda t, x: torch.stack([x.norm(dim=-1), torch.atan2(x[..., 1], x[..., 0])], -1),
    ...     std=[0.1, 0.01], angles=[1], iterations=3,
    ... )
    >>> assay = GaussianSensor(lambda t, x: x, lambda t, x: 0.1 * x, low=0.05)
    """

    std: Tensor | Positive | Callable[..., Any] | None
    cov: Tensor | None
    # Not buffers: a cast of the model must not move a limit away from the readings that are at it.
    low: Tensor | None
    high: Tensor | None

    def __init__(
        self,
        h: Callable[..., Tensor],
        std: Any = None,
        *,
        cov: Any = None,
        angles: Sequence[int] = (),
        iterations: int = 1,
        low: Any = None,
        high: Any = None,
    ) -> None:
        super().__init__()
        if not callable(h):
            raise ValueError(f"h must be a callable (t, x), but is a {type(h).__name__}.")
        require_one_of("GaussianSensor", std=std, cov=cov)
        if isinstance(cov, Positive):
            raise ValueError("GaussianSensor takes a Positive as its std, not as its cov.")
        if callable(cov):
            raise ValueError("GaussianSensor takes a callable as its std, not as its cov. Use a MultivariateNormal.")
        require_integer("iterations", iterations, 1)
        for channel in angles:
            require_integer("Each entry of angles", channel, 0)
        self.h, self.angles, self.iterations = h, tuple(angles), iterations
        self.low, self.high = checked_limits(low, high, self.angles)
        if cov is not None and self.low is not None:
            raise ValueError("low and high need noise that is independent between channels. Give std in place of cov.")
        if callable(std):
            self.std = std
        else:
            register(self, "std", std)
        register(self, "cov", cov)
        self._checked_root()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        keep_positive_definite(self.cov)

    def _checked_root(self, device: torch.device | str = "cpu") -> Tensor:
        if isinstance(self.std, Tensor | Positive):
            require_positive("The sensor's std", std := read(self.std))
            return std
        if self.std is not None:
            return torch.ones((), dtype=torch.float64, device=device)
        assert self.cov is not None
        keep_positive_definite(self.cov)
        return checked_cholesky("The sensor's cov", self.cov)

    def _bind(self, m: int, like: Tensor) -> "GaussianNoise":
        """Checks the constants against m channels, and computes once what every update needs."""
        root = self._checked_root(like.device).to(like.device, torch.float64)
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
        period = constant(tuple(2 * math.pi * (i in angles) for i in range(m)), like.device) if angles else None
        fixed = self.std is None or isinstance(self.std, Tensor | Positive)
        std = None if fixed else functools.partial(broadcast_result, self.std, m)
        return GaussianNoise(self.h, root, angles, period, self.iterations, std, self._limits(m, like.device))

    def _limits(self, m: int, device: torch.device) -> Limits | None:
        if (low := self.low) is None or (high := self.high) is None:
            return None
        key = low, high, version(low), version(high), m, device  # tensors hash by identity
        return cached_for(self, key, lambda: bind_limits(low, high, m, device))


class GaussianNoise(NamedTuple):
    """A `GaussianSensor`, as one call of the filter uses it. Its tensors are float64."""

    h: Callable[..., Tensor]
    root: Tensor  # the noise's deviations `(m,)`, or the Cholesky factor of its covariance
    angles: tuple[int, ...]
    period: Tensor | None  # 2π on the channels that are angles, and 0 on the rest
    iterations: int
    std: Callable[..., Any] | None = None  # in place of `root`, which is then all ones
    limits: Limits | None = None
    # What the analysis of the user's functions has proved:
    constant_std: bool = False  # `std` does not depend on x
    linear: bool = False  # the noise is additive, and h is affine in x

    @property
    def additive(self) -> bool:
        """Whether the noise is uncensored and independent of x, so that a power of the likelihood only scales it."""
        return self.limits is None and (self.std is None or self.constant_std)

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

    def deviations(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        """The noise's standard deviations in float64. Those from a callable are unchecked, and may be 0 or less."""
        shape = (*x.shape[:-1], m := len(self.root))
        if self.std is None:
            return (self.root if self.independent else self.variances.sqrt()).expand(shape)
        result = when.call("std", self.std, x)
        fits = torch.is_tensor(result) and result.shape == shape
        expected = f"shape (..., {m}) or (..., 1), as y has {m} channels"
        return checked_result("The sensor's std", result, x, fits, expected).double()

    def averaged_std(self, reading: Reading, x: Tensor, mean_square: Callable[[Tensor], Tensor]) -> Tensor:
        """The root mean square of `std` over the nodes, or NaN unless that is positive and finite."""
        if self.std is None:
            return self.root
        std = torch.where(reading.observed.unsqueeze(-2), self.deviations(reading.when, x), 1)
        variance = mean_square(std)
        return torch.where((variance > 0) & (variance < torch.inf), variance, torch.nan).sqrt()

    def around(self, when: When, centre: Tensor, x: Tensor, observed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """In float64, a reference value of h, and the difference from it at each node. `centre` is `(..., 1, d)`.

        The reference is h at the first node, or with angles at the centre. An angle that is nearly linear on the way
        from there to every node is unwrapped, and may differ by many turns. Any other is wrapped to [−π, π].
        """

        def h(states: Tensor) -> Tensor:
            values = self.mean(when, states.to(x.dtype)).double()
            return values if observed is None else torch.where(observed.unsqueeze(-2), values, 0)

        if self.period is None:
            return (values := h(x))[..., :1, :], values - values[..., :1, :]
        middle = h(centre.expand_as(x))[..., :1, :]
        change, slope = self.wrap(h(x) - middle), x.new_zeros(())
        with torch.no_grad():
            moved = {s: h(centre + s * (x - centre)).detach() - middle.detach() for s in (*_NEAR, _PARTWAY)}
            for share in _NEAR:
                slope = slope + self.wrap(moved[share] - share * slope) / share
            misses = self.wrap(moved[_PARTWAY] - _PARTWAY * slope).abs().maximum(self.wrap(change - slope).abs())
            straight = misses.amax(-2, keepdim=True) < math.pi / 2
            turns = self.period * ((slope - change.detach()) / (2 * math.pi)).round()
        return middle, change + torch.where(straight, turns, 0)

    def wrap(self, difference: Tensor) -> Tensor:
        if self.period is None:
            return difference
        return difference - self.period.to(difference) * (difference.detach() / (2 * math.pi)).round()

    def noise_rows(self, observed: Tensor, std: Tensor) -> Float[Tensor, "... rows m"]:
        """A matrix N whose NᵀN is the noise's covariance, with independent unit noise on missing channels."""
        if self.independent:
            return torch.where(observed, std, 1).diag_embed()
        return torch.cat([self.root.mT * observed.unsqueeze(-2), (~observed).to(self.root).diag_embed()], -2)

    def whiten(self, observed: Tensor, std: Tensor, errors: Float[Tensor, "*batch n m"]) -> tuple[Tensor, Tensor]:
        """The errors (zero where missing) made independent with variance 1, and half the noise's log-determinant."""
        if self.independent:
            std = torch.where(observed, std, 1)
            return errors / std.unsqueeze(-2), std.log().sum(-1)
        root = factor_rows(self.noise_rows(observed, std), None)
        return matmul(errors, invert_lower(root).mT), log_det(root)

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        if self.std is not None or self.limits is not None:
            return self._by_channel(reading, x).sum(-1)
        error = self.wrap(reading.y.unsqueeze(-2).double() - self.mean(reading.when, x))
        error = torch.where(reading.observed.unsqueeze(-2), error, 0)
        error, log_size = self.whiten(reading.observed, self.root, error)
        return -error.square().sum(-1) / 2 - log_normaliser(log_size, reading.observed).unsqueeze(-1)

    def _by_channel(self, reading: Reading, x: Tensor) -> Float[Tensor, "*batch nodes m"]:
        """Each channel's log-likelihood. At a node where std is 0 the reading must be h; if that is all nodes, NaN."""
        y, side = (reading.y, None) if self.limits is None else self.limits.censor(reading.y, reading.observed)
        observed = reading.observed.unsqueeze(-2)
        error = torch.where(observed, self.wrap(y.unsqueeze(-2).double() - self.mean(reading.when, x)), 0)
        std = torch.where(observed, self.deviations(reading.when, x), 1).abs()
        noiseless = std == 0
        std = std.masked_fill(noiseless, 1)
        z = error / std
        terms = (-z.square() / 2 - std.log() - math.log(2 * math.pi) / 2).masked_fill(noiseless, -torch.inf)
        if side is not None:
            edge = side.unsqueeze(-2) * z
            past = torch.where(noiseless, (edge <= 0).double().log(), above(edge).log_mass)
            terms = torch.where(side.unsqueeze(-2) != 0, past, terms)
        invalid = (noiseless | std.isinf()).all(-2, keepdim=True)
        return torch.where(observed, terms.masked_fill(invalid, torch.nan), 0)

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        noise = torch.randn_like(mean := self.mean(when, x)).double()
        noise = noise * self.deviations(when, x) if self.independent else noise @ self.root.mT
        y = self.wrap(mean + noise.to(mean))
        return y if self.limits is None else self.limits.clip(y)


def factor_rows(rows: Float[Tensor, "*batch n m"], weights: Tensor | None) -> Float[Tensor, "*batch m m"]:
    """The lower L with L Lᵀ = rowsᵀ diag(weights) rows. `triangularise` saves n·m² values, so only for small m."""
    if rows.shape[-1] <= _FEW_CHANNELS:
        return triangularise(rows, weights)
    return cholesky(matmul(rows.mT if weights is None else rows.mT * weights, rows))


def log_normaliser(log_size: Float[Tensor, "*batch"], observed: Tensor) -> Float[Tensor, "*batch"]:
    """The log of a normal density's normalising constant on the observed channels. `log_size` is ½ log det Σ."""
    return log_size.add(observed.sum(-1, dtype=log_size.dtype), alpha=math.log(2 * math.pi) / 2)
