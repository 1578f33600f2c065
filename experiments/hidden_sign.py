"""Learn a double well's drift from readings of x², which never show the state's sign."""

from dataclasses import dataclass

import torch

import torchpf as pf

from .shared import harness, problems


@dataclass(frozen=True)
class Config:
    seed: int
    sequences: int  # for training, and as many again held out
    steps: int
    iterations: int
    batch_size: int
    hidden: int
    lr: float
    figure: str


def run(config: Config) -> dict[str, float]:
    problem = problems.named(["well_squared"])["well_squared"]
    (y, t), (held_out, _) = (problem.data(config.sequences, config.steps) for _ in range(2))
    figure, (ax,) = harness.subplots(1, 1)
    x = torch.linspace(-2, 2, 200).unsqueeze(-1)
    ax.plot(x, problem.drift(x), "k--", label="true")

    true = problem.model(degree=4)
    models = {"true drift, degree 4": true}
    for degree in (4, 2):
        torch.manual_seed(config.seed)
        drift = pf.HybridDrift(1, lambda t, x: -x, hidden=[config.hidden], scale=2.0)
        solver = pf.Solver(rtol=1e-3, atol=1e-3)
        model = pf.ProjectionFilter(pf.SDE(drift, problem.noise), true.sensor, true.prior, degree, solver, "mask")
        pf.fit(model, y, t, t0=0, steps=config.iterations, batch_size=config.batch_size, lr=config.lr)
        model.solver, model.on_failure = pf.Solver(), "raise"
        models[f"learned drift, degree {degree}"] = model
        ax.plot(x, drift(x, x).detach(), label=f"learned at degree {degree}")

    with torch.no_grad():
        scores = {name: m(held_out, t, t0=0).step_log_likelihood.mean().item() for name, m in models.items()}
    harness.row("Model", "Held-out log-likelihood a step")
    for name, score in scores.items():
        harness.row(name, score)
    ax.set(xlabel="x", ylabel="drift", ylim=(-4, 4))
    ax.legend()
    harness.save(figure, config.figure)
    return scores


if __name__ == "__main__":
    harness.main(run, Config)
