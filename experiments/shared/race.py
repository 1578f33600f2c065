"""Time loss and gradient for a filter, and for the cheapest bootstrap filter that is as accurate.

The gradient is in a factor on each of the drift, the noise and the sensor's spread.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .baselines import particle_filter
from .problems import Problem
from .timing import measure

STAGES = {"heun": 2, "midpoint": 2, "rk4": 4}  # evaluations of the drift in a substep
_KEPT = 20_000_000  # states of particles, over all substeps, that one backward pass may hold


class Result(NamedTuple):
    error: float  # mean absolute, of the log-likelihood a step
    seconds: float

    @property
    def cells(self) -> tuple[str, str]:
        return f"{self.error:.4f}", f"{self.seconds:.3f}"


class Peer(NamedTuple):
    particles: int
    substeps: int
    scheme: str

    @property
    def work(self) -> int:
        """Roughly, in evaluations of the drift: a draw costs as much as one, and an update as six."""
        return self.particles * (self.substeps * (STAGES[self.scheme] + 1) + 6)


def error(found: Tensor, truth: Tensor) -> float:
    return (found - truth).abs().mean().nan_to_num(math.inf).item()


def time_filter(
    problem: Problem, y: Tensor, t: Tensor, truth: Tensor, compile: bool, repeats: int, **options: Any
) -> Result:
    """The fastest of `repeats` warm calls."""
    model = problem.scaled(torch.ones(3, requires_grad=True)).model(**options)
    if compile:
        model.compile()

    def call() -> Tensor:
        found = model(y, t, t0=0).step_log_likelihood
        found.sum().backward(retain_graph=True)  # the model's noise is a product with its factor
        return found.detach()

    return _timed(call, truth, repeats)


def time_peer(problem: Problem, y: Tensor, truth: Tensor, peer: Peer, repeats: int) -> Result:
    """The backward pass keeps every particle at every substep, so many particles go a few sequences at a time."""
    scales = torch.ones(3, dtype=y.dtype, requires_grad=True)
    kept = peer.particles * peer.substeps * y.shape[1] * len(problem.prior[0])

    def call() -> Tensor:
        found = []
        for piece in y.split(max(1, _KEPT // kept)):
            (evidence := particle_filter(problem.scaled(scales), piece, *peer)).sum().backward()
            found.append(evidence.detach())
        return torch.cat(found)

    return _timed(call, truth, repeats)


def peers(substeps: dict[str, list[int]], most: int, growth: float) -> list[Peer]:
    """Each scheme with each of its substeps, and from 100 to `most` particles."""
    counts = [n for n in (round(100 * growth**k) for k in range(40)) if n < most] + [most]
    return [Peer(n, k, scheme) for n in counts for scheme in substeps for k in substeps[scheme]]


@torch.no_grad()
def cheapest_peer(problem: Problem, y: Tensor, truth: Tensor, target: float, candidates: list[Peer]) -> Peer:
    """The first to reach an error of `target`, in order of work, or else the first that is about as good as any."""
    errors: dict[Peer, float] = {}
    most = max(peer.particles for peer in candidates)
    for peer in sorted(candidates, key=lambda peer: peer.work):
        # Error falls no faster than the root of the particles. Skip what would miss even then, with luck of 1.5.
        fewer = [other for other in errors if other[1:] == peer[1:]][-1:]
        # That holds only near a count that was tried: with few particles, whole modes are lost.
        if peer.particles < most and any(
            peer.particles < 4 * other.particles
            and errors[other] * math.sqrt(other.particles / peer.particles) > 1.5 * target
            for other in fewer
        ):
            continue
        errors[peer] = error(particle_filter(problem, y, *peer), truth)
        if errors[peer] <= target:
            return peer
    largest = {peer: found for peer, found in errors.items() if peer.particles == most}
    return next(peer for peer, found in largest.items() if found <= 1.2 * min(largest.values()))


def _timed(call: Callable[[], Tensor], truth: Tensor, repeats: int) -> Result:
    timing = measure(call, repeats)
    return Result(error(torch.as_tensor(timing.log_likelihood), truth), timing.warm)
