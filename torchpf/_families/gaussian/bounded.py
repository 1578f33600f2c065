"""The Gaussian family for states with bounds."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, log_det, matmul
from ..._algebra.nodes import dense_nodes
from ..._algebra.quadrature import GaussHermite, Quadrature
from ..._algebra.sigma_points import SigmaPoints
from ..._model.bounds import Bounds, Box
from ..._model.calling import Reading
from ..._model.likelihood import Sensor
from ..._model.sensor import GaussianNoise
from ..._model.tails import above, normal_log_pdf
from ..._status import Status
from ..abilities import ForwardPass, Smoothed
from ..bayes.target import Posterior
from ..moves import Problem, Update
from ..posterior import bivariate_normal_log_pdf, checked_levels, checked_vector
from . import censored_runs, smoother
from .normal import Confined, NormalFamily, Rule

_FAR = 8.0  # a bound more than this many standard deviations from the mean changes nothing
_THINNEST = 1e-13  # of a state's size: the least that the nodes spread, given the other states


class BoundedFamily(NormalFamily):
    """A Gaussian filter whose nodes stay within bounds. It carries the mean and covariance of x, by the usual ODEs.

    `Bounds` maps a standard normal u to each state, and the u have the correlations of Σ. So Itô's formula is never
    applied to log x, where it blows up for a noise that can take x to zero.
    """

    bounded = True

    def __init__(self, unbounded: Any, quadrature: Quadrature | None, box: Box) -> None:
        d = unbounded.d
        super().__init__(d, quadrature or (GaussHermite((15, 5)[d - 1]) if d <= 2 else None))
        self.bounds, self._recipe = Bounds(box, d), (unbounded.within, (box,))

    def within(self, box: Box) -> "BoundedFamily":
        within, _ = self._recipe
        return within(box)

    def smooth(self, forward: ForwardPass) -> Smoothed:
        return smoother.smooth(self, forward)

    def misled_by_censoring(self, problem: Problem, predicted: Tensor, filtered: Tensor, lost: Tensor) -> Tensor:
        return censored_runs.misled(self, problem, predicted, filtered, lost)

    def sample_paths(self, forward: ForwardPass, samples: int) -> Tensor:
        return smoother.sample_paths(self, forward, samples)

    def rule(self, mean: Tensor, root: Tensor, points: SigmaPoints | None = None) -> Rule:
        """Nodes within the bounds. They miss the moments a little, so the projector is made exact for linear maps."""
        points = points or self.flow_points
        # Nodes that rounding cannot tell apart would make that correction, and its gradient, all noise.
        least = _THINNEST * (mean.abs().squeeze(-2) + root.abs().sum(-2)).detach()
        root = root + (least - diagonal(root)).relu().diag_embed()
        x = self.place(mean, root, points.z)
        offset, cross = matmul(points.projector, x - mean).split([1, self.d], -2)
        cross = cross + (diagonal(root) * (diagonal(cross) <= 0)).diag_embed()  # nodes that have all met at a bound
        slopes = torch.linalg.solve_triangular(cross, points.projector[1:].expand(*cross.shape[:-1], -1), upper=False)
        projector = torch.cat([points.projector[:1] - matmul(offset, slopes), matmul(root, slopes)], -2)
        return Rule(x, torch.linalg.solve_triangular(root, x - mean, upper=False, left=False), projector)

    def _gaussian_update(
        self, sensor: GaussianNoise, reading: Reading, density: Tensor, ignored: Tensor | None = None
    ) -> Update:
        found = super()._gaussian_update(sensor, reading, density, ignored)
        before, after = (self.frame(x.double()) for x in (density, found.density))
        mean, narrowing = self.confine(before, after.mean, after.std)
        posterior = self.pack(mean, after.whitener / narrowing.unsqueeze(-1))
        return found._replace(density=posterior.to(density.dtype))

    def confine(self, before: Frame, mean: Tensor, std: Tensor) -> Confined:
        """A linear update can pass a bound, so its result is truncated there.

        The prior `before` already respects the bound, so its own truncation is undone, less so after a precise reading.
        """
        bound, side = self.bounds.nearer(mean.detach())
        side = side * self.bounds.bounded
        near = [(side * (m - bound) / s).clamp(max=_FAR) for m, s in ((mean, std), (before.mean, before.std))]
        (distance, narrowing), (old_distance, old_narrowing) = map(_truncated, near)
        weight = (std / before.std).square().clamp(max=1)
        distance = distance * (near[1].clamp(min=1e-12) / old_distance) ** weight
        moved = self.bounds.bounded & (near[0] < _FAR)
        mean = self.bounds.clamp(torch.where(moved, bound + side * std * distance, mean))
        return Confined(mean, torch.where(moved, narrowing / old_narrowing**weight, 1))

    def undo_overshoot(self, start: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        inside, (bound, _) = self.bounds.clamp(mean), self.bounds.nearer(mean.detach())
        return torch.where((inside - mean).abs() <= 1e-4 * (start - bound).abs() + 1e-3 * std, inside, mean)

    def fault(self, density: Tensor, status: Status) -> Tensor:
        outside = ~self.bounds.contain(density[..., : self.d]).all(-1) & self.is_valid(density)
        return super().fault(density, status).masked_fill(outside, int(Status.OUT_OF_BOUNDS))

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        return self.bounds.place(self.bounds.shape(mean, std), u)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        frame, (x, weights) = self.frame(density.double()), super().weighted_nodes(density.double(), sensor)
        mean, std = frame.mean.unsqueeze(-2), frame.std.unsqueeze(-2)
        return self.from_normal(mean, std, (x - mean) / std).to(density.dtype), weights.to(density.dtype)

    def distribution(self, density: Tensor) -> Distribution:
        return BoundedPosterior(self.bounds, self.frame(density.double()), density.dtype)

    def clamp(self, x: Tensor) -> Tensor:
        return self.bounds.clamp(x)

    def place(self, mean: Tensor, root: Tensor, z: Tensor) -> Tensor:
        std = root.square().sum(-2, keepdim=True).sqrt()
        return self.from_normal(mean, std, matmul(z, root / std))

    def _bayes_update(self, frame: Frame, log_likelihood: Any) -> Posterior:
        """Runs Bayes' rule in the normal variables u, and then sums the moments of x over nodes on that posterior."""
        std, nodes = frame.std.unsqueeze(-2), dense_nodes(self.d).like(frame.mean)
        shape = self.bounds.shape(frame.mean.unsqueeze(-2), std)
        prior = Frame(torch.zeros_like(frame.mean), frame.whitener * std.mT, frame.root / std)
        found = super()._bayes_update(prior, lambda u: log_likelihood(self.bounds.place(shape, u)))
        x = self.bounds.place(shape, u := found.frame.detach().place(nodes.z))
        log_mass = normal_log_pdf(prior.whiten(u)).sum(-1) + nodes.log_volume + log_likelihood(x)
        weights, z = log_mass.softmax(-1).unsqueeze(-2), frame.whiten(x)
        centred = z - (mean := weights @ z)
        inner = Frame.of_moments(mean.squeeze(-2), (centred.mT * weights) @ centred)
        return found._replace(frame=frame.compose(inner))


def _truncated(distance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of N(distance, 1), given that it is positive."""
    tail = above(-distance)
    return tail.excess, tail.variance.sqrt()


class BoundedPosterior(Distribution):
    """Each state has the filter's mean and deviation. Draws match its covariances only roughly."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    has_rsample = True

    def __init__(self, bounds: Bounds, frame: Frame, dtype: torch.dtype) -> None:
        super().__init__(frame.mean.shape[:-1], frame.mean.shape[-1:], validate_args=False)
        self._bounds, self._frame, self._dtype, self._shape = bounds, frame, dtype, bounds.shape(frame.mean, frame.std)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.interval(self._bounds.low, self._bounds.high), 1)

    @property
    def mean(self) -> Tensor:
        return self._frame.mean.to(self._dtype)

    @property
    def variance(self) -> Tensor:
        return self._frame.std.square().to(self._dtype)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._frame.covariance.to(self._dtype)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        z = self._frame.mean.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        u = (z.unsqueeze(-2) @ self._frame.root).squeeze(-2) / self._shape.std
        return self._bounds.place(self._shape, u).to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        u, log_slope = self._standardise(value)
        z = ((u * self._shape.std).unsqueeze(-2) @ self._frame.whitener).squeeze(-2)
        total = (normal_log_pdf(z) + log_slope + self._shape.std.log()).sum(-1) + log_det(self._frame.whitener)
        return total.masked_fill(~self._bounds.contain(value).all(-1), -torch.inf).to(self._dtype)

    def marginal_density(self, state: int, values: Any) -> Tensor:
        """The density of one state at `values` `(n,)`, of shape `(*batch, n)`."""
        x = checked_vector(values, self._frame.mean).view(-1, *[1] * self._frame.mean.ndim)
        u, log_slope = self._standardise(x)
        density = (normal_log_pdf(u) + log_slope).exp() * self._bounds.contain(x)
        return density[..., state].movedim(0, -1).to(self._dtype)

    def _standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._bounds.standardise(self._shape, self._bounds.clamp(x.double()))

    def _marginal_cdf(self, x: Tensor) -> Tensor:
        u, _ = self._standardise(x)
        return torch.special.ndtr(u)

    def _pair_density(self, states: list[int], points: Tensor) -> Tensor:
        """The density of two states at `points` `(n, 2)`, of shape `(*batch, n)`."""
        x = self._frame.mean.expand(len(points), *self._frame.mean.shape).clone()
        x[..., states] = points.to(x).view(-1, *[1] * len(self.batch_shape), 2)
        u, log_slope = (part[..., states].movedim(0, -2) for part in self._standardise(x))
        rows = (self._frame.root.mT / self._shape.std.unsqueeze(-1))[..., states, :]
        inside = self._bounds.contain(x)[..., states].all(-1).movedim(0, -1)
        return (bivariate_normal_log_pdf(u, rows) + log_slope.sum(-1)).exp() * inside

    def quantile(self, q: Any) -> Tensor:
        """Each state's quantiles, of shape `(*q.shape, *batch, d)`."""
        u = torch.special.ndtri(q := checked_levels(q, self._frame.mean)).reshape(q.shape + (1,) * self.mean.ndim)
        return self._bounds.place(self._shape, u).to(self._dtype)
