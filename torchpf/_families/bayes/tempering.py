"""Bayes' rule for any likelihood, by walking dense nodes onto the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.frame import Frame, Tilt
from ..._algebra.linalg import identity, log_det, vecmat
from ..._algebra.nodes import Nodes
from ..._model.calling import Reading
from ..._model.likelihood import Sensor
from ..._status import INEXACT, Status
from .refinement import Refined, refine
from .ridges import Ridges, axes_across, find_ridges
from .target import LogLikelihood, Target

_MOST_MOVES = 80
_SETTLED = 0.2  # how far the posterior's mean and scale may lie from the nodes', in deviations
_ROUGH = 1.7  # the masses' total second difference when a mode's deviation is about 0.6 of the spacing
_ROUGH_PEAK = 0.8  # the same for a peak with heavy tails or a kink, which sums follow less well
_DOUBT, _MOST_DOUBT = 0.02, 0.05  # shares of the evidence in doubt: at which to refine, and to warn if that is no use
_MANY_STATES = 8
_WIDENING = 1e-2  # a move narrows the nodes at most ten times, so that they cannot collapse onto one


class Assimilated(NamedTuple):
    """The posterior has mean 0 and covariance I in `frame`, and `moments` are the means of the statistics there."""

    frame: Frame
    moments: Tensor
    log_evidence: Tensor
    status: Tensor


class _Walk(NamedTuple):
    """Where the nodes came to stand, the posterior's log-masses on them, and whether they came to rest."""

    placed: Frame
    log_mass: Tensor
    settled: Tensor


def log_likelihood_of(sensor: Sensor, reading: Reading, tilt: Tilt | None) -> LogLikelihood:
    return LogLikelihood(sensor, reading, tilt)


def assimilate(
    nodes: Nodes,
    frame: Frame,
    log_prior: Callable[..., Tensor],
    log_likelihood: Callable[[Tensor], Tensor],
    parameters: tuple[Tensor, ...] = (),
    statistics: Callable[[Tensor], Tensor] = lambda z: z[..., :0],
) -> Assimilated:
    """The posterior for a normalised `log_prior(z, *parameters)` in `frame` and `log_likelihood(x)`.

    Members that the nodes cannot resolve are refined apart from the rest, so whatever `log_prior` needs of each
    member must be a row of `parameters`. That takes a likelihood from `log_likelihood_of`.
    """

    def walk(skipped: Tensor) -> _Walk:
        return _walk(nodes, frame, lambda z: log_prior(z, *parameters), log_likelihood, skipped)

    if not isinstance(log_likelihood, LogLikelihood) or frame.mean.ndim != 2:
        return _on_nodes(nodes, walk(torch.zeros_like(frame.mean[..., 0], dtype=torch.bool)), statistics)
    target = Target(frame, log_prior, parameters, log_likelihood)
    ridges = find_ridges(target, nodes.spacing)
    hopeless = _is_hopeless(ridges)
    walked = walk(hopeless)
    smooth = walked.settled & ~hopeless & _is_smooth(nodes, walked.log_mass.detach().softmax(-1), ridges.normal)
    wanted = ~smooth | ridges.deceptive
    # Panels mend one axis. If the error is spread over many, they only cost time.
    spread = ~smooth & ~ridges.sharp & walked.settled & (frame.mean.shape[-1] > _MANY_STATES)
    if not len(members := (wanted & ~spread).nonzero()[:, 0]):
        found = _on_nodes(nodes, walked, statistics)
    else:
        mean, covariance = _guess(target, walked.placed, members, ridges.sharp[members])
        axes = axes_across(ridges.slope[members], ridges.sharpness[members], torch.linalg.eigh(covariance)[1][..., 0])
        parts = list(refine(target, members, axes, (mean, covariance), statistics))
        found = _merge(nodes, target, walked, smooth, parts, statistics)
    return found._replace(status=found.status.masked_fill(spread, INEXACT))


def is_unresolved(nodes: Nodes, weights: Float[Tensor, "*batch nodes"]) -> Tensor:
    """Whether a density has modes narrower than the nodes' spacing."""
    return nodes.roughness(weights.detach()) > _ROUGH


def _walk(
    nodes: Nodes,
    frame: Frame,
    log_prior: Callable[[Tensor], Tensor],
    log_likelihood: Callable[[Tensor], Tensor],
    skipped: Tensor,
) -> _Walk:
    """Each move raises the likelihood's power as far as the nodes can follow, and puts them on the result.

    Where the nodes stand carries no derivative. A member that has settled stays, so none depends on its batch.
    """
    placed, eye, done = frame.detach(), identity(frame.mean), skipped
    power = torch.zeros_like(placed.mean[..., :1])
    for move in range(_MOST_MOVES):
        shift = (placed.mean - frame.mean).unsqueeze(-2) @ frame.whitener
        prior = log_prior(shift + nodes.z @ (placed.root @ frame.whitener)) + nodes.log_volume
        data = log_likelihood(placed.place(nodes.z))
        power = _next_power(prior.detach(), data.detach(), power, len(eye))
        mean, covariance = _moments(nodes.z, (prior.detach() + power * data.detach()).softmax(-1))
        distance = torch.cat([mean, (covariance - eye).flatten(-2) / 2], -1).abs().amax(-1)
        # A posterior at the limit of the nodes' resolution never comes to rest exactly.
        done = done | ~distance.isfinite() | ((power[..., 0] == 1) & (distance < _SETTLED * (1 + move // 20)))
        if done.all() or move + 1 == _MOST_MOVES:
            break
        step = Frame.of_moments(mean, covariance + _WIDENING * eye * (distance > 0.45)[..., None, None])
        still = Frame(torch.zeros_like(mean), eye.expand_as(covariance), eye.expand_as(covariance))
        placed = placed.compose(_choose(done, still, step))
    jacobian = log_det(frame.whitener) - log_det(placed.whitener)
    return _Walk(placed, prior + data + jacobian.unsqueeze(-1), done)


def _on_nodes(nodes: Nodes, walked: _Walk, statistics: Callable[[Tensor], Tensor]) -> Assimilated:
    weights = walked.log_mass.softmax(-1)
    inner = Frame.of_moments(*_moments(nodes.z, weights))
    moments = vecmat(weights, statistics(inner.whiten(nodes.z)))
    status = torch.where(walked.settled, is_unresolved(nodes, weights) * INEXACT, int(Status.UNRESOLVED))
    return Assimilated(walked.placed.compose(inner), moments, walked.log_mass.logsumexp(-1), status)


def _is_smooth(nodes: Nodes, weights: Tensor, normal: bool) -> Tensor:
    d = nodes.z.shape[1]
    if d > 3:
        return nodes.doubt(weights) < (_DOUBT if d <= _MANY_STATES else _MOST_DOUBT)
    return (nodes.roughness(weights) < (_ROUGH if normal else _ROUGH_PEAK)) & (nodes.brink(weights) < _DOUBT)


def _is_hopeless(ridges: Ridges) -> Tensor:
    """Whether to go straight to panels. The more they cost, the sharper a ridge must be for that."""
    hopeless = ridges.deceptive if ridges.normal else ridges.sharp
    if not hopeless.any() or (d := ridges.slope.shape[-1]) == 1:
        return hopeless
    axes = axes_across(ridges.slope, ridges.sharpness, ridges.slope[:, 0, 0])
    severe = ridges.sharpness.amax(-1) > torch.where(axes.across > 1, 4, min(d - 1, 2))
    return hopeless & (severe | ridges.deceptive) & ~axes.tangled


def _guess(target: Target, placed: Frame, members: Tensor, misled: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes' mean and covariance in the prior's z, or the prior's own if a ridge may have misled them."""
    prior = target.of(members).frame.detach()
    mean = vecmat(placed.mean[members].double() - prior.mean, prior.whitener)
    root, eye = placed.root[members].double() @ prior.whitener, identity(mean)
    misled = misled | ~(mean.sum(-1) + root.sum((-2, -1))).isfinite()
    return mean.masked_fill(misled[:, None], 0), torch.where(misled[:, None, None], eye, root.mT @ root + 1e-4 * eye)


def _merge(
    nodes: Nodes,
    target: Target,
    walked: _Walk,
    smooth: Tensor,
    parts: list[Refined],
    statistics: Callable[[Tensor], Tensor],
) -> Assimilated:
    members, moments, log_evidence, exact = (
        torch.cat([getattr(part, name) for part in parts]) for name in ("members", "moments", "log_evidence", "exact")
    )
    inner = Frame(*map(torch.cat, zip(*(part.frame for part in parts), strict=True)))
    posterior = target.of(members).frame.detach().compose(inner)
    # Nodes that rest on a smooth mode give a lower bound, so inexact panels that find no more are no better.
    better = exact | ~smooth[members] | (log_evidence > walked.log_mass[members].logsumexp(-1) + 0.5)
    kept = torch.ones_like(smooth).index_put((members,), ~better).nonzero()[:, 0]
    # Only the members that keep their nodes are summed again. Overflow on the others' would make derivatives NaN.
    log_mass = (nodes.log_volume - nodes.z.square().sum(-1) / 2).expand_as(walked.log_mass)
    if len(kept):
        here, placed = target.of(kept), Frame(*(part[kept].double() for part in walked.placed))
        prior = here.frame.detach()
        volume = nodes.log_volume + (log_det(prior.whitener) - log_det(placed.whitener)).unsqueeze(-1)
        again = here.log_density(prior.whiten(placed.place(nodes.z.double()))) + volume
        log_mass = log_mass.index_put((kept,), again.to(log_mass.dtype))
    found = _on_nodes(nodes, walked._replace(log_mass=log_mass), statistics)

    def put(old: Tensor, new: Tensor) -> Tensor:
        return old.index_put((members[better],), new[better].to(old.dtype))

    status = found.status.index_put((members,), ~exact * INEXACT)
    merged = Frame(*map(put, found.frame, posterior))
    return Assimilated(merged, put(found.moments, moments), put(found.log_evidence, log_evidence), status)


def _next_power(prior: Tensor, data: Tensor, power: Tensor, d: int) -> Tensor:
    """The highest power, on a ladder, that keeps a quarter of the effective nodes along each axis."""

    def concentration(power: Tensor) -> Tensor:
        return (prior + power.clamp(min=1e-30) * data).softmax(-1).square().sum(-1, keepdim=True)

    limit, gain = concentration(power) * 4 ** min(d, 3), 1 - power
    for _ in range(60):
        excessive = concentration(power + gain) > limit
        if not excessive.any():
            break
        gain = torch.where(excessive, gain / 3, gain)
    return torch.where(gain == 1 - power, 1, power + gain)


def _moments(z: Float[Tensor, "nodes d"], weights: Float[Tensor, "*batch nodes"]) -> tuple[Tensor, Tensor]:
    mean = weights @ z
    second = (weights @ (z.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2)).unflatten(-1, (z.shape[-1], -1))
    return mean, second - mean.unsqueeze(-1) * mean.unsqueeze(-2)


def _choose(first: Tensor, one: Frame, other: Frame) -> Frame:
    vector, matrix = first[..., None], first[..., None, None]
    return Frame(*map(torch.where, (vector, matrix, matrix), one, other))
