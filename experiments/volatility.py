"""Stochastic volatility of daily pound/dollar returns: y ~ N(0, β² eˣ), where x reverts to zero."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import Normal

import torchpf as pf

from .shared import files, harness


@dataclass(frozen=True)
class Config:
    start: list[float]  # φ, σ and β
    degree: int
    piece: int  # days that each piece is scored on
    warm_up: int  # days before those, over which the filter forgets where it began
    steps: int
    figure: str


class Volatility(nn.Module):
    """x is autoregressive from day to day, with coefficient φ and innovations of deviation σ."""

    def __init__(self, phi: float, sigma: float, beta: float, degree: int) -> None:
        super().__init__()
        rate, spread = -torch.tensor(phi).log(), sigma / (1 - phi**2) ** 0.5
        self.rate, self.spread, self.beta = pf.Positive(rate), pf.Positive(spread), pf.Positive(beta)
        sde = pf.SDE(
            lambda t, x: -self.rate.value * x,
            lambda t, x: (self.spread.value * (2 * self.rate.value).sqrt()).expand_as(x),
        )
        prior, solver = pf.Prior([0.0], self.spread), pf.Solver(rtol=1e-3, atol=1e-3)
        self.filter = pf.ProjectionFilter(
            sde, lambda t, x: Normal(0, self.beta.value * (x / 2).exp()), prior, degree, solver
        )

    def forward(self, y: Tensor, t: Tensor) -> pf.FilterOutput:
        return self.filter(y, t)

    def constants(self) -> list[float]:
        phi = (-self.rate.value).exp().item()
        return [phi, self.spread.value.item() * (1 - phi**2) ** 0.5, self.beta.value.item()]


def run(config: Config, data: Path) -> tuple[float, float]:
    if len(config.start) != 3 or config.start[0] >= 1:
        raise harness.InputError(f"start must be φ below 1, σ and β, but is {config.start}.")
    (returns,) = files.read_columns(data, ["pdx"], least_rows=2)
    y, t = (returns - returns.mean()).unsqueeze(-1), torch.arange(len(returns), dtype=torch.float64)

    phi, sigma, beta = config.start
    model = Volatility(phi, sigma, beta, config.degree)
    pf.fit(model, y, t, steps=config.steps, window=config.piece, warm_up=config.warm_up)

    model.filter.solver = pf.Solver()
    with torch.no_grad():
        out = model(y, t)
    harness.row("", "φ", "σ", "β", "Log-likelihood of the whole series")
    harness.row("start", *config.start, "")
    harness.row(f"degree {config.degree}", *model.constants(), f"{out.log_likelihood:.4f}")
    figure, (top, bottom) = harness.subplots(2, 1, width=9, height=2.4, sharex=True)
    top.plot(t, y, "k", linewidth=0.5)
    top.set(ylabel="return, %")
    pf.plot_states(out, ax=bottom).set(xlabel="trading day", ylabel="log-variance x")
    harness.save(figure, config.figure)
    return out.log_likelihood.item(), model.constants()[0]


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
