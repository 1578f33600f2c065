"""Each sequence's marginal likelihood by importance sampling, on as many nodes as that sequence needs."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._bundles import Bundle, map_tensors
from .conditional import Conditional
from .effects import Normal
from .modes import Peaks, find_peaks
from .proposal import Proposal, seeds_of, uniforms

_NODES_AT_ONCE = 2**15  # whose densities under every component are held together
_HOPELESS = 100.0  # a node whose log-weight is this far below the best is dropped, since its gradient may overflow
_SETTLED = 50  # effective nodes, with fewer of which a round's error means little, unless the tolerance is loose
# Errors, in tolerances: of a posterior that is as good as normal, so that one round will do; of a proposal that fitting
# would only make noisier; and at which even a round that was to be the last is not.
_EXACT, _GOOD, _SURPRISE = 0.02, 0.25, 4.0
IMPOSSIBLE = -1e300  # stands for a log-likelihood of −∞, whose gradient would be NaN


class Effort(NamedTuple):
    """A sequence's nodes grow from `least` to at `most`, until the error of its log-likelihood is within `tolerance`.

    They come in independent `replicas`, whose scatter gives that error. All three numbers are powers of two.
    """

    least: int
    most: int
    tolerance: float
    replicas: int
    seed: int = 0  # another gives other nodes


class Cloud(NamedTuple):
    """The nodes of n sequences that have K each."""

    sequences: Tensor  # (n,)
    nodes: Tensor  # (n, K, q): standard effects
    log_weights: Tensor  # (n, K): their sum is the marginal likelihood
    log_volumes: Tensor  # (n, K): what each node's weight has besides the likelihood and the population's density
    control: Tensor  # (n, K): see `Draws`. Here they add up to 1.
    lost: Tensor  # (n,): the share of the posterior's approximation in which the filter fails

    @property
    def effective(self) -> Tensor:
        """How many independent draws from the posterior the nodes are worth."""
        return effective_number(self.log_weights)

    def drawn(self, levels: Tensor) -> Tensor:
        """Equally likely nodes `(n, N, q)`, for `levels` `(n, N)` that are uniform between 0 and 1."""
        return self.nodes.take_along_dim(resampled(self.log_weights, levels).unsqueeze(-1), 1)

    def error(self, replicas: int) -> Tensor:
        """The standard error of each log-likelihood."""
        scatter = (self.log_weights.detach().softmax(1) - self.control).unflatten(1, (replicas, -1)).sum(-1)
        return (scatter.square().sum(1) * replicas / (replicas - 1)).sqrt()


class Integral(NamedTuple):
    clouds: list[Cloud]  # a sequence is in one of them, or in none if the filter failed on it everywhere
    peak: Peaks  # each sequence's highest


class _Task(NamedTuple):
    sequences: Tensor
    proposal: Proposal
    last: Tensor  # whether the round before has shown that this many nodes should do


def resampled(log_weights: Tensor, levels: Tensor) -> Tensor:
    """The indices at which the running sum of the normalised weights `(n, K)` passes these levels `(n, N)`."""
    found = torch.searchsorted(log_weights.softmax(1).cumsum(1), levels.expand(len(log_weights), -1).contiguous())
    return found.clamp(max=log_weights.shape[1] - 1)


def even_levels(count: int, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device=like.device) + 0.5) / count


def effective_number(log_weights: Tensor) -> Tensor:
    return 1 / log_weights.detach().softmax(1).square().sum(1)


@torch.no_grad()
def integrate(
    given: Conditional, normal: Normal, sequences: Tensor, effort: Effort, guess: Tensor | None = None
) -> Integral:
    """`guess` is as for `find_peaks`.

    Each round of nodes decides whether the *next* is the last. Stopping when a round's own error looks small would keep
    just those rounds that had missed a tail, and so make the integral too low and its error too small.
    """
    peaks = find_peaks(given, normal, sequences, guess)
    found, seeds = peaks.height[:, 0].isfinite(), seeds_of(given.data.y, given.data.t) + effort.seed
    clouds, waiting = list[Cloud](), dict[int, list[_Task]]()
    if found.any():
        proposal = Proposal.around(_taken(peaks, found), normal)
        waiting[effort.least] = [_Task(sequences[found], proposal, ~found[found])]
    while waiting:
        tasks = map_tensors(lambda *parts: torch.cat(parts), *waiting.pop(count := min(waiting)))
        for rows in torch.arange(len(tasks.sequences), device=found.device).split(max(1, _NODES_AT_ONCE // count)):
            own, proposal, last = _taken(tasks, rows)
            uniform = uniforms(seeds[own], effort.replicas, count // 2, 1 + len(normal.root))
            cloud = _weighed(given, normal, own, proposal, uniform)
            excess = cloud.error(effort.replicas) / effort.tolerance
            done = (last & (excess <= _SURPRISE)) | (excess < _EXACT) | (count >= effort.most)
            clouds += [_taken(cloud, done)] if done.any() else []
            if not done.all():
                for size, task in _next_round(*_taken((cloud, proposal, excess), ~done), effort):
                    waiting.setdefault(size, []).append(task)
    return Integral(clouds, map_tensors(lambda x: x[:, 0], peaks))


def _next_round(cloud: Cloud, proposal: Proposal, excess: Tensor, effort: Effort) -> Iterator[tuple[int, _Task]]:
    """Its tasks, by their number of nodes. `excess` is this round's error over the tolerance."""
    count, settled = cloud.nodes.shape[1], cloud.effective > min(_SETTLED, 2 / effort.tolerance)
    if (poor := excess > _GOOD).any():
        better = _taken(proposal, poor).refitted(cloud.nodes[poor], cloud.log_weights[poor])
        proposal = map_tensors(lambda old, new: old.index_put((poor,), new), proposal, better)
    factors = torch.where(settled & (excess > 2) & (4 * count <= effort.most), 4, 2)
    tasks = _Task(cloud.sequences, proposal, settled & (excess.square() <= factors))
    for factor in factors.unique().tolist():
        yield factor * count, _taken(tasks, factors == factor)


def _weighed(given: Conditional, normal: Normal, sequences: Tensor, proposal: Proposal, uniform: Tensor) -> Cloud:
    """Dividing by the sum of the control makes the integral exact if the posterior is the proposal, less its tails."""
    nodes, log_density, control = proposal.draw(uniform)
    values, total = given.log_likelihood(sequences, normal.effects(nodes)), control.sum(1, keepdim=True)
    log_volumes, control = -log_density - total.log(), control / total
    log_weights = possible(values) + log_volumes - nodes.square().sum(-1) / 2
    top, best = log_weights.max(1, keepdim=True)
    hopeless = log_weights < top - _HOPELESS
    nodes = torch.where(hopeless.unsqueeze(-1), nodes.take_along_dim(best.unsqueeze(-1), 1), nodes)
    log_weights, log_volumes = (x.masked_fill(hopeless, IMPOSSIBLE) for x in (log_weights, log_volumes))
    return Cloud(sequences, nodes, log_weights, log_volumes, control, (control * values.isnan()).sum(1))


def possible(log_likelihood: Tensor) -> Tensor:
    return torch.where(log_likelihood > IMPOSSIBLE, log_likelihood, IMPOSSIBLE)


def _taken(bundle: Bundle, rows: Tensor) -> Bundle:
    return map_tensors(lambda x: x[rows], bundle)
