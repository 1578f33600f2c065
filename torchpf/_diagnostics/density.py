"""The log-density of a model's parameters, in the form that a sampler needs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.autograd.functional import vjp

from .._fitting.calls import Batch, filter_output, log_likelihood_terms
from .._fitting.compiling import TemporaryCompilation
from .._fitting.priors import Priors
from .._model.prior import AnyPrior, as_prior
from .._status import FilterError, muted
from .likelihood import OUT_OF_RANGE, copied, require_model, trying_parameters
from .parameters import Block, checked_values, select_parameters

_PASSES = 10_000  # a sampler takes so many that compiling pays for any length of data


def log_density(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    priors: Mapping[str, Any] | None = None,
    compile: bool | None = None,
) -> "LogDensity":
    """Returns a function from parameters' values to the log-likelihood of y, plus the log-density of any `priors`.

    The function takes a dict with the names and units of `summary`. A parameter that is not in it keeps the model's
    value. The result is differentiable once in the values, and is −∞ where one is out of range or any sequence fails,
    whatever `on_failure` is. The model is left unchanged.

    Args:
        model, y, t, inputs, t0, prior, priors, compile: As for `fit`.

    >>> import torchpf as pf
    >>> sensor = pf.GaussianSensor(lambda t, x: 0 * x, pf.Positive(1.0))
    >>> model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0))
    >>> density = log_density(model, [[0.0]], [0.0], compile=False)
    >>> round(density({"sensor.std": 2.0}).item(), 3), density({"sensor.std": -2.0}).item()
    (-1.612, -inf)
    """
    require_model(model)
    prior = None if prior is None else as_prior(prior, constant=True)
    return LogDensity(model, copied(y=y, t=t, inputs=inputs, t0=t0), prior, Priors(model, priors), compile)


class LogDensity:
    """What `log_density` returns. A call moves the model's parameters for a moment, so threads cannot share one."""

    def __init__(
        self, model: nn.Module, data: Batch, prior: AnyPrior | None, priors: Priors, compile: bool | None
    ) -> None:
        self._model, self._data, self._prior, self._priors, self._compile = model, data, prior, priors, compile
        # A mistake in the data must raise now. Later it could not be told from a parameter that is out of range.
        with trying_parameters(model), muted(r"\d+ of \d+ sequences failed"):
            compilation = TemporaryCompilation(model, compile, data.y, _PASSES)
            try:
                with compilation:
                    compilation.with_fallback(self._total)
            except FilterError:
                pass  # the model's own values need not be possible ones
        self._blocks = select_parameters(model).blocks

    def __call__(self, values: Mapping[str, Any]) -> Tensor:
        given = checked_values(self._blocks, values)
        return _Evaluate.apply(self, list(given), *given.values())

    def evaluate(self, values: dict[Block, Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The density, and its gradient by each value. Where it is −∞, the gradient is zero."""
        compilation = TemporaryCompilation(self._model, self._compile, self._data.y, _PASSES)
        with trying_parameters(self._model), muted(), compilation:
            try:
                for block, value in values.items():
                    block.assign(value)
                valid = all(block.parameter.isfinite().all() for block in values)
                total = compilation.with_fallback(self._total) if valid else None
            except OUT_OF_RANGE:
                total = None
            gradients = [torch.zeros_like(value) for value in values.values()]
            if total is not None and total.requires_grad and values:
                found = torch.autograd.grad(total, [block.parameter for block in values], materialize_grads=True)
                pairs = zip(values.items(), found, strict=True)
                gradients = [vjp(block.link.stored, value, x.to(value))[1] for (block, value), x in pairs]
        if total is None or not all(x.isfinite().all() for x in (total, *gradients)):
            return torch.tensor(-torch.inf, dtype=torch.float64), [torch.zeros_like(x) for x in gradients]
        return total.detach(), gradients

    def _total(self) -> Tensor | None:
        out = filter_output(self._data.run(self._model, self._prior))
        return None if out.status.any() else log_likelihood_terms(out).double().sum() + self._priors.log_prob()


class _Evaluate(torch.autograd.Function):
    """The gradient is found with the value, while the parameters are still in place, and a NaN in it makes that −∞."""

    @staticmethod
    def forward(context: Any, density: LogDensity, blocks: list[Block], *values: Tensor) -> Tensor:
        total, context.gradients = density.evaluate({b: x.detach() for b, x in zip(blocks, values, strict=True)})
        return total.to(values[0].device) if values else total

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(outer.to(gradient) * gradient for gradient in context.gradients)
