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
    figure: str
    components: int = 32  # one Gaussian misses that the first case may die out
    RETIRED = ("substeps",)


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


def run(config: Config, data: Path) -> tuple[float, float]:
    (y, t), epidemic = _read(data), Epidemic()
    sde, prior = pf.SDE(epidemic, epidemic.noise, low=0), pf.Prior([_BOYS - 1, 1], 0.5)
    t0 = t[0] - 1
    for components in (None, config.components):  # the quick fit gives the slow one its start
        model = pf.ProjectionFilter(sde, epidemic.sensor, prior, components=components)
        pf.fit(model, y, t, t0=t0, steps=config.steps, check=False)
    checked = pf.check(model, y, t, t0=t0, particles=config.particles, seed=config.seed)
    print(*(f"{name} {part.value:.3f}" for name, part in epidemic.named_children()), sep=", ")
    print(checked)

    figure, (ax,) = harness.subplots(1, 1)
    pf.plot_states(model.smooth(y, t, t0=t0), y, state=1, ax=ax).set(xlabel="day", ylabel="ill")
    harness.save(figure, config.figure)
    return checked.filter_log_likelihood.item(), checked.log_likelihood.item()


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
