"""A mixture's update by any likelihood.

Over a narrow component the log-likelihood is nearly quadratic. That gives a first posterior in closed form, and nodes
on it correct for the rest. Where they find too much left, the Gaussian family's own search takes over. There are no
stages: a power of a likelihood with heavy tails has as narrow a peak, and merging would blur it.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal, identity, log_det, matmul, vecmat
from ..._algebra.nodes import moderate
from ..._compiler.control import when
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._status import Status
from ..family import Update
from ..frame import Frame
from ..gaussian import GaussianFamily
from ..residuals import residuals
from ..target import LogLikelihood
from .bending import Differences, Stencil, gram
from .components import Components
from .refining import Look, refine

if TYPE_CHECKING:
    from .family import MixtureFamily

_CLIFF = 10.0  # for finding a direction, a likelihood of zero counts as this far below the least other, in logarithms
_FLATTEST = 0.2  # of the prior's precision, that the fit's must keep
_EFFECTIVE = 0.9  # the share of the nodes that must still count after the correction
_SHARP = 2.0  # a peak's widths in one of the component's deviations, beyond which it can hide between nodes
_PEAK = 0.3  # the bend that such a peak counts for
_HOPELESS = 20.0  # a component this far below the best, in log-weight, is not worth a search


def update(family: "MixtureFamily", sensor: Sensor, reading: Reading, density: Tensor) -> Update:
    parts, row = family.live(density), (*reading.when, reading.y, reading.observed)
    each = _Each(family.component, family.stencil, sensor)
    if family.components > 1:
        parts = refine(family, lambda parts: each.look(parts, *row), parts)[0]
        parts = parts.take(each.hopeful(parts, *row).nonzero()[:, 0])
    parts, status = parts.moved(each.absorb, *row)
    posterior, log_evidence = family.merged(parts)
    return Update(posterior, log_evidence.to(density.dtype), status)


class _Each(NamedTuple):
    """Its methods take the parts of a `Reading`."""

    family: GaussianFamily
    stencil: Stencil
    sensor: Sensor

    def look(self, parts: Components, *row: Any) -> Look:
        frame, likelihood = self._given(parts.density, *parts.spread(*row))
        values = likelihood(x := self.stencil.place(self.family, frame))
        least = values.nan_to_num(torch.inf, torch.inf, torch.inf).amin(-1, keepdim=True)
        fit = self.stencil.differences(values.maximum(least - _CLIFF).unsqueeze(-1))
        closeness, across = self._peaks(likelihood, x)
        matrix = torch.where(across.flatten(1).any(1)[:, None, None], gram(across) * _PEAK**2, fit.beyond_quadratic)
        best = values.amax(-1)
        relative = best - parts.greatest(best.nan_to_num(-torch.inf))[parts.owner]
        pull, stiffness = (x.flatten(1).norm(dim=1) for x in (fit.first, fit.second))
        bend = self.stencil.bend(self.family, frame, matrix)
        return Look(bend, diagonal(matrix).sum(-1), relative.maximum(closeness), pull / (1 + stiffness))

    @torch.no_grad()
    def hopeful(self, parts: Components, *row: Any) -> Tensor:
        """Between the nodes, a likelihood may rise as far above its best as it falls below that on them."""
        frame, likelihood = self._given(parts.density, *parts.spread(*row))
        values = likelihood(x := self.stencil.place(self.family, frame))
        best = parts.log_weight + values.amax(-1)
        needed = parts.greatest(best.nan_to_num(-torch.inf))[parts.owner] - _HOPELESS
        ruled_out = (best + (values.amax(-1) - values.amin(-1)) < needed) | (best.isneginf() & (needed > -1e300))
        return ~ruled_out | (self._peaks(likelihood, x)[0] > -_HOPELESS)

    def absorb(self, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """The posterior, the log-evidence and the status."""
        with torch.no_grad():
            *results, trusted = self._corrected(density, *row)
        if torch.is_grad_enabled():  # again, without those whose NaN would reach the shared gradients
            results = list(when(trusted, self._corrected, (*results, trusted), density, *row)[:2])
        return when(~trusted, self._searched, (*results, torch.zeros_like(trusted).long()), density, *row)

    def _given(self, density: Tensor, t: Tensor, inputs: Tensor | None, *rest: Tensor) -> tuple[Frame, LogLikelihood]:
        return self.family.unpack(density.double())[0], LogLikelihood(
            self.sensor, Reading(When(t, inputs), *rest), None
        )

    def _corrected(self, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """The posterior, the log-evidence, and whether they can be trusted."""
        family, (frame, likelihood) = self.family, self._given(density, *row)
        z, weights = moderate(family.d).like(frame.mean).rule
        x = self.stencil.place(family, frame)
        proposal, fitted = _proposal(self.stencil.differences(likelihood(x).unsqueeze(-1)))
        nodes = family.place(frame.mean.unsqueeze(-2), frame.root, u := proposal.place(z))
        log_mass = likelihood(nodes) + (z.square().sum(-1) - u.square().sum(-1)) / 2 + weights.log()
        mass, around = log_mass.softmax(-1), frame.compose(proposal).detach()
        mean = vecmat(mass, white := around.whiten(nodes))
        centred = white - mean.unsqueeze(-2)
        inner = Frame.of_moments(mean, matmul(centred.mT * mass.unsqueeze(-2), centred))
        posterior = family.start(around.compose(inner)).to(density.dtype)
        trusted = fitted & ((mass.square() / weights).sum(-1) < 1 / _EFFECTIVE) & family.is_sound(posterior)
        if not torch.is_grad_enabled():
            trusted &= ~self._peaks(likelihood, x)[1].flatten(1).any(1)
        return posterior, log_mass.logsumexp(-1) - log_det(proposal.whitener), trusted

    def _searched(self, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
        """One whose search fails where the reading has no probability is ruled out."""
        frame, likelihood = self._given(density, *row)
        posterior, log_evidence, status = self.family.search(self.sensor, likelihood.reading, density, None)
        assert status is not None
        sound = self.family.is_sound(posterior) & log_evidence.isfinite()
        status = status.masked_fill(~sound & (status <= 0), int(Status.NON_FINITE_UPDATE))
        with torch.no_grad():
            impossible = likelihood(self.stencil.place(self.family, frame)).isneginf().all(-1)
        return posterior, log_evidence.double().masked_fill((status > 0) & impossible, -torch.inf), status

    def _peaks(self, likelihood: LogLikelihood, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log-chance of meeting a peak that the nodes could miss, and `(N, d, peaks)` across those that hide."""
        found = residuals(self.sensor, likelihood.reading, x.to(likelihood.reading.y.dtype))
        fit = self.stencil.differences(found.value / found.width)
        slope = fit.first.nan_to_num(0, 0, 0)
        steepness = slope.norm(dim=1)
        spread = 1 + steepness.square() + fit.second.nan_to_num(0, 0, 0).square().sum((1, 2)) / 2
        closeness = torch.where(spread > _SHARP**2, -fit.centre.square() / spread / 2, -torch.inf).nan_to_num(-1e300)
        hidden = (closeness > -_HOPELESS) & (steepness > _SHARP) & (not found.normal)
        return closeness.amax(-1), slope * (hidden / steepness.clamp(min=_SHARP)).unsqueeze(1)


def _proposal(fit: Differences) -> tuple[Frame, Tensor]:
    """The normal density in z whose logarithm is the prior's plus the quadratic, or the prior; and whether it fits."""
    slope, eye = (fit.first + fit.third.sum(1) / 2)[..., 0], identity(fit.first[..., 0])
    precision = eye - fit.second[..., 0]
    fitted = (torch.linalg.cholesky_ex(precision.detach() - _FLATTEST * eye)[1] == 0) & slope.sum(-1).isfinite()
    fitted &= precision.sum((-2, -1)).isfinite()
    frame = Frame.of(slope, torch.linalg.cholesky_ex(torch.where(fitted[:, None, None], precision, eye))[0])
    return frame._replace(mean=vecmat(torch.where(fitted[:, None], slope, 0), frame.covariance)), fitted
