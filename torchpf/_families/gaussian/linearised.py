"""The Gaussian family as the smoother by gradients sees it."""

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, log_det, vecmat
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Diffusion, Dynamics
from ..moves import Update
from .normal import NormalFamily


class Linearised(NormalFamily):
    """The same values, with the gradients of the linear model that the filter has fitted along its way.

    Smoothing then equals the Rauch–Tung–Striebel recursion. The true gradients would not do: where a Gaussian
    fits badly, they can put the smoothed mean many deviations off.
    """

    def __init__(self, family: NormalFamily) -> None:
        vars(self).update(vars(family), _fingerprint=None)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        tilt = reading.tilt
        assert tilt is not None
        with torch.no_grad():
            posterior, log_evidence, status = super().update(sensor, reading._replace(tilt=None), density)
        prior, frame = self.frame(density.double()), self.frame(posterior.double())
        # The log-prior is a quadratic in the posterior's z, so a change of it acts as one more tilt.
        offset, stretch = vecmat(frame.mean - prior.mean, prior.whitener), frame.root @ prior.whitener
        terms = log_det(prior.whitener) - offset.square().sum(-1) / 2, -vecmat(offset, stretch.mT), stretch @ stretch.mT
        constant, linear, precision = (term - term.detach() for term in terms)
        precision = precision - tilt.quadratic - tilt.quadratic.mT
        frame = frame.compose(Frame.of(linear + tilt.linear, identity(linear) + self.triangle.half(precision)))
        trace = precision.diagonal(dim1=-2, dim2=-1).sum(-1)
        log_evidence = log_evidence + (constant - trace / 2).to(density.dtype)
        return Update(self.start(frame).to(density.dtype), log_evidence, status)

    def _dynamics(
        self, sde: Dynamics, when: When, frame: Frame, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Diffusion]:
        with torch.no_grad():
            velocity, cross, diffusion = super()._dynamics(sde, when, frame, dtype)
            slope = frame.whitener @ cross
        return velocity + vecmat(frame.mean - frame.mean.detach(), slope), frame.root @ slope, diffusion
