"""Find a pendulum's angle in noisy images at irregular times: a layer with heads against a GRU, causal and two-way."""

import itertools
import math
import statistics
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import harness, training

MODELS = "FilterLayer", "GRU", "FilterLayer, smoothing", "Two-way GRU"
_TICK, _SUBSTEPS = 0.05, 5  # the seconds between the frames of a film, and the simulation's steps in each
_GRAVITY, _KICKS = 9.81, 0.3  # over the rod's length; and the diffusion of the angular velocity
_ROD = 0.15  # its half-width, where its length is 1


@dataclass(frozen=True)
class Config:
    seeds: list[int]  # each draws the first weights and the batches
    seed_of_data: int
    split: list[int]  # films for training, validation and the test
    frames: int  # of each film
    kept: int  # of those frames, at random
    pixels: int  # along each side
    width: int  # of the encoder's and the decoder's hidden layer
    features: int
    epochs: int
    batch: int
    compile: bool
    states: list[int]  # this and the next have an entry for each of MODELS
    rates: list[float]
    tuning_rates: list[float] = field(default_factory=list)  # to try with each model, in place of the test


class Films(NamedTuple):
    images: Tensor  # (B, T, pixels²)
    t: Tensor  # (B, T), in frames
    tip: Tensor  # (B, T, 2): the sine and cosine of the angle, which the models are to find


def film(count: int, config: Config) -> Films:
    """Each pendulum starts at any angle. Its images fade into uniform noise and back, often for many frames on end."""
    angle, velocity, clarity = 2 * math.pi * torch.rand(count), torch.randn(count), torch.rand(count)
    step, rows = _TICK / _SUBSTEPS, []
    for _ in range(config.frames):
        rows.append(torch.stack([angle.sin(), angle.cos(), clarity], -1))
        clarity = (clarity + 0.4 * torch.rand(count) - 0.2).clamp(0, 1)
        for _ in range(_SUBSTEPS):
            velocity = velocity - step * _GRAVITY * angle.sin() + _KICKS * step**0.5 * torch.randn(count)
            angle = angle + step * velocity
    kept = torch.rand(count, config.frames).argsort(1)[:, : config.kept].sort(1).values
    tip, clarity = torch.stack(rows, 1).take_along_dim(kept.unsqueeze(-1), 1).float().split(2, -1)
    share = (2 * clarity - 0.5).clamp(0, 1)  # of the image; the rest is noise
    images = tip.new_empty(count, config.kept, config.pixels**2).uniform_()
    for noise, tips, shares in zip(*(x.split(100) for x in (images, tip, share)), strict=True):
        noise.lerp_(_drawn(tips, config.pixels), shares)
    return Films(images.sub_(0.5), kept.double(), tip)


def _drawn(tip: Tensor, pixels: int) -> Tensor:
    """The brightness of each pixel falls with its distance from the rod."""
    points = torch.cartesian_prod(*[torch.linspace(-1.1, 1.1, pixels, dtype=tip.dtype)] * 2)
    along = tip @ points.T
    squared_distance = points.square().sum(-1) - along.square() + (along - along.clamp(0, 1)).square()
    return (-squared_distance / (2 * _ROD**2)).exp()


class Filtered(nn.Module):
    """Half of the encoder's outputs are readings, and the other half set their deviations. It gives mean and std."""

    def __init__(self, states: int, both_ways: bool, config: Config) -> None:
        super().__init__()
        options: dict[str, Any] = {"heads": states // 2, "time_scale": config.frames / config.kept, "smooth": both_ways}
        self.layer, self.width = pf.FilterLayer(config.features, states, **options), 2 * states
        if config.compile:
            self.layer.compile()

    def forward(self, code: Tensor, t: Tensor) -> Tensor:
        features, doubt = code.chunk(2, -1)
        mean, out = self.layer(features, t, std=0.01 + nn.functional.softplus(doubt))
        return torch.cat([mean, out.std], -1)


class Recurrent(nn.Module):
    """It sees all of the encoder's outputs, and the gaps before and, if it goes both ways, after each frame."""

    def __init__(self, states: int, both_ways: bool, config: Config) -> None:
        super().__init__()
        self.ways, self.gap, self.width = 1 + both_ways, config.frames / config.kept, states
        sizes = 2 * config.features + self.ways, states // self.ways
        self.gru = nn.GRU(*sizes, batch_first=True, bidirectional=both_ways)

    def forward(self, code: Tensor, t: Tensor) -> Tensor:
        gaps = nn.functional.pad(t.diff() / self.gap, (1, 1)).to(code).unfold(1, 2, 1)
        return self.gru(torch.cat([code, gaps[..., : self.ways]], -1))[0]


class Tracker(nn.Module):
    def __init__(self, name: str, config: Config) -> None:
        super().__init__()
        self.encoder = _network(config.pixels**2, config.width, 2 * config.features)
        states, both_ways = config.states[MODELS.index(name)], name in MODELS[2:]
        self.body = (Recurrent if "GRU" in name else Filtered)(states, both_ways, config)
        self.decoder = _network(self.body.width, config.width, 2)
        self.float()

    def error(self, films: Films) -> Tensor:
        return (self.decoder(self.body(self.encoder(films.images), films.t)) - films.tip).square().mean()


def _network(given: int, width: int, results: int) -> nn.Module:
    return nn.Sequential(nn.Linear(given, width), nn.GELU(), nn.Linear(width, results))


class Score(NamedTuple):
    error: float  # the mean square, of the sine and the cosine
    parameters: int
    seconds: float  # of CPU time, to train


def trial(name: str, rate: float, seed: int, known: Films, scored: Films, config: Config) -> Score:
    def loss(rows: Tensor) -> Tensor:
        return model.error(Films(*(x[rows] for x in known)))

    torch.manual_seed(seed)
    model = Tracker(name, config)
    seconds = training.train(model, loss, len(known.t), epochs=config.epochs, batch=config.batch, rate=rate)
    with torch.no_grad():
        return Score(model.error(scored).item(), training.count(model), seconds)


def tune(config: Config, known: Films, validation: Films) -> dict[str, list[float]]:
    print("On the validation films.")
    harness.row("Model", "Rate", "Squared error", "Parameters", "Training, s")
    found: dict[str, list[float]] = {name: [] for name in MODELS}
    for name, rate in itertools.product(MODELS, config.tuning_rates):
        score = trial(name, rate, config.seeds[0], known, validation, config)
        found[name].append(score.error)
        harness.row(name, rate, *score)
    return found


def test(config: Config, known: Films, held_out: Films) -> dict[str, list[float]]:
    print("On the test films, as mean ± deviation over the seeds.")
    harness.row("Model", "Parameters", "Squared error", "Training, s")
    found = {}
    for name, rate in zip(MODELS, config.rates, strict=True):
        errors, parameters, seconds = zip(
            *(trial(name, rate, seed, known, held_out, config) for seed in config.seeds), strict=True
        )
        error = f"{statistics.mean(errors):.4f} ± {statistics.pstdev(errors):.4f}"
        harness.row(name, parameters[0], error, f"{statistics.mean(seconds):.0f}")
        found[name] = list(errors)
    means = " ".join(f"{statistics.mean(errors):.4f}" for errors in found.values())
    print(f"Squared error of the layer and of the GRU, first causal and then two-way: {means}")
    return found


def run(config: Config) -> dict[str, list[float]]:
    for name, entries in (("split", 3), ("states", len(MODELS)), ("rates", len(MODELS))):
        if len(getattr(config, name)) != entries:
            raise harness.InputError(f"{name} must have {entries} entries, but is {getattr(config, name)}.")
    if any(states % 2 for states in config.states):
        raise harness.InputError(f"states must be even, for two in a head or two directions, but is {config.states}.")
    if config.kept > config.frames:
        raise harness.InputError(f"kept cannot be {config.kept}, since a film has {config.frames} frames.")
    torch.manual_seed(config.seed_of_data)
    known, validation, held_out = (film(count, config) for count in config.split)
    return tune(config, known, validation) if config.tuning_rates else test(config, known, held_out)


if __name__ == "__main__":
    harness.main(run, Config)
