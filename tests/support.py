"""Independent references, and small models that several tests share."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.stats
import torch
from torch import nn

import torchpf as pf

ROOT = Path(__file__).parent.parent
TIGHT = pf.Solver(rtol=1e-10, atol=1e-10)
REFERENCE = pf.Solver("dopri5", rtol=1e-9, atol=1e-9)
FIXED = pf.Solver("rk4", steps=3)
NAN = float("nan")


def close(found, expected, tolerance):
    expected = torch.as_tensor(expected).to(found)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def python(*arguments, cwd=ROOT, env=None):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def in_two_processes(*arguments, cwd=ROOT):
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    launch = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    return python(*launch, *arguments, cwd=cwd, env=os.environ | loopback | {"PYTHONPATH": str(ROOT)})


@dataclass
class Linear:
    """dx = A x dt + G dW and y = H x + noise of covariance R, from N(mean, cov) at time 0."""

    A: np.ndarray
    G: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def random(cls, d=3, m=2, w=3, seed=0):
        draw = np.random.default_rng(seed).normal
        noise, spread = draw(size=(m, m)), draw(size=(d, d))
        A = 0.4 * draw(size=(d, d)) - np.eye(d)
        R, cov = 0.1 * noise @ noise.T + 0.2 * np.eye(m), 0.3 * spread @ spread.T + 0.5 * np.eye(d)
        return cls(A, 0.6 * draw(size=(d, w)), draw(size=(m, d)), R, draw(size=d), cov)

    def model(self, solver=TIGHT, sensor=None, **options):
        A, H = torch.tensor(self.A), torch.tensor(self.H)
        sensor = sensor or pf.GaussianSensor(lambda t, x: x @ H.T.to(x), cov=self.R)
        sde = pf.SDE(lambda t, x: x @ A.T.to(x), self.G)
        return pf.ProjectionFilter(sde, sensor, pf.Prior(self.mean, cov=self.cov), solver=solver, **options)

    def transition(self, dt):
        """Van Loan's exponential over a short step, then doubling, which is stable for any gap."""
        d, doublings = len(self.A), int(np.log2(1 + dt)) + 2
        block = np.block([[self.A, self.G @ self.G.T], [np.zeros((d, d)), -self.A.T]])
        whole = scipy.linalg.expm(block * dt / 2**doublings)
        F, Q = whole[:d, :d], whole[:d, d:] @ whole[:d, :d].T
        for _ in range(doublings):
            F, Q = F @ F, F @ Q @ F.T + Q
        return F, Q

    def kalman(self, y, t):
        """Log-likelihoods, filtered means and covariances, and smoothed ones, of one unpadded sequence."""
        m, P, rows, predictions = self.mean, self.cov, [], []
        for reading, dt in zip(np.asarray(y), np.diff(np.asarray(t), prepend=0), strict=True):
            F, Q = self.transition(dt)
            m, P = F @ m, F @ P @ F.T + Q
            predictions.append((F, m, P))
            seen, log_likelihood = ~np.isnan(reading), 0.0
            if seen.any():
                H, R = self.H[seen], self.R[np.ix_(seen, seen)]
                S = H @ P @ H.T + R
                log_likelihood = scipy.stats.multivariate_normal(H @ m, S).logpdf(reading[seen])
                K = np.linalg.solve(S, H @ P).T
                rest = np.eye(len(m)) - K @ H
                m, P = m + K @ (reading[seen] - H @ m), rest @ P @ rest.T + K @ R @ K.T
            rows.append((log_likelihood, m, P))
        smoothed = [(m, P)]
        for (_, m, P), (F, ahead, spread) in zip(rows[-2::-1], predictions[:0:-1], strict=True):
            J = P @ F.T @ np.linalg.pinv(spread)
            smoothed.append((m + J @ (smoothed[-1][0] - ahead), P + J @ (smoothed[-1][1] - spread) @ J.T))
        return [torch.tensor(np.array(part)) for part in (*zip(*rows, strict=True), *zip(*smoothed[::-1], strict=True))]


def ragged(m=2, lengths=(6, 4, 1)):
    """Own times and lengths, a repeated time, a missing channel and a missing row."""
    t = (0.05 + 0.3 * torch.rand(len(lengths), max(lengths))).cumsum(1)
    y = torch.randn(*t.shape, m)
    t[0, 2] = t[0, 1]
    y[0, 3] = y[1, 1, 0] = NAN
    for row, length in enumerate(lengths):
        t[row, length:] = NAN
    return y, t


class Well(nn.Module):
    """A double well whose input, if there is one, pushes it. An input over 100 makes it NaN."""

    def __init__(self):
        super().__init__()
        self.depth = nn.Parameter(torch.tensor(0.8))

    def forward(self, t, x, u=None):
        drift = self.depth * (x - x**3)
        return drift if u is None else drift + self.depth * (100 - u).sqrt() / 10 - 0.8


def well(family="gaussian", **options):
    choice = {
        "gaussian": {},
        "gram": {"degree": 4},
        "mixture": {"components": 4},
        "sos": {"family": pf.SOSFamily(1, 4)},
    }[family]
    sensor = pf.GaussianSensor(lambda t, x, *u: x, pf.Positive(0.8))
    return pf.ProjectionFilter(pf.SDE(Well(), pf.Positive(0.6)), sensor, pf.Prior([0.2], 0.6), **choice, **options)


def gradients(loss, model, *others):
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters(), *others])])


FAMILIES = ["gaussian", "gram", "sos", "mixture"]
