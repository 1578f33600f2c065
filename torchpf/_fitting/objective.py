"""The loss that `fit` minimises."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import require_integer
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.covariance import unconstrained
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._status import muted
from .calls import Batch, modules_of, require_a_success
from .compiling import TemporaryCompilation
from .forecasts import scoring_forecasts
from .pieces import cut_into_pieces, scores_in_order, warn_of_short_warm_up

_LONGER = 8  # the warm-up is checked against pieces with this many times the window


class Evaluation(NamedTuple):
    loss: float
    dropped: int  # how many sequences failed, and were left out
    readings: int  # how many values of y were scored. The loss is divided by this.


class Objective:
    """The loss as a function of the model's trained parameters. The arguments are those of `fit`.

    A position is those parameters as one vector, with each covariance in coordinates that keep it positive definite.
    """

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
    ) -> None:
        _require_lengths(batch_size, window, warm_up, horizon)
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
        self.last_good = self.position()  # where the model is left when `fit` ends

    def evaluate(self, compilation: TemporaryCompilation) -> Evaluation:
        """Runs the model on all the data or on the next minibatch, and leaves the gradient in the parameters."""
        batch = self.data
        if self.batch_size is not None:
            self._rest_of_epoch = self._rest_of_epoch or list(torch.randperm(len(batch.y)).split(self.batch_size))
            batch = batch.take(self._rest_of_epoch.pop())
        return compilation.with_fallback(lambda: self._evaluate(batch))

    def position(self) -> np.ndarray:
        with unconstrained(self.parameters):
            return _as_vector(self.parameters)

    def gradient(self) -> np.ndarray:
        with unconstrained(self.parameters):
            return _as_vector([torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters])

    def move_to(self, position: np.ndarray) -> None:
        parts = torch.from_numpy(position).split([p.numel() for p in self.parameters])
        with unconstrained(self.parameters):
            for parameter, values in zip(self.parameters, parts, strict=True):
                parameter.detach().copy_(values.view_as(parameter))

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
            return batch.run(self.model, self.prior)

    def _evaluate(self, batch: Batch) -> Evaluation:
        for parameter in self.parameters:
            parameter.grad = None
        forecasts = scoring_forecasts(self.model, self.horizon, batch.warm_up)
        with forecasts if self.horizon > 1 else contextlib.nullcontext():
            out = self._run(batch)
        require_a_success(out, "fit")
        dropped, in_warm_up = int(out.status.count_nonzero()), batch.in_warm_up()
        scored = ~(batch.y.isnan() | (out.t.isnan() | in_warm_up).unsqueeze(-1))
        readings = max(1, int((scored[out.status == 0] if dropped else scored).sum()))
        loss = out.step_log_likelihood.masked_fill(in_warm_up, 0).sum(dtype=torch.float64) / -readings
        if self._decayed:
            share = len(batch.y) / len(self.data.y)  # of the penalty that falls to this minibatch
            loss = loss + sum(w.square().sum() for w in self._decayed) * (share * self.weight_decay / 2 / readings)
        if loss.requires_grad:
            loss.backward()
        return Evaluation(loss.item(), dropped, readings)


def _as_vector(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([x.detach().flatten().to("cpu", torch.float64) for x in tensors]).numpy()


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
    prior = model.prior if prior is None and isinstance(model, ProjectionFilter) else prior
    if prior is None:
        return
    mean = prior._mean_and_whitener().mean
    if mean.shape[: -1 if prior.weights is None else -2].numel() > 1:
        raise ValueError(
            f"{option} regroups the sequences, so it cannot go with a prior for each. "
            "Make the prior from the inputs, in a module around the filter."
        )


def _require_shared_breaks(option: str, model: nn.Module) -> None:
    if any(sde.breaks is not None and sde.breaks.shape[:-1].numel() > 1 for sde in modules_of(model, SDE)):
        raise ValueError(f"{option} regroups the sequences, so it cannot go with breaks of shape (B, n).")
