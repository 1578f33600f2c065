"""Maximum likelihood with defaults that need no tuning."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_integer
from .._filter.module import ProjectionFilter
from .._model.covariance import is_covariance, unconstrained
from .._model.parameters import Positive
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._status import FilterError, FilterWarning, Status
from . import lbfgs
from .compiling import Compiling

_FEW_PARAMETERS = 32


class History(list[float]):
    """The loss at each iteration: minus the log-likelihood, over the number of values in y.

    `dropped` lists how many sequences had failed, and so were left out, at each one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.dropped: list[int] = []


def fit(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    steps: int | None = None,
    optimizer: str | None = None,
    lr: float = 0.02,
    batch_size: int | None = None,
    progress: bool = True,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    compile: bool | None = None,
) -> History:
    """Maximise the likelihood of y in place, over every parameter of `model` that requires a gradient.

    Args:
        model: A `ProjectionFilter`, or a module that is called like one.
        y, t, inputs, t0, prior: As in a call of the model.
        steps: At most this many iterations. The default is 100 for L-BFGS, which stops when it has converged,
            and 200 for Adam.
        optimizer: "lbfgs" or "adam". The default is L-BFGS for up to 32 numbers and no `batch_size`.
        lr: Adam's first learning rate, which falls to zero on a cosine. A `Positive` or `cov` gets three times it.
        batch_size: Adam takes this many sequences a step, in an order shuffled by torch's global generator.
        progress: Whether to show a progress bar.
        compile: Whether to run compiled. The default does so where that pays, and otherwise the progress bar says why
            not. Either way the model is left as compiled, or not, as it came.

    However it ends, by an error or by Ctrl-C, the model holds the last parameters whose loss and gradient were finite.
    """
    from tqdm.auto import tqdm

    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError(
            "The model has nothing to fit. Use Positive for a scale, and an nn.Module for a drift or sensor: "
            "a plain function's parameters are not registered."
        )
    few = sum(parameter.numel() for parameter in parameters) <= _FEW_PARAMETERS
    optimizer = optimizer or ("lbfgs" if few and batch_size is None else "adam")
    if optimizer not in ("lbfgs", "adam") or (optimizer == "lbfgs" and batch_size is not None):
        raise ValueError(f'optimizer must be "adam", or "lbfgs" without a batch_size, but is {optimizer!r}.')
    steps = (100 if optimizer == "lbfgs" else 200) if steps is None else steps
    require_integer("steps", steps, 1)
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive, but is {lr}.")

    data = {"y": y, "t": t, "inputs": inputs, "t0": t0}
    options = {} if prior is None else {"prior": as_prior(prior, constant=True)}
    objective = _Objective(model, parameters, data, options, batch_size)
    history = History()
    with (
        Compiling(model, compile, objective.data["y"], steps) as objective.compiling,
        tqdm(total=steps, disable=not progress, desc="fit") as bar,
        torch.enable_grad(),
    ):
        try:
            for loss, dropped in _lbfgs(objective, steps) if optimizer == "lbfgs" else _adam(objective, steps, lr):
                history.append(loss)
                history.dropped.append(dropped)
                if progress:
                    bar.set_postfix({"loss": f"{loss:.5g}"} | ({"dropped": dropped} if dropped else {}), refresh=False)
                    if reason := objective.compiling.why_eager:
                        bar.set_description(f"fit, eagerly because {reason}", refresh=False)
                    bar.update()
        finally:
            objective.move_to(objective.good)
            model.zero_grad()
        bar.total = len(history)
    if any(history.dropped):
        warnings.warn(
            f"fit dropped up to {max(history.dropped)} failed sequences in an iteration, and "
            f"{history.dropped[-1]} in the last. See history.dropped, and out.reasons for why.",
            FilterWarning,
            stacklevel=2,
        )
    return history


class _Objective:
    """Calling it gives the loss and the number of failed sequences, and leaves the gradients in place."""

    compiling: Compiling
    readings: int  # by which the last loss was divided

    def __init__(
        self,
        model: nn.Module,
        parameters: list[Any],
        data: dict[str, Any],
        options: dict[str, Any],
        batch_size: int | None,
    ) -> None:
        self.model, self.parameters, self.options = model, parameters, options
        self.data = {name: as_tensor(name, value) for name, value in data.items() if value is not None}
        if batch_size is not None:
            require_integer("batch_size", batch_size, 1)
        self.batch_size = batch_size if self.data["y"].ndim == 3 else None
        self.queue: list[Tensor] = []
        self.good = self.place()  # what the model is left with
        if self.batch_size is not None:
            _require_shared_breaks(model)

    def __call__(self) -> tuple[float, int]:
        data = self._batch()
        return self.compiling.attempt(lambda: self._evaluate(**data))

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

    def _evaluate(self, y: Tensor, t: Tensor, **data: Tensor) -> tuple[float, int]:
        for parameter in self.parameters:
            parameter.grad = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ of \d+ sequences failed", FilterWarning)  # fit reports them
            out = self.model(y, t, **data, **self.options)
        if (failed := int(out.status.count_nonzero())) == out.status.numel():
            message = f"Every sequence failed, so there is nothing to fit. {out.reasons[0]}"
            raise FilterError(message, 0, 0, Status(int(out.status.flatten()[0])))
        missing = y.isnan() | out.t.isnan().unsqueeze(-1)
        missing = missing[out.status == 0] if failed else missing
        self.readings = max(1, missing.numel() - int(missing.sum()))
        loss = out.step_log_likelihood.sum(dtype=torch.float64) / -self.readings
        if loss.requires_grad:
            loss.backward()
        return loss.item(), failed

    def _batch(self) -> dict[str, Tensor]:
        if self.batch_size is None:
            return dict(self.data)
        self.queue = self.queue or list(torch.randperm(len(self.data["y"])).split(self.batch_size))
        rows, shared = self.queue.pop(), {"t": 1, "t0": 0}
        return {name: x if x.ndim == shared.get(name) else x[rows] for name, x in self.data.items()}


def _adam(objective: _Objective, steps: int, lr: float) -> Iterator[tuple[float, int]]:
    scales = {id(part.log_value) for part in objective.model.modules() if isinstance(part, Positive)}
    groups = [
        {"params": [p], "lr": lr * (3 if id(p) in scales or is_covariance(p) else 1)} for p in objective.parameters
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        result = objective()
        _require_finite(objective)
        objective.good = objective.place()
        with unconstrained(objective.parameters):
            nn.utils.clip_grad_norm_(objective.parameters, 1.0)
            optimizer.step()
        schedule.step()
        yield result
    objective.good = objective.place()


def _lbfgs(objective: _Objective, steps: int) -> Iterator[tuple[float, int]]:
    def evaluate(place: np.ndarray) -> lbfgs.Point | None:
        objective.move_to(place)
        try:
            loss, dropped = objective()
        except FilterError:
            return None
        return lbfgs.Point(place, loss, objective.gradient(), dropped)

    loss, dropped = objective()
    _require_finite(objective)
    yield loss, dropped
    first = lbfgs.Point(objective.place(), loss, objective.gradient(), dropped)
    noise = lbfgs.Noise(1 / objective.readings) if is_rough(objective.model) else None
    for point in itertools.islice(lbfgs.minimise(evaluate, first, noise), steps - 1):
        objective.good = point.place
        yield point.loss, point.dropped


def is_rough(model: nn.Module) -> bool:
    """Whether the likelihood of any of its filters has small jumps."""
    return any(part.family.rough for part in model.modules() if isinstance(part, ProjectionFilter))


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    with torch.no_grad():
        return torch.cat([x.flatten().to("cpu", torch.float64) for x in tensors]).numpy()


def _require_shared_breaks(model: nn.Module) -> None:
    for part in model.modules():
        if isinstance(part, SDE) and part.breaks is not None and part.breaks.shape[:-1].numel() > 1:
            raise ValueError("batch_size shuffles the sequences, so it cannot go with breaks of shape (B, n).")


def _require_finite(objective: _Objective) -> None:
    if not np.isfinite(objective.gradient()).all():
        names = [n for n, p in objective.model.named_parameters() if p.grad is not None and not p.grad.isfinite().all()]
        raise FloatingPointError(
            f"The gradient of {', '.join(names) or 'the loss'} is not finite. Look for a square root, norm or "
            "torch.where in the model whose derivative is infinite at some state."
        )
