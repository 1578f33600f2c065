"""The marginal likelihood of a batch: afresh for a plain call, or on the nodes that a fit holds."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._status import FilterError, Status, muted, warn
from .anchors import Anchored
from .conditional import Conditional
from .effects import Normal
from .integral import IMPOSSIBLE, Cloud, Effort, Integral, integrate
from .state import PopulationState

_MOST_LOST = 0.02  # the share of a posterior in which the filter may fail, without a warning
_WORN = 1.6  # held nodes are stale once the variance of their integrals has grown by about this factor
_MOST_KEPT = 4  # batches whose nodes are held, since a user's module may call a population on several


class Marginal(NamedTuple):
    """Each sequence's posterior over its effects. One that has failed is in none of the `clouds`."""

    given: Conditional
    normal: Normal
    clouds: list[Cloud]
    peak: Tensor  # (B, q): the most probable standard effects
    status: Tensor
    effort: Effort

    def gathered(self, parts: list[Tensor], otherwise: float, *shape: int) -> Tensor:
        """`(B, *shape)`, from a part for each cloud."""
        whole = self.peak.new_full((len(self.peak), *shape), otherwise)
        if not parts:
            return whole
        return whole.index_copy(0, torch.cat([cloud.sequences for cloud in self.clouds]), torch.cat(parts))

    def drawn(self, levels: Tensor) -> Tensor:
        """Equally likely effects `(B, N, q)`, for `levels` `(N,)` or `(B, N)` that are uniform between 0 and 1."""
        levels = levels.expand(len(self.peak), -1)
        parts = [cloud.drawn(levels[cloud.sequences]) for cloud in self.clouds]
        return self.normal.effects(self.gathered(parts, 0.0, levels.shape[1], self.peak.shape[1]))

    def log_likelihood(self) -> Tensor:
        total = self.gathered([cloud.log_weights.logsumexp(1) for cloud in self.clouds], 0.0)
        return total.masked_fill((self.status != 0) | self.given.data.y.isnan().flatten(1).all(1), 0)

    def error(self) -> Tensor:
        """Scaled as for Student's t, so that the true errors over it have a variance of 1."""
        replicas = self.effort.replicas
        scale = math.sqrt((replicas - 1) / max(1, replicas - 3))
        return scale * self.gathered([cloud.error(replicas) for cloud in self.clouds], 0.0)


def marginal(given: Conditional, normal: Normal, effort: Effort, masking: bool) -> Marginal:
    """The value is the same with a gradient as without."""
    integral, status = _checked(given, normal, effort, masking, None)
    clouds = integral.clouds
    if clouds and torch.is_grad_enabled():
        clouds = Anchored(given, normal, integral).weighed(given, normal)
    return Marginal(given, normal, clouds, integral.peak.position, status, effort)


@torch.no_grad()
def _checked(
    given: Conditional, normal: Normal, effort: Effort, masking: bool, guess: Tensor | None
) -> tuple[Integral, Tensor]:
    """The integral and the statuses. Failures and warnings are the filter's own, at each sequence's peak."""
    everyone = given.data.everyone
    if guess is None:  # a fault in the data or the model then names the user's own sequence
        given.run(everyone, normal.typical.new_zeros(len(everyone), len(normal.root)))
    integral = integrate(given, normal, everyone, effort, guess)
    alone = given.afresh()
    alone.filter.on_failure = "mask" if masking else "raise"
    status = alone.filter.forward(**alone.arguments(everyone, normal.effects(integral.peak.position))).status
    for cloud in integral.clouds:
        if (most := cloud.lost.max(0)).values > _MOST_LOST:
            warn(
                f"In sequence {int(cloud.sequences[most.indices])}, the filter fails at about {most.values:.0%} of the "
                "plausible constants. They count as impossible, so the likelihood may be too low. Make a constant "
                "that has a limit a Positive or a Fraction, or allow the Solver more steps."
            )
            break
    return integral, status


@dataclasses.dataclass
class _Kept:
    data: PopulationState
    anchored: Anchored
    status: Tensor
    warnings: list[str]
    effort: Effort | None  # None once the nodes are to be placed afresh

    def is_for(self, data: PopulationState) -> bool:
        """Inputs that are learned may differ from call to call."""
        learned = data.inputs is not None and data.inputs.requires_grad
        pairs = [(self.data.y, data.y), (self.data.t, data.t), *([] if learned else [(self.data.inputs, data.inputs)])]
        return all(a is b or (a is not None and b is not None and _same(a, b)) for a, b in pairs)


class Hold:
    """Keeps a population's nodes from call to call, so that its likelihood is a smooth function of the parameters.

    Attributes:
        stale: Whether the last call was so far from where the nodes were placed that they have lost accuracy.
        renews: Whether such a call places them afresh at once. The likelihood then jumps by about its error.
        pooled: Whether to leave the effects out, and give the likelihood of the typical constants.
    """

    pooled = False

    def __init__(self, effort: Effort) -> None:
        self.effort, self.renews, self.stale, self._kept = effort, False, False, list[_Kept]()

    def renew(self, effort: Effort) -> None:
        """The next call places the nodes afresh."""
        self.effort = effort
        for kept in self._kept:
            kept.effort = None

    def marginal(self, given: Conditional, normal: Normal, masking: bool) -> Marginal:
        if self.pooled:
            return _pooled(given, normal, self.effort)
        kept = next((each for each in self._kept if each.is_for(given.data)), None)
        if kept is not None and kept.effort is not None:
            found = self._weighed(kept, given, normal, masking)
            if not (self.stale and self.renews):
                return found
        guess, rough = None, self.effort.least == self.effort.most
        if kept is not None and rough:  # so few nodes cannot cover a second peak
            with torch.no_grad():
                guess = kept.anchored.peaks(given, normal)
        with muted() as warnings:
            integral, status = _checked(given, normal, self.effort, masking, guess)
        if not integral.clouds:
            return Marginal(given, normal, [], integral.peak.position, status, self.effort)
        new = _Kept(
            given.data.detach(), Anchored(given, normal, integral, closely=not rough), status, warnings, self.effort
        )
        self._kept = [new, *(each for each in self._kept if each is not kept)][:_MOST_KEPT]
        return self._weighed(new, given, normal, masking)

    def _weighed(self, kept: _Kept, given: Conditional, normal: Normal, masking: bool) -> Marginal:
        for message in kept.warnings:
            warn(message)
        integral, clouds = kept.anchored.integral, kept.anchored.weighed(given, normal)
        wear = [before.effective / now.effective for before, now in zip(integral.clouds, clouds, strict=True)]
        self.stale = bool(torch.cat(wear).mean() > _WORN)
        found = Marginal(given, normal, clouds, integral.peak.position, kept.status, self.effort)
        if (failed := found.log_likelihood() < IMPOSSIBLE / 2).any():
            sequence, status = int(failed.int().argmax()), Status.NON_FINITE_UPDATE
            if not masking:
                raise FilterError(f"The filter failed at every node of sequence {sequence}.", sequence, 0, status)
            self.stale, found = True, found._replace(status=kept.status.masked_fill(failed, int(status)))
        return found


def _pooled(given: Conditional, normal: Normal, effort: Effort) -> Marginal:
    everyone, given.filter.on_failure = given.data.everyone, "raise"
    nodes = normal.typical.new_zeros(len(everyone), 1, len(normal.root))
    values, zeros = given.log_likelihood(everyone, nodes), nodes[..., 0]
    cloud = Cloud(everyone, nodes, values, zeros, zeros + 1, zeros[:, 0])
    return Marginal(given, normal, [cloud], nodes[:, 0], torch.zeros_like(everyone), effort)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and a.dtype == b.dtype and bool(((a == b) | (a.isnan() & b.isnan())).all())
