"""The paper's reentry vehicle: ν over 200 s, a check against sampled paths, and tracking by radar."""

import math
import sys
from dataclasses import dataclass

import torch
import torchdiffeq
from scipy.stats import chi2
from torch import Tensor

import torchpf as pf

from .shared import harness

# In km and s, from Särkkä (2007). States are scaled by the Earth's radius and the initial speed.
RADIUS, HEIGHT, GRAVITY, DRAG = 6374.0, 13.406, 3.9860e5, -0.59783 * math.exp(0.6932)
START, SPREAD, NOISE = (6500.4, 349.14, -1.8093, -6.7967), (10.0, 10.0, 0.1, 0.1), math.sqrt(2.4064e-4)
SPEED = math.hypot(*START[2:])
RADAR_STD = (1e-3, 0.17e-3)


@dataclass(frozen=True)
class Config:
    seed: int
    level: int  # of the sparse grid
    seconds: float
    paths: int
    runs: int
    radar_period: float
    figure: str


def drift(t: Tensor, x: Tensor) -> Tensor:
    position, velocity = x.split(2, -1)
    distance, speed = position.norm(dim=-1, keepdim=True), velocity.norm(dim=-1, keepdim=True)
    drag = DRAG * (RADIUS / HEIGHT * (1 - distance)).exp() * SPEED * speed
    gravity = -GRAVITY / (RADIUS * distance) ** 3
    return torch.cat([SPEED / RADIUS * velocity, drag * velocity + gravity * RADIUS / SPEED * position], -1)


def radar(t: Tensor, x: Tensor) -> Tensor:
    up, along = x[..., 0] - 1, x[..., 1]
    return torch.stack([RADIUS * torch.hypot(up, along), torch.atan2(along, up)], -1)


def build(quadrature: pf.SparseGrid | None) -> pf.ProjectionFilter:
    units = torch.tensor([RADIUS, RADIUS, SPEED, SPEED])
    sde = pf.SDE(drift, torch.eye(4)[:, 2:] * NOISE / SPEED)
    sensor = pf.GaussianSensor(radar, RADAR_STD, angles=[1], iterations=3)
    prior = pf.Prior(torch.tensor(START) / units, torch.tensor(SPREAD) / units)
    return pf.ProjectionFilter(sde, sensor, prior, quadrature=quadrature)


def propagate(model: pf.ProjectionFilter, t: Tensor) -> Tensor:
    """Steps end on the times of t, since torchdiffeq's interpolation is less accurate than its steps."""
    start = model.flow.initial(model.prior)
    return torchdiffeq.odeint(model.flow, start, t, rtol=1e-12, atol=1e-12, options={"step_t": t})


def moment_equations(model: pf.ProjectionFilter, grid: pf.SparseGrid, t: Tensor) -> Tensor:
    """ν from the mean and covariance, integrated directly on the same nodes."""
    (z, weights), noise = grid(4), model.sde.diffusion

    def factor(covariance: Tensor) -> Tensor:
        return torch.linalg.cholesky(covariance.inverse() / 2)

    def rates(time: Tensor, moments: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        offsets = z @ factor(moments[1]).inverse() / math.sqrt(2)
        f = drift(time, moments[0] + offsets)
        cross = (offsets.T * weights) @ f
        return weights @ f, cross + cross.T + noise @ noise.T

    start = model.flow.distribution(model.flow.initial(model.prior))
    moments = start.mean, start.covariance_matrix  # type: ignore[attr-defined]
    lower = factor(torchdiffeq.odeint(rates, moments, t, rtol=1e-12, atol=1e-24, options={"step_t": t})[1])
    return torch.cat([lower.diagonal(0, 1, 2).log(), *(lower.diagonal(-k, 1, 2) for k in (1, 2, 3))], -1)


@torch.no_grad()
def run(config: Config) -> dict[str, float]:
    grid, t = pf.SparseGrid(config.level), torch.linspace(0, config.seconds, 201)
    model = build(grid)
    path = propagate(model, t)
    nu, density = model.flow.split(path)[1], model.flow.distribution(path)
    gram = density.precision_matrix / 2  # type: ignore[attr-defined]
    if not gram.isfinite().all() or (smallest := torch.linalg.eigvalsh(gram).min().item()) <= 0:
        sys.exit("P lost definiteness in the propagation.")
    direct = moment_equations(model, grid, t)
    x = pf.simulate(model, t, config.paths, steps=10).x
    results = {
        "nodes": len(grid(4)[1]),
        "smallest eigenvalue of P": smallest,
        "largest difference of ν from the moment equations": (nu - direct).abs().max().item(),
        "largest entry of ν": nu.abs().max().item(),
        "largest error of the mean against sampled paths, in deviations": ((density.mean - x.mean(0)) / x.std(0))
        .abs()
        .max()
        .item(),
        "largest relative error of a deviation against sampled paths": (density.stddev / x.std(0) - 1)
        .abs()
        .max()
        .item(),
    }

    tracker = build(None)
    times = torch.arange(1, round(config.seconds / config.radar_period) + 1) * config.radar_period
    truth, y = pf.simulate(tracker, times, config.runs, t0=0, steps=10)
    out = tracker(y, times, t0=0)
    root, info = torch.linalg.cholesky_ex(out.covariance)
    if info.any():
        sys.exit("P lost definiteness in the tracking.")
    error = out.mean - truth
    nees = torch.linalg.solve_triangular(root, error.unsqueeze(-1), upper=False).square().sum((-2, -1)).mean(0)
    low, high = chi2.ppf([0.025, 0.975], 4 * config.runs) / config.runs
    results |= {
        "RMSE of position, m": 1000 * RADIUS * error[..., :2].square().sum(-1).mean().sqrt().item(),
        "RMSE of velocity, m/s": 1000 * SPEED * error[..., 2:].square().sum(-1).mean().sqrt().item(),
        "mean NEES (4 if consistent)": nees.mean().item(),
        f"share of times with NEES in the 95% band, {low:.2f} to {high:.2f}": ((low < nees) & (nees < high))
        .double()
        .mean()
        .item(),
    }
    for name, value in results.items():
        harness.row(name, value)

    figure, axes = harness.subplots(2, 2)
    axes[0].plot(t, nu[:, :4], label=[f"ν{i}" for i in range(1, 5)])
    axes[1].plot(t, nu[:, 4:], label=[f"ν{i}" for i in range(5, 11)])
    axes[2].plot(t, RADIUS * density.stddev[:, :2], label=["flow, x₁", "flow, x₂"])
    axes[2].plot(t, RADIUS * x.std(0)[:, :2], "k:", label=["sampled paths", None])
    axes[3].plot(times, nees, linewidth=0.5, label=f"mean of {config.runs} runs")
    axes[3].axhspan(low, high, color="k", alpha=0.15, label="95% band")
    for ax, label in zip(axes, ("log-diagonal of L", "rest of L", "deviation of position, km", "NEES"), strict=True):
        ax.set(xlabel="seconds", ylabel=label)
        ax.legend(ncols=2, fontsize=8)
    harness.save(figure, config.figure)
    return results


if __name__ == "__main__":
    harness.main(run, Config)
