"""A mixture's update by any likelihood.

Over a narrow component the log-likelihood is nearly quadratic. That gives a first posterior in closed form, and nodes
on it correct for the rest. Where they find too much left, the Gaussian family's own search takes over. There are no
stages: a power of a likelihood with heavy tails has as narrow a peak, and merging would blur it.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, identity, log_det, matmul, reflection, vecmat
from ..._algebra.nodes import sliced
from ..._compiler.control import when
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sensor import GaussianNoise
from ..bayes.residuals import residuals
from ..bayes.target import LogLikelihood
from ..family import Update
from ..gaussian.family import GaussianFamily
from .bending import Bend, Differences, Stencil, gram
from .components import Components
from .refining import Look, refine
from .stages import conditioned

if TYPE_CHECKING:
    from .family import MixtureFamily

_CLIFF = 10.0  # for finding a direction, a likelihood of zero counts as this far below the least other, in logarithms
_FLATTEST = 0.2  # of the prior's precision, that the fit's must keep
_EFFECTIVE = 0.4  # the share of the nodes that must still count after the correction
_MOST_IN_SLICE, _MOST_AT_ENDS = 0.4, 1e-3  # shares of the posterior
_SHARP = 2.5  # a peak's widths in one of the component's deviations, beyond which it can hide between nodes
_PEAK = 0.3  # the bend that such a peak counts for
_HIDDEN = 3.0  # and how far it may stand above all that the nodes saw, in logarithms
# Logarithms of shares of the posterior, from which a component gets a search: if it has no other result; if it has a
# doubtful one; and the same in three states or more, where one search costs as much as all the rest.
_HOPELESS, _MINOR, _MAJOR = -14.0, -6.0, -3.0
_NEVER = -1e300


def update(family: "MixtureFamily", sensor: Sensor, reading: Reading, density: Tensor) -> Update:
    parts, row = family.live(density), (*reading.when, reading.y, reading.observed)
    each = _Each(family.component, family.stencil, sensor)
    if family.components > 1:
        parts = refine(family, lambda parts: each.look(parts, *row), parts)[0]
    if isinstance(sensor, GaussianNoise) and sensor.steady:  # it is censored, for which a Gaussian has a closed form
        parts, status = parts.moved(functools.partial(family.run(conditioned), tuple(each)), *row)
    else:
        quick, searched, direction = each.sort(parts, *row)
        kept = (quick | searched).nonzero()[:, 0]
        parts, status = parts.take(kept).moved(each.absorb, *row, own=(searched[kept], direction[kept]))
    posterior, log_evidence = family.merged(parts)
    return Update(posterior, log_evidence.to(density.dtype), status)


class _Survey(NamedTuple):
    """What the stencil shows of the log-likelihood over each component."""

    values: Tensor
    fit: Differences
    bend: Bend
    total: Tensor
    closeness: Tensor  # the log-chance of meeting a peak that is sharp beside the component
    hidden: Tensor  # whether the values may give no sign of that peak


class _Each(NamedTuple):
    """Its methods take the parts of a `Reading`."""

    family: GaussianFamily
    stencil: Stencil
    sensor: Sensor

    def look(self, parts: Components, *row: Any) -> Look:
        frame, likelihood = self._given(parts.density, *parts.spread(*row))
        found = self._survey(frame, likelihood)
        best = found.values.amax(-1)
        relative = best - parts.greatest(best.nan_to_num(_NEVER))[parts.owner]
        pull, stiffness = (x.flatten(1).norm(dim=1) for x in (found.fit.first, found.fit.second))
        return Look(found.bend, found.total, relative.maximum(found.closeness), pull / (1 + stiffness))

    @torch.no_grad()
    def sort(self, parts: Components, *row: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Which components have a quick update, and which are worth a search; and the direction of each one's bend.

        The reading rules the rest out.
        """
        found = self._survey(*self._given(parts.density, *(own := parts.spread(*row))))
        posterior, log_evidence, effective = self._corrected(parts.density, found.bend.direction, *own)
        sound, log_evidence = self.family.is_sound(posterior) & log_evidence.isfinite(), log_evidence.nan_to_num(_NEVER)
        trusted = sound & (effective > _EFFECTIVE) & found.values.isfinite().all(-1) & ~found.hidden
        # Where a centre of the law passes between the nodes, the likelihood may be as good as anywhere.
        best = found.values.amax(-1).maximum(log_evidence)
        hoped = found.closeness + parts.greatest(best.nan_to_num(_NEVER))[parts.owner] + _HIDDEN * found.hidden
        share = parts.log_weight + best.maximum(hoped) - parts.log_total(parts.log_weight + log_evidence)[parts.owner]
        doubtful = sound & ~trusted & (share > (_MINOR if self.family.d <= 2 else _MAJOR))
        return sound, doubtful | (~sound & ~(share < _HOPELESS)), found.bend.direction

    def absorb(self, density: Tensor, searched: Tensor, direction: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """The posterior, the log-evidence and the status."""
        zero = torch.zeros_like(searched, dtype=torch.float64)
        results = when(~searched, self._corrected, (density, zero, zero), density, direction, *row)[:2]
        return when(searched, self._searched, (*results, zero.long()), density, *row)

    def _given(self, density: Tensor, t: Tensor, inputs: Tensor | None, *rest: Tensor) -> tuple[Frame, LogLikelihood]:
        reading = Reading(When(t, inputs), *rest)
        return self.family.unpack(density.double())[0], LogLikelihood(self.sensor, reading, None)

    def _survey(self, frame: Frame, likelihood: LogLikelihood) -> _Survey:
        values = likelihood(x := self.stencil.place(self.family, frame))
        least = values.nan_to_num(torch.inf, torch.inf, torch.inf).amin(-1, keepdim=True)
        fit = self.stencil.differences(values.maximum(least - _CLIFF).unsqueeze(-1))

        centres = residuals(self.sensor, likelihood.reading, x.to(likelihood.reading.y.dtype))
        peaks = self.stencil.differences(centres.value / centres.width)
        steepness = (slope := peaks.first.nan_to_num(0, 0, 0)).norm(dim=1)
        spread = 1 + steepness.square() + peaks.second.nan_to_num(0, 0, 0).square().sum((1, 2)) / 2
        closeness = torch.where(spread > _SHARP**2, -peaks.centre.square() / spread / 2, _NEVER).nan_to_num(_NEVER)
        hiding = (closeness > _HOPELESS) & (steepness > _SHARP) & (not centres.normal)
        across = slope * (_PEAK * hiding / steepness.clamp(min=_SHARP)).unsqueeze(1)
        matrix = torch.where(hiding.any(-1)[:, None, None], gram(across), fit.beyond_quadratic)
        bend = self.stencil.bend(self.family, frame, matrix)
        return _Survey(values, fit, bend, diagonal(matrix).sum(-1), closeness.amax(-1), hiding.any(-1))

    def _corrected(self, density: Tensor, direction: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """The posterior, the log-evidence, and the share of the nodes across the `direction` that still count."""
        family, (frame, likelihood) = self.family, self._given(density, *row)
        z, weights = sliced(family.d).like(frame.mean).rule
        values = likelihood(self.stencil.place(family, frame))
        values = torch.where(values.isfinite().all(-1, keepdim=True), values, 0)
        proposal = _proposal(self.stencil.differences(values.unsqueeze(-1)))
        along = vecmat(direction, proposal.root.detach().mT)
        turned = reflection(along / along.norm(dim=-1, keepdim=True)) @ proposal.root
        u = proposal.mean.unsqueeze(-2) + (z := z.flatten(0, 1)) @ turned
        nodes = family.place(frame.mean.unsqueeze(-2), frame.root, u)
        log_mass = likelihood(nodes) + (z.square().sum(-1) - u.square().sum(-1)) / 2 + weights.flatten().log()
        mass, around = log_mass.softmax(-1), frame.compose(proposal).detach()
        mean = vecmat(mass, white := around.whiten(nodes))
        centred = white - mean.unsqueeze(-2)
        inner = Frame.of_moments(mean, matmul(centred.mT * mass.unsqueeze(-2), centred))
        with torch.no_grad():
            slices = (mass := mass.view(-1, *weights.shape)).sum(-1, keepdim=True)
            crowding = (mass.square() * weights.sum(-1, keepdim=True) / weights / slices.clamp(min=1e-300)).sum((1, 2))
            resolved = (slices.amax((1, 2)) < _MOST_IN_SLICE) & (slices[:, [0, -1]].sum((1, 2)) < _MOST_AT_ENDS)
        posterior = family.start(around.compose(inner)).to(density.dtype)
        return posterior, log_mass.logsumexp(-1) - log_det(proposal.whitener), resolved / crowding

    def _searched(self, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """One whose search fails where the reading has no probability is ruled out."""
        frame, likelihood = self._given(density, *row)
        found = self.family.search(self.sensor, likelihood.reading, density, None)
        posterior, log_evidence, status = self.family.checked(found)
        with torch.no_grad():
            impossible = likelihood(self.stencil.place(self.family, frame)).isneginf().all(-1)
        return posterior, log_evidence.double().masked_fill((status > 0) & impossible, -torch.inf), status


def _proposal(fit: Differences) -> Frame:
    """The normal density in z whose logarithm is the prior's plus the quadratic. If there is none, the prior."""
    slope, eye = (fit.first + fit.third.sum(1) / 2)[..., 0], identity(fit.first[..., 0])
    precision = eye - fit.second[..., 0]
    fitted = (torch.linalg.cholesky_ex(precision.detach() - _FLATTEST * eye)[1] == 0) & slope.sum(-1).isfinite()
    fitted &= precision.sum((-2, -1)).isfinite()
    frame = Frame.of(slope, torch.linalg.cholesky_ex(torch.where(fitted[:, None, None], precision, eye))[0])
    return frame._replace(mean=vecmat(torch.where(fitted[:, None], slope, 0), frame.covariance))
