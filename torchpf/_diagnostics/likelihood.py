"""The log-likelihood and its gradient as a function of the parameters that a summary reports."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._bundles import map_tensors
from .._fitting.calls import Batch, filter_output, gradient_error, log_likelihood_terms, require_a_success
from .._fitting.isolation import without_sympy_filter
from .._fitting.priors import Priors
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, as_prior
from .._population.output import PopulationOutput
from .._status import FilterError, ModelError, muted
from .differences import Point
from .parameters import joined, restored_afterwards, select_parameters, split

_AMPLE = 100  # readings for each parameter
OUT_OF_RANGE = FilterError, ValueError, torch.linalg.LinAlgError  # from a model that has run at other parameters


class Likelihood:
    """It includes the log-density of any priors, as one more row. `centre` and `out` are at the fitted values."""

    def __init__(self, model: nn.Module, data: Batch, prior: AnyPrior | None, priors: Priors) -> None:
        prior = None if prior is None else as_prior(prior, constant=True)
        self._run, self._priors = lambda: filter_output(data.run(model, prior)), priors
        priors.require_possible()
        self.out = out = self._run()
        require_a_success(out, "summarise")
        self.readings = int((~out._y.isnan())[out.status == 0].sum())
        if not self.readings:
            raise ValueError("y has no readings: every value is NaN or padding.")
        self.blocks = select_parameters(model, priors).blocks  # a covariance may be known as one only after a run
        self.centre = self._point(out)
        self.is_double = all(x.dtype == torch.float64 for x in (out._y, *(block.parameter for block in self.blocks)))
        labels = [label for block in self.blocks for label in block.labels(block.free)]
        if names := among(labels, ~self.centre.gradient.isfinite()):
            raise gradient_error(names)

    def __call__(self, position: Tensor) -> Point | None:
        """Moves the blocks' free values to `position`, and runs the model there. It returns None if that fails."""
        for block, values in split(position, self.blocks):
            block.parameter.data = block.stored(values).to(block.parameter)
        try:
            with muted():  # the first run has given the warnings
                point = self._point(out := self._run())
        except OUT_OF_RANGE:
            return None
        # With other sequences failing, it would be the likelihood of other data.
        usable = torch.equal(out.status, self.out.status) and (point.gradient.sum() + point.terms.sum()).isfinite()
        return point if usable else None

    def prior_rows(self) -> Tensor:
        """A matrix R whose RᵀR is the priors' curvature at the present values, with any negative part turned over."""
        if not (slopes := self._gradient(self._priors.log_prob(), create_graph=True)).requires_grad:
            return slopes.new_zeros(0, len(slopes))
        values, vectors = torch.linalg.eigh(torch.stack([self._gradient(x, retain_graph=True) for x in slopes]))
        return (vectors * values.abs().sqrt()).T

    def noise_gradient(self) -> Tensor:
        """That of the logarithm of a predicted reading's deviation, averaged over the readings.

        It is zero if the sensor has no deviation, or if there are so many readings that the noise is as good as known.
        A population's predictions have no gradient.
        """
        zeros = torch.zeros_like(self.centre.gradient)
        if self.readings >= _AMPLE * len(zeros) or isinstance(self.out, PopulationOutput):
            return zeros
        try:
            with muted():
                std = (out := self._run()).prediction.std
        except (ModelError, NotImplementedError):
            return zeros
        read = ~out._y.isnan() & (out.status == 0)[..., None, None]
        gradient = self._gradient(std[read].log().mean())
        return gradient if gradient.isfinite().all() else zeros

    def _point(self, out: FilterOutput) -> Point:
        terms = log_likelihood_terms(out).double().flatten().cpu()
        if self._priors:
            terms = torch.cat([terms, self._priors.log_prob().unsqueeze(0)])
        position = joined([block.free_values() for block in self.blocks])
        return Point(position, self._gradient(terms.sum()), terms.detach())

    def _gradient(self, value: Tensor, **options: Any) -> Tensor:
        parameters = [block.parameter for block in self.blocks]
        gradients: Any = [None] * len(parameters)
        if parameters and value.requires_grad:
            gradients = torch.autograd.grad(value, parameters, allow_unused=True, **options)
        pairs = zip(self.blocks, gradients, strict=True)
        return joined([b.free_gradient(torch.zeros_like(b.parameter) if x is None else x) for b, x in pairs])


@contextlib.contextmanager
def trying_parameters(model: nn.Module) -> Iterator[None]:
    """Within this, gradients work whatever the caller's mode, and `restored_afterwards` holds."""
    with torch.inference_mode(False), torch.enable_grad(), restored_afterwards(model), without_sympy_filter():
        yield


def copied(**data: Any) -> Batch:
    """The copies can enter a graph even if the data were made in inference mode."""
    with torch.inference_mode(False):
        return map_tensors(lambda x: x.detach().clone(), Batch.of(**data))


def require_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")


def require_level(level: Any) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, but is {level!r}.")


def among(labels: list[str], chosen: Tensor) -> list[str]:
    return [label for label, keep in zip(labels, chosen.tolist(), strict=True) if keep]
