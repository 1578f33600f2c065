"""The update itself: nodes follow prior × likelihoodᵝ as β rises to 1, and `refinement` takes over where they fail."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, log_det, vecmat
from ..._algebra.nodes import Nodes
from ..._bundles import map_tensors
from ..._status import INEXACT, TOO_MANY_DIRECTIONS, Status
from .points import known_states
from .refinement import refine
from .ridges import axes_across, find_ridges, is_too_sharp
from .target import LogLikelihood, OnNodes, Posterior, Target

_MOST_MOVES = 80
_CONVERGED = 0.2  # how far the posterior's mean and scale may lie from the nodes' own, in standard deviations
_ROUGH = 1.7  # `Nodes.roughness` of a normal mode whose standard deviation is about 0.6 of the nodes' spacing
_ROUGH_PEAK = 0.8  # the stricter limit for a peak with heavy tails or a kink, on which sums converge more slowly
_MANY_STATES = 8  # beyond this, only ridges are refined: other errors are spread over more axes than panels can mend
_TOLERANCE, _MANY_STATES_TOLERANCE = 0.02, 0.05  # on the evidence's estimated relative error
_MOST_SPREAD = 0.1  # on the standard error of a sum over random nodes, times the root of the number of states
_WIDENING = 1e-2  # added to the covariance, so that a move narrows the nodes at most ten times and they cannot collapse


class _Tempered(NamedTuple):
    frame: Frame  # where the nodes ended
    log_mass: Tensor  # of prior × likelihood at each node
    converged: Tensor


def bayes_update(
    nodes: Nodes,
    frame: Frame,
    log_prior: Callable[..., Tensor],
    log_likelihood: OnNodes,
    parameters: tuple[Tensor, ...] = (),
    statistics: OnNodes = lambda z: z[..., :0],
) -> Posterior:
    """The posterior for a normalised `log_prior(z, *parameters)` in `frame` and `log_likelihood(x)`.

    Given a `LogLikelihood`, batch elements that the nodes cannot resolve are picked out and refined. So `log_prior`
    must take all that varies over the batch from `parameters`. The status is 0, negative if the sums may be
    inaccurate, or `UNRESOLVED` if the nodes never reached the posterior.
    """
    differentiated = frame.mean.ndim == 2 and frame.mean.requires_grad
    if (
        differentiated
        and isinstance(log_likelihood, LogLikelihood)
        and (known := known_states(log_likelihood, frame, log_likelihood.reading.y.dtype)).any()
    ):
        shift = torch.where(known, frame.mean - frame.mean.detach(), 0)
        held = frame._replace(mean=torch.where(known, frame.mean.detach(), frame.mean))
        moved = dataclasses.replace(log_likelihood, shift=shift.unsqueeze(-2))
        found = _update(nodes, held, log_prior, moved, parameters, statistics)
        return found._replace(frame=found.frame._replace(mean=found.frame.mean + shift))
    return _update(nodes, frame, log_prior, log_likelihood, parameters, statistics)


def _update(
    nodes: Nodes,
    frame: Frame,
    log_prior: Callable[..., Tensor],
    log_likelihood: OnNodes,
    parameters: tuple[Tensor, ...],
    statistics: OnNodes,
) -> Posterior:
    def temper(skipped: Tensor) -> _Tempered:
        return _temper(nodes, frame, lambda z: log_prior(z, *parameters), log_likelihood, skipped)

    if not isinstance(log_likelihood, LogLikelihood) or frame.mean.ndim != 2:
        tempered = temper(torch.zeros_like(frame.mean[..., 0], dtype=torch.bool))
        found = _summarise(nodes, tempered, statistics)
        if frame.mean.shape[-1] <= 3:
            return found
        rough = tempered.converged & ~_suffice(nodes, tempered.log_mass.detach().softmax(-1))
        return found._replace(status=found.status.masked_fill(rough, TOO_MANY_DIRECTIONS))
    target = Target(frame, log_prior, parameters, log_likelihood)
    ridges = find_ridges(target, nodes.spacing)
    tempered = temper(skipped := is_too_sharp(ridges))
    weights = tempered.log_mass.detach().softmax(-1)
    smooth = tempered.converged & ~skipped & _is_smooth(nodes, weights, ridges.light_tailed)
    crossable = ridges.sharp & ((ridges.sharpness > 1).sum(-1) <= _MANY_STATES)
    beyond_help = ~smooth & ~crossable & tempered.converged & (frame.mean.shape[-1] > _MANY_STATES)
    if not len(index := ((~smooth | ridges.multimodal) & ~beyond_help).nonzero()[:, 0]):
        found = _summarise(nodes, tempered, statistics)
    else:  # refine these batch elements, and put the results in place of the nodes' where they are better
        hard = target.select(index)
        mean, covariance = _first_guess(hard.frame.detach(), tempered.frame, index, ridges.sharp[index])
        narrowest = torch.linalg.eigh(covariance).eigenvectors[..., 0]
        axes = axes_across(ridges.slope[index], ridges.sharpness[index], narrowest)
        refined = refine(hard, axes, mean, covariance, statistics)
        # Nodes on a smooth mode give a lower bound of the evidence, so inexact panels that find no more are no better.
        more = refined.log_evidence > tempered.log_mass[index].logsumexp(-1) + 0.5
        better = (refined.status == 0) | ~smooth[index] | more
        kept = torch.ones_like(smooth).index_put((index,), ~better).nonzero()[:, 0]
        found = _summarise(nodes, _evaluate_only(kept, nodes, target, tempered), statistics)
        found = map_tensors(lambda old, new: old.index_put((index[better],), new[better].to(old.dtype)), found, refined)
        found = found._replace(status=found.status.index_put((index,), refined.status))
    if frame.mean.shape[-1] <= _MANY_STATES:
        return found
    return found._replace(status=found.status.masked_fill(beyond_help | (found.status < 0), TOO_MANY_DIRECTIONS))


def is_unresolved(nodes: Nodes, weights: Float[Tensor, "*batch nodes"]) -> Tensor:
    """Whether a density has modes narrower than the nodes' spacing."""
    return nodes.roughness(weights.detach()) > _ROUGH


def _temper(nodes: Nodes, frame: Frame, log_prior: OnNodes, log_likelihood: OnNodes, skipped: Tensor) -> _Tempered:
    """Each move raises β as far as the nodes can follow, and gives them the mean and covariance of the result.

    The nodes are `nodes.z` in the frame `placed`. They have converged once β = 1 and the posterior has mean 0 and
    covariance I in that frame. Batch elements that are `skipped` keep the prior's frame.
    """
    placed, eye, done = frame.detach(), identity(frame.mean), skipped
    power, many = torch.zeros_like(placed.mean[..., :1]), len(eye) > _MANY_STATES
    # In many states, a frame that is fitted to some nodes biases the sums over them. So those are not the final ones.
    z = nodes.z.flip(-1) if many else nodes.z

    def evaluate(z: Tensor) -> tuple[Tensor, Tensor]:
        shift = (placed.mean - frame.mean).unsqueeze(-2) @ frame.whitener
        prior = log_prior(shift + z @ (placed.root @ frame.whitener)) + nodes.log_volume
        return prior, log_likelihood(placed.place(z))

    for move in range(_MOST_MOVES):
        prior, likelihood = evaluate(z)
        power = _next_power(prior.detach(), likelihood.detach(), power, len(eye))
        mean, covariance = _moments(z, weights := (prior.detach() + power * likelihood.detach()).softmax(-1))
        distance = torch.cat([mean, (covariance - eye).flatten(-2) / 2], -1).abs().amax(-1)
        # The tolerance grows, since a posterior at the limit of the nodes' resolution never converges exactly.
        done = done | ~distance.isfinite() | ((power[..., 0] == 1) & (distance < _CONVERGED * (1 + move // 20)))
        if done.all() or move + 1 == _MOST_MOVES:
            break
        covariance = _without_noise(covariance, weights) if many else covariance
        covariance = covariance + _WIDENING * eye * (distance > 0.45)[..., None, None]
        # A batch element that is done stays where it is, so that its result does not depend on the others.
        step = Frame.of_moments(mean.masked_fill(done[..., None], 0), eye.where(done[..., None, None], covariance))
        placed = placed.compose(step)
    prior, likelihood = evaluate(nodes.z) if many else (prior, likelihood)
    jacobian = log_det(frame.whitener) - log_det(placed.whitener)
    return _Tempered(placed, prior + likelihood + jacobian.unsqueeze(-1), done)


def _without_noise(covariance: Tensor, weights: Tensor) -> Tensor:
    """With 1 for each eigenvalue that chance could explain. Or the nodes would collapse, a little at each move."""
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
    noise = (weights - 1 / weights.shape[-1]).norm(dim=-1, keepdim=True) * values.shape[-1] ** 0.5
    by_chance = (values.clamp(min=0).sqrt() - 1).abs() < noise  # the edges of Marchenko and Pastur's law
    return (vectors * values.masked_fill(by_chance, 1).unsqueeze(-2)) @ vectors.mT


def _next_power(log_prior: Tensor, log_likelihood: Tensor, power: Tensor, d: int) -> Tensor:
    """The next β: 1, or else the rise is cut to a third until it keeps enough of the effective nodes."""

    def inverse_sample_size(power: Tensor) -> Tensor:
        return (log_prior + power.clamp(min=1e-30) * log_likelihood).softmax(-1).square().sum(-1, keepdim=True)

    limit, rise = inverse_sample_size(power) * 4 ** (1 if d > _MANY_STATES else min(d, 3)), 1 - power
    for _ in range(60):
        excessive = inverse_sample_size(power + rise) > limit
        if not excessive.any():
            break
        rise = torch.where(excessive, rise / 3, rise)
    return torch.where(rise == 1 - power, 1, power + rise)


def _summarise(nodes: Nodes, tempered: _Tempered, statistics: OnNodes) -> Posterior:
    weights = tempered.log_mass.softmax(-1)
    inner = Frame.of_moments(*_moments(nodes.z, weights))
    moments = vecmat(weights, statistics(inner.whiten(nodes.z)))
    status = torch.where(tempered.converged, is_unresolved(nodes, weights) * INEXACT, int(Status.UNRESOLVED))
    return Posterior(tempered.frame.compose(inner), moments, tempered.log_mass.logsumexp(-1), status)


def _is_smooth(nodes: Nodes, weights: Tensor, light_tails: bool) -> Tensor:
    """Whether the sums over the nodes can be trusted. Beyond three states the nodes are scattered, not a grid."""
    if (d := nodes.z.shape[1]) > 3:
        return nodes.relative_error(weights) < _TOLERANCE if d <= _MANY_STATES else _suffice(nodes, weights)
    limit = _ROUGH if light_tails else _ROUGH_PEAK
    return (nodes.roughness(weights) < limit) & (nodes.mass_at_steps(weights) < _TOLERANCE)


def _suffice(nodes: Nodes, weights: Tensor) -> Tensor:
    """Whether scattered nodes are enough. In many states they do no better than random ones."""
    spread = (weights - 1 / weights.shape[-1]).norm(dim=-1)
    return (nodes.relative_error(weights) < _MANY_STATES_TOLERANCE) & (spread * nodes.z.shape[1] ** 0.5 < _MOST_SPREAD)


def _first_guess(prior: Frame, placed: Frame, index: Tensor, misled: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `placed[index]` in the prior's z, or 0 and I if a ridge may have misled the nodes."""
    mean = vecmat(placed.mean[index].double() - prior.mean, prior.whitener)
    root, eye = placed.root[index].double() @ prior.whitener, identity(mean)
    misled = misled | ~(mean.sum(-1) + root.sum((-2, -1))).isfinite()
    return mean.masked_fill(misled[:, None], 0), torch.where(misled[:, None, None], eye, root.mT @ root + 1e-4 * eye)


def _evaluate_only(kept: Tensor, nodes: Nodes, target: Target, tempered: _Tempered) -> _Tempered:
    """Recomputes the masses of `kept`. The others get a normal's, as an overflow there would make gradients NaN."""
    log_mass = (nodes.log_volume - nodes.z.square().sum(-1) / 2).expand_as(tempered.log_mass)
    if len(kept):
        target, placed = target.select(kept), map_tensors(lambda x: x[kept].double(), tempered.frame)
        prior = target.frame.detach()
        log_volume = nodes.log_volume + (log_det(prior.whitener) - log_det(placed.whitener)).unsqueeze(-1)
        again = target.log_density(prior.whiten(placed.place(nodes.z.double()))) + log_volume
        log_mass = log_mass.index_put((kept,), again.to(log_mass.dtype))
    return tempered._replace(log_mass=log_mass)


def _moments(z: Float[Tensor, "nodes d"], weights: Float[Tensor, "*batch nodes"]) -> tuple[Tensor, Tensor]:
    mean = weights @ z
    second = (weights @ (z.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2)).unflatten(-1, (z.shape[-1], -1))
    return mean, second - mean.unsqueeze(-1) * mean.unsqueeze(-2)
