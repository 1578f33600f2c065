"""What a population returns."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._bundles import Bundle, map_tensors
from .._families.family import StateMoments
from .._families.posterior import checked_levels
from .._inference.output import FilterOutput, Spread
from .._inference.prediction import Prediction, SomeRows
from .._model.modes import Seeded
from .._nn.parametric import Parametric
from .._status import muted
from .._timeline.breaks import rows_at
from .effects import constants_at
from .marginal import Marginal
from .mixtures import MixedPrediction, Samples, covariance_of
from .stepwise import Stepwise


class Request(NamedTuple):
    """Which part of the readings so far a call is about."""

    rows: Tensor  # (B, T): where its own rows stand among them
    at: Tensor | None  # (B, n): the times at which it asks for the states, in place of those rows

    def selected(self, values: Tensor) -> Tensor:
        """The states that it asks for, of the filter's `(B, rows or times, ...)`."""
        return rows_at(values, self.rows) if self.at is None else values


class PopulationOutput(FilterOutput):
    """A filter's output, averaged over what the readings up to each step say of each sequence's constants.

    Only `log_likelihood` carries a gradient. What has a step is computed on first use, which takes several more passes.

    Attributes:
        log_likelihood, std_error: `(B,)`: the marginal log-likelihood, and the standard error of its integral.
        constants, constants_std: For each random constant `(B,)`, given all the readings. The estimate is at the mean
            of its effect. With covariates, it is that at the first row.
        effects, effects_covariance: `(B, q)` and `(B, q, q)`, in the order of `random`, on the constants' own scales.
        typical, individual: The filter's output with no effects, and with each sequence's most probable ones.
    """

    _family = Samples()

    def __init__(
        self, model: nn.Module, owners: Mapping[str, Parametric], whole: Marginal, past: Marginal | None, asked: Request
    ) -> None:
        self._owners, self._asked, self._given, data = owners, asked, whole.given, whole.given.data
        self._parameters = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]
        totals = whole.log_likelihood()
        before = torch.zeros_like(totals) if past is None else past.log_likelihood().masked_fill(whole.status != 0, 0)
        self._totals, self._errors = (before.detach(), totals.detach()), [x.error for x in (whole, past) if x]
        self._whole = whole._replace(normal=_detached(whole.normal), clouds=list(map(_detached, whole.clouds)))

        self._y = self._shaped(y := rows_at(data.y, asked.rows))
        self._times = rows_at(data.t, asked.rows)
        self._unread = y.isnan().flatten(1).all(1)
        self._terms = (totals - before).masked_fill(self._unread, 0)  # in float64, for `fit`
        self.log_likelihood = self._shaped(self._terms.to(y.dtype))
        self.t, self.status = self._shaped((self._times if asked.at is None else asked.at, whole.status))
        self.state = data  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"PopulationOutput(log_likelihood={self.log_likelihood}, constants={self.constants})"

    @functools.cached_property
    def std_error(self) -> Tensor:
        error = torch.stack([error() for error in self._errors]).norm(dim=0)
        return self._shaped(error.masked_fill(self._unread, 0).to(self._y.dtype))

    # Each sequence's own constants.

    @functools.cached_property
    def effects(self) -> Tensor:
        return self._over_nodes(lambda _, effects, weights: (weights * effects).sum(1), len(self._owners))

    @functools.cached_property
    def effects_covariance(self) -> Tensor:
        def covariance(_: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
            offsets = effects - (weights * effects).sum(1, keepdim=True)
            return (weights * offsets).mT @ offsets

        return self._over_nodes(covariance, len(self._owners), len(self._owners))

    @functools.cached_property
    def constants(self) -> dict[str, Tensor]:
        return self._by_name(lambda own, effects, weights: self._values(own, (weights * effects).sum(1, True))[:, 0])

    @functools.cached_property
    def constants_std(self) -> dict[str, Tensor]:
        def deviation(sequences: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
            values = self._values(sequences, effects)
            return (weights * (values - (weights * values).sum(1, keepdim=True)).square()).sum(1).sqrt()

        return self._by_name(deviation)

    def constants_interval(self, level: float = 0.9) -> dict[str, tuple[Tensor, Tensor]]:
        """For each random constant, the ends `(B,)` of the central interval that holds this probability."""
        checked_levels(level, self._y)

        def quantile(q: float, sequences: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
            ordered, order = self._values(sequences, effects).sort(1)
            below = weights.expand_as(order).gather(1, order).cumsum(1) < q
            return ordered.gather(1, below.sum(1, keepdim=True).clamp(max=order.shape[1] - 1))[:, 0]

        low, high = (self._by_name(functools.partial(quantile, (1 + sign * level) / 2)) for sign in (-1, 1))
        return {name: (low[name], high[name]) for name in low}

    @functools.cached_property
    def typical(self) -> FilterOutput:
        return self._with(torch.zeros_like(self._whole.peak))

    @functools.cached_property
    def individual(self) -> FilterOutput:
        return self._with(self._whole.normal.effects(self._whole.peak))

    def _shrinkage(self) -> dict[str, float]:
        """Over the sequences that have a reading. It is NaN if there is only one."""
        effects = self.effects.view(-1, len(self._owners))[~self._unread & (self._whole.status == 0)]
        scatter = effects.std(0, correction=0) if len(effects) > 1 else torch.nan
        return dict(zip(self._owners, (1 - scatter / self._whole.normal.spread).tolist(), strict=True))

    def _over_nodes(self, function: Callable[[Tensor, Tensor, Tensor], Tensor], *shape: int) -> Tensor:
        """`function` gets n sequences, their effects `(n, K, q)` and weights `(n, K, 1)`, and gives `(n, *shape)`."""
        whole = self._whole
        with self._in_place():
            parts = [
                function(cloud.sequences, whole.normal.effects(cloud.nodes), cloud.log_weights.softmax(1).unsqueeze(-1))
                for cloud in whole.clouds
            ]
        return self._shaped(whole.gathered(parts, torch.nan, *shape).to(self._y.dtype))

    def _by_name(self, function: Callable[[Tensor, Tensor, Tensor], Tensor]) -> dict[str, Tensor]:
        return dict(zip(self._owners, self._over_nodes(function, len(self._owners)).unbind(-1), strict=True))

    def _values(self, sequences: Tensor, effects: Tensor) -> Tensor:
        inputs = self._given.data.first_inputs()
        return constants_at(self._owners, None if inputs is None else inputs[sequences], effects)

    def _with(self, effects: Tensor) -> FilterOutput:
        """The filter's own output at these effects `(B, q)`."""
        everyone, (rows, at) = self._given.data.everyone, self._asked
        with self._in_place():
            out = self._given.run(everyone, effects, at=at)
        steps, spread = rows_at(out.step_log_likelihood, rows), Spread(out.std, out.covariance)
        states = {"mean": out.mean, "_spread": spread, "_densities": out._densities}
        parts = {name: map_tensors(self._asked.selected, value) for name, value in states.items()}
        parts |= {"status": out.status, "step_log_likelihood": steps, "log_likelihood": steps.sum(1)}
        each = _at_rows(out.prediction, rows, self._shaped)
        shaped: dict[str, Any] = {name: self._shaped(value) for name, value in parts.items()}
        return dataclasses.replace(out, t=self.t, state=self.state, prediction=each, _y=self._y, **shaped)

    # The results at each step.

    @functools.cached_property
    def step_log_likelihood(self) -> Tensor:  # type: ignore[override]
        """They add up to `log_likelihood`, which is known better than any one of them."""
        with self._in_place():
            running = self._stepwise.log_likelihoods()
        (before, total), rows, read = self._totals, self._asked.rows, ~self._given.data.y.isnan().all(-1)
        counts = torch.nn.functional.pad(read.cumsum(1), (1, 0))
        running = torch.where(counts == counts[:, -1:], total.unsqueeze(1), running)
        running = torch.where(counts == counts.gather(1, rows[:, :1]), before.unsqueeze(1), running)
        steps = running.diff(dim=1).where(read, 0).gather(1, rows)
        return self._shaped(_PartsOf.apply(self._terms, steps, read.gather(1, rows)).to(self._y.dtype))

    @functools.cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self._moments.mean

    @property
    def _spread(self) -> StateMoments:
        return self._moments

    @functools.cached_property
    def _moments(self) -> StateMoments:
        means, _, covariances = self._own_family.moments(self._filtered)
        covariance = covariance_of(means) + covariances.mean(-3)
        return StateMoments(means.mean(-2), covariance.diagonal(dim1=-2, dim2=-1).sqrt(), covariance)

    @functools.cached_property
    def _densities(self) -> Tensor:
        known = self._filtered.isfinite().all(-1)
        with Seeded(known.device):
            states = self._own_family.distribution(self._filtered[known]).sample()
        return states.new_full((*known.shape, states.shape[-1]), torch.nan).index_put((known,), states)

    @functools.cached_property
    def prediction(self) -> MixedPrediction:
        rows, own = self._asked.rows, self.typical.prediction
        with self._in_place():
            density, when = self._stepwise.draws(
                lambda x: (x.prediction._density, x.prediction._when), rows, rows, None
            )
        usable = ~self._times.isnan() & density.isfinite().flatten(2).all(-1)
        density, when, usable = self._shaped((density, when, usable.unsqueeze(-1).expand(density.shape[:3])))
        return MixedPrediction(Prediction(own._family, own._sensor, density, when, usable), self._in_place)

    @functools.cached_property
    def _filtered(self) -> Tensor:
        """The filter's densities `(B, T, draws, size)`, at draws given the readings up to each time."""
        (rows, at), prefixes = self._asked, self._asked.rows + 1
        if at is not None:
            times = self._given.data.t.nan_to_num(torch.inf).contiguous()
            prefixes = torch.searchsorted(times, at.double().nan_to_num(torch.inf).contiguous(), right=True)
            rows = torch.arange(at.shape[1], device=at.device).expand_as(at)
        with self._in_place():
            return self._shaped(self._stepwise.draws(lambda out: out._densities, rows, prefixes, at))

    @functools.cached_property
    def _stepwise(self) -> Stepwise:
        return Stepwise(self._whole, self._asked.rows[:, 0])

    @property
    def _own_family(self) -> Any:
        return self._given.filter.flow.family.like(self._y)

    def _shaped(self, batched: Bundle) -> Bundle:
        return map_tensors(lambda x: x[0], batched) if self._given.data.single else batched

    @contextlib.contextmanager
    def _in_place(self) -> Iterator[None]:
        """Gives the model the parameters that it had at the call, in case it has been fitted since."""
        now = [parameter.data for parameter, _ in self._parameters]
        try:
            for parameter, then in self._parameters:
                parameter.data = then
            with torch.no_grad(), muted():
                yield
        finally:
            for (parameter, _), value in zip(self._parameters, now, strict=True):
                parameter.data = value


class _PartsOf(torch.autograd.Function):
    """Gives `steps`, through which a gradient reaches their `total` if it is the same for all that were `read`."""

    @staticmethod
    def forward(context: Any, total: Tensor, steps: Tensor, read: Tensor) -> Tensor:
        context.read = read
        return steps.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        first = gradient.gather(1, context.read.int().argmax(1, keepdim=True))
        if (context.read & (gradient != first)).any():
            raise RuntimeError(
                "A Population has the gradient of each sequence's whole log-likelihood, but not of some of its steps. "
                "To score later readings given earlier ones, call it on those with state=."
            )
        return first[:, 0], None, None


def _at_rows(prediction: Any, rows: Tensor, shaped: Callable[[Any], Any]) -> Prediction:
    """A filter's prediction at just these rows."""
    if isinstance(prediction, SomeRows):
        prediction, rows = prediction._whole, prediction._rows.gather(1, rows)
    parts = prediction._density, prediction._when, prediction._usable
    density, when, usable = shaped(map_tensors(lambda x: rows_at(x, rows), parts))
    return Prediction(prediction._family, prediction._sensor, density, when, usable)


def _detached(bundle: Bundle) -> Bundle:
    return map_tensors(Tensor.detach, bundle)
