"""Maximum likelihood with defaults that need no tuning."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._checks import require_integer
from .._model.prior import AnyPrior
from .._particles.closing import closing_check
from .._population.module import Population
from .._progress import ProgressBar
from .._status import FilterError, warn
from .calls import Batch, Evaluation, modules_of
from .compiling import TemporaryCompilation
from .history import History
from .isolation import without_sympy_filter
from .layout import network_weights
from .objective import Objective
from .processes import unwrapped
from .rounds import run_in_rounds
from .runs import DEFAULT_STEPS, Run, Verdict, run_adam, run_lbfgs
from .search import FEW
from .starts import scattered

_USUAL_PASSES = 100  # over the data, at most, that compiling must repay
_SAME_MAXIMUM = 0.1  # the log-likelihood within which a start has reached the best
_NOTE_ON_ERROR = (
    "fit had taken {} steps, and has put back the last parameters that worked. If it moved a number out of its range, "
    'learn that number as a Positive. With on_failure="mask" it goes on past sequences that fail for a while.'
)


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
    priors: Mapping[str, Distribution] | None = None,
    starts: int = 1,
) -> History:
    """Maximises the likelihood of y in place, over every parameter of `model` that requires a gradient.

    Args:
        model: A `ProjectionFilter`, a `FilterLayer`, or a module that is called like one. Under
            `DistributedDataParallel`, each process calls this with its own sequences and the same options.
        y, t, inputs, t0, prior: As in a call of the model.
        steps: At most this many iterations from each start, by default 200. Running out of a number that you give, up
            to 200, is not warned of.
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
        priors: A torch distribution for each of some parameters, under their names in `summary`. Each is a density of
            the value that the summary shows, and the fit is then the posterior's mode.
        starts: Fit this many times, first from the model as it is and then from around that, and keep the best.

    It returns the loss at each iteration, with `converged` and a `reason`. It warns if it ran out of steps with much
    left to gain, stopped on a plateau, or found no gradient for a parameter. However it ends, by an error or by Ctrl-C,
    the model holds the last parameters whose loss and gradient were finite, or the best of the starts that had ended.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")
    if not (sizes := [parameter.numel() for parameter in model.parameters() if parameter.requires_grad]):
        raise ValueError(
            "The model has nothing to fit. Use Positive for a scale, and an nn.Module for a drift or sensor: "
            "a plain function's parameters are not registered."
        )
    few = sum(sizes) <= FEW or (bool(modules_of(model, Population)) and not network_weights(model))
    optimizer = optimizer or ("lbfgs" if (few or weight_decay) and batch_size is None else "adam")
    if optimizer not in ("lbfgs", "adam") or (optimizer == "lbfgs" and batch_size is not None):
        raise ValueError(f'optimizer must be "adam", or "lbfgs" without a batch_size, but is {optimizer!r}.')
    require_integer("steps", most := DEFAULT_STEPS if steps is None else steps, 1)
    require_integer("starts", starts, 1)
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive, but is {lr}.")
    if isinstance(prior, Mapping):
        raise ValueError("prior is the density of the first state. Priors on the parameters go in priors=.")

    def compilation(y: Tensor) -> TemporaryCompilation:
        return TemporaryCompilation(model, compile, y, min(most, _USUAL_PASSES) * starts)

    def run() -> Run:
        if optimizer == "adam":
            return run_adam(objective, steps, lr)
        return run_in_rounds(objective, steps) if objective.nodes else run_lbfgs(objective, steps)

    (model, processes), data = unwrapped(model), Batch.of(y=y, t=t, inputs=inputs, t0=t0)
    options = batch_size, window, warm_up, horizon, weight_decay, priors
    objective = Objective(model, data, prior, *options, processes, compilation)
    bar = ProgressBar(total=most * starts, disable=not progress, desc="fit", miniters=1)
    with bar, objective.compilation, without_sympy_filter(), torch.enable_grad():
        with objective.nodes:
            history, verdict, _, last = _best_of(starts, objective, run, bar)
        bar.total = bar.n
        objective.check_warm_up()
        if check:
            closing_check(model, y, t, inputs=inputs, t0=t0, prior=objective.prior, passes=len(history))
    for message in dict.fromkeys(last.warnings):  # those from earlier steps were about other parameters
        warn(message)
    if any(history.dropped):
        warn(
            f"fit dropped up to {max(history.dropped)} failed sequences in an iteration, and "
            f"{history.dropped[-1]} in the last. See history.dropped, and out.reasons for why."
        )
    if verdict.warns:
        warn(f"fit did not converge. {verdict.reason}")
    return history


class _End(NamedTuple):
    """Where one start ended."""

    history: History
    verdict: Verdict
    parameters: list[Tensor]
    last: Evaluation

    @property
    def log_likelihood(self) -> float:
        return -self.last.loss * self.last.readings


def _best_of(starts: int, objective: Objective, run: Callable[[], Run], bar: ProgressBar) -> _End:
    """Leaves the model at the best end. An error from the user's own start is raised, and a scattered one may fail."""
    given = objective.last_good
    ends: list[_End | None] = [best := _follow(objective, run(), bar, ranked=starts > 1)]
    if starts == 1:
        return best
    fitted = objective.layout.position()
    try:
        objective.restore(given)
        guess = objective.layout.position()
        for seed in range(1, starts):
            objective.keep(scattered(objective.layout, guess, fitted, seed))
            try:
                ends.append(end := _follow(objective, run(), bar, ranked=True))
            except (FilterError, ValueError, FloatingPointError):
                ends.append(None)
                continue
            best = min(best, end, key=lambda end: (end.last.dropped, -end.log_likelihood))
    finally:
        objective.restore(best.parameters)
    history = best.history
    history.starts = [x.log_likelihood if x and x.last.dropped == best.last.dropped else -math.inf for x in ends]
    history.reached = sum(value >= best.log_likelihood - _SAME_MAXIMUM for value in history.starts)
    failed = f", and {ends.count(None)} failed" if None in ends else ""
    history.reason += f" Of {starts} starts, {history.reached} ended this high{failed}."
    return best


def _follow(objective: Objective, run: Run, bar: ProgressBar, ranked: bool) -> _End:
    """Records a run to its end. If it is to be `ranked` against others, its end is scored on all the data."""
    history = History()
    try:
        while True:
            result = next(run)
            history.append(result.loss)
            history.dropped.append(result.dropped)
            dropped = {"dropped": result.dropped} if result.dropped else {}
            bar.set_postfix({"loss": f"{result.loss:.5g}"} | dropped, refresh=False)
            if reason := objective.compilation.why_eager:
                bar.set_description(f"fit, eagerly because {reason}", refresh=False)
            bar.update()
    except StopIteration as end:
        objective.restore(objective.last_good)
        history.converged, history.reason = end.value.converged, end.value.reason
        last = objective.evaluate_on(objective.sample()[0]) if ranked else result
        return _End(history, end.value, objective.last_good, last)
    except (ValueError, FilterError) as error:
        if history:
            error.add_note(_NOTE_ON_ERROR.format(len(history)))
        raise
    finally:
        objective.restore(objective.last_good)
        objective.model.zero_grad()
