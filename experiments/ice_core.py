"""A Greenland ice core: learn the drift and the noise behind its jumps between cold and mild climates."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import files, harness


@dataclass(frozen=True)
class Config:
    seed: int
    ages: list[float]  # the youngest and the oldest used, in years
    piece: int  # rows in each sequence
    held_out_every: int  # one piece in this many is held out
    hidden: int
    gaussian_steps: int
    quartic_steps: int
    lr: float
    figure: str


class Pull(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rate, self.level = pf.Positive(0.2), nn.Parameter(torch.zeros(()))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate.value * (self.level - x)


def run(config: Config, data: Path) -> dict[str, float]:
    age, isotope = files.read_columns(data, ["age_yr", "d18O"], least_rows=2, gaps=True)
    used = (age >= min(config.ages)) & (age <= max(config.ages))
    if used.sum() < config.piece * config.held_out_every or config.held_out_every < 2:
        raise harness.InputError(
            f"{data} has {int(used.sum())} rows within ages {config.ages}, too few to hold some out."
        )
    centuries, order = (-age[used] / 100).sort()
    t, y = (x.unfold(0, config.piece, config.piece) for x in (centuries, isotope[used][order]))
    held = torch.arange(len(y)) % config.held_out_every == config.held_out_every - 1
    centre = y[~held].nanmean()
    scale = (y[~held] - centre).square().nanmean().sqrt()
    y = ((y - centre) / scale).unsqueeze(-1)

    def fitted(sde: pf.SDE, degree: int, steps: int, lr: float) -> float:
        model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), degree, pf.Solver("rk4", steps=degree), "mask")
        pf.fit(model, y[~held], t[~held], steps=steps, lr=lr)
        model.solver, model.on_failure = pf.Solver(), "raise"
        with torch.no_grad():
            return (model(y[held], t[held]).log_likelihood.sum() / y[held].isfinite().sum() - scale.log()).item()

    figure, (series, well, noise) = harness.subplots(1, 3, width=4)
    series.plot(age[used] / 1000, isotope[used], "k", linewidth=0.4)
    series.set(xlabel="age, thousand years", ylabel="δ¹⁸O, ‰")
    x = torch.linspace(-2.2, 2.4, 200).unsqueeze(-1)
    sensor, pull = pf.GaussianSensor(lambda t, x: x, pf.Positive(0.3)), Pull()
    linear = pf.SDE(pull, spread := pf.Positive(0.5))
    scores = {"linear": fitted(linear, 2, config.gaussian_steps, config.lr)}
    well.plot(centre + scale * x, _potential(pull(x, x), x), "k:", label="linear")

    # Each model goes on from the one before.
    drift = pf.HybridDrift(1, pull, hidden=[config.hidden])
    diffusion = pf.NeuralDiffusion(1, spread.value, hidden=[config.hidden])
    for degree, steps, lr in ((2, config.gaussian_steps, config.lr), (4, config.quartic_steps, config.lr / 2)):
        scores[f"degree {degree}"] = fitted(pf.SDE(drift, diffusion), degree, steps, lr)
        well.plot(centre + scale * x, _potential(drift(x, x), x), label=f"degree {degree}")
        noise.plot(centre + scale * x, scale * diffusion(x, x).detach())
    harness.row("Model", "Held-out log-likelihood a reading")
    for name, score in scores.items():
        harness.row(name, score)
    well.set(xlabel="δ¹⁸O, ‰", ylabel="potential, −∫ drift (standardised)")
    well.legend()
    noise.set(xlabel="δ¹⁸O, ‰", ylabel="noise, ‰ / √century")
    harness.save(figure, config.figure)
    return scores


def _potential(drift: Tensor, x: Tensor) -> Tensor:
    potential = -drift.detach().cumsum(0) * (x[1] - x[0])
    return potential - potential.min()


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
