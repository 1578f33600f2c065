"""Find a robot that could be anywhere from its odometry and its ranges to two beacons, and learn its noises."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness
from .shared.baselines import resample

HEARD = 0, 1  # two beacons cannot tell a place from its mirror image
PRIOR_STD = 30.0, 30.0, 2.0  # metres east and north of the beacons' centre, and radians
_SUBSTEPS = 4  # of the particle filter
_COLUMNS = {"DR": 3, "TD": 4, "TL": 3, "GT": 3}  # that are used of each matrix, in the order of Log


@dataclass(frozen=True)
class Config:
    seed: int
    starts: list[float]  # of the windows that are scored, in seconds from the log's start; the first is drawn
    seconds: float
    components: int
    particles: int
    particle_runs: int
    training_starts: list[float]
    training_seconds: float
    steps: int  # of the fit, at most
    figure: str


class Settings(NamedTuple):
    range_scale: float
    range_noise: float
    position_noise: float
    heading_noise: float


GIVEN, NEUTRAL = Settings(1.069, 0.6, 0.2, 0.03), Settings(1.0, 1.0, 0.5, 0.1)


class Log(NamedTuple):
    odometry: np.ndarray  # time, and the distance and the turn since the row before
    ranges: np.ndarray  # time, the robot's radio, beacon, range
    beacons: np.ndarray  # beacon, east, north
    path: np.ndarray  # time, east, north


class Window(NamedTuple):
    y: Tensor  # (T, 1)
    t: Tensor
    inputs: Tensor  # (T, 4): speed and rate of turn until the next row, and the place of the beacon that is heard
    truth: Tensor  # (T, 2)


class Robot(nn.Module):
    """The state is east, north and heading."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.range_scale, self.range_noise, self.position_noise, self.heading_noise = map(pf.Positive, settings)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        speed, heading = u[..., 0], x[..., 2]
        return torch.stack([speed * heading.cos(), speed * heading.sin(), u[..., 1].expand_as(heading)], -1)

    def noise(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([self.position_noise.value] * 2 + [self.heading_noise.value]).expand_as(x)

    def range(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.range_scale.value * (x[..., :2] - u[..., 2:]).norm(dim=-1, keepdim=True)

    def model(self, centre: Tensor, **options: Any) -> pf.ProjectionFilter:
        sde, sensor = pf.SDE(self, self.noise), pf.GaussianSensor(self.range, self.range_noise)
        return pf.ProjectionFilter(sde, sensor, pf.Prior(centre, PRIOR_STD), **options)

    def settings(self) -> Settings:
        return Settings(*(getattr(self, name).value.item() for name in Settings._fields))


def run(config: Config, data: Path) -> tuple[dict[str, list[float]], Settings]:
    log = read(data)
    windows = [cut(log, start, config.seconds) for start in config.starts]
    training = [cut(log, start, config.training_seconds) for start in config.training_starts]
    centre, given, learned = torch.tensor([*log.beacons[:, 1:].mean(0), 0]), Robot(GIVEN), Robot(NEUTRAL)
    mixture, errors = given.model(centre, components=config.components), {}

    def score(means: Iterable[Tensor]) -> list[float]:
        return [_final_error(mean, window) for mean, window in zip(means, windows, strict=True)]

    def report(name: str, scores: Iterable[float]) -> None:
        errors[name] = list(scores)
        harness.row(name, *(f"{error:.2f}" for error in errors[name]))

    print("RMS error of the position over the last quarter of each window, in metres.")
    harness.row("Start", *(f"{start:g} s" for start in config.starts))
    report("One Gaussian", score(_filtered(given.model(centre), windows).mean))
    runs = [
        score(_particle_means(given, centre, window, config.particles) for window in windows)
        for _ in range(config.particle_runs)
    ]
    report(f"{config.particles:,} particles, median of {len(runs)} runs", np.median(runs, 0))
    report(f"{config.particles:,} particles, worst of {len(runs)} runs", np.max(runs, 0))
    report(f"{config.components} components", score(_filtered(mixture, windows).mean))
    _draw(_filtered(mixture, windows[:1]).posterior, windows[0], config.figure)

    model, (y, t, inputs) = learned.model(centre, components=config.components), pf.collate([w[:3] for w in training])
    losses = pf.fit(model, y, t, inputs=inputs, steps=config.steps, progress=False)
    report(f"{config.components} components, learned", score(_filtered(model, windows).mean))
    print(f"\nThe loss fell from {losses[0]:.4f} to {losses[-1]:.4f} in {len(losses)} iterations.")
    harness.row("", *(name.replace("_", " ").capitalize() for name in Settings._fields))
    for name, settings in {"Given": GIVEN, "Start": NEUTRAL, "Learned": learned.settings()}.items():
        harness.row(name, *settings)
    return errors, learned.settings()


def read(data: Path) -> Log:
    tables = files.read_matrices(data, list(_COLUMNS), finite=False)  # the columns that are not used may have gaps
    for (name, columns), found in zip(_COLUMNS.items(), tables, strict=True):
        if len(found) < 2 or not columns <= found.shape[1] <= 4:
            raise harness.InputError(f"{data}: {name} needs rows of {columns} numbers, but has shape {found.shape}.")
        files.check_finite(data, name, found[:, :columns])
    log = Log(*(x[x[:, 0].argsort(kind="stable"), :n] for x, n in zip(tables, _COLUMNS.values(), strict=True)))
    if any((log.beacons[:, 0] == beacon).sum() != 1 for beacon in HEARD):
        raise harness.InputError(f"{data}: TL must have one row for each of the beacons {HEARD}.")
    return log


def cut(log: Log, start: float, seconds: float) -> Window:
    first, last = log.path[0, 0] + start, log.path[0, 0] + start + seconds
    times = log.ranges[:, 0]
    t, _, beacon, y = log.ranges[(first < times) & (times < last) & np.isin(log.ranges[:, 2], HEARD)].T
    if len(t) < 4 or last > min(log.odometry[-1, 0], log.path[-1, 0]):
        raise harness.InputError(
            f"The window from {start:g} to {start + seconds:g} s needs odometry, a true path, and at least 4 ranges to "
            f"the beacons {HEARD}. It has {len(t)} ranges, and the log lasts {np.ptp(log.path[:, 0]):.0f} s."
        )

    def at_readings(clock: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(t, clock, column) for column in columns.T], 1)

    moved = np.diff(at_readings(log.odometry[:, 0], log.odometry[:, 1:].cumsum(0)), axis=0)
    rates = np.pad(moved / np.diff(t).clip(1e-9)[:, None], ((0, 1), (0, 0)))
    inputs = np.hstack([rates, log.beacons[log.beacons[:, 0].searchsorted(beacon), 1:]])
    return Window(*map(torch.tensor, (y[:, None], t - first, inputs, at_readings(log.path[:, 0], log.path[:, 1:]))))


@torch.no_grad()
def _filtered(model: pf.ProjectionFilter, windows: list[Window]) -> pf.FilterOutput:
    y, t, inputs = pf.collate([window[:3] for window in windows])
    return model(y, t, inputs=inputs)


def _final_error(means: Tensor, window: Window) -> float:
    count = len(window.t)
    return (means[:count, :2] - window.truth)[3 * count // 4 :].square().sum(-1).mean().sqrt().item()


@torch.no_grad()
def _particle_means(robot: Robot, centre: Tensor, window: Window, particles: int) -> Tensor:
    """A bootstrap filter's means `(T, 3)`."""
    x, means = centre + torch.tensor(PRIOR_STD) * torch.randn(particles, 3), []
    gaps = window.t.diff(append=window.t[-1:])
    for y, t, u, h in zip(window.y, window.t, window.inputs, gaps / _SUBSTEPS, strict=True):
        log_weight = -((y - robot.range(t, x, u))[:, 0] / robot.range_noise.value).square() / 2
        means.append(log_weight.softmax(0) @ x)
        x = resample(x[None], log_weight[None])[0]
        for _ in range(_SUBSTEPS):
            x = x + h * robot(t, x + h / 2 * robot(t, x, u), u) + h.sqrt() * robot.noise(t, x, u) * torch.randn_like(x)
    return torch.stack(means)


def _draw(posterior: Any, window: Window, path: str) -> None:
    """Each component's ellipse of two deviations, darker with its weight, at three of the readings."""
    from matplotlib.patches import Ellipse

    each, weights = posterior.component_distribution, posterior.mixture_distribution.probs[0]
    beacons, last = window.inputs[:, 2:].unique(dim=0), len(window.t) - 1
    figure, axes = harness.subplots(1, 3, width=3.7, height=3.6, sharex=True, sharey=True)
    for ax, k in zip(axes, (0, last // 8, last), strict=True):
        for mean, covariance, weight in zip(each.mean[0, k], each.covariance_matrix[0, k], weights[k], strict=True):
            variances, directions = torch.linalg.eigh(covariance[:2, :2])
            angle = math.degrees(math.atan2(directions[1, 0], directions[0, 0]))
            shade = 0.7 * (weight / weights[k].max()).sqrt().item()
            ax.add_patch(Ellipse(mean[:2].tolist(), *(4 * variances.sqrt()).tolist(), angle=angle, alpha=shade))
        ax.plot(*window.truth[: k + 1].T, color="0.6", linewidth=0.8, zorder=0, label="true path")
        ax.plot(*window.truth[k], "o", color="C3", markersize=14, fillstyle="none", label="true position")
        ax.plot(*beacons.T, "k^", label="beacons")
        ax.set(title=f"Reading {k + 1}, at {window.t[k]:.1f} s", xlabel="east, m", aspect="equal")
    reach, (east, north) = 1.1 * window.y[0].item(), window.inputs[0, 2:].tolist()
    axes[0].update_datalim([(east - reach, north - reach), (east + reach, north + reach)])
    axes[0].set(ylabel="north, m")
    axes[-1].legend(fontsize="small", loc="lower left", markerscale=0.7)
    harness.save(figure, path)


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
