"""A mixture of normals near each sequence's posterior, and quasi-random nodes drawn from it.

Each component has two wider copies, and the population's own density takes a share too. No weight can then be
unbounded, which would make the integral's error impossible to estimate.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .effects import Normal
from .modes import Peaks

# For a component and its copies: the power of the likelihood, a factor on all deviations, and the share of the nodes.
_POWERS, _WIDENINGS, _SHARES = (1.0, 1.0, 1 / 8), (1.0, 1.7, 1.5), (0.68, 0.2, 0.1)
_LEAST_WEIGHT, _NEGLIGIBLE = 0.03, 1e-5  # that a peak's component gets, and below which it gets none
_MOST, _NEW, _NEW_WEIGHT = 12, 3, 0.08  # components in all, and added in one round; and the weight of each of those
_THIN = 2.5  # the ratio of the posterior to the mixture at which a component is added
_ITERATIONS = 4
_BITS = 30  # in a Sobol coordinate


class Proposal(NamedTuple):
    """For n sequences, C normal densities of the standard effects. Those not in use have a weight of 0."""

    weights: Tensor  # (n, C)
    mean: Tensor  # (n, C, q)
    axes: Tensor  # (n, C, q, q): the covariance's eigenvectors, as columns
    deviations: Tensor  # (n, C, q): along those

    @classmethod
    def around(cls, peaks: Peaks, normal: Normal) -> "Proposal":
        """Laplace's approximation at each peak."""
        precisions, axes = torch.linalg.eigh(normal.precision(peaks.information))
        deviations = precisions.clamp(min=1).rsqrt()
        weights = (peaks.height + deviations.log().sum(-1)).softmax(1)
        weights = weights.clamp(min=_LEAST_WEIGHT) * (weights > _NEGLIGIBLE)
        return cls(weights / weights.sum(1, keepdim=True), peaks.position, axes, deviations)._padded()

    def draw(self, uniform: Tensor) -> "Draws":
        """A node and its mirror image for each row of `uniform` `(n, K / 2, 1 + q)`, side by side."""
        whole = (core := self._in_use())._with_tails()
        which = torch.searchsorted(whole.weights.cumsum(1)[:, :-1].contiguous(), uniform[..., 0].contiguous())
        own = torch.arange(len(which), device=which.device).unsqueeze(1), which
        # The widest axis takes the first coordinate, which is the most evenly spread.
        z = torch.special.ndtri(uniform[..., 1:]) * whole.deviations[own]
        offset, centre = (whole.axes[own] @ z.unsqueeze(-1)).squeeze(-1), whole.mean[own]
        nodes = torch.stack([centre + offset, centre - offset], 2).flatten(1, 2)
        parts = whole._log_parts(nodes)
        density = parts.logsumexp(1)
        return Draws(nodes, density, (parts[:, : core.weights.shape[1]].logsumexp(1) - density).exp() / _SHARES[0])

    def refitted(self, nodes: Tensor, log_weights: Tensor) -> "Proposal":
        """Moved towards the weighted nodes by expectation–maximisation, with new components where it is too thin."""
        weights = log_weights.softmax(1).clamp(max=nodes.shape[1] ** -0.5)
        weights = weights / weights.sum(1, keepdim=True)
        counts = weights / weights.square().sum(1, keepdim=True)  # they add up to the effective number
        proposal = before = self._in_use()
        for _ in range(_ITERATIONS):
            proposal = proposal._maximised(nodes, counts, before)
        posterior = log_weights.log_softmax(1) + before._with_tails()._log_parts(nodes).logsumexp(1)
        posterior = posterior + math.log(nodes.shape[1])
        for _ in range(min(_NEW, _MOST - before.weights.shape[1])):
            proposal = proposal._extended(nodes, posterior)
        return proposal._padded()

    def _in_use(self) -> "Proposal":
        """Without the places that no sequence uses."""
        used = self.weights.any(0)
        return Proposal(*(part[:, used] for part in self))

    def _padded(self) -> "Proposal":
        """With `_MOST` places, so that any two can be joined into a batch."""
        count = self.weights.shape[1]
        places = torch.arange(_MOST, device=self.weights.device)
        whole = Proposal(*(part[:, places.clamp(max=count - 1)] for part in self))
        return whole._replace(weights=whole.weights * (places < count))

    def _with_tails(self) -> "Proposal":
        """The copies, and last the population's density."""
        narrowing, first = (self.deviations**-2 - 1).clamp(min=0), slice(None, 1)
        deviations = [
            widening * (self.deviations**-2 - (1 - power) * narrowing).rsqrt()
            for power, widening in zip(_POWERS, _WIDENINGS, strict=True)
        ]
        weights = [share * self.weights for share in _SHARES]
        return Proposal(
            torch.cat([*weights, torch.full_like(self.weights[:, first], 1 - sum(_SHARES))], 1),
            torch.cat([*[self.mean] * len(_POWERS), torch.zeros_like(self.mean[:, first])], 1),
            torch.cat([*[self.axes] * len(_POWERS), self.axes[:, first]], 1),
            torch.cat([*deviations, torch.ones_like(self.deviations[:, first])], 1),
        )

    def _log_parts(self, nodes: Tensor) -> Tensor:
        """Each component's weight times its density `(n, C, K)`, leaving out the factors of 2π."""
        z = (nodes.unsqueeze(1) - self.mean.unsqueeze(2)) @ (self.axes / self.deviations.unsqueeze(2))
        return (self.weights.log() - self.deviations.log().sum(-1)).unsqueeze(-1) - z.square().sum(-1) / 2

    def _maximised(self, nodes: Tensor, counts: Tensor, before: "Proposal") -> "Proposal":
        """One step. Each component is drawn towards where it was `before`, as if by q + 2 more nodes."""
        shares = self._log_parts(nodes).softmax(1) * counts.unsqueeze(1)
        total, trust = shares.sum(-1, keepdim=True), nodes.shape[-1] + 2
        mean = (shares @ nodes + before.mean) / (total + 1)
        offsets = nodes.unsqueeze(1) - mean.unsqueeze(2)
        old = (before.axes * before.deviations.square().unsqueeze(2)) @ before.axes.mT
        covariance = ((offsets * shares.unsqueeze(-1)).mT @ offsets + trust * old) / (total + trust).unsqueeze(-1)
        variances, axes = torch.linalg.eigh(covariance)
        weights = (total / total.sum(1, keepdim=True)).squeeze(-1).clamp(min=_LEAST_WEIGHT) * (self.weights > 0)
        deviations = variances.maximum(1e-15 * variances[..., -1:]).sqrt()
        return Proposal(weights / weights.sum(1, keepdim=True), mean, axes.flip(-1), deviations.flip(-1))

    def _extended(self, nodes: Tensor, log_posterior: Tensor) -> "Proposal":
        """With a copy of the nearest component at the node where the posterior exceeds this most, if by much."""
        rows, parts = torch.arange(len(nodes), device=nodes.device), self._with_tails()._log_parts(nodes)
        excess, worst = (log_posterior - parts.logsumexp(1)).max(1)
        nearest = rows, parts[rows, : self.weights.shape[1], worst].argmax(1)
        weight = _NEW_WEIGHT * (excess > math.log(_THIN))
        new = Proposal(weight.to(nodes), nodes[rows, worst], self.axes[nearest], self.deviations[nearest])
        whole = Proposal(*(torch.cat([old, part.unsqueeze(1)], 1) for old, part in zip(self, new, strict=True)))
        return whole._replace(weights=whole.weights / whole.weights.sum(1, keepdim=True))


class Draws(NamedTuple):
    nodes: Tensor  # (n, K, q)
    log_density: Tensor  # (n, K): that they were drawn from
    control: Tensor  # (n, K): the density without its tails, over that. Its expectation is 1.


def uniforms(seeds: Tensor, replicas: int, count: int, size: int) -> Tensor:
    """`(n, count, size)`: Sobol's points, with a digital shift of its own for each sequence and each replica."""
    numbers = torch.arange(replicas * size, device=seeds.device).view(replicas, 1, size) + count * 2**20
    shifts = _mixed(_mixed(numbers) + seeds.view(-1, 1, 1, 1)) & (2**_BITS - 1)
    return ((_sobol(count // replicas, size).to(seeds.device) ^ shifts).double().flatten(1, 2) + 0.5) / 2**_BITS


def seeds_of(y: Tensor, t: Tensor) -> Tensor:
    """A hash of each sequence's readings. Their errors are then independent, and the same in any batch."""
    bits = [x.detach().float().contiguous().view(torch.int32).long() for x in (y, t.unsqueeze(-1))]
    return (_mixed(_mixed(bits[1]) + bits[0]) * ~y.isnan()).sum((1, 2))


@functools.lru_cache(64)
def _sobol(count: int, size: int) -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
        return (engine.draw(count, dtype=torch.float64) * 2**_BITS).long()


def _mixed(x: Tensor) -> Tensor:
    """Scrambles the bits of 64-bit integers, by multiplying and shifting."""
    for factor in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):
        x = (x + 1) * factor
        x = x ^ ((x >> 32) & (2**32 - 1))
    return x
