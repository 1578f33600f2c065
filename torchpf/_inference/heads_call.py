"""One call of a `HeadsFilter`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._algebra.linalg import cholesky, diagonal
from .._bundles import Bundle, map_tensors
from .._checks import require_memory
from .._compiler.control import select
from .._execution.parallel import ParallelRunner
from .._execution.runners import active_runner
from .._execution.scan import scan
from .._families.abilities import Smoothed
from .._families.heads import kalman
from .._families.heads.composition import FILTERING, SMOOTHING
from .._families.heads.family import BlockSpread, Heads, HeadsFamily
from .._families.heads.kalman import Gaussians, Transition
from .._families.heads.smoother import Passage, draw_back, step_back
from .._families.moves import Moves
from .._model.prior import Prior
from .._solvers.method import Belief
from .._status import Status
from .._timeline.breaks import Timeline
from .call import Arguments, Call
from .driver import Row, StepRecord, drive, step
from .failures import Outcome, Pass
from .heads_prediction import HeadsPrediction
from .selection import Everyone

_SHARPEST = 1e5  # the information form loses digits as a power of a loading over its noise
_TOO_SHARP = "a feature's noise is under 1e-5 of its loadings, so the likelihood is inexact. Scale the features."
_LEAST_VARIANCE = 4 * torch.finfo(torch.float64).eps  # a step holds Σ − I, in which a smaller one would round to 0


class _Layout(NamedTuple):
    """To a scan, each head of each sequence is one element of the batch. This takes series there and back."""

    sequences: int
    looped: bool  # in a Python loop the batch stays innermost in memory, in the backward pass too

    def fold(self, series: Bundle) -> Bundle:
        """From `(B, T, heads, ...)` to `(B · heads, T, ...)`."""
        if not self.looped:
            return map_tensors(lambda x: x.transpose(1, 2).flatten(0, 1), series)
        return map_tensors(lambda x: x.movedim((0, 2), (-2, -1)).flatten(-2).double().movedim(-1, 0), series)

    def fold_start(self, start: Bundle) -> Bundle:
        """From `(B, heads, ...)`."""
        start = map_tensors(lambda x: x.flatten(0, 1), start)
        return map_tensors(lambda x: x.movedim(0, -1).contiguous().movedim(-1, 0), start) if self.looped else start

    def along_time(self, function: Callable[..., Tensor], series: Bundle, *others: Bundle) -> Bundle:
        """Applies a function that takes time first to folded series. In a loop, the batch stays innermost."""
        place = -1 if self.looped else 1
        return map_tensors(
            lambda *own: function(*(x.movedim(0, place) for x in own)).movedim(place, 0), series, *others
        )

    def unfold(self, series: Bundle) -> Bundle:
        sizes = self.sequences, -1
        if not self.looped:
            return map_tensors(lambda x: x.unflatten(0, sizes).transpose(1, 2), series)
        return map_tensors(lambda x: x.movedim(0, -1).unflatten(-1, sizes).movedim((-2, -1), (0, 2)), series)


class HeadsCall(Call):
    def __init__(self, model: Any, given: Arguments) -> None:
        super().__init__(model, given, HeadsFamily(model.heads, model.size), model._compiler, read_once=True)
        if model.parallel or (model.parallel is None and self.data.y.device.type != "cpu"):
            self.runner = ParallelRunner(self.runner, {step: FILTERING, step_back: SMOOTHING, draw_back: SMOOTHING})

    def paths(self, samples: int) -> Tensor:
        filtered, status = self._survivors()
        needed = 8 * samples * (2 * filtered.covariance.numel() + 10 * filtered.mean.numel())
        require_memory("These paths", needed, status.device)
        draws, noise = torch.randn(2, samples, *filtered.mean.shape, dtype=torch.float64, device=status.device)
        drawn = filtered.mean + (cholesky(filtered.covariance) * draws.unsqueeze(-2)).sum(-1)
        shared = filtered.covariance, map_tensors(lambda x: x.mT, self.heads.transition)
        covariance, transition = map_tensors(lambda x: x.expand(samples, *x.shape).flatten(0, 1), shared)
        passages = Passage(Gaussians(drawn.flatten(0, 1), covariance), transition, noise.flatten(0, 1))
        x = _backwards(draw_back, passages, Gaussians(passages.filtered.mean[:, -1], None)).mean
        x = x.flatten(2).unflatten(0, (samples, -1)).movedim(0, 2)
        return self._shaped(self._given_all(status, x)).movedim(-2, 0)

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
        return self.family.pack(Gaussians(mean, variance.clamp(min=_LEAST_VARIANCE).diag_embed()))

    def _bind(self, start: Tensor) -> None:
        """Takes the parameters in the data's dtype, and finds the transition over each interval."""
        model, y, held = self.model, self.data.y, self.data.interval.inputs
        if y.shape[-1] != len(model.offset):
            raise ValueError(f"The layer was built for {len(model.offset)} features, but was given {y.shape[-1]}.")
        std = None
        if model._reads_std and held is not None and self.data.inputs is not None:
            held, std = held[..., : -y.shape[-1]], self.data.inputs[..., -y.shape[-1] :]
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
        loadings, noise, offset = (x.to(y.dtype) for x in (model.loadings, model.noise.value, model.offset))
        first = self.family.unpack(start.to(self.data.t))
        self.heads = Heads(first, Transition(factors, centre), loadings, noise, offset, std)
        self.timeline, self.family = Timeline(self.data, None, None), self.family.like(y)

    def _run(self, active: Tensor) -> Pass:
        """A sequence that is not `active` starts at rest and gets no readings, so that it spoils no gradient."""
        y, seen = self.data.y, self.data.observed & active[:, None, None]
        layout = _Layout(active.shape[0], looped=not self.runner.scans(step))
        start = layout.fold_start(self._at_rest_unless(active, self.heads.start))
        terms, constant = self.heads.information(y, seen)
        series = layout.fold(map_tensors(lambda x: x.mT, (self.heads.transition, terms)))
        _, found = drive(_MOVES, Belief(start, None), Row(Everyone(), Everyone(), Everyone(), *series))
        found = layout.unfold(found)

        each = (found.log_evidence + constant).to(y.dtype)
        failed = ~each.detach().sum(-1).isfinite() & active.unsqueeze(1)
        status = nn.functional.pad(failed.unsqueeze(-1) * int(Status.NON_FINITE_UPDATE), (1, 0)).flatten(1)
        last = self._stored(map_tensors(lambda x: x[:, -1], found.filtered))
        return Pass(None, found.filtered, self.heads.log_evidence(each, seen), status, last)

    def _may_be_inexact(self, result: Pass) -> Tensor:
        return self.heads.is_sharper(_SHARPEST).any()

    def _review(self, outcome: Outcome) -> None:
        self.timeline.warn((self.data.observed & self.heads.is_sharper(_SHARPEST)).any(-1), _TOO_SHARP)

    def _moments(self, densities: Gaussians, known: Any) -> tuple[Tensor, BlockSpread]:
        return self._side_by_side(densities.mean), self._spread(densities.covariance)

    def _spread(self, covariance: Tensor) -> BlockSpread:
        return BlockSpread(covariance, self.data.y.new_empty(*covariance.shape[:2], 0))

    def _prediction(self, result: Pass, usable: Tensor) -> HeadsPrediction:
        return HeadsPrediction(self.heads, result.filtered, usable)

    def _stored(self, densities: Gaussians) -> Tensor:
        return self.family.pack(densities).to(self.data.y.dtype)

    def _smooth(self) -> Smoothed:
        """The covariance has just each head's block."""
        filtered, status = self._survivors()
        passages = Passage(filtered, map_tensors(lambda x: x.mT, self.heads.transition), None)
        mean, blocks = _backwards(step_back, passages, map_tensors(lambda x: x[:, -1], filtered))
        return Smoothed(self._side_by_side(mean), blocks, status)

    def _survivors(self) -> tuple[Gaussians, Tensor]:
        """The filtered densities, without the NaN of any sequence that failed, and the statuses."""
        result, status, _ = self._filter()
        return result.filtered if result.clean else self._at_rest_unless(status == 0, result.filtered), status

    def _at_rest_unless(self, kept: Tensor, densities: Gaussians) -> Gaussians:
        return select(kept, densities, self.family.at_rest(densities.mean))

    def _side_by_side(self, means: Tensor) -> Tensor:
        return means.to(self.data.y.dtype, memory_format=torch.contiguous_format).flatten(2)


def _backwards(step: Callable[..., Any], rows: Passage, last: Gaussians) -> Gaussians:
    """Scans from the `last` row to the first. The `rows` are `(B, T, heads, ...)`, each with the transition into it."""
    if rows.filtered.mean.shape[1] == 1:
        return map_tensors(lambda x: x.unsqueeze(1), last)
    layout = _Layout(last.mean.shape[0], looped=not active_runner().scans(step))
    rows = layout.fold(rows)
    filtered = layout.along_time(lambda x: x[:-1].flip(0), rows.filtered)
    onwards = layout.along_time(lambda x: x[1:].flip(0), (rows.transition, rows.draws))
    _, earlier = scan(step, None, last := layout.fold_start(last), Passage(filtered, *onwards))
    end = map_tensors(lambda x: x.unsqueeze(1), last)
    return layout.unfold(layout.along_time(lambda *parts: torch.cat(parts).flip(0), end, earlier))


def _without_predictions(record: StepRecord) -> StepRecord:
    """They would double what a pass writes, and are found again if they are asked for."""
    return record._replace(predicted=None)


_MOVES = Moves(
    kalman.predict, kalman.update, None, adaptive=False, traceable=True, short=True, report=_without_predictions
)
