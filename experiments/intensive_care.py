"""Forecast 36 sparse channels in intensive care: a layer with heads for each channel, a GRU and GRU-D."""

import itertools
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import harness, training
from .shared.archives import Archive

MODELS = "FilterLayer", "GRU", "GRU-D"
_AHEAD = 3  # hours that are forecast in training. A later hour gets the forecast of the last of them.
_BAND = statistics.NormalDist().inv_cdf(0.95)  # deviations to each end of a 90% band


@dataclass(frozen=True)
class Config:
    seeds: list[int]  # each draws the first weights and the batches
    hours: int  # that are known when the scored forecast is made
    origins: int  # in training, each batch is forecast from this many random hours
    first_origin: int
    parameters: int  # of each model. Its readout is as wide as this allows.
    epochs: int
    batch: int
    compile: bool
    states: list[int]  # this and the next two have an entry for each of MODELS
    rates: list[float]
    dropouts: list[float]
    # Every combination of these is tried, in place of the test. The states are listed for each model.
    tuning_states: list[list[int]] = field(default_factory=list)
    tuning_rates: list[float] = field(default_factory=list)
    tuning_dropouts: list[float] = field(default_factory=list)


class Stays(NamedTuple):
    y: Tensor  # (stays, hours, channels), NaN where nothing was read
    target: Tensor  # (stays, hours): the hours to forecast


class Summary(NamedTuple):
    """What a model knows at each hour."""

    context: Tensor  # (B, T, width), of the whole patient
    levels: Tensor  # (B, T, channels, k): estimates of each channel, for the readout to weigh


class Filtered(nn.Module):
    """Each channel is a group with heads of one state, which start with different memories."""

    def __init__(self, channels: int, states: int, compiled: bool) -> None:
        super().__init__()
        self.layer = pf.FilterLayer(channels, states, heads=states, groups=channels)
        self.width, self.levels = 2 * states, states // channels
        if compiled:
            self.layer.compile()

    def forward(self, y: Tensor) -> Summary:
        mean, out = self.layer(y)
        return Summary(torch.cat([mean, 2 * out.std - 1], -1), mean.unflatten(-1, (-1, self.levels)))


class Past(NamedTuple):
    """Of each channel at each hour. Before its first reading, a channel is at the population's mean, 0."""

    seen: Tensor
    last: Tensor
    average: Tensor
    age: Tensor  # the hours since the last reading

    @staticmethod
    def of(y: Tensor) -> "Past":
        seen, values, hour = y.isfinite(), y.nan_to_num(), torch.arange(y.shape[1]).unsqueeze(1)
        latest = (seen * hour).cummax(1).values
        average = values.cumsum(1) / seen.cumsum(1).clamp(min=1)
        return Past(seen.to(y), values.gather(1, latest), average, (hour - latest).to(y))

    @property
    def staleness(self) -> Tensor:
        return self.age.log1p() / 2

    def summary(self, states: Tensor, current: Tensor) -> Summary:
        """The readout sees each channel directly too, so that a network need not carry them all in its states."""
        context = torch.cat([states, current, self.average, self.staleness], -1)
        return Summary(context, torch.stack([current, self.average], -1))


class Recurrent(nn.Module):
    """A GRU that sees each channel's last reading, that reading's age, and the mask."""

    def __init__(self, channels: int, states: int) -> None:
        super().__init__()
        self.gru = nn.GRU(3 * channels, states, batch_first=True)
        self.width, self.levels = states + 3 * channels, 2

    def forward(self, y: Tensor) -> Summary:
        past = Past.of(y)
        return past.summary(self.gru(torch.cat([past.last, past.seen, past.staleness], -1))[0], past.last)


class Decaying(nn.Module):
    """GRU-D (Che et al. 2018): with the time since each reading, the last values and the states decay towards 0."""

    def __init__(self, channels: int, states: int) -> None:
        super().__init__()
        self.cell, self.forgetting = nn.GRUCell(2 * channels, states), nn.Linear(channels, states)
        self.slope, self.intercept = nn.Parameter(torch.ones(channels) / 2), nn.Parameter(torch.zeros(channels))
        self.width, self.levels = states + 3 * channels, 2

    def forward(self, y: Tensor) -> Summary:
        past = Past.of(y)
        days = nn.functional.pad(past.age[:, :-1] + 1, (0, 0, 1, 0)) / 24  # since the reading before this hour
        current = past.last * (-(self.slope * days + self.intercept).relu() * (1 - past.seen)).exp()
        given, kept = torch.cat([current, past.seen], -1), (-self.forgetting(days).relu()).exp()
        states = [torch.zeros_like(kept[:, 0])]
        for row, share in zip(given.unbind(1), kept.unbind(1), strict=True):
            states.append(self.cell(row, share * states[-1]))
        return past.summary(torch.stack(states[1:], 1), current)


class Forecaster(nn.Module):
    """A forecast is a weighted sum of the channel's levels and 1. A network of the context adjusts the weights."""

    def __init__(self, body: Filtered | Recurrent | Decaying, channels: int, width: int, dropout: float) -> None:
        super().__init__()
        first, second = nn.Linear(body.width, width), nn.Linear(width, width)
        self.body, self.hidden = body, nn.Sequential(first, nn.GELU(), nn.Dropout(dropout), second, nn.GELU())
        self.weights = nn.Parameter(nn.functional.pad(torch.ones(_AHEAD, channels, body.levels) / body.levels, (0, 1)))
        self.adjustment, self.log_std = nn.Linear(width, channels * (body.levels + 1)), nn.Linear(width, channels)
        self.log_growth = nn.Parameter(torch.full((_AHEAD, channels), -0.5))
        for parameter in (*self.adjustment.parameters(), *self.log_std.parameters()):
            nn.init.zeros_(parameter)
        self.float()

    def forward(self, y: Tensor, origins: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the deviation `(B, origins, _AHEAD, channels)` of the hours after each origin."""
        context, levels = (x[:, origins] for x in self.body(y[:, : int(origins.max()) + 1]))
        hidden, levels = self.hidden(context), nn.functional.pad(levels, (0, 1), value=1.0)
        adjustment = (self.adjustment(hidden).view_as(levels) * levels).sum(-1).unsqueeze(2)
        mean = torch.einsum("bock,ack->boac", levels, self.weights) + adjustment
        return mean, (self.log_std(hidden.detach()).unsqueeze(2) + self.log_growth).exp()


class Score(NamedTuple):
    error: float  # the mean square, over the readings
    coverage: float  # of the 90% band, in percent
    parameters: int
    seconds: float  # of CPU time, to train


class Choice(NamedTuple):
    name: str
    states: int
    rate: float
    dropout: float


def build(choice: Choice, channels: int, width: int, compiled: bool) -> Forecaster:
    if choice.name == "FilterLayer":
        return Forecaster(Filtered(channels, choice.states, compiled), channels, width, choice.dropout)
    body = (Recurrent if choice.name == "GRU" else Decaying)(channels, choice.states)
    return Forecaster(body, channels, width, choice.dropout)


def loss(model: Forecaster, y: Tensor, config: Config) -> Tensor:
    """The squared error. The deviation is fitted beside it by likelihood, which does not move the mean."""
    origins = config.first_origin + torch.randperm(y.shape[1] - _AHEAD - config.first_origin)[: config.origins]
    (mean, std), wanted = model(y, origins), y[:, origins.unsqueeze(1) + 1 + torch.arange(_AHEAD)]
    squares, read = (mean - wanted.nan_to_num()).square(), wanted.isfinite()
    misfit = squares.detach() / std.square() / 2 + std.log()
    return ((squares + 0.1 * misfit) * read).sum() / read.sum().clamp(min=1)


@torch.no_grad()
def errors(model: Forecaster, stays: Stays, hours: int) -> tuple[float, float]:
    """The mean squared error and the band's coverage, over the readings of the target hours."""
    ahead = torch.arange(stays.y.shape[1] - hours).clamp(max=_AHEAD - 1)
    forecasts = [model(y, torch.tensor([hours - 1])) for y in stays.y[:, :hours].split(256)]
    mean, std = (torch.cat(parts)[:, 0, ahead] for parts in zip(*forecasts, strict=True))
    wanted = stays.y[:, hours:]
    scored = stays.target[:, hours:, None] & wanted.isfinite()
    error = (mean - wanted)[scored].double()
    return error.square().mean().item(), 100 * (error.abs() < _BAND * std[scored]).double().mean().item()


def trial(choice: Choice, seed: int, known: Stays, scored: Stays, config: Config) -> Score:
    channels = known.y.shape[-1]
    width = training.widest(lambda width: build(choice, channels, width, False), config.parameters)
    torch.manual_seed(seed)
    model = build(choice, channels, width, config.compile)
    schedule = {"epochs": config.epochs, "batch": config.batch}
    seconds = training.train(
        model, lambda rows: loss(model, known.y[rows], config), len(known.y), rate=choice.rate, **schedule
    )
    return Score(*errors(model, scored, config.hours), training.count(model), seconds)


def tune(config: Config, known: Stays, validation: Stays) -> dict[str, list[float]]:
    print("On the validation stays.")
    harness.row("Model", "States", "Rate", "Dropout", "Squared error", "Coverage, %", "Parameters", "Training, s")
    found: dict[str, list[float]] = {name: [] for name in MODELS}
    for name, states in zip(MODELS, config.tuning_states, strict=True):
        for options in itertools.product(states, config.tuning_rates, config.tuning_dropouts):
            score = trial(choice := Choice(name, *options), config.seeds[0], known, validation, config)
            found[name].append(score.error)
            harness.row(*choice, *score)
    return found


def test(config: Config, known: Stays, held_out: Stays) -> dict[str, list[float]]:
    print("On the test stays, as mean ± deviation over the seeds.")
    harness.row("Model", "Parameters", "Squared error", "Coverage of the 90% band, %", "Training, s")
    found = {}
    for choice in map(Choice, MODELS, config.states, config.rates, config.dropouts):
        scores = [trial(choice, seed, known, held_out, config) for seed in config.seeds]
        error, coverage, parameters, seconds = np.transpose(scores)
        cells = f"{error.mean():.4f} ± {error.std():.4f}", f"{coverage.mean():.1f} ± {coverage.std():.1f}"
        harness.row(choice.name, int(parameters[0]), *cells, f"{seconds.mean():.0f}")
        found[choice.name] = error.tolist()
    means = {name: statistics.mean(own) for name, own in found.items()}
    rival = min(MODELS[1:], key=means.__getitem__)
    print(f"Squared error of the layer and of its best rival ({rival}): {means[MODELS[0]]:.4f} {means[rival]:.4f}")
    return found


def run(config: Config, data: Path) -> dict[str, list[float]]:
    tuning = [config.tuning_states, config.tuning_rates, config.tuning_dropouts]
    if any(tuning) and not all(tuning):
        raise harness.InputError("tuning_states, tuning_rates and tuning_dropouts must be given together.")
    for name in ("states", "rates", "dropouts", *["tuning_states"] * any(tuning)):
        if len(getattr(config, name)) != len(MODELS):
            raise harness.InputError(f"{name} must have three entries, but is {getattr(config, name)}.")
    if max(config.dropouts + config.tuning_dropouts) >= 1:
        raise harness.InputError("Each dropout must be below 1.")
    known, validation, held_out = read(data, config.hours)
    _, hours, channels = known.y.shape
    if config.first_origin + _AHEAD >= hours:
        raise harness.InputError(f"first_origin must be below {hours - _AHEAD}, since {data} has {hours} hours.")
    if any(states % channels for states in (config.tuning_states[0] if any(tuning) else config.states[:1])):
        raise harness.InputError(f"The layer's states must be a multiple of the {channels} channels.")
    return tune(config, known, validation) if any(tuning) else test(config, known, held_out)


def read(data: Path, hours: int) -> list[Stays]:
    """The stays for training, validation and the test."""
    archive = Archive(data)
    y = torch.tensor(archive.array("y", 3, "f", "numbers by stay, hour and channel").astype(np.float32))
    target = torch.tensor(archive.array("target", 2, "b", "true or false by stay and hour"))
    split = torch.tensor(archive.array("split", 1, "iu", "a whole number for each stay").astype(np.int64))
    if target.shape != y.shape[:2] or len(split) != len(y):
        raise harness.InputError(f"{data}: target and split must have y's {len(y)} stays, and target its hours.")
    if y.isinf().any():
        raise harness.InputError(f"{data}: y has an infinite value. Mark a missing reading with NaN.")
    if target[:, :hours].any():
        raise harness.InputError(f"{data}: target marks some of the first {hours} hours, which the models are given.")
    parts = [Stays(y[split == part], target[split == part]) for part in range(3)]
    if not all(stays.y[stays.target].isfinite().any() for stays in parts):
        raise harness.InputError(f"{data}: the stays with a split of 0, 1 and 2 must each have readings to forecast.")
    return parts


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
