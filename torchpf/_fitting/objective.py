"""The loss that `fit` minimises."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import require_integer
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._population.module import Population
from .._status import muted
from .calls import Batch, Evaluation, filter_output, log_likelihood_terms, modules_of, require_a_success
from .compiling import TemporaryCompilation
from .forecasts import scoring_forecasts
from .layout import Layout
from .nodes import HeldNodes
from .pieces import cut_into_pieces, scores_in_order, warn_of_short_warm_up
from .priors import Priors
from .processes import Processes
from .repeating import Repeated

_LONGER = 8  # the warm-up is checked against pieces with this many times the window


class _Loss(NamedTuple):
    value: Tensor
    dropped: int
    readings: int
    warnings: tuple[str, ...]


class Objective:
    """The loss as a function of the model's trained parameters. The arguments are those of `fit`."""

    def __init__(
        self,
        model: nn.Module,
        sequences: Batch,
        prior: AnyPrior | None,
        batch_size: int | None,
        window: int | None,
        warm_up: int | None,
        horizon: int,
        weight_decay: float,
        priors: Any,
        processes: Processes,
        compilation: Callable[[Tensor], TemporaryCompilation],  # for the y that the model is run on
    ) -> None:
        _require_lengths(batch_size, window, warm_up, horizon)
        self.nodes = HeldNodes(model)
        if self.nodes and (window is not None or horizon > 1):
            raise ValueError(
                "A Population's likelihood is an integral over each whole sequence, so it takes no window or horizon."
            )
        self.model, self.sequences, self.window, self.horizon = model, sequences, window, horizon
        self.parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.prior = None if prior is None else as_prior(prior, constant=True)
        self.weight_decay, self._decayed = weight_decay, _decayed_weights(model, weight_decay)
        self.warm_up = math.ceil((window or 0) / 4) if warm_up is None else warm_up
        self.data = sequences if window is None else cut_into_pieces(sequences, window, self.warm_up)
        self.batch_size = batch_size if self.data.y.ndim == 3 else None
        if option := "window" if window else "batch_size" if self.batch_size else None:
            _require_shared_prior(option, self.prior, model)
        if option := option or ("horizon" if horizon > 1 else None):
            _require_shared_breaks(option, model)
        self._rest_of_epoch: list[Tensor] = []  # the sequences of each minibatch to come
        self.priors, self.processes = Priors(model, priors), processes
        self.priors.require_possible()
        self.compilation = compilation(self.data.y)
        self._repeated = Repeated(model, functools.partial(self._loss, self.data, True))
        self.eps = 0.0  # the rounding of the dtype that the filter ran in
        self.keep()

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.model, self.priors)

    def keep(self, position: np.ndarray | None = None) -> None:
        """Notes the present parameters, or those at `position`, as the last good ones."""
        if position is not None:
            self.layout.move_to(position)
        self.last_good = [parameter.detach().clone() for parameter in self.parameters]

    def restore(self, values: Sequence[Tensor]) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.detach().copy_(value)

    def evaluate(self) -> Evaluation:
        """Runs the model on all the data or on the next minibatch, and leaves the gradient in the parameters."""
        batch = self.data
        if self.batch_size is not None:
            self._rest_of_epoch = self._rest_of_epoch or list(torch.randperm(len(batch.y)).split(self.batch_size))
            batch = batch.take(self._rest_of_epoch.pop())
        return self._evaluate([batch])

    def evaluate_on(self, batches: Sequence[Batch]) -> Evaluation:
        """The same on these, and with the same random numbers each time, as for dropout."""
        with torch.random.fork_rng(devices=[]):
            return self._evaluate(batches)

    def sample(self, most: int | None = None) -> tuple[list[Batch], bool]:
        """At most so many minibatches, spread evenly over the data, and whether they are all of it."""
        if self.batch_size is None:
            return [self.data], True
        total = len(self.data.y)
        count = total if most is None else min(total, most * self.batch_size)
        chosen = torch.arange(count) * total // count
        return [self.data.take(rows) for rows in chosen.split(self.batch_size)], count == total

    def check_warm_up(self) -> None:
        """Warns if the pieces, or a minibatch of the first ones, score their readings unlike longer pieces."""
        if self.window is None:
            return
        short, long = self.data, cut_into_pieces(self.sequences, _LONGER * self.window, self.warm_up)
        if self.batch_size is not None:
            count = math.ceil(self.batch_size / _LONGER)
            short, long = short.take(slice(count * _LONGER)), long.take(slice(count))
        # Gradients stay enabled, since without them the model would be traced again.
        short_scores, long_scores = (scores_in_order(pieces, self._run(pieces)) for pieces in (short, long))
        warn_of_short_warm_up(short_scores, long_scores, self.warm_up)

    def _run(self, batch: Batch) -> FilterOutput:
        # fit reports failures once, at its end. A run of censored readings matters only at the fitted parameters.
        with muted(r"\d+ of \d+ sequences failed|.*a run of censored readings"):
            return filter_output(batch.run(self.model, self.prior))

    def _evaluate(self, batches: Sequence[Batch]) -> Evaluation:
        run = functools.partial(self.compilation.with_fallback, lambda: self._accumulate(batches))
        return self.processes.combined(run, self.parameters)

    def _accumulate(self, batches: Sequence[Batch]) -> Evaluation:
        """One batch at a time, so that memory is needed for just one."""
        for parameter in self.parameters:
            parameter.grad = None
        if len(batches) == 1:
            return self._backward(batches[0], mean=True)
        parts = [self._backward(batch, mean=False) for batch in batches]
        readings, warnings = sum(part.readings for part in parts), max(part.warnings for part in parts)
        for parameter in self.parameters:
            parameter.grad = None if parameter.grad is None else parameter.grad / readings
        return Evaluation(sum(p.loss for p in parts) / readings, sum(p.dropped for p in parts), readings, warnings)

    def _backward(self, batch: Batch, mean: bool) -> Evaluation:
        """Adds the gradient of the batch's loss, which is a sum over its readings or their `mean`."""
        loss = self._repeated() if batch is self.data and mean else self._loss(batch, mean)
        if loss.value.requires_grad:
            loss.value.backward()
        return Evaluation(loss.value.item(), loss.dropped, loss.readings, loss.warnings)

    def _loss(self, batch: Batch, mean: bool) -> _Loss:
        self.priors.require_possible()
        forecasts = scoring_forecasts(self.model, self.horizon, batch.warm_up)
        with muted() as warnings, forecasts if self.horizon > 1 else contextlib.nullcontext():
            out = self._run(batch)
        require_a_success(out, "fit")
        dropped, in_warm_up = int(out.status.count_nonzero()), batch.in_warm_up()
        scored = ~(batch.y.isnan() | (out.t.isnan() | in_warm_up).unsqueeze(-1))
        readings = max(1, int((scored[out.status == 0] if dropped else scored).sum()))
        self.eps, divisor = torch.finfo(out.log_likelihood.dtype).eps, readings if mean else 1
        loss = log_likelihood_terms(out).masked_fill(in_warm_up, 0).sum(dtype=torch.float64) / -divisor
        share = len(batch.y) / len(self.data.y) / self.processes.size  # of the priors, that falls to this batch
        if self._decayed:
            loss = loss + sum(w.square().sum() for w in self._decayed) * (share * self.weight_decay / 2 / divisor)
        if self.priors:
            loss = loss - self.priors.log_prob() * (share / divisor)
        return _Loss(loss, dropped, readings, tuple(warnings))


def _decayed_weights(model: nn.Module, weight_decay: float) -> list[Tensor]:
    """The trained weights of the linear layers. They are found by name, which a parametrization keeps too."""
    if not 0 <= weight_decay < math.inf:
        raise ValueError(f"weight_decay must be zero or positive, but is {weight_decay}.")
    if not weight_decay:
        return []
    if not (layers := modules_of(model, nn.Linear)):
        raise ValueError("weight_decay acts on the weights of nn.Linear layers, but the model has none.")
    weights = {id(p): p for layer in layers for name, p in layer.named_parameters() if "weight" in name}
    return [weight for weight in weights.values() if weight.requires_grad]


def _require_lengths(batch_size: int | None, window: int | None, warm_up: int | None, horizon: int) -> None:
    require_integer("horizon", horizon, 1)
    for name, value, least in (("batch_size", batch_size, 1), ("window", window, 1), ("warm_up", warm_up, 0)):
        if value is not None:
            require_integer(name, value, least)
    if window is None and warm_up is not None:
        raise ValueError("warm_up is the overlap between pieces, so it needs a window.")
    if window is not None and window < horizon:
        raise ValueError(f"A forecast ends with its piece, so window must be at least horizon={horizon}, not {window}.")


def _require_shared_prior(option: str, prior: Any, model: nn.Module) -> None:
    model = model.model if isinstance(model, Population) else model
    prior = model.prior if prior is None and isinstance(model, ProjectionFilter) else prior
    if prior is not None and prior._shape[:-1].numel() > 1:
        raise ValueError(
            f"{option} regroups the sequences, so it cannot go with a prior for each. "
            "Make the prior's mean a function of the inputs."
        )


def _require_shared_breaks(option: str, model: nn.Module) -> None:
    if any(sde.breaks is not None and sde.breaks.shape[:-1].numel() > 1 for sde in modules_of(model, SDE)):
        raise ValueError(f"{option} regroups the sequences, so it cannot go with breaks of shape (B, n).")
