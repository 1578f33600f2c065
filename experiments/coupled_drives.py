"""Coupled drives: two motors turn a pulley by an elastic belt, and its sensor cannot see which way."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness, identification
from .shared.identification import HYBRID, NETWORK, BlackBox, Record, Trained

TESTED, GIVEN = 100, 10  # the last rows, and those of them that start a free run


@dataclass(frozen=True, kw_only=True)
class Config(identification.Config):
    components: int  # of the filter that starts a free run


class Drives(nn.Module):
    """The motors' speed, the pulley's speed, the belt's stretch, and the sensor's lagging output. Time is in rows.

    A running belt carries its stretch away. The network bends the sensor's response to the speed.
    """

    def __init__(self, hidden: int | None) -> None:
        super().__init__()
        start = identification.guesses(gain=0.08, drag=0.08, grip=0.03, spring=0.5, damping=0.08, transport=0.08, lag=1)
        self.constants, self.offsets = pf.Positive(list(start.values())), nn.Parameter(torch.zeros(2))
        self.network = None if hidden is None else pf.HybridDrift(1, hidden=[hidden], centre=1, spread=0.7)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        gain, drag, grip, spring, damping, transport, lag = self.constants.value.unbind()
        (motor, pulley, stretch, output), (bias, zero) = x.split(1, -1), (0.1 * self.offsets).unbind()
        speed = (pulley**2 + 1e-3).sqrt()
        sensed = speed + zero if self.network is None else speed + zero + self.network(t, speed)
        torque = gain * u + bias - drag * motor - grip * (10 * motor).tanh()
        stretching = spring * (motor - pulley) - (damping + transport * speed) * stretch
        return torch.cat([torque, spring * stretch, stretching, (sensed - output) / lag], -1)


class Unknown(BlackBox):
    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return super().forward(t, x.flip(-1), u).flip(-1)


def build(kind: str, config: Config) -> pf.ProjectionFilter:
    """Both records start at rest, so one Gaussian follows the sign through training."""
    hidden = config.hidden if kind == HYBRID else None
    drift = Unknown(4, 1, config.hidden_alone, rate=0.5) if kind == NETWORK else Drives(hidden)
    sde, sensor = pf.SDE(drift, pf.Positive([0.02] * 4)), pf.GaussianSensor(lambda t, x, u: x[..., 3:], 0.02)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0] * 4, 0.05), solver=pf.Solver(rtol=1e-3, atol=1e-3))


@torch.no_grad()
def from_anywhere(model: pf.ProjectionFilter, seen: Record, components: int) -> pf.ProjectionFilter:
    """The model as a mixture, whose prior spans the states of training. A test starts in motion, either way."""
    out = model(seen.y, seen.t, inputs=seen.inputs)
    states = out.mean.flatten(0, 1)
    prior = pf.Prior(states.mean(0), cov=states.T.cov() + out.covariance.mean((0, 1)))
    return pf.ProjectionFilter(model.sde, model.sensor, prior, components=components)


def run(config: Config, data: Path) -> list[float]:
    columns = torch.stack(files.read_columns(data, ["u11", "u12", "z11", "z12"], TESTED + GIVEN)).unsqueeze(-1)
    u, y, t = columns[:2], columns[2:], torch.arange(columns.shape[1], dtype=columns.dtype)
    seen = Record(y[:, :-TESTED], t[:-TESTED], u[:, :-TESTED])
    trained = {
        kind: [Trained(from_anywhere(model, seen, config.components), seconds) for model, seconds in fits]
        for kind, fits in identification.train(lambda kind: build(kind, config), seen, config).items()
    }
    tests = {name: Record(y[i, -TESTED:], t[-TESTED:], u[i, -TESTED:]) for i, name in enumerate(["z11", "z12"])}
    return identification.report(trained, tests, GIVEN, ["row, of 20 ms", "V"], config)


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
