"""Maximum likelihood with defaults that need no tuning."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_integer
from .._model.parameters import Positive
from .._model.prior import Prior
from .._status import FilterError, FilterWarning, Status

_FEW_PARAMETERS = 32
_CONVERGED = 3e-8  # L-BFGS stops when its next step promises less than this, in nats a value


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
    prior: Prior | None = None,
) -> History:
    """Maximise the likelihood of y in place, over every parameter of `model` that requires a gradient.

    Args:
        model: A `ProjectionFilter`, or a module that is called like one.
        y, t, inputs, t0, prior: As in a call of the model.
        steps: At most this many iterations. The default is 100 for L-BFGS, which stops when it has converged,
            and 200 for Adam.
        optimizer: "lbfgs" or "adam". The default is L-BFGS for up to 32 numbers and no `batch_size`.
        lr: Adam's first learning rate, which falls to zero on a cosine. A `Positive` gets three times as much.
        batch_size: Adam takes this many sequences a step, in an order shuffled by torch's global generator.
        progress: Whether to show a progress bar.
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
    objective = _Objective(model, parameters, data, {} if prior is None else {"prior": prior}, batch_size)
    iterations = _lbfgs(objective, steps) if optimizer == "lbfgs" else _adam(objective, steps, lr)
    history = History()
    with tqdm(total=steps, disable=not progress, desc="fit") as bar, torch.enable_grad():
        for loss, dropped in iterations:
            history.append(loss)
            history.dropped.append(dropped)
            bar.set_postfix({"loss": f"{loss:.5g}"} | ({"dropped": dropped} if dropped else {}), refresh=False)
            bar.update()
        bar.total = len(history)
    model.zero_grad()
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

    def __call__(self) -> tuple[float, int]:
        data = self._batch()
        y, t = data.pop("y"), data.pop("t")
        self.model.zero_grad()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ of \d+ sequences failed", FilterWarning)  # fit reports them
            out = self.model(y, t, **data, **self.options)
        if out.status.all():
            message = f"Every sequence failed, so there is nothing to fit. {out.reasons[0]}"
            raise FilterError(message, 0, 0, Status(int(out.status.flatten()[0])))
        values = (~y.isnan() & ~out.t.isnan().unsqueeze(-1))[out.status == 0].sum().clamp(min=1)
        loss = -out.step_log_likelihood.sum(dtype=torch.float64) / values
        if loss.requires_grad:
            loss.backward()
        return loss.item(), int(out.status.count_nonzero())

    def gradient_norm(self) -> float:
        return math.hypot(*(p.grad.norm().item() for p in self.parameters if p.grad is not None))

    def _batch(self) -> dict[str, Tensor]:
        if self.batch_size is None:
            return dict(self.data)
        self.queue = self.queue or list(torch.randperm(len(self.data["y"])).split(self.batch_size))
        rows, shared = self.queue.pop(), {"t": 1, "t0": 0}
        return {name: x if x.ndim == shared.get(name) else x[rows] for name, x in self.data.items()}


def _adam(objective: _Objective, steps: int, lr: float) -> Iterator[tuple[float, int]]:
    scales = {id(part.log_value) for part in objective.model.modules() if isinstance(part, Positive)}
    groups = [{"params": [p], "lr": lr * (3 if id(p) in scales else 1)} for p in objective.parameters]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        result = objective()
        _require_finite(objective)
        nn.utils.clip_grad_norm_(objective.parameters, 1.0)
        optimizer.step()
        schedule.step()
        yield result


def _lbfgs(objective: _Objective, steps: int) -> Iterator[tuple[float, int]]:
    """L-BFGS with a backtracking search, for which a trial that fails is only a step too far.

    `torch.optim.LBFGS` cannot be told that, and takes steps long enough to make a model very stiff.
    """
    parameters = objective.parameters

    def flat(part: Callable[[Tensor], Tensor | None]) -> Tensor:
        tensors = (torch.zeros_like(p) if part(p) is None else part(p) for p in parameters)
        return torch.cat([tensor.detach().flatten().to("cpu", torch.float64) for tensor in tensors])  # type: ignore[union-attr]

    def move_to(point: Tensor) -> None:
        for parameter, values in zip(parameters, point.split([p.numel() for p in parameters]), strict=True):
            parameter.detach().copy_(values.view_as(parameter))

    loss, dropped = objective()
    _require_finite(objective)
    point, gradient = flat(lambda p: p), flat(lambda p: p.grad)
    pairs: list[tuple[Tensor, Tensor]] = []
    yield loss, dropped
    for _ in range(steps - 1):
        direction = _direction(gradient, pairs) if pairs else -gradient / gradient.norm().clamp(min=1e-300)
        direction = direction / (direction.abs() / (1 + point.abs() / 4)).max().clamp(min=1)
        while (promised := -(gradient @ direction).item()) > _CONVERGED:
            move_to(point + direction)
            try:
                trial, failed = objective()
            except FilterError:
                trial, failed = math.inf, dropped
            gain = loss - trial if failed == dropped else math.inf * (dropped - failed)
            if gain >= 1e-4 * promised and math.isfinite(objective.gradient_norm()):
                break
            # The least point of the parabola through what is known. Under the solver's noise that shrinks fast.
            direction = direction * (max(0.02, promised / (promised - gain) / 2) if -math.inf < gain < 0 else 0.3)
        else:
            move_to(point)
            return
        change = flat(lambda p: p.grad) - gradient
        if direction @ change > 1e-10 * direction.norm() * change.norm() and failed == dropped:
            pairs = [*pairs[-29:], (direction, change)]
        else:
            pairs.clear()  # the curvature is negative here, so the old estimate would only creep
        point, gradient, loss, dropped = point + direction, gradient + change, trial, failed
        yield loss, dropped


def _direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion."""
    direction, weights = -gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    step, change = pairs[-1]
    direction = direction * (step @ change) / (change @ change)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return direction


def _require_finite(objective: _Objective) -> None:
    if not math.isfinite(objective.gradient_norm()):
        names = [n for n, p in objective.model.named_parameters() if p.grad is not None and not p.grad.isfinite().all()]
        raise FloatingPointError(
            f"The gradient of {', '.join(names) or 'the loss'} is not finite. Look for a square root, norm or "
            "torch.where in the model whose derivative is infinite at some state."
        )
