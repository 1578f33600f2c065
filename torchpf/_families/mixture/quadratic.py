"""A mixture's update by any likelihood.

Over a narrow component the log-likelihood is nearly quadratic. That gives a first posterior in closed form, and nodes
on it correct for the rest. Where they find too much left, the Gaussian family's own search takes over. There are no
stages: a power of a likelihood with heavy tails has as narrow a peak, and merging would blur it.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, identity, log_det, matmul, reflection, vecmat
from ..._algebra.nodes import sliced_rule
from ..._bundles import map_tensors
from ..._compiler.control import branch
from ..._model.calling import Reading
from ..._model.likelihood import Sensor
from ..._model.sensor import GaussianNoise
from ..bayes.residuals import residuals
from ..bayes.target import LogLikelihood
from ..gaussian import distributions
from ..gaussian.normal import NormalFamily
from ..moves import Update, checked
from .bending import Bend, Differences, Stencil, gram, where_it_bends
from .components import Components
from .mixtures import Mixtures
from .refining import Assessment, refine
from .stages import update_each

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


def update(mixtures: Mixtures, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
    parts, each = mixtures.live(density), _ComponentUpdate(mixtures.component, mixtures.stencil, sensor)
    if mixtures.count > 1:
        parts, _ = refine(mixtures, lambda parts: each.assess(parts, parts.spread(reading)), parts)
    if (
        isinstance(sensor, GaussianNoise) and sensor.constant_std
    ):  # it is censored, for which a Gaussian has a closed form
        parts, status = parts.moved(functools.partial(update_each, (mixtures, sensor)), parts.spread(reading))
    else:
        choice = each.choose(parts, parts.spread(reading))
        parts = parts.take(kept := (choice.quick | choice.search).nonzero()[:, 0])
        parts, status = parts.moved(each.update, map_tensors(lambda x: x[kept], choice), parts.spread(reading))
    posterior, log_evidence = mixtures.merged(parts)
    return Update(posterior, log_evidence.to(density.dtype), status)


class _Choice(NamedTuple):
    """How each component is updated. The reading rules out one that gets neither update."""

    quick: Tensor  # whether the corrected quadratic gives a result
    search: Tensor  # whether it is worth the Gaussian family's search instead
    direction: Tensor  # of its bend


class _Quick(NamedTuple):
    density: Tensor
    log_evidence: Tensor
    effective: Tensor  # the fraction of the nodes across the bend that still count


class _Survey(NamedTuple):
    """What the stencil shows of the log-likelihood over each component."""

    values: Tensor
    fit: Differences
    bend: Bend
    total: Tensor
    closeness: Tensor  # the log-chance of meeting a peak that is sharp beside the component
    hidden: Tensor  # whether the values may give no sign of that peak


class _ComponentUpdate(NamedTuple):
    """Its methods take a reading with a row for each component."""

    family: NormalFamily
    stencil: Stencil
    sensor: Sensor

    def assess(self, parts: Components, reading: Reading) -> Assessment:
        def survey(density: Tensor, reading: Reading) -> _Survey:
            return self._survey(*self._given(density, reading))

        found = where_it_bends(survey, parts.density, reading, sound=lambda found: found.values.isfinite().all(-1))
        best = found.values.amax(-1)
        relative = best - parts.greatest(best.nan_to_num(_NEVER))[parts.owner]
        pull, stiffness = (x.flatten(1).norm(dim=1) for x in (found.fit.first, found.fit.second))
        return Assessment(found.bend, found.total, relative.maximum(found.closeness), pull / (1 + stiffness))

    @torch.no_grad()
    def choose(self, parts: Components, reading: Reading) -> _Choice:
        found = self._survey(*self._given(parts.density, reading))
        posterior, log_evidence, effective = self._corrected(parts.density, found.bend.direction, reading)
        sound, log_evidence = self.family.is_valid(posterior) & log_evidence.isfinite(), log_evidence.nan_to_num(_NEVER)
        trusted = sound & (effective > _EFFECTIVE) & found.values.isfinite().all(-1) & ~found.hidden
        # Where a centre of the distribution passes between the nodes, the likelihood may be as good as anywhere.
        best = found.values.amax(-1).maximum(log_evidence)
        hoped = found.closeness + parts.greatest(best.nan_to_num(_NEVER))[parts.owner] + _HIDDEN * found.hidden
        share = parts.log_weight + best.maximum(hoped) - parts.log_total(parts.log_weight + log_evidence)[parts.owner]
        doubtful = sound & ~trusted & (share > (_MINOR if self.family.d <= 2 else _MAJOR))
        return _Choice(sound, doubtful | (~sound & ~(share < _HOPELESS)), found.bend.direction)

    def update(self, density: Tensor, choice: _Choice, reading: Reading) -> Update:
        zero = torch.zeros_like(choice.search, dtype=torch.float64)
        quick = branch(~choice.search, self._corrected, _Quick(density, zero, zero), density, choice.direction, reading)
        otherwise = Update(quick.density, quick.log_evidence, zero.long())
        return branch(choice.search, self._searched, otherwise, density, reading)

    def _given(self, density: Tensor, reading: Reading) -> tuple[Frame, LogLikelihood]:
        return self.family.frame(density.double()), LogLikelihood(self.sensor, reading)

    def _survey(self, frame: Frame, likelihood: LogLikelihood) -> _Survey:
        values = likelihood(x := self.stencil.place(self.family, frame))
        least = values.nan_to_num(torch.inf, torch.inf, torch.inf).amin(-1, keepdim=True)
        fit = self.stencil.differences(values.maximum(least - _CLIFF).unsqueeze(-1))

        with torch.no_grad():
            centres = residuals(self.sensor, likelihood.reading, x.to(likelihood.reading.y.dtype))
            peaks = self.stencil.differences(centres.value / centres.width)
        steepness = (slope := peaks.first.nan_to_num(0, 0, 0)).norm(dim=1)
        spread = 1 + steepness.square() + peaks.second.nan_to_num(0, 0, 0).square().sum((1, 2)) / 2
        closeness = torch.where(spread > _SHARP**2, -peaks.centre.square() / spread / 2, _NEVER).nan_to_num(_NEVER)
        hiding = (closeness > _HOPELESS) & (steepness > _SHARP) & (not centres.light_tailed)
        across = slope * (_PEAK * hiding / steepness.clamp(min=_SHARP)).unsqueeze(1)
        matrix = torch.where(hiding.any(-1)[:, None, None], gram(across), fit.beyond_quadratic)
        bend = self.stencil.bend(self.family, frame, matrix)
        return _Survey(values, fit, bend, diagonal(matrix).sum(-1), closeness.amax(-1), hiding.any(-1))

    def _corrected(self, density: Tensor, direction: Tensor, reading: Reading) -> _Quick:
        """The update by the quadratic fit, corrected on nodes that lie in slices across the `direction`."""
        family, (frame, likelihood) = self.family, self._given(density, reading)
        z, weights = sliced_rule(family.d).like(frame.mean).rule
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
        return _Quick(posterior, log_mass.logsumexp(-1) - log_det(proposal.whitener), resolved / crowding)

    def _searched(self, density: Tensor, reading: Reading) -> Update:
        """A component whose search fails where the reading has no probability is ruled out."""
        frame, likelihood = self._given(density, reading)
        found = checked(self.family, distributions.update(self.family, self.sensor, reading, density))
        with torch.no_grad():
            impossible = likelihood(self.stencil.place(self.family, frame)).isneginf().all(-1)
        ruled_out = (found.status > 0) & impossible
        return found._replace(log_evidence=found.log_evidence.double().masked_fill(ruled_out, -torch.inf))


def _proposal(fit: Differences) -> Frame:
    """The normal density in z whose logarithm is the prior's plus the quadratic. If there is none, the prior."""
    slope, eye = (fit.first + fit.third.sum(1) / 2)[..., 0], identity(fit.first[..., 0])
    precision = eye - fit.second[..., 0]
    fitted = (torch.linalg.cholesky_ex(precision.detach() - _FLATTEST * eye).info == 0) & slope.sum(-1).isfinite()
    fitted &= precision.sum((-2, -1)).isfinite()
    frame = Frame.of(slope, torch.linalg.cholesky_ex(torch.where(fitted[:, None, None], precision, eye)).L)
    return frame._replace(mean=vecmat(torch.where(fitted[:, None], slope, 0), frame.covariance))
