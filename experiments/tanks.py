"""Cascaded tanks: a pump fills one, which drains and overflows into a second, whose level is read."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torchpf as pf

from .shared import files, harness, identification
from .shared.identification import HYBRID, NETWORK, BlackBox, Record

SAMPLE = 4.0 / 60  # minutes between rows
FULL = 10.0  # volts: the lower tank's sensor saturates here, and the upper tank's level is scaled to match
GIVEN = 5


@dataclass(frozen=True, kw_only=True)
class Config(identification.Config):
    merge: int  # rows in each step of training
    window: int  # rows in each training sequence
    hop: int  # rows between the starts of two of them. Any odd number lets steps of four rows meet every reading.
    every: int = 1  # steps between the readings that training sees


class Tanks(nn.Module):
    """Torricelli's law. A full tank spills, the upper one partly into the lower.

    Flows are written about half-full tanks and a pump at 3 V, so that the constants are nearly independent.
    """

    def __init__(self) -> None:
        super().__init__()
        start = identification.guesses(pump=2, drain=2, transfer=3, outlet=2.5, spill=10, caught=1, lower_spill=5)
        self.constants = pf.Positive(list(start.values()))
        self.offsets = nn.Parameter(torch.tensor([1.0, -1.0, 0.5]))

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        pump, drain, transfer, outlet, spill, caught, lower_spill = self.constants.value.unbind()
        (upper, lower), (upper_bias, lower_bias, brim) = x.unbind(-1), self.offsets.unbind()
        upper_root, lower_root = ((softplus(x, beta=3) + 1e-3).sqrt() - 5**0.5).unbind(-1)
        spilled, lost = spill * softplus(upper - FULL, beta=4), lower_spill * softplus(lower - FULL - brim, beta=4)
        above = pump * (u[..., 0] - 3) + upper_bias - drain * upper_root - spilled
        below = transfer * upper_root + caught * spilled + lower_bias - outlet * lower_root - lost
        return torch.stack([above, below], -1)


class Level(nn.Module):
    """The lower level, which a network may bend."""

    def __init__(self, hidden: int | None) -> None:
        super().__init__()
        self.network = None if hidden is None else pf.HybridDrift(1, hidden=[hidden], centre=6, spread=1)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x[..., 1:] if self.network is None else x[..., 1:] + self.network(t, x[..., 1:])


class Unknown(BlackBox):
    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 2 * super().forward(t, (x.flip(-1) - 5) / 2, u - 3).flip(-1)


def build(kind: str, config: Config) -> pf.ProjectionFilter:
    drift = Unknown(2, 1, config.hidden_alone, rate=0.7) if kind == NETWORK else Tanks()
    sensor = pf.GaussianSensor(Level(config.hidden if kind == HYBRID else None), 0.05, high=FULL - 0.01)
    prior = pf.Prior(nn.Parameter(torch.tensor([6.0, 5.0])), [0.3, 1.0])
    solver = pf.Solver(rtol=1e-3, atol=1e-3)
    return pf.ProjectionFilter(pf.SDE(drift, pf.Positive([0.2, 0.1])), sensor, prior, solver=solver)


def sequences(u: Tensor, y: Tensor, config: Config) -> Record:
    """Overlapping stretches of the record, in steps of `merge` rows."""
    u, y = (x.unfold(0, config.window, config.hop).unfold(1, config.merge, config.merge) for x in (u, y))
    step = torch.arange(y.shape[1])
    unseen = (step > 1) & (step % config.every != 0)
    readings = y[..., :1].masked_fill(unseen[:, None], torch.nan)
    return Record(readings, step * config.merge * SAMPLE, u.mean(-1, keepdim=True))


def run(config: Config, data: Path) -> float:
    if config.window < 2 * config.merge:
        raise harness.InputError("window must hold at least two steps of `merge` rows.")
    u, y, test_u, test_y = files.read_columns(data, ["uEst", "yEst", "uVal", "yVal"], max(config.window, GIVEN + 1))
    trained = identification.train(lambda kind: build(kind, config), sequences(u, y, config), config)
    test = Record(test_y[:, None], torch.arange(len(test_y)) * SAMPLE, test_u[:, None])
    return identification.report(trained, {"test": test}, GIVEN, ["minutes", "V"], config)[0]


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
