"""Warfarin in 32 people, from dosing records to a summary and a predictive check: its level, and then its effect."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchpf as pf

from .shared import files, harness

LEVELS = {"lag": 1.0, "ka": 1.0, "clearance": 0.1, "volume": 5.0}  # first guesses, in hours and litres
EFFECT = {"ktr": 1.0, "ka": 1.0, "clearance": 0.1, "volume": 10.0, "emax": 0.8, "ec50": 0.5, "kout": 0.05, "e0": 100.0}
# NONMEM's estimates by FOCEI for the second model, as the R package babelmixr2 ships them: typical values and spreads.
NONMEM = {"ktr": 1.0, "ka": 1.0, "clearance": 0.1348, "volume": 7.783, "emax": 0.9984, "ec50": 1.151, "kout": 0.05216}
NONMEM |= {"e0": 96.59, "a": 0.512, "b": 0.0986, "c": 3.72}
NONMEM_SPREADS = dict(zip(EFFECT, (0.747, 0.747, 0.280, 0.225, 0.007, 0.429, 0.091, 0.052), strict=True))


@dataclass(frozen=True)
class Config:
    seed: int
    models: list[str]  # "levels", "effect" or both
    steps: int
    summarise: list[str]  # those of the models that get a summary
    studies: int  # that each predictive check simulates
    figure: str


def levels() -> pf.Population:
    """After a lag the dose enters the gut, and from there the blood. Each person has their own four constants."""

    def body(t: Tensor, x: Tensor, u: Tensor, ka: Tensor, clearance: Tensor, volume: Tensor) -> Tensor:
        gut, blood = x.split(1, -1)
        return torch.cat([-ka * gut, ka * gut - clearance * blood / volume], -1)

    drift = pf.Parametric(body, LEVELS | {"a": 1.0, "b": 0.3})
    level = drift.share(lambda t, x, u, volume: x[..., 1:] / volume)
    assay = pf.GaussianSensor(level, drift.share(lambda t, x, u, a, b: a + b * level(t, x, u)))
    sde = pf.SDE(drift, 0.0, doses=pf.Doses(lag=drift.share(lambda t, x, u, lag: lag)))
    return pf.Population(pf.ProjectionFilter(sde, assay, pf.Prior([0.0, 0.0], 0.0)), list(LEVELS))


def effect(values: dict[str, float], spread: dict[str, float] | None = None) -> pf.Population:
    """The drug passes a depot and the gut, and its level slows the making of clotting factors, from a baseline e0."""

    def body(t: Tensor, x: Tensor, u: Tensor, **k: Tensor) -> Tensor:
        depot, gut, blood, activity = x.split(1, -1)
        level, passed, absorbed = blood / k["volume"], k["ktr"] * depot, k["ka"] * gut
        made = k["e0"] * (1 - k["emax"] * level / (k["ec50"] + level))
        return torch.cat(
            [-passed, passed - absorbed, absorbed - k["clearance"] * level, k["kout"] * (made - activity)], -1
        )

    drift = pf.Parametric(body, {"a": 0.5, "b": 0.1, "c": 5.0} | values | {"emax": pf.Fraction(values["emax"])})
    readings = drift.share(lambda t, x, u, volume: torch.cat([x[..., 2:3] / volume, x[..., 3:]], -1))
    noise = drift.share(lambda t, x, u, volume, a, b, c: torch.cat([torch.hypot(a, b * x[..., 2:3] / volume), c], -1))
    start = pf.Prior(drift.share(lambda t, x, u, e0: e0 * x.new_tensor([0.0, 0.0, 0.0, 1.0])), [0.0] * 4)
    one = pf.ProjectionFilter(pf.SDE(drift, 0.0, doses=pf.Doses()), pf.GaussianSensor(readings, noise), start)
    return pf.Population(one, list(EFFECT), spread=spread)


@torch.no_grad()
def report(name: str, model: pf.Population, y: Tensor, data: Any) -> float:
    out = model(y, data.t, inputs=data.inputs)
    print(f"{name}: −2 log L = {-2 * out.log_likelihood.sum():.2f} ± {2 * out.std_error.norm():.2f}")
    return -2 * out.log_likelihood.sum().item()


def run(config: Config, path: Path) -> dict[str, float]:
    if unknown := {*config.models, *config.summarise} - {"levels", "effect"}:
        raise harness.InputError(f'The models are "levels" and "effect", but the config names {min(unknown)!r}.')
    with files.reading(path):
        data = pf.from_nonmem(path)
    if (channels := data.y.shape[-1]) != 2:
        raise harness.InputError(f"{path} must have levels (DVID 1) and activities (DVID 2), but has {channels} DVIDs.")

    names, found = ["warfarin, mg/L", "clotting activity, %"], {}
    figure, axes = harness.subplots(1, sum(1 if name == "levels" else 2 for name in config.models))
    places = iter(axes)
    for name in config.models:
        model, y = (levels(), data.y[..., :1]) if name == "levels" else (effect(EFFECT), data.y)
        given: dict[str, Any] = {"inputs": data.inputs, "labels": names[: y.shape[-1]]}
        start = time.perf_counter()
        history = pf.fit(model, y, data.t, inputs=data.inputs, steps=config.steps, progress=False)
        print(f"\nThe {name} took {time.perf_counter() - start:.0f} s to fit. {history.reason}")
        found[name] = report("At these estimates", model, y, data)
        if name == "effect":
            found["nonmem"] = report("At NONMEM's", effect(NONMEM, NONMEM_SPREADS), y, data)
        if name in config.summarise:
            print(f"\n{pf.summary(model, y, data.t, **given)}")
        for channel in range(y.shape[-1]):
            ax = pf.plot_predictive_check(
                model, y, data.t, channel=channel, studies=config.studies, ax=next(places), **given
            )
            ax.set(title=f"Model of the {name}", xlabel="hours")
    harness.save(figure, config.figure)
    return found


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
