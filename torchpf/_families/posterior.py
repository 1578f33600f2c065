"""Filtered densities as `torch.distributions` objects."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints
from torch.distributions.utils import lazy_property

from .._algebra.frame import Frame
from .._algebra.linalg import log_det, reflection
from .._algebra.nodes import Nodes, dense_nodes
from .._checks import as_tensor, require_entries

_BLOCK = 2**18  # the number of points at which densities are evaluated at once
_REACH, _STEPS = 12.0, 481  # quantiles are found on a grid of ± this many standard deviations, with this many points


class NormalPosterior(MultivariateNormal):
    """A `MultivariateNormal` with marginal densities and quantiles."""

    def marginal_density(self, state: int, values: Any) -> Tensor:
        """The density of one state at `values` `(n,)`, of shape `(*batch, n)`."""
        mean, std = self.mean[..., state, None], self.stddev[..., state, None]
        return (-(((checked_vector(values, mean) - mean) / std) ** 2) / 2).exp() / (std * math.sqrt(2 * math.pi))

    def quantile(self, q: Any) -> Tensor:
        """Each state's quantiles, of shape `(*q.shape, *batch, d)`."""
        return normal_quantile(self.mean, self.stddev, q)

    def _marginal_cdf(self, x: Tensor) -> Tensor:
        return torch.special.ndtr((x - self.mean) / self.stddev)

    def _pair_density(self, states: list[int], points: Tensor) -> Tensor:
        """The density of two states at `points` `(n, 2)`, of shape `(*batch, n)`."""
        return bivariate_normal_log_pdf(points - self.mean[..., None, states], self.scale_tril[..., states, :]).exp()


class NodePosterior(Distribution):
    """A density known up to a constant, as `log_kernel(parameters, z)` in a frame, and normalised on nodes.

    `mean` and `variance` are the frame's. Nothing is computed until it is asked for.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(
        self, frame: Frame, parameters: Tensor, log_kernel: Callable[[Tensor, Tensor], Tensor], nodes: Nodes
    ) -> None:
        super().__init__(frame.mean.shape[:-1], frame.mean.shape[-1:], validate_args=False)
        self._frame, self._log_kernel, self._nodes = frame, log_kernel, nodes
        self._parameters = parameters.reshape(-1, parameters.shape[-1])

    @property
    def mean(self) -> Tensor:
        return self._frame.mean

    @property
    def variance(self) -> Tensor:
        return self._frame.std.square()

    @property
    def covariance_matrix(self) -> Tensor:
        return self._frame.covariance

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {self.event_shape[0]}), but has {tuple(value.shape)}.")
        z = self._frame.whiten(value.to(self.mean).unsqueeze(-2)).squeeze(-2)
        # Every dimension along which the batch is broadcast becomes a list of points for one batch element.
        sizes = (1,) * (z.ndim - 1 - len(self.batch_shape)) + self.batch_shape
        order = sorted(range(len(sizes)), key=lambda i: sizes[i] == 1)
        z = z.permute(*order, -1)
        points = z.reshape(len(self._parameters), -1, z.shape[-1]).to(self._parameters)
        log_prob = torch.cat([self._log_density(rows, points[rows]) for rows in self._blocks(points.shape[1])])
        log_prob = log_prob.reshape(z.shape[:-1]).permute([order.index(i) for i in range(len(order))])
        return log_prob.to(self.mean) + log_det(self._frame.whitener)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws a node by its mass, then takes Metropolis steps of about the nodes' spacing to leave the grid."""
        count, d, draws = math.prod(sample_shape), self.event_shape[0], []
        for rows in self._blocks(count + len(self._nodes.z)):
            mass = (self._log_density(rows, self._nodes.z) + self._nodes.log_volume).exp()
            index = torch.multinomial(mass.nan_to_num(1.0), count, replacement=True)
            z, spacing = self._nodes.z[index], (self._nodes.log_volume[index, None] / d).exp().clamp(max=1)
            scale, log_density = spacing.median() * 0.7, self._log_density(rows, z)
            for _ in range(12):
                proposal = z + scale * torch.randn_like(z)
                proposed = self._log_density(rows, proposal)
                accept = torch.rand_like(proposed).log() < proposed - log_density
                z = torch.where(accept.unsqueeze(-1), proposal, z)
                log_density = torch.where(accept, proposed, log_density)
            draws.append(z)
        x = self._frame.place(torch.cat(draws).reshape(*self.batch_shape, count, d).to(self.mean))
        return x.movedim(-2, 0).reshape(self._extended_shape(torch.Size(sample_shape)))

    def marginal_density(self, state: int, values: Any) -> Tensor:
        """The density of one state at `values` `(n,)`, of shape `(*batch, n)`."""
        mean, std = self.mean[..., state, None], self.stddev[..., state, None]
        return self._marginal(state, (checked_vector(values, mean) - mean) / std).to(mean) / std

    @torch.no_grad()
    def quantile(self, q: Any) -> Tensor:
        """Each state's quantiles, of shape `(*q.shape, *batch, d)`."""
        q = checked_levels(q, self._parameters)
        line = torch.linspace(-_REACH, _REACH, _STEPS, dtype=q.dtype, device=q.device)
        levels, found = q.flatten().expand(*self.batch_shape, -1).contiguous(), []
        for state in range(self.event_shape[0]):
            cumulative = torch.cumulative_trapezoid(self._marginal(state, line.expand(*self.batch_shape, -1)))
            cumulative = torch.nn.functional.pad(cumulative / cumulative[..., -1:], (1, 0))
            above = torch.searchsorted(cumulative, levels).clamp(1, _STEPS - 1)
            low, high = cumulative.gather(-1, above - 1), cumulative.gather(-1, above)
            found.append(torch.lerp(line[above - 1], line[above], (levels - low) / (high - low)))
        standard = torch.stack(found, -1).movedim(-2, 0).reshape(*q.shape, *self.mean.shape)
        return self.mean + self.stddev * standard.to(self.mean)

    def _pair_density(self, states: list[int], points: Tensor) -> Tensor:
        """For an unbatched density. The two states fix z in one plane, and the other directions are integrated out."""
        basis, upper = torch.linalg.qr(self._frame.root[:, states].double(), mode="complete")
        offset = (points - self.mean[states]).double()
        z = torch.linalg.solve_triangular(upper[:2], offset, upper=True, left=False) @ basis[:, :2].mT
        rest = dense_nodes(len(basis) - 2).like(z)
        across, parts = rest.z @ basis[:, 2:].mT, []
        for block in z.split(max(1, _BLOCK // 32 // len(across))):
            log_density = self._log_density(slice(None), (block.unsqueeze(1) + across).view(1, -1, len(basis)))
            parts.append((log_density.view(len(block), -1) + rest.log_volume).exp().sum(-1))
        return torch.cat(parts) / upper.diagonal().prod().abs()

    @lazy_property
    def _log_normaliser(self) -> Tensor:
        z, log_volume = self._nodes.z, self._nodes.log_volume
        blocks = (self._log_kernel(self._parameters[rows], z) for rows in self._blocks(len(z)))
        return torch.cat([(block + log_volume).logsumexp(-1, keepdim=True) for block in blocks])

    def _log_density(self, rows: slice, z: Tensor) -> Tensor:
        return self._log_kernel(self._parameters[rows], z) - self._log_normaliser[rows]

    def _blocks(self, points: int) -> Iterator[slice]:
        """Slices of the flattened batch that are small enough to evaluate at this many points each."""
        size = max(1, _BLOCK // max(1, points))
        return (slice(start, start + size) for start in range(0, len(self._parameters), size))

    def _marginal(self, state: int, standard: Tensor) -> Tensor:
        """The density of a standardised state: reflect z so that the state is its first axis, and sum the rest."""
        d, flat = self.event_shape[0], standard.reshape(len(self._parameters), -1).to(self._parameters)
        direction = (self._frame.root[..., state] / self.stddev[..., state, None]).reshape(-1, d).to(flat)
        across = reflection(direction)[:, 1:]
        plane, parts = dense_nodes(d - 1).like(flat), []
        for rows in self._blocks(flat.shape[1] * len(plane.z)):
            z = flat[rows, :, None, None] * direction[rows, None, None] + (plane.z @ across[rows]).unsqueeze(1)
            log_density = self._log_density(rows, z.flatten(1, 2)).unflatten(1, z.shape[1:3])
            parts.append((log_density + plane.log_volume).exp().sum(-1))
        return torch.cat(parts).reshape(standard.shape)


def bivariate_normal_log_pdf(offset: Tensor, rows: Tensor) -> Tensor:
    """The log-density at `offset` `(..., n, 2)` of a centred normal whose covariance is `rows @ rows.mT`."""
    upper = torch.linalg.qr(rows.mT.double()).R
    z = torch.linalg.solve_triangular(upper, offset.double(), upper=True, left=False)
    return -z.square().sum(-1) / 2 - (2 * math.pi * upper[..., :1, 0] * upper[..., 1:, 1]).abs().log()


def checked_levels(q: Any, like: Tensor) -> Tensor:
    q = as_tensor("q", q).double()
    require_entries("q", q, (q > 0) & (q < 1), "strictly between 0 and 1")
    return q.to(like)


def normal_quantile(mean: Tensor, std: Tensor, q: Any) -> Tensor:
    q = checked_levels(q, mean)
    return mean + std * torch.special.ndtri(q).reshape(q.shape + (1,) * mean.ndim)


def checked_vector(values: Any, like: Tensor) -> Tensor:
    values = as_tensor("values", values).to(like)
    if values.ndim != 1:
        raise ValueError(f"values must have shape (n,), but has {tuple(values.shape)}.")
    return values
