"""What `fit` minimises."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_integer
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.covariance import unconstrained
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._status import FilterError, FilterWarning, Status
from .compiling import Compiling
from .forecasts import scoring_forecasts
from .pieces import Batch, cut, review_warm_up

_LONGER = 8  # times the window, in the pieces against which it is checked


class Objective:
    """Calling it gives the loss and the number of failed sequences, and leaves the gradients in place.

    The arguments are `fit`'s.
    """

    compiling: Compiling
    readings: int  # by which the last loss was divided

    def __init__(
        self,
        model: nn.Module,
        parameters: list[Any],
        data: dict[str, Any],
        prior: AnyPrior | None,
        batch_size: int | None,
        window: int | None,
        warm_up: int | None,
        horizon: int,
        weight_decay: float,
    ) -> None:
        _require_lengths(batch_size, window, warm_up, horizon)
        self.model, self.parameters, self.window, self.horizon = model, parameters, window, horizon
        self.options = {} if prior is None else {"prior": as_prior(prior, constant=True)}
        self.weight_decay, self._weights = weight_decay, _decayed(model, weight_decay)
        self._records = {name: as_tensor(name, value) for name, value in data.items() if value is not None}
        self.warm_up = -(-(window or 0) // 4) if warm_up is None else warm_up
        self.whole = Batch(self._records) if window is None else cut(self._records, window, self.warm_up)
        self.batch_size = batch_size if self.whole.data["y"].ndim == 3 else None
        if regroups := "window" if window else "batch_size" if self.batch_size else None:
            _require_shared_prior(regroups, self.options.get("prior"), model)
        if regroups := regroups or ("horizon" if horizon > 1 else None):
            _require_shared_breaks(regroups, model)
        self._queue: list[Tensor] = []
        self.good = self.place()  # what the model is left with

    def __call__(self) -> tuple[float, int]:
        batch = self.whole
        if self.batch_size is not None:
            self._queue = self._queue or list(torch.randperm(len(batch.data["y"])).split(self.batch_size))
            batch = batch.take(self._queue.pop())
        return self.compiling.attempt(lambda: self._evaluate(batch))

    def place(self) -> np.ndarray:
        with unconstrained(self.parameters):
            return _flat(self.parameters)

    def gradient(self) -> np.ndarray:
        with unconstrained(self.parameters):
            return _flat([torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters])

    def move_to(self, place: np.ndarray) -> None:
        parts = torch.from_numpy(place).split([p.numel() for p in self.parameters])
        with unconstrained(self.parameters):
            for parameter, values in zip(self.parameters, parts, strict=True):
                parameter.detach().copy_(values.view_as(parameter))

    def review(self) -> None:
        """Warn if the pieces, or the first batch of them, do not stand for the whole records."""
        if self.window is None:
            return
        short, long = self.whole, cut(self._records, _LONGER * self.window, self.warm_up)
        if self.batch_size is not None:
            count = math.ceil(self.batch_size / _LONGER)
            short, long = short.head(count * _LONGER), long.head(count)
        # With a graph, for which the model is compiled already.
        review_warm_up(short.in_order(self._filter(short)), long.in_order(self._filter(long)), self.warm_up)

    def _filter(self, batch: Batch) -> FilterOutput:
        rest = {name: x for name, x in batch.data.items() if name not in ("y", "t")}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ of \d+ sequences failed", FilterWarning)  # fit reports them
            return self.model(batch.data["y"], batch.data["t"], **rest, **self.options)

    def _evaluate(self, batch: Batch) -> tuple[float, int]:
        for parameter in self.parameters:
            parameter.grad = None
        with scoring_forecasts(self.model, self.horizon, batch.first) if self.horizon > 1 else contextlib.nullcontext():
            out = self._filter(batch)
        if (failed := int(out.status.count_nonzero())) == out.status.numel():
            message = f"Every sequence failed, so there is nothing to fit. {out.reasons[0]}"
            raise FilterError(message, 0, 0, Status(int(out.status.flatten()[0])))
        y, scores = batch.data["y"], out.step_log_likelihood
        missing = y.isnan() | out.t.isnan().unsqueeze(-1)
        if (warming := batch.warming) is not None:
            missing, scores = missing | warming.unsqueeze(-1), scores.masked_fill(warming, 0)
        missing = missing[out.status == 0] if failed else missing
        self.readings = max(1, missing.numel() - int(missing.sum()))
        loss = scores.sum(dtype=torch.float64) / -self.readings
        if self._weights:
            share = len(y) / len(self.whole.data["y"])  # of the penalty, for a batch
            loss = loss + sum(w.square().sum() for w in self._weights) * (share * self.weight_decay / 2 / self.readings)
        if loss.requires_grad:
            loss.backward()
        return loss.item(), failed


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    with torch.no_grad():
        return torch.cat([x.flatten().to("cpu", torch.float64) for x in tensors]).numpy()


def _decayed(model: nn.Module, weight_decay: float) -> list[Tensor]:
    """The trained weights of the linear layers, by the name that they keep under a parametrization too."""
    if not 0 <= weight_decay < math.inf:
        raise ValueError(f"weight_decay must be zero or positive, but is {weight_decay}.")
    if not weight_decay:
        return []
    if not (layers := [part for part in model.modules() if isinstance(part, nn.Linear)]):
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
    if prior is not None and prior._factored()[0].shape[: -1 if prior.weights is None else -2].numel() > 1:
        raise ValueError(
            f"{option} regroups the sequences, so it cannot go with a prior for each. "
            "Make the prior from the inputs, in a module around the filter."
        )


def _require_shared_breaks(option: str, model: nn.Module) -> None:
    for part in model.modules():
        if isinstance(part, SDE) and part.breaks is not None and part.breaks.shape[:-1].numel() > 1:
            raise ValueError(f"{option} regroups the sequences, so it cannot go with breaks of shape (B, n).")
