"""How `fit`, `summary` and `plot_prediction` call a model, which is a filter or any module around some."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from .._checks import as_tensor, has_double
from .._inference.module import ProjectionFilter
from .._inference.offloading import handed_back
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, Prior, as_prior
from .._model.sde import SDE
from .._model.sensor import GaussianSensor
from .._population.output import PopulationOutput
from .._status import FilterError, Status

_Module = TypeVar("_Module", bound=nn.Module)


class Evaluation(NamedTuple):
    loss: float
    dropped: int  # how many sequences failed, and were left out
    readings: int  # how many values of y were scored. The loss is divided by this.
    warnings: tuple[str, ...] = ()  # that the model gave, and that were held back


class Batch(NamedTuple):
    """The data for one call of a model."""

    y: Tensor
    t: Tensor
    inputs: Tensor | None
    t0: Tensor | None
    warm_up: Tensor | None = None  # (B,): how many rows each sequence filters before the first that is scored

    @classmethod
    def of(cls, **given: Any) -> "Batch":
        if any(isinstance(x, PackedSequence) for x in given.values()):
            raise ValueError("Packed sequences must be padded with NaN here: use pad_packed_sequence(x, True, nan).")
        tensors: dict[str, Any] = {name: x if x is None else as_tensor(name, x) for name, x in given.items()}
        return cls(**{name: x if x is None or has_double(x.device) else x.cpu() for name, x in tensors.items()})

    def run(self, model: nn.Module, prior: AnyPrior | None) -> Any:
        """Calls the model with only the keywords that were given, since a user's module may take no others.

        For a model on a device without float64, the data and the result are kept on the CPU, where the tools need them.
        """
        if has_double(device := next(model.parameters(), self.y).device):
            return self._call(model, prior)
        return handed_back(handed_back(self, device)._call(model, prior), self.y.device)

    def _call(self, model: nn.Module, prior: AnyPrior | None) -> Any:
        keywords = {"inputs": self.inputs, "t0": self.t0, "prior": prior}
        return model(self.y, self.t, **{name: value for name, value in keywords.items() if value is not None})

    def take(self, sequences: Tensor | slice) -> "Batch":
        shared_ndim = {"t": 1, "t0": 0}  # with so few dimensions, one value serves every sequence
        own = {name: x for name, x in self._asdict().items() if x is not None and x.ndim != shared_ndim.get(name)}
        return self._replace(**{name: x[sequences] for name, x in own.items() if len(x) == len(self.y)})

    def in_warm_up(self) -> Tensor:
        """`(B, T)`, or a scalar False without pieces: true in the rows that are filtered but not scored."""
        if self.warm_up is None:
            return self.y.new_zeros((), dtype=torch.bool)
        return torch.arange(self.y.shape[1], device=self.y.device) < self.warm_up.unsqueeze(1)


def modules_of(model: nn.Module, kind: type[_Module]) -> list[_Module]:
    return [module for module in model.modules() if isinstance(module, kind)]


def has_own_starts(model: nn.Module, prior: AnyPrior | None) -> bool:
    """Whether a prior, or an SDE's breaks, has a row for each sequence, so that the batch cannot be regrouped."""
    priors = modules_of(model, Prior) if prior is None else [as_prior(prior)]
    breaks = [sde.breaks for sde in modules_of(model, SDE) if sde.breaks is not None]
    return any(shape[:-1].numel() > 1 for shape in (*(x._shape for x in priors), *(x.shape for x in breaks)))


def is_rough(model: nn.Module) -> bool:
    """Whether the likelihood of any of its filters has small jumps as the parameters change, as a mixture's does.

    It also has one wherever a reading crosses a gate.
    """
    gated = any(sensor.gate is not None for sensor in modules_of(model, GaussianSensor))
    return gated or any(not part.family.continuous_likelihood for part in modules_of(model, ProjectionFilter))


def filter_output(result: Any) -> FilterOutput:
    """The filter's output in what a model returns. A `FilterLayer` returns it last in a tuple."""
    if not isinstance(out := result[-1] if isinstance(result, tuple) else result, FilterOutput):
        raise ValueError(f"The model must return its filter's output, but returns a {type(out).__name__}.")
    return out


def log_likelihood_terms(out: FilterOutput) -> Tensor:
    """What the log-likelihood is the sum of, with gradients: a term for each step, or in a population each sequence."""
    return out._terms.unsqueeze(1) if isinstance(out, PopulationOutput) else out.step_log_likelihood


def require_a_success(out: FilterOutput, verb: str) -> None:
    if out.status.all():
        message = f"Every sequence failed, so there is nothing to {verb}. {out.reasons[0]}"
        raise FilterError(message, 0, 0, Status(int(out.status.flatten()[0])))


def gradient_error(names: Sequence[str]) -> FloatingPointError:
    return FloatingPointError(
        f"The gradient of {', '.join(names) or 'the loss'} is not finite. Look for a square root, norm or "
        "torch.where in the model whose derivative is infinite at some state."
    )
