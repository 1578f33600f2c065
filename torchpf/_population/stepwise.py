"""Draws of the effects given the readings up to each step, from which a population's results at each step come.

Nodes that suit all of a sequence's readings are far too close together for its first few. So the steps are taken in
stages. Each places nodes for the readings so far, and reweighs them for the later steps until too few of them count.
Below, "prefix i" is a sequence's first i rows.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import Bundle, flatten, map_tensors
from .._checks import require_memory
from .._inference.output import FilterOutput
from .._status import Status, muted
from .integral import IMPOSSIBLE, Cloud, Effort, effective_number, even_levels, integrate, resampled
from .marginal import Marginal

_FEWEST, _MOST, _USUAL_WORK = 2**6, 2**12, 2**17  # draws for each step, and their number times the rows
_WORN = 4.0  # a stage ends when its nodes count for this many times fewer than at its start
_LOOSER = 8.0  # the tolerance of a stage, over that of the whole likelihood


class _Stage(NamedTuple):
    """For n sequences."""

    sequences: Tensor
    effects: Tensor  # (n, K, q)
    log_weights: Tensor  # (n, K, T + 1): given each prefix
    serves: Tensor  # (n, T + 1): the prefixes that this stage is for


class Stepwise:
    """`first` `(B,)` is the shortest prefix that will be asked about."""

    def __init__(self, marginal: Marginal, first: Tensor) -> None:
        self._given, self._normal, self._first = marginal.given, marginal.normal, first
        self._tolerance = _LOOSER * marginal.effort.tolerance
        self._alive = (marginal.status == 0).nonzero()[:, 0]
        affordable = _USUAL_WORK // marginal.given.data.t.numel()
        self.count = max(_FEWEST, min(_MOST, max(marginal.effort.least, 2 ** affordable.bit_length())))

    def log_likelihoods(self) -> Tensor:
        """That of each prefix `(B, T + 1)`."""
        found = self._given.data.t.new_zeros(len(self._first), self._given.data.t.shape[1] + 1)
        for stage in self._stages:
            found[stage.sequences] += stage.log_weights.logsumexp(1).where(stage.serves, 0)
        return found

    def draws(
        self, pick: Callable[[FilterOutput], Bundle], rows: Tensor, prefixes: Tensor, at: Tensor | None
    ) -> Bundle:
        """Equally likely values `(B, S, count, ...)` of what `pick` takes from the filter's output.

        They are those at its `rows` `(B, S)`, given those `prefixes`. A sequence that has failed gets NaN.
        """
        whole: Any = None
        for stage in self._stages:
            sequences, nodes = stage.sequences, stage.effects.shape[1]
            own, slot = stage.serves.gather(1, prefixes[sequences]).nonzero(as_tuple=True)
            if not len(own):
                continue
            chosen = resampled(stage.log_weights[own, :, prefixes[sequences[own], slot]], even_levels(self.count, rows))
            index = own.unsqueeze(1) * nodes + chosen, rows[sequences[own], slot].unsqueeze(1)
            values = pick(self._run(sequences, stage.effects, at)[0])
            whole = _blank(values, (*rows.shape, self.count)) if whole is None else whole
            for target, source in zip(flatten(whole), flatten(values), strict=True):
                target[sequences[own], slot] = source[index]
        if whole is None:
            nobody = self._normal.root.new_zeros(1, 1, len(self._normal.root))
            return _blank(pick(self._run(rows.new_zeros(1), nobody, at)[0]), (*rows.shape, self.count))
        return whole

    @functools.cached_property
    def _stages(self) -> list[_Stage]:
        data, start, stages = self._given.data, self._first.clone(), list[_Stage]()
        prefixes, waiting = torch.arange(data.t.shape[1] + 1, device=start.device), self._alive
        require_memory("The results at each step", 64 * self.count * data.t.numel(), start.device, "Call it on fewer.")
        effort = Effort(self.count, 4 * self.count, self._tolerance, 4)
        while len(waiting):
            so_far = self._given.on(data.until(start % len(prefixes)))  # a sequence that is done needs no rows
            clouds = integrate(so_far, self._normal, waiting, effort).clouds
            start[waiting] += len(prefixes)  # which leaves out any that has failed now
            for sequences, nodes, log_volumes in self._in_passes(clouds):
                effects = self._normal.effects(nodes)
                steps = self._run(sequences, effects, None)[1].view(*nodes.shape[:2], -1)
                log_weights = torch.cat([(log_volumes - nodes.square().sum(-1) / 2).unsqueeze(-1), steps], -1).cumsum(
                    -1
                )
                begin = (start[sequences] - len(prefixes)).unsqueeze(1)
                worth = effective_number(log_weights).masked_fill(log_weights.amax(1) < IMPOSSIBLE / 2, 0)
                worn = (prefixes > begin) & (worth * _WORN < worth.gather(1, begin))
                serves = (prefixes >= begin) & (worn.cumsum(1) == 0)
                stages.append(_Stage(sequences, effects, log_weights, serves))
                start[sequences] = begin[:, 0] + serves.sum(1)
            waiting = waiting[start[waiting] < len(prefixes)]
        return stages

    def _in_passes(self, clouds: list[Cloud]) -> Iterator[tuple[Tensor, ...]]:
        for cloud in clouds:
            size = max(1, self._given.nodes_at_once() // cloud.nodes.shape[1])
            yield from zip(*(x.split(size) for x in (cloud.sequences, cloud.nodes, cloud.log_volumes)), strict=True)

    def _run(self, sequences: Tensor, effects: Tensor, at: Tensor | None) -> tuple[FilterOutput, Tensor]:
        """The output at each node, and its log-likelihoods `(n K, T)`. A node counts up to the step where it fails."""
        owners = sequences.repeat_interleave(effects.shape[1])
        arguments, forward = self._given.arguments(owners, effects.flatten(0, 1)), self._given.filter.forward
        with muted():
            out = forward(**arguments)
            lost = out.mean.isnan().any(-1) & (out.status != 0).unsqueeze(1)
            if lost.any():  # the filter gives such a sequence no likelihood at all, so it is cut short
                kept = (lost.cumsum(1) == 1) & (out.status == Status.NON_FINITE_UPDATE).unsqueeze(1)
                kept[:, 0] = True
                arguments["y"] = arguments["y"].masked_fill(lost.unsqueeze(-1), torch.nan)
                arguments["t"] = arguments["t"].masked_fill(lost & ~kept, torch.nan)
            if lost.any() or at is not None:
                out = forward(**arguments, at=None if at is None else at[owners])
        return out, out.step_log_likelihood.double().masked_fill(lost | (out.status != 0).unsqueeze(1), IMPOSSIBLE)


def _blank(like: Bundle, leading: tuple[int, ...]) -> Bundle:
    size = sum(x[0, 0].nbytes for x in flatten(like)) * torch.Size(leading).numel()
    require_memory("The results at each step", 3 * size, flatten(like)[0].device, "Call it on fewer sequences.")
    return map_tensors(lambda x: x.new_full(leading + x.shape[2:], torch.nan if x.is_floating_point() else 0), like)
