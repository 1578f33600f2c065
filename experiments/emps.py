"""EMPS: a motor drives a positioning stage against friction, and its position is read."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness, identification
from .shared.identification import HYBRID, NETWORK, BlackBox, Record

RATE, GIVEN = 1000, 20  # rows a second, and the readings that start a free run
MIDDLE, REACH, SPEED = 125.0, 100.0, 60.0  # typical values, in mm and mm/s


@dataclass(frozen=True, kw_only=True)
class Config(identification.Config):
    merge: int  # rows in each step of training


class Stage(nn.Module):
    """A mass with viscous and Coulomb friction, and an offset that settles after the start. The network adds friction.

    The states are position and velocity. The inputs are the motor's volts, and the time since the start.
    """

    def __init__(self, hidden: int | None) -> None:
        super().__init__()
        start = identification.guesses(gain=300, viscous=2, coulomb=200, settling=10)
        self.constants, self.offsets = pf.Positive(list(start.values())), nn.Parameter(torch.zeros(2))
        self.network = None if hidden is None else pf.HybridDrift(1, hidden=[hidden], inputs=1, scale=30.0)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        gain, viscous, coulomb, settling = self.constants.value.unbind()
        velocity, (volts, elapsed) = x[..., 1:], u.split(1, -1)
        offset = 30 * self.offsets[0] + 3 * self.offsets[1] * (-elapsed / settling).exp()
        acceleration = gain * volts + offset - viscous * velocity - coulomb * velocity.tanh()
        if self.network is not None:
            acceleration = acceleration + self.network(t, velocity / SPEED, (velocity / 5).tanh())
        return torch.cat([velocity, acceleration], -1)


class Unknown(BlackBox):
    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        centre, spread = x.new_tensor([MIDDLE, 0]), x.new_tensor([REACH, SPEED])
        return spread * super().forward(t, (x - centre) / spread, u[..., :1])


def jostling(t: Tensor, x: Tensor, u: Tensor, force: Tensor) -> Tensor:
    return torch.cat([0 * force, force], -1)


def build(kind: str, config: Config) -> pf.ProjectionFilter:
    hidden = config.hidden if kind == HYBRID else None
    drift = Unknown(2, 1, config.hidden_alone, rate=2.0) if kind == NETWORK else Stage(hidden)
    sde = pf.SDE(drift, pf.Parametric(jostling, {"force": 3.0}))
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., :1], 0.01), pf.Prior([MIDDLE, 0], REACH))


def record(volts: Tensor, metres: Tensor) -> Record:
    t = torch.arange(len(volts), dtype=volts.dtype) / RATE
    return Record(1000 * metres[:, None], t, torch.stack([volts, t], -1))


def merged(whole: Record, rows: int) -> Record:
    """A step for every `rows` rows, with the first one's reading and their mean input."""
    y, t, inputs = (column.unfold(0, rows, rows) for column in whole)
    return Record(y[..., 0], t[..., 0], inputs.mean(-1))


def read(path: Path, least_rows: int) -> Record:
    volts, metres = (torch.tensor(matrix).squeeze() for matrix in files.read_matrices(path, ["vir", "qm"]))
    if volts.ndim != 1 or volts.shape != metres.shape or len(volts) < least_rows:
        shapes = f"{tuple(volts.shape)} and {tuple(metres.shape)}"
        raise harness.InputError(f"{path}: vir and qm must be vectors of one length, from {least_rows}, not {shapes}.")
    return record(volts, metres)


def run(config: Config, data: Path) -> float:
    if data.is_file():
        raise harness.InputError(f"{data} is a file. Give the folder of DATA_EMPS.mat and DATA_EMPS_PULSES.mat.")
    seen, test = read(data / "DATA_EMPS.mat", 2 * config.merge), read(data / "DATA_EMPS_PULSES.mat", GIVEN + 1)
    trained = identification.train(lambda kind: build(kind, config), merged(seen, config.merge), config)
    return identification.report(trained, {"pulses": test}, GIVEN, ["seconds", "mm"], config)[0]


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
