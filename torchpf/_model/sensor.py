"""Sensors with additive Gaussian noise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._algebra.linalg import cholesky, diagonal, identity, invert_lower, log_det, matmul, triangularise
from .._algebra.sigma_points import SigmaPoints
from .._algebra.tables import cached_for, constant
from .._checks import require_integer
from .._compiler.internals import version
from .calling import Reading, When, broadcast_result, checked_result
from .covariance import keep_positive_definite
from .gate import Gate, bind_gate, checked_gate
from .limits import Limits, VaryingLimits, bind_limits, checked_limits, with_functions
from .parameters import Part, Positive, checked_cholesky, read, register, require_one_of, require_positive
from .tails import above

_ASYMMETRY = 1e-3  # in a correlation, that is put down to rounding
_FEW_CHANNELS = 16  # up to this many, `factor_rows` triangularises
# The fractions of the way from the centre to a node at which an angle is evaluated, to find its slope and to test it.
_NEAR, _PARTWAY = (2.0**-26, 2.0**-13), (3 - 5**0.5) / 2


class GaussianSensor(Part):
    """Readings y = h(t, x) + noise, with Gaussian noise.

    Args:
        h: A callable or module `(t, x)`, or `(t, x, u)` with inputs, that returns the noiseless readings `(..., m)`.
        std: The noise's standard deviation: a number, `(m,)`, a `Positive`, or a callable like h whose result
            broadcasts to `(..., m)`. The sign of that result is ignored.
        cov: The noise's covariance `(m, m)`, in place of `std`; or a callable like h that returns `(..., m, m)`. An
            `nn.Parameter` stays positive definite.
        angles: The channels that are angles in radians. Their differences wrap to [−π, π].
        iterations: How often the Gaussian family linearises h. After the first time it does so around the
            posterior, which helps when the reading is much sharper than the prediction.
        low, high: The limits of the readings: a number or `(m,)`, with infinity for none; or a callable like h that
            does not depend on x. A reading at or past one is censored: it says only that the value was past the limit.
        gate: A probability. A reading outside the ellipsoid that holds this much of its prediction leaves the state as
            it was, and lowers the log-likelihood by only the logarithm of its distance. It needs one Gaussian.

    >>> radar = GaussianSensor(
    ...     lambda t, x: torch.stack([x.norm(dim=-1), torch.atan2(x[..., 1], x[..., 0])], -1),
    ...     std=[0.1, 0.01], angles=[1], iterations=3,
    ... )
    >>> assay = GaussianSensor(lambda t, x: x, lambda t, x: 0.1 * x, low=0.05)
    """

    std: Tensor | Positive | Callable[..., Any] | None
    cov: Tensor | Callable[..., Any] | None
    # Not buffers: a cast of the model must not move a limit away from the readings that are at it.
    low: Tensor | Callable[..., Any] | None
    high: Tensor | Callable[..., Any] | None
    gate: float | None = None  # the default is for sensors that were stored without one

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
        gate: float | None = None,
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
        self.low, self.high = checked_limits(low, high, self.angles)
        if cov is not None and self.low is not None:
            raise ValueError("low and high need noise that is independent between channels. Give std in place of cov.")
        self.gate = checked_gate(gate)
        if gate is not None and self.low is not None:
            raise ValueError("gate cannot go with low or high, since a censored reading has no distance.")
        for name, value in (("std", std), ("cov", cov)):
            setattr(self, name, value) if callable(value) else register(self, name, value)
        self._checked_root()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        keep_positive_definite(self.cov)

    def _checked_root(self, device: torch.device | str = "cpu") -> Tensor:
        if isinstance(self.std, Tensor | Positive):
            require_positive("The sensor's std", std := read(self.std))
            return std
        if not isinstance(self.cov, Tensor):
            return torch.ones((), dtype=torch.float64, device=device)
        keep_positive_definite(self.cov)
        return checked_cholesky("The sensor's cov", self.cov)

    def _bind(self, m: int, like: Tensor) -> "GaussianNoise":
        """Checks the constants against m channels, and computes once what every update needs."""
        root = self._checked_root(like.device).to(like.device, torch.float64)
        cov = functools.partial(_broadcast_matrix, self.cov, m) if callable(self.cov) else None
        if cov is not None:
            root = torch.eye(m, dtype=torch.float64, device=like.device)
        elif self.std is not None and root.shape in ((), (1,), (m,)):
            root = root.expand(m).contiguous()  # AOTInductor cannot broadcast a view of one constant in a `where`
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
        gate = None if self.gate is None else bind_gate(self.gate, m, like.device)
        limits = self._limits(m, like.device)
        return GaussianNoise(self.h, root, angles, period, self.iterations, std, limits, cov=cov, gate=gate)

    def _limits(self, m: int, device: torch.device) -> Limits | VaryingLimits | None:
        if (low := self.low) is None or (high := self.high) is None:
            return None
        fixed = ((x, version(x)) if isinstance(x, Tensor) else None for x in (low, high))  # tensors hash by identity
        limits = cached_for(self, (*fixed, m, device), lambda: bind_limits(low, high, m, device))
        return with_functions(limits, low, high, self.angles)


class GaussianNoise(NamedTuple):
    """A `GaussianSensor`, as one call of the filter uses it. Its tensors are float64."""

    h: Callable[..., Tensor]
    root: Tensor  # the noise's deviations `(m,)`, or the Cholesky factor of its covariance
    angles: tuple[int, ...]
    period: Tensor | None  # 2π on the channels that are angles, and 0 on the rest
    iterations: int
    std: Callable[..., Any] | None = None  # in place of `root`, which is then all ones
    limits: Limits | VaryingLimits | None = None
    # What the analysis of the user's functions has proved:
    constant_std: bool = False  # neither `std` nor `cov` depends on x
    linear: bool = False  # the noise is additive, and h is affine in x
    cov: Callable[..., Any] | None = None  # in place of `root`, which is then the identity
    gate: Gate | None = None

    @property
    def noise_function(self) -> Any:
        """`std` or `cov`, if the noise is given by a function."""
        return self.cov if self.std is None else self.std

    @property
    def functions(self) -> list[Callable[..., Any]]:
        """All of the user's that it calls."""
        found: list[Callable[..., Any]] = []
        self.map_functions(found.append)
        return found

    def map_functions(self, change: Callable[[Any], Any]) -> "GaussianNoise":
        """The sensor with `change(function)` in place of each of those."""

        def changed(owner: Any, *names: str) -> Any:
            return owner._replace(**{name: change(f) for name in names if (f := getattr(owner, name)) is not None})

        limits = changed(self.limits, "low", "high") if isinstance(self.limits, VaryingLimits) else self.limits
        return changed(self, "h", "std", "cov")._replace(limits=limits)

    @property
    def additive(self) -> bool:
        """Whether the noise is uncensored and independent of x, so that a power of the likelihood only scales it."""
        return self.limits is None and (self.noise_function is None or self.constant_std)

    @property
    def independent(self) -> bool:
        return self.root.ndim == 1

    @property
    def constant_deviations(self) -> Tensor | None:
        """The noise's standard deviations `(m,)`, unless a function gives them."""
        if self.noise_function is not None:
            return None
        return self.root if self.independent else self.variances(self.root).sqrt()

    def variances(self, root: Tensor) -> Tensor:
        """Those that a `root` like this sensor's stands for."""
        return root.square() if self.independent else root.square().sum(-1)

    def uncensored(self) -> "GaussianNoise":
        return self._replace(limits=None)

    def censor(self, reading: Reading, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """As `Limits.censor`; or y and None if there are no limits. x is the nodes."""
        if self.limits is None:
            return reading.y, None
        return self.limits.at(reading.when, x).censor(reading.y, reading.observed)

    def mean(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        result, m = when.call("h", self.h, x), len(self.root)
        fits = torch.is_tensor(result) and result.shape == (*x.shape[:-1], m)
        return checked_result("The sensor's h", result, x, fits, f"shape (..., {m}), as y has {m} channels")

    def deviations(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        """The noise's standard deviations in float64. Those from a callable are unchecked, and may be 0 or less."""
        shape = (*x.shape[:-1], m := len(self.root))
        if self.cov is not None:
            return diagonal(self.covariances(when, x)).sqrt()
        if self.std is None:
            return (self.root if self.independent else self.variances(self.root).sqrt()).expand(shape)
        result = when.call("std", self.std, x)
        fits = torch.is_tensor(result) and result.shape == shape
        expected = f"shape (..., {m}) or (..., 1), as y has {m} channels"
        return checked_result("The sensor's std", result, x, fits, expected).double()

    def covariances(self, when: When, x: Tensor, observed: Tensor | None = None) -> Float[Tensor, "*batch nodes m m"]:
        """`cov` in float64, with NaN where it is not symmetric, and independent unit noise on missing channels."""
        assert self.cov is not None
        result, m = when.call("cov", self.cov, x), len(self.root)
        fits = torch.is_tensor(result) and result.shape == (*x.shape[:-1], m, m)
        expected = f"shape (..., {m}, {m}), as y has {m} channels"
        cov = checked_result("The sensor's cov", result, x, fits, expected).double()
        if observed is not None:
            cov = torch.where(observed[..., None, None, :] & observed[..., None, :, None], cov, identity(cov))
        scale = diagonal(cov.detach())
        lopsided = (cov - cov.mT).detach().square() > _ASYMMETRY**2 * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return ((cov + cov.mT) / 2).masked_fill(lopsided, torch.nan)

    def averaged_root(self, reading: Reading, x: Tensor, points: SigmaPoints | None) -> Tensor:
        """A `root` for each reading, from the noise's mean variance over the nodes; NaN unless that is positive.

        Without `points`, x is one node.
        """
        if self.cov is not None:
            first = (cov := self.covariances(reading.when, x, reading.observed))[..., :1, :, :]
            change = 0 if points is None else (points.weights[:, None, None] * (cov - first)).sum(-3)
            return cholesky(first.squeeze(-3) + change)
        if self.std is None:
            return self.root
        std = torch.where(reading.observed.unsqueeze(-2), self.deviations(reading.when, x), 1)
        variance = std[..., 0, :].square() if points is None else points.mean_square(std)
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

    def noise_rows(self, observed: Tensor, root: Tensor) -> Float[Tensor, "... rows m"]:
        """A matrix N whose NᵀN is the noise's covariance, with independent unit noise on missing channels."""
        if self.independent:
            return torch.where(observed, root, 1).diag_embed()
        return torch.cat([root.mT * observed.unsqueeze(-2), (~observed).to(root).diag_embed()], -2)

    def whiten(self, observed: Tensor, root: Tensor, errors: Float[Tensor, "*batch n m"]) -> tuple[Tensor, Tensor]:
        """The errors (zero where missing) made independent with variance 1, and half the noise's log-determinant."""
        if self.independent:
            std = torch.where(observed, root, 1)
            return errors / std.unsqueeze(-2), std.log().sum(-1)
        root = factor_rows(self.noise_rows(observed, root), None)
        return matmul(errors, invert_lower(root).mT), log_det(root)

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        if self.std is not None or self.limits is not None:
            return self._by_channel(reading, x).sum(-1)
        error = self.wrap(reading.y.unsqueeze(-2).double() - self.mean(reading.when, x))
        error = torch.where(reading.observed.unsqueeze(-2), error, 0)
        if self.cov is not None:
            root = cholesky(self.covariances(reading.when, x, reading.observed))
            error = torch.linalg.solve_triangular(root, error.unsqueeze(-1), upper=False).squeeze(-1)
            return -error.square().sum(-1) / 2 - log_normaliser(log_det(root), reading.observed.unsqueeze(-2))
        error, log_size = self.whiten(reading.observed, self.root, error)
        return -error.square().sum(-1) / 2 - log_normaliser(log_size, reading.observed).unsqueeze(-1)

    def _by_channel(self, reading: Reading, x: Tensor) -> Float[Tensor, "*batch nodes m"]:
        """Each channel's log-likelihood. At a node where std is 0 the reading must be h; if that is all nodes, NaN."""
        y, side = self.censor(reading, x)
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
        if self.cov is not None:
            noise = (cholesky(self.covariances(when, x)) @ noise.unsqueeze(-1)).squeeze(-1)
        else:
            noise = noise * self.deviations(when, x) if self.independent else noise @ self.root.mT
        y = self.wrap(mean + noise.to(mean))
        return y if self.limits is None else self.limits.at(when, x).over_nodes().clip(y)


def _broadcast_matrix(function: Any, m: int, t: Tensor, x: Tensor, *u: Tensor) -> Any:
    """As `broadcast_result`: one matrix stands for that of every node."""
    result = function(t, x, *u)
    return result.expand(*x.shape[:-1], m, m) if torch.is_tensor(result) and result.shape == (m, m) else result


def factor_rows(rows: Float[Tensor, "*batch n m"], weights: Tensor | None) -> Float[Tensor, "*batch m m"]:
    """The lower L with L Lᵀ = rowsᵀ diag(weights) rows. `triangularise` saves n·m² values, so only for small m."""
    if rows.shape[-1] <= _FEW_CHANNELS:
        return triangularise(rows, weights)
    return cholesky(matmul(rows.mT if weights is None else rows.mT * weights, rows))


def log_normaliser(log_size: Float[Tensor, "*batch"], observed: Tensor) -> Float[Tensor, "*batch"]:
    """The log of a normal density's normalising constant on the observed channels. `log_size` is ½ log det Σ."""
    return log_size.add(observed.sum(-1, dtype=log_size.dtype), alpha=math.log(2 * math.pi) / 2)
