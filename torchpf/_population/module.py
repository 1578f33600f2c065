"""A filter whose constants differ from sequence to sequence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from .._algebra.tables import cached_for
from .._checks import as_tensor, has_values, require, require_integer, require_type
from .._execution.runners import Compiler
from .._inference.cautions import review_held_inputs
from .._inference.module import ProjectionFilter
from .._inference.output import Moments
from .._model.prior import AnyPrior
from .._model.sensor import GaussianSensor
from .._status import warn
from .._timeline.breaks import rows_at
from .conditional import Conditional
from .effects import Correlations, Normal, distribution, first_spreads, owners_of
from .integral import Effort
from .marginal import Hold, Marginal, marginal
from .output import PopulationOutput, Request
from .smoothing import paths, smoothed
from .state import PopulationState

_MOST_EFFECTS = 32  # Newton's method takes their square in nodes at each step
_LEAST_NODES, _MOST_NODES, _USUAL_TOLERANCE = 2**8, 2**13, 0.01  # for a sequence. A finer tolerance may take more.
_IMPRECISE = 20  # tolerances: the error of one sequence's log-likelihood at which a call warns


class Population(nn.Module):
    """`model`, with some of its constants drawn anew for each sequence. It is called, and fitted, as a filter is.

    A constant is log-normal about a `Positive`, normal about an `nn.Parameter`, and logit-normal about a `Fraction`.
    That typical value is learned as before, and `spread[name]` is the deviation on that scale. The likelihood is
    marginal: each sequence's is integrated over its constants, on as many nodes as it needs.

    Args:
        model: A `ProjectionFilter` with `Parametric` parts. It stays as it is, and is the typical sequence's filter.
        random: The names of the constants that vary.
        correlated: Whether to learn the `correlation` of each pair too.
        spread: First values for some of the spreads. The default is 0.5, or for a plain constant half its size.
        tolerance: The standard error to aim for in each sequence's log-likelihood.

    >>> import torchpf as pf
    >>> decay = pf.Parametric(lambda t, x, rate: -rate * x, {"rate": 0.5})
    >>> one = pf.ProjectionFilter(pf.SDE(decay, 0.0), pf.GaussianSensor(lambda t, x: x, 0.01), pf.Prior([1.0], 0.0))
    >>> out = pf.Population(one, ["rate"])([[[0.37]], [[0.67]]], [1.0], t0=0.0)
    >>> [round(rate, 1) for rate in out.constants["rate"].tolist()]
    [1.0, 0.4]
    """

    _hold: Hold | None = None  # set for the length of a fit, or of a summary
    _eager = False  # likewise, by their compile=False

    def __init__(
        self,
        model: ProjectionFilter,
        random: Sequence[str],
        *,
        correlated: bool = False,
        spread: Mapping[str, float] | None = None,
        tolerance: float = _USUAL_TOLERANCE,
    ) -> None:
        super().__init__()
        require_type("model", model, ProjectionFilter)
        if isinstance(model.sensor, GaussianSensor) and model.sensor.gate is not None:
            raise ValueError(
                "A Population cannot take a sensor with a gate, which would turn away the readings that rule wrong "
                "constants out. For outliers, give the sensor a distribution with heavy tails, such as StudentT."
            )
        if len(owners := owners_of(model, random)) > _MOST_EFFECTS:
            raise ValueError(f"At most {_MOST_EFFECTS} constants can be random, but random names {len(owners)}.")
        if not isinstance(correlated, bool):
            raise ValueError(f"correlated must be True or False, but is {correlated!r}.")
        if not isinstance(tolerance, int | float) or not 1e-4 <= tolerance <= 1:
            raise ValueError(f"tolerance must be a number from 0.0001 to 1, but is {tolerance!r}.")
        self.model, self.random, self.tolerance = model, tuple(owners), tolerance
        self.spread = first_spreads(owners, spread)
        like = next(self.spread.parameters())
        self.correlation = Correlations(self.random, like) if correlated and len(owners) > 1 else None

    def extra_repr(self) -> str:
        return f"random={list(self.random)}"

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compiles the filter. On the CPU a population does so unasked, but then does not say if it cannot."""
        self.model.compile(**options)
        return self

    def forward(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: PopulationState | None = None,
        at: Any = None,
    ) -> PopulationOutput:
        """Takes a filter's arguments. From a `state`, the likelihood is that of the new readings given the earlier."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(y, t, inputs=inputs, t0=t0, prior=prior, state=state, at=at)
        data, asked = self._request(y, t, inputs, t0, prior, state, at)
        whole, past = self._marginal(data), None
        if state is not None:
            news = ~rows_at(data.y, asked.rows).isnan()
            past = self._marginal(state) if news.any() else whole
        return PopulationOutput(self, owners_of(self.model, self.random), whole, past, asked)

    def forecast(self, state: PopulationState, t: Any, *, inputs: Any = None) -> PopulationOutput:
        """Carry `state` to later times with no readings. Without `inputs`, the state's last ones hold."""
        _require_state(state)
        if (t := as_tensor("t", t)).ndim not in (1, 2) or not t.numel():
            raise ValueError(f"t must have a non-empty shape (T,) or (B, T), but has {tuple(t.shape)}.")
        y = state.y.new_full((*state.time.shape, t.shape[-1], state.y.shape[-1]), torch.nan)
        if inputs is None and state.inputs is not None and self.model.sde.jump is not None:
            with torch.no_grad():
                given, everyone = self._given(state), state.everyone
                typical = given.run(everyone, y.new_zeros(len(everyone), len(self.random))).state
            review_held_inputs(given.filter.sde.jump, typical, given.filter.family)  # type: ignore[arg-type]
        return self(y, t, inputs=state.last_inputs() if inputs is None else inputs, state=state)

    def smooth(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: PopulationState | None = None,
        at: Any = None,
        differentiable: bool | None = None,
    ) -> Moments:
        """The state's moments given all of y, averaged over the constants. They carry no gradient."""
        _refuse_gradients(differentiable)
        with torch.no_grad():
            data, asked = self._request(y, t, inputs, t0, prior, state, at)
            return smoothed(self._marginal(data), asked)

    def sample_paths(
        self,
        y: Any,
        t: Any,
        *,
        samples: int = 1,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: PopulationState | None = None,
        at: Any = None,
        differentiable: bool | None = None,
    ) -> Tensor:
        """Whole trajectories `(samples, B, T, d)` given all of y, each with its own draw of the constants."""
        require_integer("samples", samples, 1)
        _refuse_gradients(differentiable)
        with torch.no_grad():
            data, asked = self._request(y, t, inputs, t0, prior, state, at)
            return paths(self._marginal(data), asked, samples)

    def __getattr__(self, name: str) -> Any:
        return _refuse_stream if name == "stream" else super().__getattr__(name)

    def _request(
        self, y: Any, t: Any, inputs: Any, t0: Any, prior: AnyPrior | None, state: Any, at: Any
    ) -> tuple[PopulationState, Request]:
        if not has_values(as_tensor("y", y)):
            raise ValueError("A Population places its nodes by the readings' values, which vmap and export hide.")
        if state is None:
            data = PopulationState.of(y, t, inputs, t0, prior)
            rows = torch.arange(data.t.shape[1], device=data.t.device).expand_as(data.t)
        else:
            _require_state(state)
            if t0 is not None or prior is not None:
                raise ValueError("state says where to start, so t0 and prior cannot be given with it.")
            data, rows = state.followed_by(y, t, inputs, self.model.sde.jump is not None)
        if at is not None:
            at, batch = as_tensor("at", at).to(rows.device), len(rows)
            if at.ndim not in (1, 2) or not at.numel() or at.shape[:-1] not in ((), (1,), (batch,)):
                raise ValueError(f"at must have a non-empty shape (n,) or ({batch}, n), but has {tuple(at.shape)}.")
            at, start = at.expand(batch, -1), data.start if state is None else state.time.view(-1)
            require(
                ~(at < start.to(at.dtype if at.is_floating_point() else start.dtype).unsqueeze(1)),
                lambda b, j: f"at asks for time {at[b, j].item()} in sequence {b}, which starts at {start[b].item()}.",
            )
        return data, Request(rows, at)

    def _marginal(self, data: PopulationState) -> Marginal:
        given, normal, masking = self._given(data), self._normal(), self.model.on_failure == "mask"
        if self._hold is not None:
            return self._hold.marginal(given, normal, masking)
        found = marginal(given, normal, self._effort(self.tolerance), masking)
        if (worst := found.error().max(0)).values > _IMPRECISE * self.tolerance:
            warn(
                f"The log-likelihood of sequence {int(worst.indices)} is known only to ±{worst.values:.2g}, since its "
                "constants' posterior is far from any mixture of a few normals. See out.std_error. A smaller tolerance "
                "allows more nodes, and fewer random constants need fewer."
            )
        return found

    def _effort(self, tolerance: float) -> Effort:
        """The limits on the nodes grow in step with the precision."""
        factor = 2 ** round(math.log2(_USUAL_TOLERANCE / tolerance))
        least, most = (int(max(16, count * factor)) for count in (_LEAST_NODES, _MOST_NODES))
        return Effort(min(least, 4 * _LEAST_NODES), min(most, 16 * _MOST_NODES), tolerance, 8)

    def _given(self, data: PopulationState, with_covariances: bool = False) -> Conditional:
        compiler = self.model._compiler
        if compiler is None and not self._eager and data.y.is_cpu and self.model._is_small():
            compiler = cached_for(self, "compiler", lambda: Compiler({}, quiet=True))
        return Conditional(self.model, self._constants(), data, compiler, with_covariances)

    def _constants(self) -> list[Any]:
        return [getattr(owner, name) for name, owner in owners_of(self.model, self.random).items()]

    def _normal(self) -> Normal:
        return distribution(self._constants(), self.spread, self.correlation)


def _require_state(state: Any) -> None:
    if not isinstance(state, PopulationState):
        raise ValueError(
            f"state must come from a call of a Population, but is a {type(state).__name__}. A filter's state has "
            "forgotten the readings, which say what the constants are."
        )


def _refuse_gradients(differentiable: bool | None) -> None:
    if differentiable:
        raise ValueError("A Population's smoother carries no gradient. Only its log_likelihood does.")


def _refuse_stream(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        "A Population has no stream, since each reading revises its constants and so its whole past. Call it with "
        "state=out.state for each new reading, or stream the typical sequence with population.model.stream()."
    )
