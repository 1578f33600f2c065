"""Random linear models of any scale, and their Kalman filter and smoother in 120 decimal digits.

`python -m tests.oracle 2000` holds the filter to that many.
"""

import decimal
import math
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

import torchpf as pf

TOLERANCE = 1e-3  # in nats, in deviations, and relative to the gradient or to 1
_exact = np.vectorize(decimal.Decimal, otypes=[object])


class Draw(NamedTuple):
    A: np.ndarray
    G: np.ndarray
    H: np.ndarray
    noise: np.ndarray
    spread: np.ndarray
    mean: np.ndarray
    t: np.ndarray
    unit: float  # of time, in which the rates are about 1


def draw(seed, decades=3):
    """Each state, each channel and time has a unit from 1e-6 to 1e6. In those, the prior, the noise and the sensor have
    sizes within `decades` of 1, but one prior in four is up to 1e8 times the sensor's."""
    random = np.random.default_rng(seed)
    d, m = random.integers(1, 13), random.integers(1, 5)
    states, channels, unit = (10 ** random.uniform(-6, 6, size) for size in (d, m, None))
    prior, process, sensor = 10 ** random.uniform(-decades, decades, 3)
    prior = sensor * 10 ** random.uniform(4, 8) if random.random() < 0.25 else prior
    dense = random.normal(size=(d, d)) / math.sqrt(d) - random.random() * np.eye(d)
    A = [dense, dense * (random.random((d, d)) < 0.3), np.eye(d, k=1), 0 * dense][
        random.choice(4, p=[0.4, 0.3, 0.2, 0.1])
    ]
    G = random.normal(size=(d, rank := random.integers(1, d + 1))) * (
        random.random((d, rank)) < random.choice([0.3, 1])
    )
    H = random.normal(size=(m, d)) if random.random() < 0.5 else np.eye(d)[random.integers(0, d, m)]
    scaled = (
        states[:, None] * A / states / unit,
        states[:, None] * G * process / unit**0.5,
        channels[:, None] * H / states,
    )
    t = unit * (10 ** random.uniform(-2, 0.5, 5)).cumsum()
    return Draw(*scaled, channels * sensor, states * prior, states * random.normal(size=d), t, unit)


def _solve(matrix, right):
    """For a positive definite matrix. Also gives its log-determinant."""
    rows, n, log_det = np.hstack([matrix, right]), len(matrix), 0
    for j in range(n):
        log_det, pivot = log_det + rows[j, j].ln(), rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, n:], log_det


def _transition(A, D, dt, unit):
    doublings = max(0, math.ceil(math.log2(float(dt) / unit)) + 9)
    S, term = A * (dt / 2**doublings), D * (dt / 2**doublings)
    F, Q, power = _exact(np.eye(len(A))) + S, term, S
    for order in range(2, 34):
        power, half = power @ S / order, S @ term / order
        F, Q = F + power, Q + (term := half + half.T)
    for _ in range(doublings):
        F, Q = F @ F, F @ Q @ F.T + Q
    return F, Q


def kalman(case, y, factors=(1, 1, 1, 1), smooth=True):
    """The log-likelihood, and filtered and smoothed means and deviations. `factors` scale A, G, noise and spread."""
    with decimal.localcontext(prec=120):
        A, G, H, noise, spread, m, t = map(_exact, case[:7])
        A, G, noise, spread = (x * k for x, k in zip((A, G, noise, spread), factors, strict=True))
        P, total, steps = np.diag(spread**2) + _exact(0 * case.A), 0, []
        for row, dt in zip(y, np.diff(t, prepend=[0]), strict=True):
            F, Q = _transition(A, G @ G.T, dt, case.unit)
            m, P = ahead = F @ m, F @ P @ F.T + Q
            if (seen := ~np.isnan(row)).any():
                error, cross = _exact(row[seen]) - H[seen] @ m, H[seen] @ P
                solved, log_det = _solve(cross @ H[seen].T + np.diag(noise[seen] ** 2), np.column_stack([error, cross]))
                total -= (log_det + error @ solved[:, 0] + int(seen.sum()) * decimal.Decimal(math.log(2 * math.pi))) / 2
                m, P = m + cross.T @ solved[:, 0], P - cross.T @ solved[:, 1:]
            steps.append((F, ahead, (m, P)))
        smoothed = [(m, P)]
        for (_, _, (m, P)), (F, ahead, _) in zip(steps[-2::-1] * smooth, steps[:0:-1], strict=False):
            J = _solve(ahead[1], F @ P)[0].T
            smoothed.append((m + J @ (smoothed[-1][0] - ahead[0]), P + J @ (smoothed[-1][1] - ahead[1]) @ J.T))
    paths = [step[2] for step in steps], smoothed[::-1]
    return total, *(np.array([(m, P.diagonal()) for m, P in path], dtype=float) ** [[1], [0.5]] for path in paths)


def model_of(case, factors, **options):
    A, G, H, noise, spread, mean = map(torch.tensor, case[:6])
    sde, sensor = (
        pf.SDE(lambda t, x: x @ (A * factors[0]).T, G * factors[1]),
        pf.GaussianSensor(lambda t, x: x @ H.T, noise * factors[2]),
    )
    return pf.ProjectionFilter(sde, sensor, pf.Prior(mean, spread * factors[3]), **options)


def readings(case, seed):
    """A path of the model that is exact to rounding, so that sharp readings agree with each other."""
    random, rows = np.random.default_rng([seed, 1]), []
    with decimal.localcontext(prec=120):
        x = _exact(case.mean + case.spread * random.normal(size=len(case.A)))
        for dt in np.diff(_exact(case.t), prepend=[0]):
            F = _transition(_exact(case.A), _exact(0 * case.A), dt / 2, case.unit)[0]
            x = F @ (F @ x + _exact(case.G) @ _exact(random.normal(size=case.G.shape[1])) * dt.sqrt())
            rows.append((_exact(case.H) @ x).astype(float) + case.noise * random.normal(size=len(case.H)))
    return np.where(random.random((len(rows), len(case.H))) < 0.25, np.nan, rows)


def errors(seed, decades=3, ready=lambda model: model):
    """The worst error of each kind, and whether the filter warned."""
    y, factors = readings(case := draw(seed, decades), seed), torch.ones(4, dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ready(model_of(case, factors))
        out, smoothed = model(y, case.t, t0=0), model.smooth(y, case.t, t0=0)
    total, *paths = kalman(case, y)
    found = {"likelihood": abs(out.log_likelihood.item() - float(total))}
    for name, own, path in zip(("filter", "smoother"), (out, smoothed), paths, strict=True):
        found[name] = (np.abs(torch.stack([own.mean, own.std], 1).detach().numpy() - path) / path[:, 1:]).max()
    direction, tiny = np.random.default_rng([seed, 2]).normal(size=4), decimal.Decimal("1e-45")
    with decimal.localcontext(prec=120):
        slope = float((kalman(case, y, 1 + tiny * _exact(direction), smooth=False)[0] - total) / tiny)
    gradient = torch.autograd.grad(out.log_likelihood + 0 * factors.sum(), factors)[0].numpy()
    found["gradient"] = abs(gradient @ direction - slope) / max(1, np.linalg.norm(gradient))
    return found, bool(caught)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1])):
        found, warned = errors(seed, *map(float, sys.argv[2:]))
        wrong = not all(error <= TOLERANCE for error in found.values())
        counts["wrong" if wrong else "right", "with a warning" if warned else "in silence"] += 1
        if wrong and not warned:
            print(seed, {name: f"{error:.0e}" for name, error in found.items()}, flush=True)
    print(*(f"{count} {' '.join(kind)}" for kind, count in counts.items()), sep="; ")
