"""Silverbox: an electronic Duffing oscillator, tested on a multisine and on an arrow that outgrows its training."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness, identification
from .shared.identification import HYBRID, NETWORK, BlackBox, Record, Trained

MULTISINE, ARROW, GIVEN = slice(40650, 127400), slice(100, 40575), 50
UNIT = 100.0  # the mV in a unit of the states and the inputs


@dataclass(frozen=True, kw_only=True)
class Config(identification.Config):
    rows: int  # of the training record, from its start, that are fitted
    window: int
    reach: int  # rows on each side from which the input is interpolated
    causal: bool = False  # take them all from the past


class Duffing(nn.Module):
    """A mass on a spring that stiffens, with time in rows."""

    def __init__(self) -> None:
        super().__init__()
        start = identification.guesses(stiffness=0.5, damping=0.07, cubic=0.02)
        self.constants, self.offsets = pf.Positive(list(start.values())), nn.Parameter(torch.zeros(2))

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        (stiffness, damping, cubic), (bias, square) = self.constants.value.unbind(), self.offsets.unbind()
        position, velocity = x.split(1, -1)
        spring = position * (stiffness + position * (0.01 * square + cubic * position))
        return torch.cat([velocity, 0.5 * u + bias - spring - damping * velocity], -1)


class Driven(nn.Module):
    """The input is not straight between samples, so the force is a learned sum of the samples around it."""

    def __init__(self, drift: nn.Module, hidden: int | None, config: Config) -> None:
        super().__init__()
        self.drift, self.taps = drift, nn.Parameter(torch.eye(2 * config.reach + 1)[_past(config)].clone())
        self.network = None if hidden is None else pf.HybridDrift(2, hidden=[hidden], scale=0.003)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        rate = self.drift(t, x, (u @ self.taps).unsqueeze(-1))
        return rate if self.network is None else rate + self.network(t, x)


def _past(config: Config) -> int:
    return config.reach * (2 if config.causal else 1)


def build(kind: str, config: Config) -> pf.ProjectionFilter:
    inner = BlackBox(2, 1, config.hidden_alone, rate=0.5) if kind == NETWORK else Duffing()
    sde = pf.SDE(Driven(inner, config.hidden if kind == HYBRID else None, config), pf.Positive([0.03, 0.03]))
    sensor = pf.GaussianSensor(lambda t, x, u: UNIT * x[..., :1], pf.Positive(3.0))
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0, 0], 0.6), hold="linear")


def record(u: Tensor, y: Tensor, config: Config) -> Record:
    """From volts, with y in mV. Each row's inputs are the samples around it, and zero past the record's ends."""
    padded = nn.functional.pad(1000 / UNIT * u, (_past(config), 2 * config.reach - _past(config)))
    return Record(1000 * y[:, None], torch.arange(len(y), dtype=y.dtype), padded.unfold(0, 2 * config.reach + 1, 1))


def train(seen: Record, config: Config) -> dict[str, list[Trained]]:
    first = Record(*(column[_past(config) :][: config.rows] for column in seen))
    return identification.train(lambda kind: build(kind, config), first, config, window=config.window, warm_up=GIVEN)


def run(config: Config, data: Path) -> list[float]:
    if config.window < config.horizon:
        raise harness.InputError(f"window must be at least horizon, {config.horizon}, but is {config.window}.")
    u, y = files.read_columns(data, ["V1", "V2"], MULTISINE.stop)
    split = MULTISINE.start + (MULTISINE.stop - MULTISINE.start) * 3 // 4
    parts = {"multisine": slice(split, MULTISINE.stop), "arrow": ARROW}
    whole, seen = record(u, y, config), slice(MULTISINE.start, split)
    tests = {name: Record(*(column[rows] for column in whole)) for name, rows in parts.items()}
    trained = train(Record(*(column[seen] for column in whole)), config)
    return identification.report(trained, tests, GIVEN, ["row", "mV"], config)


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
