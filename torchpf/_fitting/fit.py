"""Maximum likelihood with defaults that need no tuning."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from .._checks import require_integer
from .._inference.module import ProjectionFilter
from .._model.covariance import is_covariance, unconstrained
from .._model.parameters import Positive
from .._model.prior import AnyPrior
from .._status import FilterError, FilterWarning
from . import lbfgs
from .compiling import Compiling
from .objective import Objective

_FEW_PARAMETERS = 32
_STRAYED = (
    "fit had taken {} steps, and has put back the last parameters that worked. If it moved a number out of its range, "
    'learn that number as a Positive. With on_failure="mask" it goes on past sequences that fail for a while.'
)


class History(list[float]):
    """The loss at each iteration: minus the log-likelihood, plus any weight decay, over the number of values in y.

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
    window: int | None = None,
    warm_up: int | None = None,
    horizon: int = 1,
    weight_decay: float = 0.0,
) -> History:
    """Maximise the likelihood of y in place, over every parameter of `model` that requires a gradient.

    Args:
        model: A `ProjectionFilter`, or a module that is called like one.
        y, t, inputs, t0, prior: As in a call of the model.
        steps: At most this many iterations. The default is 100 for L-BFGS, which stops when it has converged,
            and 200 for Adam or with `weight_decay`.
        optimizer: "lbfgs" or "adam". The default is L-BFGS for up to 32 numbers, or with `weight_decay`, which makes
            a network's maximum worth reaching. With a `batch_size` it is Adam.
        lr: Adam's first learning rate, which falls to zero on a cosine. A `Positive` or `cov` gets three times it.
        batch_size: Adam takes this many sequences a step, in an order shuffled by torch's global generator.
        progress: Whether to show a progress bar.
        compile: Whether to run compiled. The default does so where that pays, and otherwise the progress bar says why
            not. Either way the model is left as compiled, or not, as it came.
        window: Cut long sequences into pieces that score this many rows each, and run side by side. Each starts from
            the prior, which must therefore cover the state at any time. `batch_size` then counts pieces.
        warm_up: The rows that a piece filters before those that it scores. The default is a quarter of `window`.
        horizon: Score each reading by forecasts from up to this many rows before it, and not from the last alone.
            That trains a model to run free.
        weight_decay: The precision of a normal prior on the weights of every `nn.Linear`: half of it, times their sum
            of squares, is taken from the total log-likelihood.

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
    optimizer = optimizer or ("lbfgs" if (few or weight_decay) and batch_size is None else "adam")
    if optimizer not in ("lbfgs", "adam") or (optimizer == "lbfgs" and batch_size is not None):
        raise ValueError(f'optimizer must be "adam", or "lbfgs" without a batch_size, but is {optimizer!r}.')
    steps = (100 if optimizer == "lbfgs" and not weight_decay else 200) if steps is None else steps
    require_integer("steps", steps, 1)
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive, but is {lr}.")

    data = {"y": y, "t": t, "inputs": inputs, "t0": t0}
    objective = Objective(model, parameters, data, prior, batch_size, window, warm_up, horizon, weight_decay)
    history = History()
    with (
        Compiling(model, compile, objective.whole.data["y"], steps) as objective.compiling,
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
        except (ValueError, FilterError) as error:
            if history:
                error.add_note(_STRAYED.format(len(history)))
            raise
        finally:
            objective.move_to(objective.good)
            model.zero_grad()
        bar.total = len(history)
        objective.review()
    if any(history.dropped):
        warnings.warn(
            f"fit dropped up to {max(history.dropped)} failed sequences in an iteration, and "
            f"{history.dropped[-1]} in the last. See history.dropped, and out.reasons for why.",
            FilterWarning,
            stacklevel=2,
        )
    return history


def _adam(objective: Objective, steps: int, lr: float) -> Iterator[tuple[float, int]]:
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


def _lbfgs(objective: Objective, steps: int) -> Iterator[tuple[float, int]]:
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


def _require_finite(objective: Objective) -> None:
    if not np.isfinite(objective.gradient()).all():
        names = [n for n, p in objective.model.named_parameters() if p.grad is not None and not p.grad.isfinite().all()]
        raise FloatingPointError(
            f"The gradient of {', '.join(names) or 'the loss'} is not finite. Look for a square root, norm or "
            "torch.where in the model whose derivative is infinite at some state."
        )
