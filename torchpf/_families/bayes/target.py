"""The product of a prior and a likelihood, for any choice of a batch's members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from ..._algebra.frame import Frame, Tilt
from ..._algebra.linalg import log_det, matmul
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from .residuals import Residuals, residuals


@dataclass(frozen=True)
class LogLikelihood:
    """A function of x. The sensor runs in the data's dtype, whatever that of the nodes."""

    sensor: Sensor
    reading: Reading
    tilt: Tilt | None

    def __call__(self, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        states = x.to(self.reading.y.dtype)
        value = self.sensor.log_likelihood(self.reading, states).to(x.dtype)
        return value if self.tilt is None else value + self.tilt(states)

    def of(self, members: Tensor) -> "LogLikelihood":
        ((t, inputs), y, observed, _), tilt = self.reading, self.tilt
        when = When(t.expand(len(y))[members], None if inputs is None else inputs[members])
        if tilt is not None:
            tilt = Tilt(Frame(*(part[members] for part in tilt.frame)), tilt.linear[members], tilt.quadratic[members])
        return LogLikelihood(self.sensor, Reading(when, y[members], observed[members]), tilt)


class Target(NamedTuple):
    """Its z is in the prior's frame as it stands, so a node keeps its x when the frame is differentiated."""

    frame: Frame
    log_prior: Callable[..., Tensor]
    parameters: tuple[Tensor, ...]
    log_likelihood: LogLikelihood

    def of(self, members: Tensor) -> "Target":
        frame = Frame(*(part.double()[members] for part in self.frame))
        parameters = tuple(parameter[members] for parameter in self.parameters)
        return Target(frame, self.log_prior, parameters, self.log_likelihood.of(members))

    def log_density(self, z: Float[Tensor, "batch nodes d"]) -> Float[Tensor, "batch nodes"]:
        frame, fixed = self.frame, self.frame.detach()
        shift = matmul((fixed.mean - frame.mean).unsqueeze(-2), frame.whitener)
        prior = self.log_prior(shift + matmul(z, matmul(fixed.root, frame.whitener)), *self.parameters)
        jacobian = log_det(frame.whitener) - log_det(fixed.whitener)
        return prior + jacobian.unsqueeze(-1) + self.log_likelihood(fixed.place(z))

    def residuals(self, z: Float[Tensor, "... nodes d"]) -> Residuals:
        sensor, reading = self.log_likelihood.sensor, self.log_likelihood.reading
        x = Frame(*(part.detach().double() for part in self.frame)).place(z)
        return residuals(sensor, reading, x.to(reading.y.dtype))
