"""Cascaded tanks: physics with a neural correction, trained on likelihood and scored on a free run."""

import copy
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torchpf as pf

from .shared import files, harness

SAMPLE = 4.0 / 60  # minutes between rows
FULL = 10.0  # volts: the lower tank's sensor saturates here, and the upper tank's level is scaled to match


@dataclass(frozen=True)
class Config:
    seeds: list[int]
    window: int  # rows in each training sequence
    hop: int  # rows between the starts of two of them
    merge: int  # rows in each step of the filter
    every: int  # steps between the readings that training sees; long gaps make the likelihood reward a free run
    physics_steps: int
    hybrid_steps: int
    network_steps: int
    hidden: int
    compile: bool
    figure: str


class Tanks(nn.Module):
    """Torricelli's law with linear terms. A full tank spills its net inflow, the upper one partly into the lower.

    Flows are written about half-full tanks and a pump at 3 V, so that the constants are nearly independent.
    """

    def __init__(self) -> None:
        super().__init__()
        start = torch.tensor([3.0, 2.0, 2.5, 3.0, 1.0])
        self.constants = pf.Positive(start * (0.2 * torch.randn(len(start))).exp())
        self.linear = nn.Parameter(torch.zeros(5))

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        pump, drain, transfer, outlet, caught = self.constants.value.unbind()
        upper_bias, lower_bias, upper_slope, cross_slope, lower_slope = self.linear.unbind()
        upper, lower = x.unbind(-1)
        upper_root, lower_root = ((softplus(x, beta=3) + 1e-3).sqrt() - 5**0.5).unbind(-1)
        net = pump * (u[..., 0] - 3) + upper_bias - drain * upper_root - upper_slope * (upper / 5 - 1)
        spilled = _spill(net, upper)
        below = transfer * upper_root + cross_slope * (upper / 5 - 1) + caught * spilled
        below = below + lower_bias - outlet * lower_root - lower_slope * (lower / 5 - 1)
        return torch.stack([net - spilled, below - _spill(below, lower - 0.5)], -1)


def _spill(net: Tensor, level: Tensor) -> Tensor:
    return softplus(net, beta=3) * softplus(level - FULL + 0.5, beta=4).tanh()


class Drift(nn.Module):
    """The network sees centred states and input."""

    def __init__(self, physics: bool, hidden: int) -> None:
        super().__init__()
        self.physics = Tanks() if physics else None
        self.network = pf.HybridDrift(2, hidden=[hidden], inputs=1, scale=2.0)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        correction = self.network(t, (x - 5) / 3, u - 3)
        return correction + (-0.3 * (x - 5) if self.physics is None else self.physics(t, x, u))


def _level(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return FULL - softplus(FULL - x[..., 1:], beta=10)


def build(physics: bool, hidden: int) -> pf.ProjectionFilter:
    sde = pf.SDE(Drift(physics, hidden), pf.Positive([0.2, 0.1]))
    prior = pf.Prior(nn.Parameter(torch.tensor([5.0, 5.0])), [1.5, 2.0])
    # The sensor's deviation is fixed: a smaller one would need more steps just after each reading.
    return pf.ProjectionFilter(sde, pf.GaussianSensor(_level, 0.15), prior, 2, pf.Solver("rk4", steps=2), "mask")


def windows(u: Tensor, y: Tensor, config: Config) -> tuple[Tensor, Tensor, Tensor]:
    """Overlapping pieces of the record, as y, t and inputs."""
    u, y = (x.unfold(0, config.window, config.hop).unfold(1, config.merge, config.merge) for x in (u, y))
    step = torch.arange(y.shape[1])
    unseen = (step > 1) & (step % config.every != 0)
    return y[..., :1].masked_fill(unseen[:, None], torch.nan), step * config.merge * SAMPLE, u.mean(-1, keepdim=True)


@torch.no_grad()
def free_run(model: pf.ProjectionFilter, u: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """The predicted level and its deviation at every row, from the inputs and the `first` outputs alone."""
    y = torch.cat([first, torch.full((len(u) - len(first),), torch.nan)]).unsqueeze(-1)
    eager = pf.ProjectionFilter(model.sde, model.sensor, model.prior, solver=pf.Solver("rk4", steps=1))
    prediction = eager(y, torch.arange(len(u)) * SAMPLE, inputs=u.unsqueeze(-1)).prediction
    return prediction.mean[:, 0], prediction.std[:, 0]


def train(u: Tensor, y: Tensor, config: Config) -> dict[str, list[pf.ProjectionFilter]]:
    readings, t, inputs = windows(u, y, config)
    trained: dict[str, list[pf.ProjectionFilter]] = {"network alone": [], "physics alone": [], "hybrid": []}
    models = {physics: build(physics, config.hidden) for physics in (True, False)}
    for physics, model in models.items():
        if config.compile:
            model.compile()
        for seed in config.seeds:
            torch.manual_seed(seed)
            model.load_state_dict(build(physics, config.hidden).state_dict())  # keeps the compiled graphs
            if physics:
                model.sde.drift.network.requires_grad_(False)  # type: ignore[attr-defined]
                pf.fit(model, readings, t, inputs=inputs, steps=config.physics_steps, progress=False)
                trained["physics alone"].append(copy.deepcopy(model))
                model.requires_grad_(True)
            steps = config.hybrid_steps if physics else config.network_steps
            pf.fit(model, readings, t, inputs=inputs, steps=steps, optimizer="lbfgs", progress=False)
            trained["hybrid" if physics else "network alone"].append(copy.deepcopy(model))
    return trained


def run(config: Config, data: Path) -> float:
    if config.window < 2 * config.merge:
        raise harness.InputError("window must hold at least two steps of `merge` rows.")
    u, y, test_u, test_y = files.read_columns(data, ["uEst", "yEst", "uVal", "yVal"], max(config.window, 6))
    figure, axes = harness.subplots(3, 1, width=9, height=2.3, sharex=True)
    t, mean_error = torch.arange(len(u)) * SAMPLE, 0.0
    harness.row("Free-run RMSE, V", "Training record", "Test record, by seed", "Test record, mean")
    for ax, (name, models) in zip(axes, train(u, y, config).items(), strict=True):
        seen = sum(rmse(free_run(model, u, y[:5])[0], y) for model in models) / len(models)
        runs = [free_run(model, test_u, test_y[:5]) for model in models]
        errors = [rmse(mean, test_y) for mean, _ in runs]
        mean_error = sum(errors) / len(errors)
        harness.row(name, f"{seen:.3f}", ", ".join(f"{error:.3f}" for error in errors), f"{mean_error:.3f}")
        mean, std = runs[0]
        ax.plot(t, test_y, "k", linewidth=1, label="test record")
        ax.plot(t, mean, label="free run")
        ax.fill_between(t, mean - 1.645 * std, mean + 1.645 * std, alpha=0.25, label="90% band")
        ax.set(title=name, ylabel="level, V")
    axes[-1].set_xlabel("minutes")
    axes[0].legend(ncols=3)
    harness.save(figure, config.figure)
    print(f"Test RMSE of the hybrid model: {mean_error:.4f}")
    return mean_error


def rmse(found: Tensor, truth: Tensor) -> float:
    return (found - truth).square().mean().sqrt().item()


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
