"""What the filter asks of a family, and the frame that all families share."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from .._algebra.frame import Frame, Tilt
from .._algebra.linalg import identity, invert_lower, matmul, vecmat
from .._algebra.tables import Tables
from .._algebra.triangle import Triangle
from .._checks import require_integer
from .._model.bounds import Box
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._status import Status

# A pure function of constants and of tensors with one row for each member, which returns such tensors.
Function = Callable[..., tuple[Tensor, ...]]
Wrap = Callable[[Function], Function]

_ROOT_TWO = math.sqrt(2)


class Update(NamedTuple):
    """A posterior and the reading's log-probability. The filter itself looks for NaN in both."""

    density: Tensor
    log_evidence: Tensor
    status: Tensor | None = None


class Family(Tables, abc.ABC):
    """Densities on d states, each packed into one vector: the mean, ν, and the family's own `shape`.

    Here ν = vecl(L) with L Lᵀ = ½Σ⁻¹. The mean and ν are the `Frame` in which the family places its nodes.
    """

    normal: ClassVar[bool] = False  # whether the closed forms for a normal density apply
    affine_nodes: ClassVar[bool] = True  # whether the model may be read anywhere
    takes_jumps: ClassVar[bool] = False
    default_tolerance: ClassVar[float] = 1e-5
    component: "Family | None" = None  # if a density is a weighted sum of that family's

    def __init__(self, d: int, shape_size: int, signature: str) -> None:
        require_integer("d", d, 1)
        self.d, self.sizes = d, [d, d * (d + 1) // 2, shape_size]
        self.signature = signature  # families with the same signature can read each other's densities
        self._build_tables()

    def _build_tables(self) -> None:
        self.triangle, self._codes = Triangle(self.d, _ROOT_TWO), torch.from_numpy(np.arange(len(Status)))
        ceilings = np.full((2, sum(self.sizes[:2])), np.inf)  # for a frame in float32, and in float64
        ceilings[:, self.d : 2 * self.d] = [[math.log(np.finfo(kind).max) / 2] for kind in (np.float32, np.float64)]
        self._ceilings = torch.from_numpy(ceilings)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if "_ceilings" not in stored:  # it was pickled before there were any
            self._build_tables()

    def __repr__(self) -> str:
        return self.signature

    @abc.abstractmethod
    def start(self, frame: Frame) -> Tensor:
        """The member nearest to the normal density with this mean and covariance."""

    @abc.abstractmethod
    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        """The density's time derivative under the projected Fokker–Planck equation.

        `step` is the solver's step if that is fixed, for a family that must hold back to stay stable.
        """

    @abc.abstractmethod
    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        """Bayes' rule."""

    @abc.abstractmethod
    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        """States `(..., nodes, d)` and weights `(..., nodes)`, for expectations of what `sensor` reads."""

    @abc.abstractmethod
    def distribution(self, density: Tensor) -> Distribution:
        """The density for users, with `marginal_density` and `quantile`."""

    def double_rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor, dtype: torch.dtype) -> Tensor:
        """`rate` for a solver that keeps its stages in float64, while the model's functions run in `dtype`."""
        return self.rate(sde, when, density.to(dtype), step).double()

    @property
    def recorded_nodes(self) -> int:
        """On how many states the model's functions are watched. As many as `rate` takes saves a second look."""
        return 2

    @property
    def rough(self) -> bool:
        """Whether the likelihood has small jumps in the parameters, as where components split or group otherwise."""
        return self.component is not None

    def of_components(self, densities: Tensor, log_weights: Tensor) -> Tensor:
        """The member made of `component`'s densities `(..., n, size)`, heaviest first, with log-weights `(..., n)`."""
        raise ValueError(
            f"The prior is a mixture, which {self} cannot hold. "
            f"Give the filter components={densities.shape[-2]} or more, or a prior of one Gaussian."
        )

    def jump(self, dynamics: Dynamics, when: When, density: Tensor) -> Tensor:
        """The density of the jump's result, if the family `takes_jumps`."""
        raise NotImplementedError

    def require_room(self, sequences: int, steps: int, device: torch.device) -> None:
        """Refuses a call that the device's memory cannot hold, if the family's size is the user's to choose."""

    def within(self, limits: Box) -> "Family":
        """The family for states with these bounds."""
        raise ValueError(f"low and high need degree=2, but the family is {self}. Or write the model in log x.")

    def confine(self, before: Frame, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """A mean that a linear update led to from `before`, inside any bounds; and a factor on its deviations."""
        return mean, torch.ones_like(std)

    def forgive(self, start: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """The mean, put back if only the solver's error took it past a bound on its way from `start`."""
        return mean

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        """For a `normal` family: the states that standard normal values stand for."""
        return mean + std * u

    def fault(self, density: Tensor, status: Status) -> Tensor:
        """0 for each member that is sound, and otherwise `status`, unless the family knows better."""
        return self.unless(self.is_sound(density), status)

    def unless(self, sound: Tensor, status: Status) -> Tensor:
        return torch.where(sound, self._codes[0], self._codes[int(status)])

    def checked(self, update: Update) -> tuple[Tensor, Tensor, Tensor]:
        """The update, with a failure for each member whose results are not finite and that has none yet."""
        posterior, log_evidence, status = update
        found = self.unless(self.is_sound(posterior) & (log_evidence.abs() < torch.inf), Status.NON_FINITE_UPDATE)
        return (
            posterior,
            log_evidence,
            found if status is None else torch.where((status <= 0) & (found > 0), found, status),
        )

    def for_smoothing(self) -> "Family":
        """The family whose gradients the smoother takes."""
        return self

    def traceable(self, sensor: Sensor) -> bool:
        """Whether the update is free of branches on its data, so that it can be compiled."""
        return False

    def compiled(self, wrap: Wrap) -> "Family":
        """For an update that does branch: the family that runs the parts between the branches through `wrap`."""
        return self

    def shape_units(self, shape: Tensor, frame: Frame) -> Tensor:
        """For each entry of `shape`, a change that matters about as much as moving by one deviation."""
        return torch.ones_like(shape)

    def explain(self, status: Status, first: Tensor, last: Tensor) -> Status:
        """Why the solver stopped at `last` on its way from `first`, if the family knows better than `status`."""
        return status

    def pack(self, mean: Tensor, whitener: Tensor, *shape: Tensor) -> Tensor:
        return torch.cat([mean, *self.triangle.vecl_parts(whitener), *shape], -1)

    def unpack(self, density: Tensor) -> tuple[Frame, Tensor]:
        mean, log_cholesky, shape = density.split(self.sizes, -1)
        whitener = self.triangle.unvecl(log_cholesky)
        return Frame(mean, whitener, invert_lower(whitener, self.triangle.eye.to(whitener.dtype))), shape

    def spreading(
        self,
        sde: Dynamics,
        frame: Frame,
        cross: Float[Tensor, "*batch d d"],
        noise: Float[Tensor, "*batch d d"],
        dtype: torch.dtype = torch.float64,
    ) -> Float[Tensor, "*batch d d"]:
        """M = WᵀΣ̇W, from `cross` = Cov(z, f W) and `noise` = E[Wᵀϱϱᵀ W]. The nodes are in `dtype`."""
        rate = cross + cross.mT + noise
        return rate if sde.noise_everywhere else rate + floor(frame, rate, dtype)

    def pack_rate(self, frame: Frame, velocity: Tensor, spreading: Tensor, *shape_rate: Tensor) -> Tensor:
        """Σ⁻¹ = W Wᵀ moves at −W M Wᵀ, and L = W / √2."""
        return self._pack_rate(frame, velocity, -self.triangle.half(spreading), *shape_rate)

    def _pack_rate(self, frame: Frame, velocity: Tensor, half: Tensor, *shape_rate: Tensor) -> Tensor:
        """From −M_½."""
        return torch.cat([velocity, *self.triangle.vecl_rate_parts(frame.whitener, half), *shape_rate], -1)

    def add_in_covariance(self, density: Tensor, change: Tensor) -> Tensor:
        """`density + change` to first order, along the line that is straight in Σ. NaN if that leaves the cone."""
        frame, shape = self.unpack(density.double())
        shift, log_cholesky, reshaping = change.double().split(self.sizes, -1)
        eye, entries = identity(shift), self.triangle.unvecs(log_cholesky)
        relative = matmul(frame.root, entries.tril(-1) * _ROOT_TWO + entries * eye * frame.whitener)  # W⁻¹ δW
        inner = Frame.of_moments(shift, eye - relative - relative.mT)
        return self.pack(frame.mean + shift, matmul(frame.whitener, inner.whitener), shape + reshaping).to(
            density.dtype
        )

    def moments(self, density: Tensor) -> tuple[Tensor, ...]:
        """The mean, the deviations and the covariance."""
        frame, _ = self.unpack(density.double())
        return tuple(x.to(density.dtype) for x in (frame.mean.clone(), frame.std, frame.covariance))

    @torch.no_grad()
    def rounding(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Two measures of an update: how much the rounding of the state can sway it, and how much it narrows.

        The first is in the posterior's deviations, weighted by what the reading has to say of each direction.
        """
        prior, posterior = (self.unpack(x.detach().double())[0] for x in (before, after))
        blur = vecmat(posterior.mean.abs() + posterior.std, posterior.whitener.abs()) * torch.finfo(after.dtype).eps
        narrowing = matmul(prior.root, posterior.whitener).square().sum(-2)
        return (blur * (1 - 1 / narrowing).relu() ** 0.25).amax(-1), narrowing.amax(-1).sqrt()

    def is_sound(self, density: Tensor) -> Tensor:
        """Whether each member is finite, and so is the variance that its ν stands for."""
        frame, shape = density.detach().abs().split([sum(self.sizes[:2]), self.sizes[2]], -1)
        sound = (frame < self._ceilings[int(density.dtype == torch.float64)]).all(-1)
        return sound & (shape.amax(-1) < torch.inf) if self.sizes[2] else sound

    def widening(self, rate: Tensor) -> Tensor:
        """The fastest relative growth of a variance."""
        return -2 * rate[..., self.d : 2 * self.d].amin(-1)

    def tolerance(self, before: Tensor, after: Tensor, rtol: float, atol: float) -> Tensor:
        """The error allowed in each entry over one step. It is measured in deviations, so it has no units."""
        frame, shape = self.unpack(after.double())
        scales = self.triangle.vecl_scale(frame.whitener)
        units = torch.cat([frame.std, scales, self.shape_units(shape, frame)], -1)
        # The nodes are rounded to eps·|x|, and no step size can do better than that.
        rounding = (frame.mean.abs().unsqueeze(-1) * frame.whitener.abs()).amax((-2, -1)).unsqueeze(-1)
        allowed = units * (torch.finfo(after.dtype).eps * (1 + rounding / 5) + (atol + rtol))
        allowed[..., : self.d] += rtol * (after - before)[..., : self.d].abs()
        return allowed


def narrowest(size: Tensor, dtype: torch.dtype) -> Tensor:
    """The least deviation at which nodes around a number of this size can still be told apart well."""
    limits = torch.finfo(dtype)
    return limits.eps**0.6 * size + limits.tiny**0.4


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
