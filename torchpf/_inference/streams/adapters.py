"""What a stream must know of each kind of filter, besides how to call it."""

import abc
import copy
from typing import Any

import torch
from torch import Tensor

from ..._compiler import Unsupported
from ..._compiler.internals import has_hooks
from ..._execution.runners import Compiler
from ..._families.family import FlowFamily
from ..._model.prior import Prior
from ..._model.records import WIDTH, has_records
from ..call import Arguments
from ..state import FilterState
from .doses import Dosing
from .rows import DriverRow, RecordedRow
from .values import Given

_GAP = 0.1


class Adapter(abc.ABC):
    """For a model that no longer changes, with `on_failure="mask"` and no compiler."""

    signature: str  # of its densities
    size: int  # of a density
    states: int
    coupled: int  # the most states that share a covariance
    has_covariance = has_gate = takes_doses = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def first_density(self, prior: Prior | None, dtype: torch.dtype) -> Tensor:
        """As `start`, but NaN for a prior whose mean is a function of a row that is still to come."""
        if prior is None or prior._is_constant:
            return self.start(prior, dtype)
        if len(prior._shape) > 1:
            raise ValueError("In a stream, a prior whose mean is a function needs one std or cov for all sequences.")
        return torch.full((self.size,), torch.nan, dtype=torch.float64)

    def given(self, y: Tensor, t: Tensor, inputs: Tensor) -> Given:
        """The rows, in the dtype of y, with any dosing records apart from the other inputs."""
        if not t.isnan().all() and has_records(inputs) != self.takes_doses:
            raise ValueError(
                "The SDE has doses=, so each row needs the inputs that from_nonmem gives, with their last columns."
                if self.takes_doses
                else "inputs holds dosing records, but the model takes none. Give its SDE doses=pf.Doses()."
            )
        if self.takes_doses and inputs.dtype == torch.float32 != y.dtype:
            raise ValueError("Dosing records in float32 need y in float32. Or read the table in float64.")
        own = inputs.shape[-1] - WIDTH * self.takes_doses
        return Given(y, t, inputs[..., :own].to(y), inputs[..., own:].to(y))

    @abc.abstractmethod
    def start(self, prior: Prior | None, dtype: torch.dtype) -> Tensor:
        """The density `(size,)` or `(B, size)` that stands for a constant prior, for data in that dtype."""

    @abc.abstractmethod
    def row(self, state: FilterState, given: Given) -> Any:
        """The function of `rows.py`, from an example with an interval and a reading. It may raise `Unsupported`."""

    def comparable(self, density: Tensor) -> list[Tensor]:
        """See `Family.comparable`."""
        return [density]

    def typical_gap(self, state: FilterState) -> float:
        """A time in which the model does something but not much, for the rows on which a new program is checked."""
        return _GAP


def adapter_for(model: Any) -> Adapter:
    """It takes the model over, which must be a copy."""
    model.on_failure, model._compiler = "mask", None
    return model._adapter(model)


class ProjectionAdapter(Adapter):
    has_covariance = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.family = model.flow.family
        self.signature, self.size = self.family.signature, sum(self.family.sizes)
        self.states = self.coupled = self.family.d
        self.has_gate, self.takes_doses = getattr(model.sensor, "gate", None) is not None, model.sde.doses is not None

    def start(self, prior: Prior | None, dtype: torch.dtype) -> Tensor:
        takes_points = self.model.solver._method(self.family).takes_points
        return self.model.flow.initial(prior, dtype=dtype if takes_points else None)

    def row(self, state: FilterState, given: Given) -> DriverRow:
        if has_hooks(self.model) or not type(self.model).forward.__module__.startswith("torchpf."):
            raise Unsupported("the filter has hooks, or a `forward` of its own")
        model = copy.copy(self.model)
        model._compiler = Compiler({}, quiet=True)
        no_records = given._replace(records=given.records[:, :0])
        call = model._call(Arguments(*no_records.as_arguments(), None, None, state))
        dosing = Dosing.of(model.sde, self.states, given) if self.takes_doses else None
        with call.runner.active():
            return DriverRow.of(call._problem, call._plan, call.family, model.sde._break_times(), dosing)

    def comparable(self, density: Tensor) -> list[Tensor]:
        return self.family.like(density).comparable(density)

    def typical_gap(self, state: FilterState) -> float:
        if not isinstance(self.family, FlowFamily):
            return _GAP
        rate = self.model.flow(state.time, state.density, state.inputs)
        widths = self.family.like(rate).tolerance(state.density, state.density, 0, 1)
        return _GAP / float((rate / widths).abs().nan_to_num(0, 0).median().clamp(min=1))


class HeadsAdapter(Adapter):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.signature, self.size = (at_rest := self._padded(None)).family, at_rest.density.shape[-1]
        self.states, self.coupled = model.heads * model.size, model.size

    def start(self, prior: Prior | None, dtype: torch.dtype) -> Tensor:
        return self._padded(prior).density

    def row(self, state: FilterState, given: Given) -> RecordedRow:
        return RecordedRow.of(self.model, state, given, self.states)

    @torch.no_grad()
    def _padded(self, prior: Prior | None) -> FilterState:
        """The state after a row of padding, which is the one before it."""
        offset, pull = self.model.offset, self.model.pull
        y = offset.double().expand(1 if prior is None else prior._shape[:-1].numel(), 1, -1) * torch.nan
        columns = (0 if pull is None else len(pull)) + self.model._reads_std * len(offset)
        inputs = y.new_zeros(len(y), columns) if columns else None
        return self.model(y, y[..., 0], inputs=inputs, prior=prior).state
