"""Seeded models with switches, bands and cycles, against NumPy's quadrature on a grid that knows where they lie.

Two tanks start equal. One term acts on them: as an inflow, as a valve between them, or as noise. It is a function of t,
of an input that runs linearly, or of a state that runs like a clock. `TORCHPF_MODELS=2000` runs that many.
"""

import os

import numpy as np
import torch

import torchpf as pf
from tests.support import NAN

SHAPES = {  # of z = (argument − place) / width, for NumPy or torch
    "switch": lambda m, z: 1.0 * (z > 0),
    "band": lambda m, z: 1.0 * ((z > -1) & (z < 1)),
    "distance": lambda m, z: 1.0 * (z * z < 1),
    "cycle": lambda m, z: (1 + m.cos(2 * np.pi * z)) / 2,
    "triangle": lambda m, z: (1 - abs(z)).clip(0, 1),
    "bump": lambda m, z: m.exp(-z * z),
    "soft band": lambda m, z: (m.tanh(8 * (z + 1)) - m.tanh(8 * (z - 1))) / 2,
    "square wave": lambda m, z: 1.0 * (z % 1 < 0.0625),
    "peaks": lambda m, z: m.exp(200 * (m.cos(2 * np.pi * z) - 1)),
}
PERIODIC = {"cycle", "square wave", "peaks"}
KINDS = [(shape, argument) for argument in ("t", "u") for shape in SHAPES] + [(x, "x") for x in list(SHAPES)[:4]]
DECAY, NOISE, PRIOR, READ, FIRST = 0.01, 0.05, 3.0, 0.1, np.array([9.0, 1.0])


def build(shape, argument, numbers):
    def term(t, x, u):
        z = {"t": t, "u": u, "x": x[..., 2:]}[argument]
        return SHAPES[shape](torch, (z - numbers[0]) / numbers[1])

    def drift(t, x, u):
        on, a, b = term(t, x, u), x[..., :1], x[..., 1:2]
        flow = numbers[3] * on * (a - b)
        return torch.cat([numbers[2] * on - flow - DECAY * a, flow - DECAY * b, 1 + 0 * a], -1)

    def diffusion(t, x, u):
        each = (NOISE**2 + numbers[4] * term(t, x, u)).sqrt()
        return torch.cat([each, each, 0 * each], -1)

    sensor, prior = pf.GaussianSensor(lambda t, x, u: x[..., :2], READ), pf.Prior([5.0, 5, 0], [PRIOR, PRIOR, 1e-8])
    return pf.ProjectionFilter(pf.SDE(drift, diffusion), sensor, prior, hold="linear").compile()


def draw(seed):
    """The kind, times, inputs, and the term's place and width. Half of the cycles divide the gap."""
    rng, (shape, argument) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    t = np.concatenate([[0], rng.integers(1, 41, 2).cumsum()]).astype(float)
    u = rng.uniform(-30, 30, 3)
    z, j = u if argument == "u" else t, rng.integers(2)
    span = abs(z[j + 1] - z[j])
    place = z[j] + (z[j + 1] - z[j]) * (rng.uniform(0.05, 0.95) if rng.random() < 0.8 else 0.5)
    if shape not in PERIODIC:
        return shape, argument, t, u, place, span * 10 ** rng.uniform(-5, -0.7)
    periods = rng.choice([1, 2, 4, 10, 20, 40, 80]) if rng.random() < 0.5 else rng.uniform(1, 90)
    return shape, argument, t, u, place, max(span / periods, abs(np.diff(z)).sum() / 250)


def midpoints(shape, times, ends, place, width):
    """The term on each cell of a grid between two times, and the cells' edges."""
    low, high = sorted((ends - place) / width)
    fine = np.arange(np.floor(low), high + 1, 1 / 256) if shape in PERIODIC else np.arange(-8, 8, 1 / 256)
    z = np.union1d(np.linspace(low, high, 501), fine[(low < fine) & (fine < high)])
    z = z if ends[0] < ends[1] else z[::-1]
    edges = times[0] + (times[1] - times[0]) * (z - z[0]) / (z[-1] - z[0])
    return SHAPES[shape](np, (z[1:] + z[:-1]) / 2), edges


def exact(pieces, inflow, valve, burst):
    """The tanks' means and common deviation at the later times. Their sum and their difference are independent."""
    gain, found = PRIOR**2 / (PRIOR**2 + READ**2), []
    mean = (5 + gain * (FIRST - 5)) @ np.array([[1, 1], [1, -1]])
    variance = np.full(2, 2 * gain * READ**2)
    for on, edges in pieces:
        h = np.diff(edges)
        decays = np.stack([DECAY + 0 * on, DECAY + 2 * valve * on]) * h
        left = np.exp(decays.cumsum(1) - decays / 2 - decays.sum(1, keepdims=True))
        mean = mean * np.exp(-decays.sum(1)) + left @ (inflow * on * h)
        variance = variance * np.exp(-2 * decays.sum(1)) + left**2 @ (2 * (NOISE**2 + burst * on) * h)
        found.append([mean.sum() / 2, (mean[0] - mean[1]) / 2, variance.sum() ** 0.5 / 2])
    return np.array(found)


def errors(count):
    """Each model's seed, kind and largest error in deviations; and what that would be if its term were missed."""
    numbers, models = torch.zeros(5), {}
    for seed in range(0, 5 * count, 5):
        shape, argument, t, u, place, width = draw(seed)
        z = u if argument == "u" else t
        pieces = [midpoints(shape, t[j : j + 2], z[j : j + 2], place, width) for j in range(2)]
        strengths = np.eye(3)[seed % 3] * [3, 0.7, 1] / sum(on @ np.diff(edges) for on, edges in pieces)
        numbers.copy_(torch.tensor([place, width, *strengths]))
        if (shape, argument) not in models:
            models[shape, argument] = build(shape, argument, numbers)
        with torch.no_grad():
            out = models[shape, argument](np.array([FIRST, [NAN, NAN], [NAN, NAN]]), t, inputs=u[:, None])
        found, right = torch.cat([out.mean[1:, :2], out.std[1:, :1]], 1).numpy(), exact(pieces, *strengths)
        yield seed, shape, argument, *(abs((x - right) / right[:, 2:]).max() for x in (found, exact(pieces, 0, 0, 0)))


def test_none_is_off_by_a_twentieth_of_a_deviation():
    results = list(errors(int(os.environ.get("TORCHPF_MODELS", 5))))
    assert all(missed > 0.1 for *_, missed in results)
    assert [result for result in results if not result[3] < 0.05] == []
