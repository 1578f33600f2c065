"""Maximum likelihood with defaults that need no tuning."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from .._checks import require_integer
from .._inference.module import ProjectionFilter
from .._model.covariance import is_covariance, unconstrained
from .._model.parameters import Positive
from .._model.prior import AnyPrior
from .._particles.closing import closing_check
from .._progress import ProgressBar
from .._status import FilterError, warn
from . import lbfgs
from .calls import Batch, gradient_error, modules_of
from .compiling import TemporaryCompilation
from .isolation import without_sympy_filter
from .objective import Evaluation, Objective

_FEW_PARAMETERS = 32  # up to which L-BFGS is the default
_NOTE_ON_ERROR = (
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
    check: bool = True,
) -> History:
    """Maximises the likelihood of y in place, over every parameter of `model` that requires a gradient.

    Args:
        model: A `ProjectionFilter`, or a module that is called like one.
        y, t, inputs, t0, prior: As in a call of the model.
        steps: At most this many iterations. The default is 100 for L-BFGS, which stops when it has converged,
            and 200 for Adam or with `weight_decay`.
        optimizer: "lbfgs" or "adam". The default is L-BFGS for up to 32 parameters, or with `weight_decay`, which keeps
            a network from overfitting at the maximum. Otherwise, and with a `batch_size`, it is Adam.
        lr: Adam's first learning rate, which decays to zero on a cosine. A `Positive` or `cov` gets three times it.
        batch_size: Adam takes this many sequences a step, in an order shuffled by torch's global generator.
        progress: Whether to show a progress bar.
        compile: Whether to run compiled. The default does so where that pays, and otherwise the progress bar says why
            not. Either way the model is left as compiled, or not, as it came.
        window: Cut long sequences into pieces that score this many rows each, and run side by side. Each starts from
            the prior, which must therefore cover the state at any time. `batch_size` then counts pieces.
        warm_up: How many rows a piece filters before those that it scores. The default is a quarter of `window`.
        horizon: Score each reading by forecasts from up to this many rows before it, and not from the last alone.
            That trains a model to predict far ahead without readings.
        weight_decay: The precision of a normal prior on the weights of every `nn.Linear`: half of it, times their sum
            of squares, is taken from the total log-likelihood.
        check: Whether to end with a short `torchpf.check`, which warns if the fit has climbed the filter's own error.

    It returns the loss at each iteration. However it ends, by an error or by Ctrl-C, the model holds the last
    parameters whose loss and gradient were finite.
    """
    if not (sizes := [parameter.numel() for parameter in model.parameters() if parameter.requires_grad]):
        raise ValueError(
            "The model has nothing to fit. Use Positive for a scale, and an nn.Module for a drift or sensor: "
            "a plain function's parameters are not registered."
        )
    few = sum(sizes) <= _FEW_PARAMETERS
    optimizer = optimizer or ("lbfgs" if (few or weight_decay) and batch_size is None else "adam")
    if optimizer not in ("lbfgs", "adam") or (optimizer == "lbfgs" and batch_size is not None):
        raise ValueError(f'optimizer must be "adam", or "lbfgs" without a batch_size, but is {optimizer!r}.')
    steps = (100 if optimizer == "lbfgs" and not weight_decay else 200) if steps is None else steps
    require_integer("steps", steps, 1)
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive, but is {lr}.")

    sequences = Batch.of(y=y, t=t, inputs=inputs, t0=t0)
    objective = Objective(model, sequences, prior, batch_size, window, warm_up, horizon, weight_decay)
    compilation, history = TemporaryCompilation(model, compile, objective.data.y, steps), History()
    evaluate = functools.partial(objective.evaluate, compilation)
    iterations = _lbfgs(objective, evaluate, steps) if optimizer == "lbfgs" else _adam(objective, evaluate, steps, lr)
    bar = ProgressBar(total=steps, disable=not progress, desc="fit", miniters=1)
    with bar, compilation, without_sympy_filter(), torch.enable_grad():
        try:
            for result in iterations:
                history.append(result.loss)
                history.dropped.append(result.dropped)
                dropped = {"dropped": result.dropped} if result.dropped else {}
                bar.set_postfix({"loss": f"{result.loss:.5g}"} | dropped, refresh=False)
                if reason := compilation.why_eager:
                    bar.set_description(f"fit, eagerly because {reason}", refresh=False)
                bar.update()
        except (ValueError, FilterError) as error:
            if history:
                error.add_note(_NOTE_ON_ERROR.format(len(history)))
            raise
        finally:
            objective.move_to(objective.last_good)
            model.zero_grad()
        bar.total = len(history)
        objective.check_warm_up()
        if check:
            closing_check(model, y, t, inputs=inputs, t0=t0, prior=objective.prior, passes=len(history))
    if any(history.dropped):
        warn(
            f"fit dropped up to {max(history.dropped)} failed sequences in an iteration, and "
            f"{history.dropped[-1]} in the last. See history.dropped, and out.reasons for why."
        )
    return history


def _adam(objective: Objective, evaluate: Callable[[], Evaluation], steps: int, lr: float) -> Iterator[Evaluation]:
    scales = {id(positive.log_value) for positive in modules_of(objective.model, Positive)}
    groups = [{"params": p, "lr": 3 * lr if id(p) in scales or is_covariance(p) else lr} for p in objective.parameters]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        result = evaluate()
        _require_finite_gradient(objective)
        objective.last_good = objective.position()
        with unconstrained(objective.parameters):
            nn.utils.clip_grad_norm_(objective.parameters, 1.0)
            optimizer.step()
        schedule.step()
        yield result
    objective.last_good = objective.position()


def _lbfgs(objective: Objective, evaluate: Callable[[], Evaluation], steps: int) -> Iterator[lbfgs.Point]:
    def try_position(position: np.ndarray) -> lbfgs.Point | None:
        objective.move_to(position)
        try:
            result = evaluate()
        except FilterError:
            return None
        return lbfgs.Point(position, result.loss, objective.gradient(), result.dropped)

    result = evaluate()
    _require_finite_gradient(objective)
    yield (first := lbfgs.Point(objective.position(), result.loss, objective.gradient(), result.dropped))
    noise = lbfgs.Noise(1 / result.readings) if is_rough(objective.model) else None
    for point in itertools.islice(lbfgs.minimise(try_position, first, noise), steps - 1):
        objective.last_good = point.position
        yield point


def is_rough(model: nn.Module) -> bool:
    """Whether the likelihood of any of its filters has small jumps as the parameters change, as a mixture's does."""
    return any(not part.family.continuous_likelihood for part in modules_of(model, ProjectionFilter))


def _require_finite_gradient(objective: Objective) -> None:
    if not np.isfinite(objective.gradient()).all():
        names = [n for n, p in objective.model.named_parameters() if p.grad is not None and not p.grad.isfinite().all()]
        raise gradient_error(names)
