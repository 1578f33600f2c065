"""Classify pen strokes with many of their readings dropped: a layer with heads, a GRU and a neural CDE."""

import copy
import itertools
import math
import time
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import torchpf as pf

from .shared import files, harness
from .shared.archives import Archive

MODELS = "FilterLayer", "GRU", "Neural CDE"
READOUTS = "last", "mean"
_TICK = 0.05  # between rows. The unit is 0.1 s, so that time moves about as far in a stroke as a feature does.


@dataclass(frozen=True)
class Config:
    seeds: list[int]  # each draws the dropped readings, the first weights and the batches
    seed_of_split: int
    split: list[int]  # strokes for training, validation and the test
    dropped: list[float]  # shares, rising
    states: list[int]  # this and the next two have an entry for each of MODELS
    rates: list[float]
    readouts: list[str]
    readout_width: int
    epochs: int
    batch: int
    compile: bool
    tuning_rates: list[float] = field(default_factory=list)  # to try with each readout, in place of the test


class Strokes(NamedTuple):
    """The readings that were kept, padded with NaN."""

    y: Tensor  # (B, T, features)
    t: Tensor  # (B, T), from the stroke's start
    letter: Tensor

    def take(self, rows: Tensor) -> "Strokes":
        longest = int(self.t[rows].isfinite().sum(1).max())
        return Strokes(self.y[rows, :longest], self.t[rows, :longest], self.letter[rows])

    @property
    def gaps(self) -> Tensor:
        return self.t.diff(prepend=torch.zeros_like(self.t[:, :1]))


class Filtered(nn.Module):
    def __init__(self, features: int, states: int, gap: float, compiled: bool) -> None:
        super().__init__()
        self.layer = pf.FilterLayer(features, states, heads=states // 2, time_scale=gap)
        if compiled:
            self.layer.compile()

    def forward(self, data: Strokes) -> Tensor:
        return self.layer(data.y, data.t, t0=0.0)[0]


class Recurrent(nn.Module):
    """A GRU over every row, dropped or not. It sees the last reading, that reading's age, and the mask."""

    def __init__(self, features: int, states: int) -> None:
        super().__init__()
        self.gru = nn.GRU(features + 2, states, batch_first=True)

    def forward(self, data: Strokes) -> Tensor:
        rows = (data.t / _TICK).round().nan_to_num(math.inf)
        grid = torch.arange(int(rows[rows.isfinite()].max()) + 1).to(rows).repeat(len(rows), 1)
        count = torch.searchsorted(rows, grid, right=True)
        known = nn.functional.pad(torch.cat([data.y, rows.unsqueeze(-1)], -1), (0, 0, 1, 0))
        last, seen_at = known.take_along_dim(count.unsqueeze(-1), 1).tensor_split([-1], -1)
        mask = count.diff(prepend=torch.zeros_like(count[:, :1])).unsqueeze(-1)
        states, _ = self.gru(torch.cat([last, _TICK * (grid.unsqueeze(-1) - seen_at), mask], -1))
        return _select(states, rows.nan_to_num(posinf=0).long())


class Controlled(nn.Module):
    """A neural CDE, driven by straight lines through the times and readings, with a midpoint step for each line."""

    def __init__(self, features: int, states: int) -> None:
        super().__init__()
        self.initial, self.field = nn.Linear(features + 1, states), _Field(states, features + 1)

    def forward(self, data: Strokes) -> Tensor:
        import torchcde

        held = data.t.isfinite().cumsum(1) - 1  # past its end a path stands still, and so does the state
        path = torchcde.LinearInterpolation(_select(torch.cat([data.t.unsqueeze(-1), data.y], -1), held))
        start, knots = self.initial(path.evaluate(0)), path.grid_points
        # Without `perturb`, a step that starts on a knot takes the slope of the line before it.
        return torchcde.cdeint(path, self.field, start, knots, False, method="midpoint", options={"perturb": True})


class _Field(nn.Module):
    def __init__(self, states: int, channels: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(states, states), nn.Linear(states, states)
        self.last = nn.Linear(states, states * channels)

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return self.last(self.second(self.first(z).relu()).relu()).tanh().view(*z.shape, -1)


def _select(series: Tensor, steps: Tensor) -> Tensor:
    return series.gather(1, steps.unsqueeze(-1).expand(-1, -1, series.shape[-1]))


class Classifier(nn.Module):
    """One hidden layer on the states, taken at the last reading or averaged over time."""

    def __init__(self, name: str, readout: str, training: Strokes, letters: int, config: Config) -> None:
        super().__init__()
        sizes = training.y.shape[-1], config.states[MODELS.index(name)]
        self.body: nn.Module
        if name == "FilterLayer":
            self.body = Filtered(*sizes, training.gaps.nanmean().item(), config.compile)
        else:
            self.body = Recurrent(*sizes) if name == "GRU" else Controlled(*sizes)
        self.hidden, self.scores = nn.Linear(sizes[1], config.readout_width), nn.Linear(config.readout_width, letters)
        self.readout = readout
        self.float()

    def forward(self, data: Strokes) -> Tensor:
        states = self.body(data)
        if self.readout == "last":
            return self.scores(self.hidden(_select(states, data.t.isfinite().sum(1, True) - 1)[:, 0]).relu())
        weights = nn.functional.normalize(data.gaps.nan_to_num(0).float(), p=1)
        return self.scores((weights.unsqueeze(1) @ self.hidden(states).relu())[:, 0])


class Score(NamedTuple):
    """The greater is the better: by accuracy, and by likelihood in a tie."""

    accuracy: float  # percent
    log_likelihood: float


@torch.no_grad()
def score(model: nn.Module, data: Strokes) -> Score:
    scores = model(data)
    right = int((scores.argmax(-1) == data.letter).sum())
    return Score(100 * right / len(scores), -nn.functional.cross_entropy(scores, data.letter).item())


def train(model: nn.Module, training: Strokes, validation: Strokes, rate: float, config: Config) -> tuple[Score, int]:
    """Adam with a cosine decay. It keeps the weights that did best on `validation`, and gives their score and epoch."""
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config.epochs)
    best, best_epoch, weights = Score(-1, 0), 0, model.state_dict()
    for epoch in range(1, config.epochs + 1):
        for batch in map(training.take, torch.randperm(len(training.y)).split(config.batch)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(batch), batch.letter).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        schedule.step()
        if (reached := score(model, validation)) > best:
            best, best_epoch, weights = reached, epoch, copy.deepcopy(model.state_dict())
    model.load_state_dict(weights)
    return best, best_epoch


class Trained(NamedTuple):
    model: Classifier
    validation: Score
    epoch: int
    seconds: float  # of CPU time


class Study:
    def __init__(self, config: Config, data: Path) -> None:
        strokes, self.letter = read(data)
        if len(strokes) < sum(config.split):
            raise harness.InputError(f"{data} has {len(strokes)} strokes, but the split needs {sum(config.split)}.")
        order = torch.randperm(len(strokes), generator=torch.Generator().manual_seed(config.seed_of_split))
        self.config, self.strokes, self.groups = config, strokes, order[: sum(config.split)].split(config.split)

    def splits(self, share: float, seed: int) -> list[Strokes]:
        """Each stroke loses that share of its rows. What is left of the training strokes sets the units."""
        generator = torch.Generator().manual_seed(seed)
        orders = (torch.randperm(len(stroke), generator=generator) for stroke in self.strokes)
        kept = [order[: max(2, round((1 - share) * len(order)))].sort().values for order in orders]
        y = pad_sequence([stroke[rows] for stroke, rows in zip(self.strokes, kept, strict=True)], True, math.nan)
        t = pad_sequence([rows.float() * _TICK for rows in kept], True, math.nan)
        known = y[self.groups[0]][t[self.groups[0]].isfinite()]
        everything = Strokes((y - known.mean(0)) / known.std(0).clamp(min=1e-12), t, self.letter)
        return [everything.take(rows) for rows in self.groups]

    def fit(self, name: str, readout: str, rate: float, share: float, seed: int) -> Trained:
        training, validation, _ = self.splits(share, seed)
        torch.manual_seed(seed)
        model = Classifier(name, readout, training, int(self.letter.max()) + 1, self.config)
        torch.manual_seed(seed)  # again, so that all models get the same batches
        start = time.process_time()
        return Trained(model, *train(model, training, validation, rate, self.config), time.process_time() - start)

    def tune(self) -> dict[str, list[float]]:
        share, seed = self.config.dropped[-1], self.config.seeds[0]
        accuracies: dict[str, list[float]] = {name: [] for name in MODELS}
        print(f"On the validation strokes, with {share:.0%} dropped.")
        harness.row("Model", "Readout", "Rate", "Accuracy, %", "Log-likelihood", "Best epoch", "Training, s")
        for name, readout, rate in itertools.product(MODELS, READOUTS, self.config.tuning_rates):
            trained = self.fit(name, readout, rate, share, seed)
            accuracies[name].append(trained.validation.accuracy)
            harness.row(name, readout, rate, *trained.validation, trained.epoch, trained.seconds)
        return accuracies

    def test(self) -> dict[str, list[float]]:
        config, accuracies = self.config, {}
        shares = [f"{share:.0%}" for share in config.dropped]
        print("Test accuracy in percent, as mean ± deviation over the seeds, and the mean CPU time of a training.")
        harness.row("Model", "Parameters", *shares, f"Trained at {shares[0]}, tested at {shares[-1]}", "Training, s")
        for name, readout, rate in zip(MODELS, config.readouts, config.rates, strict=True):
            scores, seconds = [], []
            for seed in config.seeds:
                fits = [self.fit(name, readout, rate, share, seed) for share in config.dropped]
                tests = [self.splits(share, seed)[2] for share in config.dropped]
                pairs = [*zip(fits, tests, strict=True), (fits[0], tests[-1])]
                scores.append([score(fit.model, test).accuracy for fit, test in pairs])
                seconds.append([fit.seconds for fit in fits])
            accuracies[name] = np.mean(scores, 0).tolist()
            cells = (f"{column.mean():.1f} ± {column.std():.1f}" for column in np.transpose(scores))
            times = ", ".join(f"{mean:.0f}" for mean in np.mean(seconds, 0))
            harness.row(name, sum(p.numel() for p in fits[0].model.parameters()), *cells, times)
        hardest = {name: means[-2] for name, means in accuracies.items()}
        ours, rival = hardest[MODELS[0]], max(MODELS[1:], key=hardest.__getitem__)
        print(f"Accuracy at {shares[-1]} of the layer and of its best rival ({rival}): {ours:.2f} {hardest[rival]:.2f}")
        return accuracies


def run(config: Config, data: Path) -> dict[str, list[float]]:
    for name in ("split", "states", "rates", "readouts"):
        if len(getattr(config, name)) != 3:
            raise harness.InputError(f"{name} must have three entries, but is {getattr(config, name)}.")
    if not set(config.readouts) <= set(READOUTS):
        raise harness.InputError(f"readouts must be among {READOUTS}, but is {config.readouts}.")
    if config.dropped != sorted(config.dropped) or config.dropped[-1] >= 1:
        raise harness.InputError(f"dropped must list rising shares below 1, but is {config.dropped}.")
    if config.states[0] % 2:
        raise harness.InputError(f"The layer has two states a head, so it cannot have {config.states[0]}.")
    study = Study(config, data)
    if find_spec("torchcde") is None:
        raise harness.InputError('torchcde is not installed. Run: pip install -e ".[experiments]"')
    return study.tune() if config.tuning_rates else study.test()


def read(data: Path) -> tuple[tuple[Tensor, ...], Tensor]:
    """The strokes, and their letters as numbers from 0."""
    array = Archive(data).array
    values = array("values", 2, "fiu", "a row of numbers for each reading").astype(np.float32)
    lengths = array("lengths", 1, "iu", "a whole number for each stroke")
    letters = array("letters", 1, "USiu", "a letter for each stroke")
    if len(letters) != len(lengths):
        raise harness.InputError(f"{data} has {len(letters)} letters for {len(lengths)} lengths.")
    if lengths.min() < 2 or lengths.sum() != len(values):
        raise harness.InputError(f"{data}: lengths must be 2 or more, and add up to the {len(values)} rows of values.")
    files.check_finite(data, "values", values)
    return torch.tensor(values).split(lengths.tolist()), torch.tensor(np.unique(letters, return_inverse=True)[1])


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
