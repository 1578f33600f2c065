"""The filter of a layer with heads."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra.linalg import diagonal
from .._bundles import map_tensors
from .._checks import require_integer
from .._compiler.control import select
from .._families.abilities import Smoothed
from .._families.heads import kalman
from .._families.heads.family import BlockSpread, Heads, HeadsFamily
from .._families.heads.kalman import Gaussians, Transition
from .._families.moves import Moves
from .._model.parameters import Positive
from .._model.prior import Prior
from .._solvers.method import Belief
from .._status import Status
from .._timeline.breaks import Timeline
from .call import Arguments, Call
from .driver import Row, StepRecord, drive, step
from .failures import Outcome, Pass
from .filter import Filter
from .heads_prediction import HeadsPrediction
from .selection import Everyone
from .streams.adapters import HeadsAdapter

# At the start, in units of the time scale: the slowest and fastest decay, and the lowest and highest frequency.
_RATES, _FREQUENCIES = (0.005, 0.5), (0.01, 1.0)
_INFORMATION = 6.0  # of one reading, over a head's rate. It then remembers for about a quarter of its time constant.
_SHARPEST = 1e4  # the information form loses digits as the fourth power of a loading over its noise
_TOO_SHARP = "a feature's noise is under 1e-4 of its loadings, so the likelihood is inexact. Scale the features."
_GOLDEN = (5**0.5 - 1) / 2


class HeadsFilter(Filter):
    """`heads` filters of `size` states. Each takes the features for `offset + loadings x + noise`, with its own x.

    It is called as a `ProjectionFilter` is. Its prior is N(0, I) unless one is given.

    Attributes:
        rate, frequency: λ and ω of each pair of states, `(heads, pairs)`, in units of `time_scale`.
        loadings, noise: `(heads, features, size)`, and the noise's deviations `(heads, features)`.
        pull: `(inputs, heads · size)`. The states decay towards the inputs times this.
    """

    _adapter = HeadsAdapter

    def __init__(self, features: int, heads: int, size: int, inputs: int, time_scale: float, on_failure: str) -> None:
        super().__init__(on_failure)
        require_integer("inputs", inputs, 0)
        if not (isinstance(time_scale, int | float) and 0 < time_scale < math.inf):
            raise ValueError(f"time_scale must be a positive number, but is {time_scale!r}.")
        self.heads, self.size, self.time_scale = heads, size, time_scale
        place = torch.arange(heads * ((size + 1) // 2), dtype=torch.get_default_dtype()).view(-1, heads).T + 0.5
        rate = _between(_RATES, place / place.numel())
        self.rate = Positive(rate.contiguous())
        frequency = _between(_FREQUENCIES, place[:, : size // 2] * _GOLDEN % 1)
        self.frequency = Positive(frequency.contiguous()) if size > 1 else None
        strength = (_INFORMATION / features * rate).sqrt().repeat_interleave(2, 1)[:, None, :size]
        self.loadings = nn.Parameter(torch.randn(heads, features, size) * strength)
        self.noise, self.offset = Positive(torch.ones(heads, features)), nn.Parameter(torch.zeros(features))
        self.pull = nn.Parameter(torch.randn(inputs, heads * size) / inputs**0.5) if inputs else None

    def extra_repr(self) -> str:
        return f"heads={self.heads}, size={self.size}, time_scale={self.time_scale}, on_failure={self.on_failure!r}"

    def _is_small(self) -> bool:
        return self.size <= 32  # tracing then takes about 5 s, whatever the number of heads

    def _call(self, given: Arguments) -> "_HeadsCall":
        family = HeadsFamily(self.heads, self.size)
        return _HeadsCall(self, given, family, self._compiler, read_once=True)


class _HeadsCall(Call):
    """To the driver, each head of each sequence is one element of the batch."""

    model: HeadsFilter

    def paths(self, samples: int) -> Tensor:
        raise ValueError("sample_paths needs a layer without heads. Use smooth for the moments.")

    def _initial(self, prior: Prior | None) -> Tensor:
        heads, size = self.model.heads, self.model.size
        if prior is None:
            return self.family.pack(self.family.at_rest(self.data.t))
        if prior.weights is not None or prior.std is None:
            raise ValueError("Heads are independent Gaussians, so their prior takes a mean and a std alone.")
        mean, whitener = (x.to(self.data.y.device) for x in self.data.evaluated(prior)._mean_and_whitener())
        if mean.shape[-1] != heads * size:
            raise ValueError(f"The prior has {mean.shape[-1]} states, but the layer has {heads * size}.")
        mean, variance = (x.unflatten(-1, (heads, size)) for x in (mean, diagonal(whitener) ** -2))
        return self.family.pack(Gaussians(mean, variance.diag_embed()))

    def _bind(self, start: Tensor) -> None:
        """Takes the parameters in the data's dtype, and finds the transition over each interval."""
        model, y, held = self.model, self.data.y, self.data.interval.inputs
        if y.shape[-1] != len(model.offset):
            raise ValueError(f"The layer was built for {len(model.offset)} features, but was given {y.shape[-1]}.")
        if (given := 0 if held is None else held.shape[-1]) != (wanted := 0 if model.pull is None else len(model.pull)):
            raise ValueError(f"The layer was built for {wanted} inputs, but was given {given}.")
        gap = (self.data.interval.length / model.time_scale).to(y.dtype)[..., None, None]
        factors, centre = (gap * -model.rate.value.T.to(y.dtype)).exp(), None
        if model.frequency is not None:
            angle = gap * model.frequency.value.T.to(y.dtype)
            paired, lone = factors.tensor_split([model.size // 2], 2)
            factors = torch.cat([paired * angle.cos(), lone, paired * angle.sin()], 2)
        if held is not None and model.pull is not None:
            centre = (held @ model.pull.to(y.dtype)).unflatten(-1, (model.heads, model.size)).mT
        sensor = (x.to(y.dtype) for x in (model.loadings, model.noise.value, model.offset))
        self.heads = Heads(self.family.unpack(start.to(self.data.t)), Transition(factors, centre), *sensor)
        self.timeline, self.family = Timeline(self.data, None, None), self.family.like(y)

    def _run(self, active: Tensor) -> Pass:
        """A sequence that is not `active` starts at rest and gets no readings, so that it spoils no gradient."""
        y, seen, batch = self.data.y, self.data.observed & active[:, None, None], active.shape[0]
        start = select(active, self.heads.start, self.family.at_rest(self.heads.start.mean))
        start = map_tensors(lambda x: x.flatten(0, 1), start)
        terms, constant = self.heads.information(y, seen)
        series = self.heads.transition, terms  # (B, T, k, heads)
        if compiled := self.runner.scans(step):
            series = map_tensors(lambda x: x.permute(0, 3, 1, 2).flatten(0, 1), series)
        else:  # the batch stays innermost in memory, in the backward pass too
            series = map_tensors(lambda x: x.permute(1, 2, 0, 3).flatten(2).double().movedim(-1, 0), series)
            start = map_tensors(lambda x: x.movedim(0, -1).contiguous().movedim(-1, 0), start)
        _, found = drive(_MOVES, Belief(start, None), Row(Everyone(), Everyone(), Everyone(), *series))
        if compiled:
            found = map_tensors(lambda x: x.unflatten(0, (batch, -1)).transpose(1, 2), found)
        else:
            found = map_tensors(lambda x: x.movedim(0, -1).unflatten(-1, (batch, -1)).movedim((-2, -1), (0, 2)), found)

        # What the layer expects of a reading is the mean of what its heads do.
        each = (found.log_evidence + constant).to(y.dtype)
        log_evidence = torch.where(seen.any(-1), each.logsumexp(-1) - math.log(self.model.heads), 0)
        failed = ~each.detach().sum(-1).isfinite() & active.unsqueeze(1)
        status = nn.functional.pad(failed.unsqueeze(-1) * int(Status.NON_FINITE_UPDATE), (1, 0)).flatten(1)
        last = self.family.pack(map_tensors(lambda x: x[:, -1], found.filtered)).to(y.dtype)
        return Pass(None, found.filtered, log_evidence, status, last)

    def _may_be_inexact(self, result: Pass) -> Tensor:
        return self._too_sharp().any()

    def _review(self, outcome: Outcome) -> None:
        self.timeline.warn((self.data.observed & self._too_sharp()).any(-1), _TOO_SHARP)

    def _too_sharp(self) -> Tensor:
        return (self.heads.loadings.detach().norm(dim=-1) > _SHARPEST * self.heads.noise.detach()).any(0)

    def _moments(self, densities: Gaussians, known: Any) -> tuple[Tensor, BlockSpread]:
        mean = densities.mean.to(self.data.y.dtype, memory_format=torch.contiguous_format).flatten(2)
        return mean, BlockSpread(densities.covariance, mean[..., :0])

    def _prediction(self, result: Pass, usable: Tensor) -> HeadsPrediction:
        return HeadsPrediction(self.heads, result.filtered, usable)

    def _stored(self, densities: Gaussians) -> Tensor:
        return self.family.pack(densities).to(self.data.y.dtype)

    def _smooth(self) -> Smoothed:
        result, status, _ = self._filter()
        return self.heads.smooth(result.filtered, status)


def _without_predictions(record: StepRecord) -> StepRecord:
    """They would double what a pass writes, and are found again if they are asked for."""
    return record._replace(predicted=None)


_MOVES = Moves(
    kalman.predict, kalman.update, None, adaptive=False, traceable=True, short=True, report=_without_predictions
)


def _between(ends: tuple[float, float], share: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** share
