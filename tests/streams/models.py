"""Small models for each thing that a stream must follow, and data for them."""

import pandas as pd
import torch
from torch import distributions

import torchpf as pf
from tests.support import FIXED, NAN, well


def model_of(drift=lambda t, x, *u: -x, sensor=None, prior=None, sde=None, **options):
    sensor = sensor or pf.GaussianSensor(lambda t, x, *u: x[..., :1], 0.3)
    prior = prior or pf.Prior([0.3, 0.1], 0.5)
    return pf.ProjectionFilter(pf.SDE(drift, 0.4, **sde or {}), sensor, prior, **options)


def pendulum(t, x, *u):
    return torch.stack([x[..., 1], -x[..., 0].sin()], -1)


def stiff(t, x, *u):
    return torch.stack([-400 * (x[..., 0] - x[..., 1].tanh()), -x[..., 1]], -1)


def network(**options):
    model = model_of(pf.HybridDrift(2, lambda t, x, u: -x, hidden=[12, 12], inputs=1), **options)
    torch.nn.init.normal_(model.sde.drift.network[-1].weight, std=0.3)
    return model


def _first(t, x, u):
    return x[..., :1]


# Each takes one channel and one input.
NATIVE = {
    "linear": model_of,
    "stiff": lambda: model_of(stiff),
    "network": network,
    "jump and linear hold": lambda: model_of(lambda t, x, u: u - x, sde={"jump": lambda t, x, u: x + u}, hold="linear"),
    "cycle": lambda: model_of(lambda t, x, u: (9 * t).sin() - x),
    "switches": lambda: model_of(
        lambda t, x, u: (t % 0.4 < 0.1) + 30.0 * ((t - 1).abs() < 0.002) + u.relu() - x, hold="linear"
    ),
    "breaks and fixed steps": lambda: model_of(
        lambda t, x, u: (t > 1) * 1.0 - x, sde={"breaks": [1, 0.7]}, solver=FIXED
    ),
    "bounds": lambda: model_of(lambda t, x, u: 0.3 - x, sde={"low": 0.0}),
    "student": lambda: model_of(sensor=lambda t, x, u: distributions.StudentT(3.0, x[..., :1], 0.3)),
    "gate": lambda: model_of(sensor=pf.GaussianSensor(_first, 0.3, gate=0.9)),
    "limit for each reading": lambda: model_of(sensor=pf.GaussianSensor(_first, 0.3, low=lambda t, x, u: u - 2)),
    "prior from the first row": lambda: model_of(prior=pf.Prior(lambda t, x, u: x + u + t, [0.0, 0.5])),
    "heads": lambda: pf.FilterLayer(1, 6, heads=2, inputs=1).filter,
}
ORDINARY = {
    "mixture": lambda: well("mixture"),
    "dopri5": lambda: model_of(pendulum, solver=pf.Solver("dopri5")),
    "breaks for each sequence": lambda: model_of(sde={"breaks": [[0.5], [0.9]]}, solver=FIXED),
    "python branch": lambda: model_of(lambda t, x, u: -x if x.isfinite().all() else x, solver=FIXED),
}


def readings(sequences=2, steps=8):
    """y, t and inputs, with a missing reading and a repeated time. The last sequence of several ends early."""
    t = (0.5 * torch.rand(sequences, steps)).cumsum(1)
    y, inputs = torch.randn(sequences, steps, 1), torch.randn(sequences, steps, 1)
    y[0, 3], t[0, 2] = NAN, t[0, 1]
    t[1:][-1:, -2:] = NAN
    return y, t, inputs


def dosed(*more, **doses):
    """A model with doses, and two subjects' y, t and inputs: many boluses on the rows' own times, and infusions."""
    rows = []
    for subject in (1, 2):
        own = [
            {"TIME": 0, "AMT": 10, "ADDL": 30, "II": 0.1 * subject, "CMT": 1, "EVID": 1},
            {"TIME": 0.3, "DV": 1.0, "EVID": 0},
            {"TIME": 0.5, "AMT": 4, "RATE": 3, "ADDL": 3, "II": 1, "CMT": 2, "EVID": 1},
            *({"TIME": round(0.6 + 0.1 * j * subject, 1), "DV": 20.0 + j, "EVID": 0} for j in range(25 - 5 * subject)),
        ]
        rows += [row | {"ID": subject, "WT": 70.0} for row in (*own, *more)]
    data = pf.from_nonmem(pd.DataFrame(rows), inputs=["WT"])
    drift = lambda t, x, u: torch.stack([-x[..., 0], x[..., 0] - 0.3 * x[..., 1]], -1)  # noqa: E731
    sde, sensor = pf.SDE(drift, 0.1, doses=pf.Doses(**doses)), pf.GaussianSensor(lambda t, x, u: x[..., 1:], 3.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0, 0.0], 0.0)), (data.y, data.t, data.inputs)
