"""Bayes' rule for any likelihood, by walking dense nodes onto the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._algebra.linalg import identity, log_det
from .._algebra.nodes import Nodes
from .._model.calling import Reading
from .._model.likelihood import Sensor
from .._status import INEXACT, Status
from .frame import Frame, Tilt

_MOST_MOVES = 80
_SETTLED = 0.2  # how far the posterior's mean and scale may lie from the nodes', in deviations
_ROUGH = 1.7  # the masses' total second difference when a mode's deviation is about 0.6 of the spacing
_WIDENING = 1e-2  # a move narrows the nodes at most ten times, so that they cannot collapse onto one


class Assimilated(NamedTuple):
    """The posterior as weights on nodes z, whose mean is 0 and covariance I in `frame`."""

    frame: Frame
    z: Tensor
    weights: Tensor
    log_evidence: Tensor
    status: Tensor


def log_likelihood_of(sensor: Sensor, reading: Reading, tilt: Tilt | None) -> Callable[[Tensor], Tensor]:
    """The sensor runs in the data's dtype, whatever that of the nodes."""

    def log_likelihood(x: Tensor) -> Tensor:
        states = x.to(reading.y.dtype)
        value = sensor.log_likelihood(reading, states).to(x.dtype)
        return value if tilt is None else value + tilt(states)

    return log_likelihood


def assimilate(
    nodes: Nodes, frame: Frame, log_prior: Callable[[Tensor], Tensor], log_likelihood: Callable[[Tensor], Tensor]
) -> Assimilated:
    """The posterior for a normalised `log_prior(z)` in `frame` and `log_likelihood(x)`.

    Each move raises the likelihood's power as far as the nodes can follow, and puts them on the result. Where
    the nodes stand carries no gradient. A member that has settled stays, so none depends on its batch.
    """
    placed, eye = frame.detach(), identity(frame.mean)
    power = torch.zeros_like(frame.mean[..., :1])
    for move in range(_MOST_MOVES):
        x = placed.place(nodes.z)
        shift = (placed.mean - frame.mean).unsqueeze(-2) @ frame.whitener
        jacobian = log_det(frame.whitener) - log_det(placed.whitener)
        prior = log_prior(shift + nodes.z @ (placed.root @ frame.whitener)) + nodes.log_volume
        data = log_likelihood(x)
        with torch.no_grad():
            power = _next_power(prior, data, power, len(eye))
            mean, covariance = _moments(nodes.z, (prior + power * data).softmax(-1))
            distance = torch.cat([mean, (covariance - eye).flatten(-2) / 2], -1).abs().amax(-1)
            broken = ~distance.isfinite()
            # A posterior at the limit of the nodes' resolution never comes to rest exactly.
            done = broken | ((power[..., 0] == 1) & (distance < _SETTLED * (1 + move // 20)))
            if done.all():
                break
            step = Frame.of_moments(mean, covariance + _WIDENING * eye * (distance > 0.45)[..., None, None])
            still = Frame(torch.zeros_like(mean), eye.expand_as(covariance), eye.expand_as(covariance))
            placed = placed.compose(_choose(done, still, step)) if move + 1 < _MOST_MOVES else placed
    joint = prior + data
    weights = joint.softmax(-1)
    inner = Frame.of_moments(*_moments(nodes.z, weights))
    status = torch.where(done, is_unresolved(nodes, weights) * INEXACT, int(Status.UNRESOLVED))
    return Assimilated(placed.compose(inner), inner.whiten(nodes.z), weights, joint.logsumexp(-1) + jacobian, status)


def is_unresolved(nodes: Nodes, weights: Float[Tensor, "*batch nodes"]) -> Tensor:
    """Whether a density has modes narrower than the nodes' spacing."""
    weights = weights.detach()
    second_difference = weights[..., nodes.neighbours].sum(-3) - 2 * weights.unsqueeze(-2)
    return second_difference.abs().sum(-1).amax(-1) > _ROUGH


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
