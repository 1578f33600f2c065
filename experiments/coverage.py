"""How often the intervals of `pf.summary` hold the truth, over many data sets from a noisy pendulum."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import harness

_TRUTH = {"sde.drift.gravity": 4.0, "sde.drift.damping": 0.5, "sde.drift.kicks": 0.6, "sensor.std": 0.1}


@dataclass(frozen=True)
class Config:
    seed: int
    data_sets: int
    sequences: int  # in each data set
    readings: int  # in each sequence
    gap: float  # between readings, on average


class _Pendulum(nn.Module):
    def __init__(self, gravity: float, damping: float, kicks: float) -> None:
        super().__init__()
        self.gravity, self.kicks = pf.Positive(gravity), pf.Positive(kicks)
        self.damping = nn.Parameter(torch.tensor(damping))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        angle, speed = x.unbind(-1)
        return torch.stack([speed, -self.gravity.value * angle.sin() - self.damping * speed], -1)

    def noise(self, t: Tensor, x: Tensor) -> Tensor:
        return self.kicks.value * x.new_tensor([0.0, 1.0]).expand_as(x)


def _build(gravity: float, damping: float, kicks: float, noise: float) -> pf.ProjectionFilter:
    """It is let go at about 86 degrees, where the sine is far from straight."""
    swing, sensor = _Pendulum(gravity, damping, kicks), pf.GaussianSensor(lambda t, x: x[..., :1], pf.Positive(noise))
    return pf.ProjectionFilter(pf.SDE(swing, swing.noise), sensor, pf.Prior([1.5, 0.0], 0.2))


def run(config: Config) -> dict[str, float]:
    """A data set that gives no interval counts as a miss."""
    t = (config.gap * (0.5 + torch.rand(config.data_sets * config.sequences, config.readings))).cumsum(1)
    y = pf.simulate(_build(*_TRUTH.values()), t, steps=100).y
    model, results = _build(*(1.5 * value for value in _TRUTH.values())).compile(), []
    start = {name: value.clone() for name, value in model.state_dict().items()}
    for data in zip(y.split(config.sequences), t.split(config.sequences), strict=True):
        model.load_state_dict(start)
        pf.fit(model, *data, progress=False)
        results.append(pf.summary(model, *data))

    covered = {}
    harness.row("Parameter", "Truth", "Mean estimate", "Their deviation", "Mean standard error", "95% intervals cover")
    for name, truth in _TRUTH.items():
        rows = [torch.stack([x.estimate[name], x.std_error[name], *x.interval[name]]) for x in results]
        estimate, error, low, high = torch.stack(rows).T
        covered[name] = float((error.isfinite() & (low < truth) & (truth < high)).double().mean())
        figures = estimate.mean(), estimate.std(), error.mean()
        harness.row(name, truth, *map(float, figures), f"{covered[name]:.1%}")
    rejected = sum(x.whiteness[0].p_value < 0.05 for x in results)
    print(f"Of {len(results)} fits, {sum(x.at_maximum for x in results)} are at a maximum.")
    print(f"The test of whiteness has p below 0.05 in {rejected}.")
    return covered


if __name__ == "__main__":
    harness.main(run, Config)
