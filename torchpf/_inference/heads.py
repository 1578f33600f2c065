"""The heads as a module, which is called as a `ProjectionFilter` is."""

import functools
import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._algebra.linalg import diagonal
from .._checks import Checks, as_tensor, require_integer, require_type
from .._compiler.internals import is_transformed
from .._execution.backends import Compiler
from .._execution.recompute import without_autocast
from .._families.heads.output import Heads, HeadsOutput
from .._families.heads.step import step
from .._model.parameters import Positive
from .._model.prior import Prior
from .._status import Status
from .._timeline.breaks import Pieces
from .._timeline.data import Data, prepare
from .cautions import warn_of
from .driver import Trace
from .failures import require_policy, survive, unseen
from .output import Moments
from .state import FilterState, no_readings, resumed_status
from .unsynced import refused, require_no_need_to_read

# At the start, in units of the time scale: the slowest and fastest decay, and the lowest and highest frequency.
_RATES, _FREQUENCIES = (0.005, 0.5), (0.01, 1.0)
_INFORMATION = 6.0  # of one reading, over a head's rate. It then remembers for about a quarter of its time constant.
_SHARPEST = 1e4  # the information form loses digits as the fourth power of a loading over its noise
_TOO_SHARP = "a feature's noise is under 1e-4 of its loadings, so the likelihood is inexact. Scale the features."
_GOLDEN = (5**0.5 - 1) / 2


class HeadsFilter(nn.Module):
    """`heads` filters of `size` states. Each takes the features for `offset + loadings x + noise`, with its own x.

    Attributes:
        rate, frequency: λ and ω of each pair of states, `(heads, pairs)`, in units of `time_scale`.
        loadings, noise: `(heads, features, size)`, and the noise's deviations `(heads, features)`.
        pull: `(inputs, heads · size)`. The states decay towards the inputs times this.
    """

    def __init__(self, features: int, heads: int, size: int, inputs: int, time_scale: float, on_failure: str) -> None:
        super().__init__()
        require_integer("inputs", inputs, 0)
        require_policy(on_failure)
        if not (isinstance(time_scale, int | float) and 0 < time_scale < math.inf):
            raise ValueError(f"time_scale must be a positive number, but is {time_scale!r}.")
        self.heads, self.size, self.time_scale, self.on_failure = heads, size, time_scale, on_failure
        place = torch.arange(heads * ((size + 1) // 2), dtype=torch.get_default_dtype()).view(-1, heads).T + 0.5
        rate = _between(_RATES, place / place.numel())
        self.rate = Positive(rate.contiguous())
        self.frequency = (
            Positive(_between(_FREQUENCIES, place[:, : size // 2] * _GOLDEN % 1).contiguous()) if size > 1 else None
        )
        strength = (_INFORMATION / features * rate).sqrt().repeat_interleave(2, 1)[:, None, :size]
        self.loadings = nn.Parameter(torch.randn(heads, features, size) * strength)
        self.noise, self.offset = Positive(torch.ones(heads, features)), nn.Parameter(torch.zeros(features))
        self.pull = nn.Parameter(torch.randn(inputs, heads * size) / inputs**0.5) if inputs else None
        self._compiler: Compiler | None = None

    def extra_repr(self) -> str:
        return f"heads={self.heads}, size={self.size}, time_scale={self.time_scale}, on_failure={self.on_failure!r}"

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """As `ProjectionFilter.compile`."""
        self._compiler = Compiler(options)
        return self

    def forward(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: Prior | None = None,
        state: FilterState | None = None,
        sync: bool = True,
    ) -> HeadsOutput:
        """As a call of a `ProjectionFilter`. The prior is N(0, I) unless one is given."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(y, t, inputs=inputs, t0=t0, prior=prior, state=state, sync=sync)
        if not sync:
            require_no_need_to_read(self, {}, y, prior, state, t=t, inputs=inputs, t0=t0)
        with without_autocast(self.offset.device):
            with Checks(self.offset.device) as checks:
                data, start, status = self._prepare(y, t, inputs, t0, prior, state)
            heads, pieces, masking = self._bound(data, start), Pieces(data, None, None), self.on_failure == "mask"
            if sync:
                checks.read()
                trace, status, lost = survive(functools.partial(self._run, heads, data), pieces, status, masking)
                sharp = (heads.loadings.detach().norm(dim=-1) > _SHARPEST * heads.noise.detach()).any(0)
                warn_of((data.observed & sharp).any(-1), pieces, _TOO_SHARP)
            else:
                status = refused(status, checks)
                trace, status, lost = unseen(self._run(heads, data, status == 0), status, mask=True)
            last, channels = trace.last.to(data.y.dtype), len(self.offset)
            end = FilterState(last, data.end_time, data.end_inputs, status, self._signature, channels, 1.0)
            out = HeadsOutput(heads, data, trace, end, lost if masking else None)
        if self._compiler is not None:
            self._compiler.report()
        return out

    def smooth(self, y: Any, t: Any, **options: Any) -> Moments:
        """The states' moments given all of y, from the same arguments as a call. They carry no gradient."""
        with torch.no_grad():
            return self(y, t, **options)._smoothed()

    def forecast(self, state: FilterState, t: Any, *, inputs: Any = None) -> HeadsOutput:
        """As `ProjectionFilter.forecast`."""
        y = no_readings(state, t := as_tensor("t", t))
        return self(y, t, inputs=state.inputs if inputs is None else inputs, state=state)

    def sample_paths(self, *_: Any, **__: Any) -> Tensor:
        raise ValueError("sample_paths needs a layer without heads. Use smooth for the moments.")

    @property
    def _signature(self) -> str:
        return f"Heads(heads={self.heads}, size={self.size})"

    def _prepare(
        self, y: Any, t: Any, inputs: Any, t0: Any, prior: Prior | None, state: FilterState | None
    ) -> tuple[Data, Tensor, Tensor]:
        """The data, and each sequence's density and status before them."""
        if state is None:
            data = prepare(y, t, inputs, t0, None, resumed=False, hold="constant")
            name, start, status = "prior", self._initial(prior, data), data.t.new_zeros((), dtype=torch.int64)
        else:
            status = resumed_status(state, t0, prior, self._signature, self.on_failure)
            data = prepare(y, t, inputs, state.time, state.inputs, resumed=True, hold="constant")
            name, start, status = "state", state.density.to(data.t), status.to(data.t.device)
        if start.shape[:-1] not in ((), (1,), (batch := len(data.y),)):
            raise ValueError(f"{name} is for {len(start)} sequences, but y has {batch}.")
        return data, start.expand(batch, -1), status.expand(batch)

    def _at_rest(self, data: Data) -> Tensor:
        return nn.functional.pad(torch.eye(self.size, dtype=torch.float64, device=data.y.device), (0, 0, 1, 0))

    def _initial(self, prior: Prior | None, data: Data) -> Tensor:
        """A density: for each head, the mean and then the rows of the covariance."""
        if prior is None:
            return self._at_rest(data).flatten().repeat(self.heads)
        require_type("prior", prior, Prior)
        if prior.weights is not None or prior.std is None:
            raise ValueError("Heads are independent Gaussians, so their prior takes a mean and a std alone.")
        mean, whitener = (x.to(data.y.device) for x in prior._factored())
        if mean.shape[-1] != self.heads * self.size:
            raise ValueError(f"The prior has {mean.shape[-1]} states, but the layer has {self.heads * self.size}.")
        mean, variance = (x.unflatten(-1, (self.heads, self.size)) for x in (mean, diagonal(whitener) ** -2))
        return torch.cat([mean.unsqueeze(-2), variance.diag_embed()], -2).flatten(-3)

    def _bound(self, data: Data, start: Tensor) -> Heads:
        """The parameters in the data's dtype, and what they make of each gap."""
        y, held, wanted = data.y, data.interval.inputs, 0 if self.pull is None else len(self.pull)
        if y.shape[-1] != len(self.offset):
            raise ValueError(f"The layer was built for {len(self.offset)} features, but was given {y.shape[-1]}.")
        if (given := 0 if held is None else held.shape[-1]) != wanted:
            raise ValueError(f"The layer was built for {wanted} inputs, but was given {given}.")
        gap = (data.interval.length / self.time_scale).to(y.dtype)[..., None, None]
        turn = (gap * -self.rate.value.T.to(y.dtype)).exp()
        if self.frequency is not None:
            angle, (paired, lone) = gap * self.frequency.value.T.to(y.dtype), turn.tensor_split([self.size // 2], 2)
            turn = torch.cat([paired * angle.cos(), lone, paired * angle.sin()], 2)
        centre = turn[:, :, :0]
        if held is not None and self.pull is not None:
            centre = (held @ self.pull.to(y.dtype)).unflatten(-1, (self.heads, self.size)).mT
        reading = (x.to(y.dtype) for x in (self.loadings, self.noise.value, self.offset))
        return Heads(start.unflatten(-1, (self.heads, -1, self.size)), turn, centre, *reading)

    def _run(self, heads: Heads, data: Data, active: Tensor) -> Trace:
        """A sequence that is not `active` starts at rest and gets no readings, so that it spoils no gradient."""
        heads = heads._replace(start=torch.where(active[:, None, None, None], heads.start, self._at_rest(data)))
        seen = data.observed & active[:, None, None]
        terms, constant = heads.information(data.y, seen)
        mean, covariance, evidence = self._scan(heads, terms)
        each = (evidence + constant).to(data.y.dtype)
        # What the layer expects of a reading is the mean of what its heads do.
        log_evidence = torch.where(seen.any(-1), each.logsumexp(-1) - math.log(self.heads), 0)
        failed = ~each.detach().sum(-1).isfinite() & active.unsqueeze(1)
        status = torch.nn.functional.pad(failed.unsqueeze(-1) * int(Status.NON_FINITE_UPDATE), (1, 0)).flatten(1)
        last = torch.cat([mean[:, -1].unsqueeze(-2), covariance[:, -1]], -2).flatten(1)
        return Trace(covariance.flatten(2), mean.flatten(2), log_evidence, status, last, log_evidence.new_ones(()), ())

    def _scan(self, heads: Heads, terms: Tensor) -> tuple[Tensor, ...]:
        """`step` along the series `(B, T, k, heads)`, with results `(B, T, heads, ...)`."""
        compiler, start = None if is_transformed() else self._compiler, heads.start.flatten(0, 1)
        state, series, batch = (start[:, 0], start[:, 1:]), (heads.turn, terms, heads.centre), len(terms)
        if compiler is not None and compiler.takes_loops(terms.device):
            rows = [None if x is None else x.permute(0, 3, 1, 2).flatten(0, 1) for x in series]
            if (found := compiler.scan(step, None, state, rows, [])) is not None:
                return tuple(x.unflatten(0, (batch, -1)).transpose(1, 2) for x in found)
        advance = step if compiler is None else compiler.wrap(step, len(start), start.device)
        moments, results = [x.movedim(0, -1).contiguous().movedim(-1, 0) for x in state], []
        columns = (
            [None] * terms.shape[1] if x is None else x.permute(1, 2, 0, 3).flatten(2).double().mT.unbind()
            for x in series
        )
        for row in zip(*columns, strict=True):
            *moments, evidence = advance(None, *moments, *row)
            results.append([x.movedim(0, -1) for x in (*moments, evidence)])
        return tuple(
            torch.stack(x).unflatten(-1, (batch, -1)).movedim((-2, -1), (0, 2)) for x in zip(*results, strict=True)
        )


def _between(ends: tuple[float, float], share: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** share
