"""An epidemic in a boarding school: counts, and states that cannot be negative, with no clamp."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness

_BOYS = 763


@dataclass(frozen=True)
class Config:
    seed: int
    steps: int
    particles: int
    substeps: int  # of the particles, in a day
    figure: str


class Epidemic(nn.Module):
    """The susceptible and the ill. Each flow between them has the noise of a Poisson process."""

    def __init__(self) -> None:
        super().__init__()
        self.contact, self.recovery = pf.Positive(1.5), pf.Positive(0.4)

    def flows(self, x: Tensor) -> Tensor:
        susceptible, ill = x.unbind(-1)
        return torch.stack([self.contact.value * susceptible * ill / _BOYS, self.recovery.value * ill], -1)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.flows(x) @ x.new_tensor([[-1.0, 1.0], [0.0, -1.0]])

    def noise(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[-1.0, 0.0], [1.0, -1.0]]) * self.flows(x).sqrt().unsqueeze(-2)

    def sensor(self, t: Tensor, x: Tensor) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(x[..., 1:])


def _read(path: Path) -> tuple[Tensor, Tensor]:
    counts, days = files.read_columns(path, ["B", "day"], least_rows=1)
    if not ((counts >= 0) & (counts % 1 == 0) & (days % 1 == 0)).all() or (days.diff() <= 0).any():
        raise harness.InputError(f"{path} must hold whole counts that are not negative, on whole days that rise.")
    return counts.unsqueeze(-1), days


@torch.no_grad()
def _particles(model: pf.ProjectionFilter, epidemic: Epidemic, y: Tensor, t: Tensor, config: Config) -> float:
    """A bootstrap filter's log-likelihood. Its Euler steps do need a clamp."""
    x, total = model.flow.distribution(model.flow.initial(model.prior)).sample(torch.Size([config.particles])), 0.0
    for count, days in zip(y, t.diff(prepend=t[:1] - 1), strict=True):
        h = days / (steps := round(config.substeps * days.item()))
        for _ in range(steps):
            kick = (epidemic.noise(t, x) * torch.randn_like(x).unsqueeze(-2)).sum(-1)
            x = (x + h * epidemic(t, x) + h.sqrt() * kick).clamp(min=0)
        weights = epidemic.sensor(t, x).log_prob(count)[:, 0]
        total += weights.exp().mean().log().item()
        x = x[torch.multinomial(weights.softmax(0), len(x), replacement=True)]
    return total


def run(config: Config, data: Path) -> tuple[float, float]:
    (y, t), epidemic = _read(data), Epidemic()
    sde, prior = pf.SDE(epidemic, epidemic.noise, low=0), pf.Prior([_BOYS - 1, 1], 0.5)
    model, t0 = pf.ProjectionFilter(sde, epidemic.sensor, prior), t[0] - 1
    pf.fit(model, y, t, t0=t0, steps=config.steps)
    out, particles = model(y, t, t0=t0), _particles(model, epidemic, y, t, config)
    print(*(f"{name} {part.value:.3f}" for name, part in epidemic.named_children()), sep=", ")
    print(f"Log-likelihood: {out.log_likelihood:.2f}, and {particles:.2f} by {config.particles:,} particles.")

    figure, (ax,) = harness.subplots(1, 1)
    pf.plot_states(model.smooth(y, t, t0=t0), y, state=1, ax=ax).set(xlabel="day", ylabel="ill")
    harness.save(figure, config.figure)
    return out.log_likelihood.item(), particles


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
