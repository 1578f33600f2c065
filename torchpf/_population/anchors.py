"""Lets an integral's nodes follow the parameters, so that it is a smooth function of them, with a quiet gradient.

Nodes that stood still in the constants would give a noisy gradient where the readings say little of an effect. Nodes
that moved with the population would where they say much. So they keep their place relative to a normal approximation
of the posterior: the population's density, times the likelihood as a parabola about its peak. A few more nodes there
show how other parameters have tilted that parabola, as a covariate's coefficient does, or sharpened it.

Any such map only changes the variable of integration. The better it is, the less the weights change.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._bundles import map_tensors
from .cliffs import find_cliffs
from .conditional import Conditional
from .effects import Normal
from .integral import Cloud, Integral, even_levels, possible
from .modes import Peaks

_FARTHEST = 100.0  # deviations of the posterior, that the correction may move the nodes
_DRAWS = 32  # from each posterior, at which the gradient is compared with the parabola's
_LOOKS = 3  # at where a peak has moved. With two, a curvature may be off by 1%.
_PINNED = 1e3  # times an effect's own precision: the curvature that holds its nodes still beside a cliff
_SLIGHT = 0.3  # a curvature, over the squared steps, that is too small to show how the likelihood has sharpened


class _Probe(NamedTuple):
    """Each sequence's log-likelihood around the constants at which its peak was found."""

    slope: Tensor  # (n, q)
    sharpness: Tensor  # (n, 1): its curvature over the squared steps, summed over the effects
    usable: Tensor  # (n,)


class Anchored:
    """An integral over all the sequences, ready to be weighed again at other parameters.

    To follow them `closely` takes more small passes, which second derivatives need.
    """

    @torch.no_grad()
    def __init__(self, given: Conditional, normal: Normal, integral: Integral, closely: bool = False) -> None:
        self.integral, self._normal = integral, map_tensors(Tensor.detach, normal)
        self._sequences = torch.cat([cloud.sequences for cloud in integral.clouds])
        self._peak: Peaks = map_tensors(lambda x: x[self._sequences], integral.peak)
        self._cliffs = find_cliffs(given, normal, self._sequences, self._peak)
        pinned = (_PINNED * self._cliffs / self._peak.width.square()).diag_embed()
        self._peak = self._peak._replace(information=self._peak.information + self._unevenness(given) + pinned)
        self._first, self._looks = self._probe(given, normal, 0.0), _LOOKS if closely else 1
        self._root = torch.linalg.cholesky(normal.precision(self._peak.information))

    def peaks(self, given: Conditional, normal: Normal) -> Tensor:
        """Where the peaks `(B, q)` are expected now."""
        centre, _ = self._frame(given, normal)
        return torch.zeros_like(self.integral.peak.position).index_copy(0, self._sequences, centre)

    def weighed(self, given: Conditional, normal: Normal) -> list[Cloud]:
        """The clouds at the present parameters, whose log-weights are differentiable."""
        centre, root = self._frame(given, normal)
        stretch = torch.linalg.solve_triangular(root, self._root, upper=False, left=False)
        log_stretch = stretch.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        clouds, sizes = self.integral.clouds, [len(cloud.sequences) for cloud in self.integral.clouds]
        maps = zip(*(x.split(sizes) for x in (self._peak.position, stretch, centre, log_stretch)), strict=True)
        moved = [
            cloud._replace(
                nodes=(cloud.nodes - before.unsqueeze(1)) @ matrix + after.unsqueeze(1),
                log_volumes=cloud.log_volumes + growth,
            )
            for cloud, (before, matrix, after, growth) in zip(clouds, maps, strict=True)
        ]
        # All clouds go through the filter together.
        owners = torch.cat([cloud.sequences.repeat_interleave(cloud.nodes.shape[1]) for cloud in moved])
        nodes = torch.cat([cloud.nodes.flatten(0, 1) for cloud in moved])
        values = given.log_likelihood(owners, normal.effects(nodes).unsqueeze(1))[:, 0]
        heights = (possible(values) - nodes.square().sum(-1) / 2).split([x.control.numel() for x in moved])
        pairs = zip(moved, heights, strict=True)
        return [cloud._replace(log_weights=cloud.log_volumes + own.view_as(cloud.control)) for cloud, own in pairs]

    def _unevenness(self, given: Conditional) -> Tensor:
        """The covariance of what the parabola misses of the likelihood's gradient, over the posterior.

        Added to its curvature, that keeps the nodes from sliding over a wall or a kink that does not show at the peak.
        """
        peak, normal = self._peak, self._normal
        parts = [cloud.drawn(even_levels(_DRAWS, cloud.nodes)) for cloud in self.integral.clouds]
        with torch.enable_grad():
            effects = normal.effects(torch.cat(parts)).requires_grad_()
            total = possible(given.log_likelihood(self._sequences, effects)).sum()
            (gradient,) = torch.autograd.grad(total, effects, materialize_grads=True)
        missed = (gradient + effects @ peak.information).nan_to_num(0, 0, 0)
        missed = (missed - missed.mean(1, keepdim=True)) * (peak.information.diagonal(dim1=1, dim2=2) > 0).unsqueeze(1)
        return missed.mT @ missed / _DRAWS

    def _frame(self, given: Conditional, normal: Normal) -> tuple[Tensor, Tensor]:
        """The approximation's mean, and the Cholesky factor of its precision. At first, that mean is the peak."""
        peak, then = self._peak, self._normal
        tilt, sharpening = self._change(given, normal, moved := torch.zeros_like(peak.slope))
        for _ in range(self._looks - 1):  # each from where the one before has put the peak
            root = torch.linalg.cholesky(then.precision(peak.information * sharpening.unsqueeze(2)))
            moved = moved + then.effects(_step(root, tilt @ then.root, _FARTHEST))
            tilt, sharpening = self._change(given, normal, moved)
        root = torch.linalg.cholesky(normal.precision(information := peak.information * sharpening.unsqueeze(2)))
        offset = then.effects(peak.position) + moved + then.typical - normal.typical  # in effects as they now count
        slope = sharpening * peak.slope + (information @ offset.unsqueeze(2)).squeeze(2)
        pull = slope @ normal.root + peak.position - peak.slope @ then.root
        return _step(root, pull, math.inf) + _step(root, tilt @ normal.root, _FARTHEST), root

    def _change(self, given: Conditional, normal: Normal, moved: Tensor) -> tuple[Tensor, Tensor]:
        """What has been added to the parabola's slope, this far from its peak; and the factor on its curvature."""
        first, now = self._first, self._probe(given, normal, moved)
        usable = (now.usable & first.usable & ~self._cliffs.any(1)).unsqueeze(1)
        sharpening = (now.sharpness / first.sharpness).where(usable, 1).clamp(1e-2, 1e2)
        return (now.slope - sharpening * first.slope).where(usable, 0), sharpening

    def _probe(self, given: Conditional, normal: Normal, moved: Tensor | float) -> _Probe:
        """A constant that the parabola does not feel follows its typical value. The others stay where they were."""
        peak, then, steps = self._peak, self._normal, self._peak.width.diag_embed()
        felt = peak.information.diagonal(dim1=1, dim2=2) > 0
        centre = then.effects(peak.position) + moved + (then.typical - normal.typical) * felt
        effects = centre.unsqueeze(1) + torch.cat([torch.zeros_like(steps[:, :1]), steps, -steps], 1)
        values = given.log_likelihood(self._sequences, effects)
        usable = (values.abs() < 1e100).all(1)
        values = values.where(usable.unsqueeze(1), 0)
        up, down = (values[:, 1:] - values[:, :1]).chunk(2, 1)
        sharpness = torch.hypot((up + down).abs().sum(1, keepdim=True), up.new_tensor(_SLIGHT))
        return _Probe((up - down) / (2 * peak.width), sharpness, usable)


def _step(root: Tensor, gradient: Tensor, farthest: float) -> Tensor:
    """Newton's, for a precision with this Cholesky factor. It levels off smoothly at `farthest` deviations."""
    step = torch.linalg.solve_triangular(root, gradient.unsqueeze(2), upper=False)
    step = step * (1 + step.square().sum(1, keepdim=True) / farthest**2).rsqrt()
    return torch.linalg.solve_triangular(root.mT, step, upper=True).squeeze(2)
