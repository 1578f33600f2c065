"""Two models that run in real time, with simulated rows; and the filters that people write for the first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpf as pf

Step = Callable[[np.ndarray, float, Any], Any]  # of y, t and the inputs. It returns the mean.

# A vehicle: its position, speed, heading and rate of turn. A radar at the origin reads its range and bearing.
GAP, DIFFUSION, NOISE = 0.01, np.array([0.0, 0.0, 0.5, 0.0, 0.1]), np.array([0.5, 0.01])
START, SPREAD = np.array([60.0, 20.0, 10.0, 0.5, 0.3]), np.array([1.0, 1.0, 1.0, 0.1, 0.05])
_GRAVITY = 9.81


class Rows(NamedTuple):
    y: np.ndarray
    t: np.ndarray
    inputs: Any  # one for each row
    truth: np.ndarray  # of the position


def vehicle() -> pf.ProjectionFilter:
    def drift(t: Tensor, x: Tensor) -> Tensor:
        _, _, speed, heading, turn = x.unbind(-1)
        return torch.stack([speed * heading.cos(), speed * heading.sin(), 0 * speed, turn, 0 * speed], -1)

    def radar(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([x[..., :2].norm(dim=-1), x[..., 1].atan2(x[..., 0])], -1)

    sensor = pf.GaussianSensor(radar, NOISE, angles=[1])
    return pf.ProjectionFilter(pf.SDE(drift, DIFFUSION), sensor, pf.Prior(START, SPREAD))


def vehicle_rows(steps: int, draw: np.random.Generator) -> Rows:
    """It goes round a circle that the radar is outside of."""
    t, (*centre, speed, heading, turn) = GAP * np.arange(1, steps + 1), START
    angles = heading + turn * t
    position = centre + speed / turn * np.stack([np.sin(angles) - np.sin(heading), np.cos(heading) - np.cos(angles)], 1)
    y = np.stack([np.hypot(*position.T), np.arctan2(position[:, 1], position[:, 0])], 1)
    return Rows(y + NOISE * draw.normal(size=y.shape), t, [None] * steps, position)


def _moved(x: np.ndarray, gap: float) -> np.ndarray:
    return x + gap * np.array([x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), 0, x[4], 0])


def _radar(x: np.ndarray) -> np.ndarray:
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def _residual(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    difference = a - b
    difference[1] = (difference[1] + np.pi) % (2 * np.pi) - np.pi
    return difference


def extended_filter() -> Step:
    """One Euler step, with Jacobians derived by hand. It has no checks, and gives no likelihood."""
    x, covariance, eye = START, np.diag(SPREAD**2), np.eye(5)
    process, noise = np.diag(DIFFUSION**2) * GAP, np.diag(NOISE**2)

    def step(y: np.ndarray, t: float, inputs: None) -> np.ndarray:
        nonlocal x, covariance
        cos, sin, jacobian = np.cos(x[3]) * GAP, np.sin(x[3]) * GAP, eye.copy()
        jacobian[:2, 2:4], jacobian[3, 4] = ((cos, -x[2] * sin), (sin, x[2] * cos)), GAP
        x, covariance = _moved(x, GAP), jacobian @ covariance @ jacobian.T + process
        (distance, _), slopes = (expected := _radar(x)), np.zeros((2, 5))
        slopes[:, :2] = (x[0] / distance, x[1] / distance), (-x[1] / distance**2, x[0] / distance**2)
        cross = covariance @ slopes.T
        gain = cross @ np.linalg.inv(slopes @ cross + noise)
        x, covariance = x + gain @ _residual(y, expected), (eye - gain @ slopes) @ covariance
        return x

    return step


def unscented_filter() -> Step:
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(5, alpha=0.5, beta=2, kappa=0)
    peer = UnscentedKalmanFilter(5, 2, GAP, _radar, _moved, points, residual_z=_residual)
    peer.x, peer.P, peer.Q, peer.R = START, np.diag(SPREAD**2), np.diag(DIFFUSION**2) * GAP, np.diag(NOISE**2)

    def step(y: np.ndarray, t: float, inputs: None) -> np.ndarray:
        peer.predict()
        peer.update(y)
        return peer.x

    return step


def inertial() -> pf.ProjectionFilter:
    """Position, velocity, a quaternion, and the biases of the accelerometer and the gyroscope that are the inputs."""

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        _, velocity, real, axis, biases = x.split([3, 3, 1, 3, 6], -1)
        force, spin = (u - biases).chunk(2, -1)
        turned = force + 2 * axis.cross(axis.cross(force, -1) + real * force, -1)
        rotation = -(axis * spin).sum(-1, keepdim=True) / 2, (real * spin + axis.cross(spin, -1)) / 2
        return torch.cat([velocity, turned - x.new_tensor([0, 0, _GRAVITY]), *rotation, -biases / 100], -1)

    sde = pf.SDE(drift, np.repeat([0.0, 0.02, 1e-3, 1e-3, 1e-4], [3, 3, 4, 3, 3]))
    mean = [10.0, 0, 0, 0, 5, 0, 1] + [0] * 9
    prior = pf.Prior(mean, np.repeat([1.0, 0.5, 0.02, 0.05, 0.005], [3, 3, 4, 3, 3]))
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., :3], 0.5), prior)


def inertial_rows(steps: int, draw: np.random.Generator) -> Rows:
    """At 1 kHz, in a level turn of radius 10 at a speed of 5. The position is read at every row, the worst case."""
    t = np.arange(1, steps + 1) / 1000
    position = 10 * np.stack([np.cos(t / 2), np.sin(t / 2), 0 * t], 1)
    inputs = [-2.5, 0, _GRAVITY, 0, 0, 0.5] + np.repeat([0.6, 0.03], 3) * draw.normal(size=(steps, 6))
    return Rows(position + 0.5 * draw.normal(size=position.shape), t, inputs, position)
