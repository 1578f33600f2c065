"""The integrand of Bayes' rule, prior times likelihood, and the summary of it that an update returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import log_det, matmul
from ..._bundles import map_tensors
from ..._model.calling import Reading
from ..._model.likelihood import Sensor
from .residuals import Residuals, residuals

OnNodes = Callable[[Tensor], Tensor]  # a function of points (*batch, nodes, d)


class Posterior(NamedTuple):
    frame: Frame  # in which the posterior has mean 0 and covariance I
    moments: Tensor  # the posterior means of the caller's statistics, in that frame
    log_evidence: Tensor
    status: Tensor


@dataclass(frozen=True)
class LogLikelihood:
    """log p(reading | x) as a function of x. The sensor runs in the data's dtype, whatever that of the nodes."""

    sensor: Sensor
    reading: Reading
    shift: Tensor | None = None  # (*batch, 1, d), added to x. It is zero, and there for its gradient.

    def __call__(self, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        states = (x if self.shift is None else x + self.shift).to(self.reading.y.dtype)
        value = self.sensor.log_likelihood(self.reading, states).to(x.dtype)
        return value if self.reading.tilt is None else value + self.reading.tilt(states)

    def select(self, index: Tensor) -> "LogLikelihood":
        when = self.reading.when._replace(t=self.reading.when.t.expand(len(self.reading.y)))
        reading, shift = map_tensors(lambda x: x[index], (self.reading._replace(when=when), self.shift))
        return LogLikelihood(self.sensor, reading, shift)


class Target(NamedTuple):
    """Points z are whitened by the detached prior, so a node keeps its x when the prior's frame is differentiated."""

    frame: Frame
    log_prior: Callable[..., Tensor]  # of z and the parameters
    parameters: tuple[Tensor, ...]
    log_likelihood: LogLikelihood

    def select(self, index: Tensor) -> "Target":
        """The target of these batch elements, which may repeat, with its frame in float64."""
        frame = map_tensors(lambda x: x.double()[index], self.frame)
        parameters = map_tensors(lambda x: x[index], self.parameters)
        return Target(frame, self.log_prior, parameters, self.log_likelihood.select(index))

    def log_density(self, z: Float[Tensor, "batch nodes d"]) -> Float[Tensor, "batch nodes"]:
        frame, fixed = self.frame, self.frame.detach()
        shift = matmul((fixed.mean - frame.mean).unsqueeze(-2), frame.whitener)
        prior = self.log_prior(shift + matmul(z, matmul(fixed.root, frame.whitener)), *self.parameters)
        jacobian = log_det(frame.whitener) - log_det(fixed.whitener)
        return prior + jacobian.unsqueeze(-1) + self.log_likelihood(fixed.place(z))

    def residuals(self, z: Float[Tensor, "... nodes d"]) -> Residuals:
        sensor, reading = self.log_likelihood.sensor, self.log_likelihood.reading
        x = map_tensors(Tensor.double, self.frame.detach()).place(z)
        return residuals(sensor, reading, x.to(reading.y.dtype))
