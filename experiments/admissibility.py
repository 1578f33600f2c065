"""The paper's claim: fixed steps take the natural parameters out of the admissible set, but not the SOS flow's."""

from dataclasses import dataclass

import numpy as np
import torch
import torchdiffeq
from torch import Tensor

import torchpf as pf

from .shared import harness


@dataclass(frozen=True)
class Config:
    seed: int
    starts: int
    duration: float
    step_sizes: list[float]
    methods: list[str]


NOISE = 0.8


def drift(t: Tensor, x: Tensor) -> Tensor:
    return x - x**3


def natural_rate(theta: Tensor) -> Tensor:
    """θ̇ = g⁻¹ E[𝓛c] for c = x, x², ... on the line, with no constraint."""
    x, k = torch.linspace(-6, 6, 801).unsqueeze(-1), torch.arange(1, theta.shape[-1] + 1)
    c = x**k
    generated = k * x ** (k - 1) * drift(x, x) + NOISE**2 / 2 * k * (k - 1) * x ** (k - 2).clamp(min=0)
    weights = (theta @ c.T).softmax(-1)
    centred = c - (weights @ c).unsqueeze(-2)
    return torch.linalg.solve_ex((centred.mT * weights.unsqueeze(-2)) @ centred, weights @ generated)[0]


def random_starts(count: int, degree: int) -> Tensor:
    """exp(−z²/2 − z⁴/20), without the last term at degree 2, for random centres and widths."""
    rows = []
    for centre, width in zip(torch.rand(count) * 2 - 1, 0.15 + 0.6 * torch.rand(count), strict=True):
        z = np.polynomial.Polynomial([-centre / width, 1 / width])
        rows.append((-(z**2) / 2 - int(degree > 2) * z**degree / 20).coef[1:])
    return torch.tensor(np.array(rows))


@torch.no_grad()
def run(config: Config) -> list[tuple[int, ...]]:
    if unknown := set(config.methods) - {"euler", "midpoint", "rk4"}:
        raise harness.InputError(f"methods must be among euler, midpoint and rk4, but has {min(unknown)!r}.")
    print(f"Of {config.starts} starts on a double well, those that leave the admissible set or stop being finite.")
    harness.row(
        "Degree", "Method", "Step", "Plain: leave", "Plain: stop", "SOS: leave", "SOS: stop", "SOS: mean off by 0.1"
    )
    counts: list[tuple[int, ...]] = []
    for degree in (2, 4):
        family, theta = pf.SOSFamily(1, degree), random_starts(config.starts, degree)
        flow, start = pf.Flow(pf.SDE(drift, NOISE), family), family.from_natural(theta[:, :-1], theta[:, -1:])
        span = torch.tensor([0, config.duration])
        truth = torchdiffeq.odeint(flow, start, span, method="rk4", options={"step_size": min(config.step_sizes) / 4})
        for method in config.methods:
            for step in config.step_sizes:
                t = torch.linspace(0, config.duration, max(1, round(config.duration / step)) + 1)
                plain = torchdiffeq.odeint(lambda _, theta: natural_rate(theta), theta, t, method=method)
                path = torchdiffeq.odeint(flow, start, t, method=method)
                sos = torch.cat(family.to_natural(path)[:2], -1)
                off = path[-1].isfinite().all(-1) & ((path[-1, :, 0] - truth[-1, :, 0]).abs() > 0.1)
                counts.append((*_failures(plain), *_failures(sos), int(off.sum())))
                harness.row(degree, method, step, *counts[-1])
    return counts


def _failures(theta: Tensor) -> tuple[int, int]:
    """A leading coefficient that has rounded to zero counts as a stop."""
    left = (theta[..., -1] > 0).any(0)
    return int(left.sum()), int((~left & ~(theta.isfinite().all(-1) & (theta[..., -1] < 0)).all(0)).sum())


if __name__ == "__main__":
    harness.main(run, Config)
