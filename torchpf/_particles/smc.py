"""A particle filter that a sharp sensor or a static state does not defeat.

Particles move by the SDE itself, and readings weigh them. A reading that would leave only a few with any weight is
brought in by stages, as growing powers of its likelihood. Between stages, Metropolis steps spread the survivors out.
A path is a function of standard normal numbers, and those steps change the numbers and run the path again:

- the noise since the last reading, which steers a particle onto a sharp reading;
- the draw from the prior, for as long as the particles depend on it, as they do if a state has little or no noise.

Each sequence's particles form replicas that never mix. Their spread measures the error of the result.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.linalg import cholesky, identity
from .._bundles import map_tensors
from .._compiler.control import branch, select
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._timeline.breaks import Restarts
from .history import History, Scored, replay
from .paths import Move, Sampler, Stuck
from .problem import Problem, restarted

_STAGE = 0.3  # the share of the particles that stays effective through one stage
_MOST_STAGES = 40
_ENOUGH = 1.2  # Metropolis steps go on until each particle has moved about this often
_ACCEPTANCE = 0.3  # that their size is tuned for
_WIDE, _WIDE_SHARE = 2.5, 8  # one draw in eight is from a prior this much wider, which finds rare events
_MOST_REPLAYS = 200  # times over that the whole history may be run again
_COARSE = 300  # tolerances. A step with this error was chosen for other states than the particles have since moved to.


class Effort(NamedTuple):
    replicas: int
    particles: int  # in each
    steps: int = 8  # the most Metropolis steps at a time


class RowResult(NamedTuple):
    log_evidence: Tensor  # (B, replicas)
    doubtful: Tensor  # (B,): the weights collapsed, or particles were lost or badly integrated


class _Cloud(NamedTuple):
    """Every part is `(B, N, ...)`."""

    x: Tensor
    log_weight: Tensor  # whose exponentials have a mean of 1 in each replica
    z: Tensor  # the draw from the prior
    family: Tensor  # equal for particles that share their z
    past: Tensor  # the log-likelihood of the readings before this one
    present: Tensor  # and of this one
    error: Tensor  # see `Path`


class ParticleFilter:
    """Filters the `sequences` of a problem."""

    def __init__(self, problem: Problem, sensor: Sensor, sampler: Sampler, sequences: Tensor, effort: Effort) -> None:
        def own(bundle: Any) -> Any:
            return map_tensors(lambda part: part[sequences], bundle)

        data, (replicas, count, self._most_steps) = problem.timeline.data, effort
        self._sensor, self._sampler, self._shape = sensor, sampler, (replicas, count)
        self._rows = own((data.moving, data.given, data.interval, Reading(data.when, data.y, data.observed)))
        self._restarts, self._family = own(problem.timeline.restarts), problem.call.family
        self._start, self._replayed = own(problem.start), 0
        self._least = min(0.2, max(0.02, 10 / count))  # the effective share below which a reading takes stages
        like = data.y.new_empty(len(sequences), replicas * count, 0, dtype=torch.float64)
        zeros, z = like.sum(-1), sampler.normal(like, 0 if self._start is None else self._start.width)
        if self._start is None:
            x = problem.call.family.distribution(problem.call.start[sequences]).sample((replicas * count,))
            x, log_weight = x.movedim(0, 1), zeros
        else:
            z, log_weight = _widened(z, count)
            x = self._start.place(z, sampler.equation.bounds)
        x = x.to(data.y.dtype)
        self._cloud = _Cloud(x, log_weight, z, self._strangers(zeros), zeros, zeros, zeros.to(x))
        self._history = History(x, remembers=self._start is not None)
        self._broken = torch.zeros_like(sequences, dtype=torch.bool)  # those whose paths could not be integrated
        self._prior_step, self._renewed = torch.ones_like(zeros[:, 0]), torch.zeros_like(x[:, 0])

    def __iter__(self) -> Iterator[RowResult]:
        for j in range(self._rows[0].shape[1]):
            moving, given, interval, reading = map_tensors(lambda part, j=j: part[:, j], self._rows)
            before = self._weights()
            self._propagate(interval, moving)
            if self._restarts is not None and self._restarts.mask[:, j].any():
                self._restart(map_tensors(lambda part, j=j: part[:, j], self._restarts))
            doubtful = (before * self._cloud.log_weight.isneginf()).sum(1) > 0.01
            log_evidence = before.new_zeros(len(before), self._shape[0])
            if (seen := reading.observed.any(-1) & ~self._broken).any():
                log_evidence, collapsed = self._update(reading, seen)
                doubtful |= collapsed
            if self._sampler.equation.dynamics.jump_function is not None and given.any():
                self._jump(reading.when, given)
            yield RowResult(log_evidence.masked_fill(self._broken.unsqueeze(1), torch.nan), doubtful | self._broken)

    def _propagate(self, interval: Any, moving: Tensor) -> None:
        if not (moving := moving & ~self._broken).any():
            return
        for progress in self._sampler.cross(self._cloud.x, interval, moving, self._weights()):
            if isinstance(progress, Stuck):
                self._broken = self._broken.index_fill(0, progress.sequences, True)
            else:
                self._moved(*progress)

    def _restart(self, restart: Restarts) -> None:
        x = restarted(self._cloud.x, restart, self._family)
        self._cloud, self._broken = self._cloud._replace(x=x), self._broken | (restart.status > 0)
        self._history.forget(restart.mask, x)

    def _jump(self, at: When, mask: Tensor) -> None:
        jump, x = self._sampler.equation.jump, self._cloud.x
        after = branch(mask, jump, x, at, x)
        lost = ~after.sum(-1).isfinite()
        move = Move(lambda x, at, _: (jump(at, x), None), mask, at, x[..., :0])
        self._moved(move, torch.where(lost.unsqueeze(-1), x, after), lost)

    def _moved(self, move: Move, x: Tensor, lost: Tensor | None) -> None:
        log_weight = self._cloud.log_weight if lost is None else self._cloud.log_weight.masked_fill(lost, -torch.inf)
        self._cloud = self._cloud._replace(x=x, log_weight=log_weight)
        self._history.add(move, x)

    def _score(self, reading: Reading, x: Tensor) -> Tensor:
        """Where the sensor is undefined, the reading is taken to be impossible."""
        return self._sensor.log_likelihood(reading, x).double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _update(self, reading: Reading, seen: Tensor) -> RowResult:
        """Brings the reading in, in as many stages as each sequence needs."""
        cloud, history = self._cloud, self._history
        self._forget(seen)
        self._cloud = cloud._replace(present=branch(seen, self._score, torch.zeros_like(cloud.past), reading, cloud.x))
        power, total, collapsed = (~seen).double(), cloud.past.new_zeros(()), torch.zeros_like(seen)
        noise_step = torch.ones_like(power)
        for stage in range(_MOST_STAGES):
            active, rise = power < 1, 1 - power
            noisy = self._has_recent_noise()
            if stage + 1 < _MOST_STAGES:
                rise = self._next_rise(rise, noisy | history.remembers)
            total = total + self._weigh(rise)
            share = _effective(self._cloud.log_weight)
            collapsed |= active & (share * self._shape[1] < 3)
            last, power = power, torch.where(rise == 1 - power, 1, power + rise)
            if (active & ((share < 0.5) | (power < 1))).any():
                self._resample()
                if (steered := noisy & (power < 1)).any():
                    noise_step = noise_step * torch.where(last > 0, last / power, 1).sqrt()
                    noise_step = self._steer(steered.nonzero()[:, 0], reading, power, noise_step)
                if (inbred := active & history.remembers & (self._families() < 1 / 3)).any():
                    self._redraw(inbred.nonzero()[:, 0], reading, power)
            if (power == 1).all():
                break
        cloud = self._cloud
        self._cloud = cloud._replace(past=cloud.past + cloud.present, error=torch.zeros_like(cloud.error))
        history.add_reading(Scored(seen, reading), cloud.x)
        return RowResult(total, collapsed | ((self._weights() * (cloud.error > _COARSE)).sum(1) > 0.1))

    def _next_rise(self, left: Tensor, movable: Tensor) -> Tensor:
        """How much more of the reading's power to take: all that is `left`, if enough particles survive that."""
        cloud = self._cloud
        hard = movable & (left > 0) & (_effective(cloud.log_weight + _power(cloud.present, left)) < self._least)
        if not len(rows := hard.nonzero()[:, 0]):
            return left
        log_weight, present = cloud.log_weight[rows], cloud.present[rows]
        wanted = _STAGE * _effective(log_weight.masked_fill(present.isneginf(), -torch.inf))
        low, width = left[rows].log() - 64, 64.0  # bisection, on a logarithmic scale
        for _ in range(9):
            width /= 2
            low = low + width * (_effective(log_weight + _power(present, (low + width).exp())) >= wanted)
        return left.index_copy(0, rows, torch.where(low + 1.5 * width > left[rows].log(), left[rows], low.exp()))

    def _weigh(self, rise: Tensor) -> Tensor:
        """Multiplies the weights by that power of the likelihood, and gives each replica's mean of it."""
        cloud = self._cloud
        log_weight = (cloud.log_weight + _power(cloud.present, rise)).unflatten(1, self._shape)
        mean = log_weight.logsumexp(-1, keepdim=True) - math.log(self._shape[1])
        self._cloud = cloud._replace(log_weight=torch.where(mean.isfinite(), log_weight - mean, 0).flatten(1))
        return mean.squeeze(-1).masked_fill((rise == 0).unsqueeze(1), 0)

    def _resample(self) -> None:
        """Systematically, within each replica. That keeps the order, so the members of a family stay side by side."""
        count, log_weight = self._shape[1], self._cloud.log_weight
        edges = log_weight.unflatten(1, self._shape).exp().cumsum(-1)
        edges = (edges / edges[..., -1:] * count + self._uniform(edges[..., :1])).long()
        copies = edges.diff(prepend=torch.zeros_like(edges[..., :1])).flatten()
        chosen = torch.repeat_interleave(copies, output_size=len(copies))

        def pick(part: Tensor) -> Tensor:
            return part.flatten(0, 1).index_select(0, chosen).view_as(part) if part.numel() else part

        self._cloud = map_tensors(pick, self._cloud)._replace(log_weight=torch.zeros_like(log_weight))
        self._history.resample(pick)

    def _steer(self, rows: Tensor, reading: Reading, power: Tensor, sizes: Tensor) -> Tensor:
        """Metropolis steps on the noise since the anchor, which keep it standard normal. It gives their tuned sizes."""
        history, size, moved = self._history, sizes[rows], torch.zeros_like(sizes[rows])
        cloud, reading, anchor = map_tensors(lambda part: part[rows], (self._cloud, reading, history.anchor))
        moves: dict[int, Any] = history.recent(rows)
        for _ in range(self._most_steps):
            own = self._varied(size, anchor)
            kept, tried = (1 - own.square()).sqrt(), {}
            for number, move in moves.items():
                fresh = self._sampler.normal(anchor, move.noise.shape[-1])
                tried[number] = move._replace(noise=(kept * move.noise).addcmul(own, fresh))
            path = replay(list(tried.values()), anchor, self._score)
            present = self._score(reading, path.x) + path.log_likelihood
            accepted = self._uniform(present).log() < power[rows, None] * (present - cloud.present)
            cloud = select(accepted, cloud._replace(x=path.x, present=present, error=path.error), cloud)
            for number, move in moves.items():
                taken = accepted & move.mask.unsqueeze(1)
                moves[number] = move._replace(noise=select(taken, tried[number].noise, move.noise))
            size, moved = _tuned(size, accepted), moved + accepted.double().mean(1)
            if (moved >= _ENOUGH).all():
                break
        for number, move in moves.items():
            whole: Any = history.events[number]
            history.events[number] = whole._replace(noise=whole.noise.index_copy(0, rows, move.noise))
        self._put(rows, cloud)
        return sizes.index_copy(0, rows, size)

    def _redraw(self, rows: Tensor, reading: Reading, power: Tensor) -> None:
        """Metropolis steps on the draw from the prior, which keep a Gaussian fitted to the present draws."""
        history, size = self._history, self._prior_step[rows]
        cloud, reading, start = map_tensors(lambda part: part[rows], (self._cloud, reading, self._start))
        assert start is not None
        early, late = history.early(rows), list(history.recent(rows).values())
        anchor, moved, centre = history.anchor[rows], torch.zeros_like(size), cloud.z.mean(1, keepdim=True)
        covariance = (cloud.z - centre).mT @ (cloud.z - centre) / cloud.z.shape[1]
        root = cholesky(covariance + covariance * identity(covariance) * 1e-12).mT
        white = torch.linalg.solve_triangular(root, cloud.z - centre, upper=True, left=False)
        for _ in range(self._most_steps):
            own = self._varied(size, white)
            tried = ((1 - own.square()).sqrt() * white).addcmul(own, self._sampler.normal(white, white.shape[-1]))
            z = centre + tried @ root
            before = replay(early, start.place(z, self._sampler.equation.bounds).to(anchor.dtype), self._score)
            path = replay(late, before.x, self._score)
            past, present = before.log_likelihood + path.log_likelihood, self._score(reading, path.x)
            prior = (cloud.z.square() - z.square() + tried.square() - white.square()).sum(-1) / 2
            gain = prior + past - cloud.past + power[rows, None] * (present - cloud.present)
            accepted = self._uniform(gain).log() < gain
            new = cloud._replace(x=path.x, z=z, past=past, present=present, error=path.error.maximum(before.error))
            cloud, white, anchor = select(accepted, (new, tried, before.x), (cloud, white, anchor))
            size, moved = _tuned(size, accepted), moved + accepted.double().mean(1)
            self._replayed += len(history.events)
            if (moved >= _ENOUGH).all():
                break
        self._put(rows, cloud._replace(family=self._strangers(cloud.past)))
        history.anchor, self._prior_step[rows] = history.anchor.index_copy(0, rows, anchor), size
        if self._replayed > _MOST_REPLAYS * (len(history.events) + 20):
            history.remembers = torch.zeros_like(history.remembers)

    def _forget(self, seen: Tensor) -> None:
        """A sequence has forgotten its start once noise has renewed all the variance of every state.

        Particles that were copies of each other after the last reading show how much noise has added since.
        """
        if not (self._sampler.equation.sources and self._history.remembers.any()):
            return
        x, anchor = self._cloud.x, self._history.anchor
        twins = (anchor[:, 1:] == anchor[:, :-1]).all(-1).to(x.dtype).unsqueeze(1)
        added, variance = (twins @ x.diff(dim=1).square()).squeeze(1) / (2 * twins.sum(-1)), x.var(1)
        self._renewed = self._renewed + seen.unsqueeze(1) * (added / variance).nan_to_num(0, 0).clamp(max=1)
        known = variance <= (64 * torch.finfo(x.dtype).eps * x[:, 0]).square()
        self._history.remembers &= ~((self._renewed > 0.8) | (known & seen.unsqueeze(1))).all(-1)

    def _has_recent_noise(self) -> Tensor:
        history, found = self._history, torch.zeros_like(self._broken)
        for number in range(int(history.since.min()), len(history.events)):
            if isinstance(event := history.events[number], Move) and event.noise.shape[-1]:
                found |= event.mask & (history.since <= number)
        return found

    def _families(self) -> Tensor:
        """The effective number of distinct draws from the prior, as a share of the particles."""
        family = self._cloud.family
        sizes = torch.zeros_like(family).scatter_add(1, family, torch.ones_like(family))
        return family.shape[1] / sizes.square().sum(1)

    def _varied(self, size: Tensor, like: Tensor) -> Tensor:
        """A step size `(B, N, 1)` for each particle, between a half and twice its sequence's."""
        return (size[:, None, None] * 4 ** (self._uniform(like[..., :1]) - 0.5)).clamp(max=1).to(like.dtype)

    def _uniform(self, like: Tensor) -> Tensor:
        return torch.rand(like.shape, dtype=torch.float32, device=like.device, generator=self._sampler.generator)

    def _weights(self) -> Tensor:
        return self._cloud.log_weight.exp() / self._cloud.log_weight.shape[1]

    def _put(self, rows: Tensor, cloud: _Cloud) -> None:
        self._cloud = map_tensors(lambda whole, part: whole.index_copy(0, rows, part), self._cloud, cloud)

    @staticmethod
    def _strangers(like: Tensor) -> Tensor:
        return torch.arange(like.shape[1], device=like.device).repeat(len(like), 1)


def _widened(z: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Standard normal draws with some made wider, and the log-weights that undo that."""
    wide = torch.arange(z.shape[1], device=z.device) % count < count // _WIDE_SHARE
    z, share = torch.where(wide.unsqueeze(-1), _WIDE * z, z), count // _WIDE_SHARE / count
    ratio = z.square().sum(-1) * (1 - _WIDE**-2) / 2 - z.shape[-1] * math.log(_WIDE)
    log_weight = -(share * ratio.exp() + (1 - share)).log().unflatten(1, (-1, count))
    return z, (log_weight.log_softmax(-1) + math.log(count)).flatten(1)


def _power(log_likelihood: Tensor, power: Tensor) -> Tensor:
    return torch.where(power.unsqueeze(1) > 0, power.unsqueeze(1) * log_likelihood, 0)


def _effective(log_weight: Tensor) -> Tensor:
    """The effective sample size `(B,)`, as a share of the particles."""
    return (1 / (log_weight.shape[1] * log_weight.softmax(1).square().sum(1))).nan_to_num(0)


def _tuned(size: Tensor, accepted: Tensor) -> Tensor:
    return (size * (accepted.double().mean(1) / _ACCEPTANCE).clamp(0.3, 2)).clamp(max=2)
