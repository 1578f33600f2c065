"""The filter given each sequence's effects. They travel as the first columns of its inputs, so it compiles as usual."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._execution.recompute import recomputed
from .._execution.runners import Compiler, Runner
from .._families.point import PointFamily
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.doses import Doses
from .._model.parameters import Positive
from .._model.prior import Prior
from .._model.sde import SDE
from .._model.sensor import GaussianSensor
from .._status import Status, muted
from .effects import acting
from .state import PopulationState, prior_of

_Holder = TypeVar("_Holder", bound=nn.Module)
_HOLDERS = SDE, Doses, GaussianSensor, Prior  # the parts that hold a user's functions
_ROWS, _ROWS_WITH_GRADIENT = 2**17, 2**15  # in one pass. Beyond, fresh pages of memory cost more than the arithmetic.
_FEWEST_NODES = 256  # in one pass, however long the sequences are, to fill the processor's vectors


class _WithEffects(NamedTuple):
    """Calls a user's function with the user's own inputs, while each `Parametric` adds the effects."""

    function: Callable[..., Any]
    constants: tuple[int, ...]  # their ids
    has_inputs: bool

    def call(self, t: Tensor, x: Tensor, u: Tensor) -> Any:
        with acting(self.constants, u):
            return self.function(t, x, u[..., len(self.constants) :]) if self.has_inputs else self.function(t, x)


def _wrapped(holder: _Holder, constants: tuple[int, ...], has_inputs: bool) -> _Holder:
    """A shallow copy whose functions take the effects. It shares the original's parameters and buffers."""
    twin = object.__new__(type(holder))
    vars(twin).update(vars(holder) | {"_modules": dict(holder._modules)})
    for name, part in [*holder._modules.items(), *vars(holder).items()]:
        if isinstance(part, _HOLDERS):
            twin._modules[name] = _wrapped(part, constants, has_inputs)
        elif callable(part) and not isinstance(part, Positive) and not name.startswith("_"):
            vars(twin)[name] = _WithEffects(part, constants, has_inputs).call
    return twin


def _is_an_ode(model: ProjectionFilter, prior: Prior) -> bool:
    """Whether the states are known exactly at all times, given the constants, so that no covariance is needed."""
    noises = model.sde.diffusion, prior.cov if prior.std is None else prior.std
    still = all(isinstance(x, Tensor) and not x.requires_grad and not x.any() for x in noises)
    plain = model.solver.method == "auto" and model.sde._limits is None
    return still and plain and model.family.normal and prior.weights is None


_point_family = functools.cache(PointFamily)


class Conditional:
    """Runs `model` on any of the sequences of `data`, each with its own effects, and as often as it is named.

    Args:
        constants: The random ones, as their `Parametric` holds them.
        compiler: In place of the model's.
        with_covariances: Whether to keep the model's family even if it has no noise.
    """

    def __init__(
        self,
        model: ProjectionFilter,
        constants: Sequence[Tensor | Positive],
        data: PopulationState,
        compiler: Compiler | None,
        with_covariances: bool = False,
    ) -> None:
        self.data, self._arguments = data, (model, constants, data, compiler)
        wrap = functools.partial(_wrapped, constants=tuple(map(id, constants)), has_inputs=data.inputs is not None)
        self.filter = twin = wrap(model)
        vars(twin).pop("_flow", None)
        twin._compiler, twin.on_failure = compiler, "mask"
        self._prior, self._breaks = twin.prior if data.prior is None else wrap(data.prior), model.sde._break_times()
        self.is_an_ode = _is_an_ode(model, self._prior)
        if self.is_an_ode and not with_covariances:
            twin.family = _point_family(model.family.d)
        sizes = {"prior": self._prior._shape[:-1], "breaks": () if self._breaks is None else self._breaks.shape[:-1]}
        for name, size in sizes.items():
            if size not in ((), (1,), (len(data.y),)):
                raise ValueError(f"{name} is for {math.prod(size)} sequences, but y has {len(data.y)}.")
        self._own_priors, self._own_breaks = (size not in ((), (1,)) for size in sizes.values())

    def afresh(self, with_covariances: bool = False) -> "Conditional":
        """Another, which has yet to give the warnings that a filter gives once."""
        return Conditional(*self._arguments, with_covariances)

    def on(self, data: PopulationState) -> "Conditional":
        """The same model, for other rows of the same sequences."""
        other = copy.copy(self)
        other.data = data
        return other

    def arguments(self, sequences: Tensor, effects: Tensor) -> dict[str, Any]:
        """For a call of `filter` on those sequences `(N,)`, with effects `(N, q)`. It sets their breaks too."""
        data = self.data
        y, inputs = data.y[sequences], effects.to(data.y.dtype)
        if data.inputs is not None:
            inputs = torch.cat([inputs.unsqueeze(1).expand(-1, y.shape[1], -1), data.inputs[sequences]], -1)
        if self._own_breaks and self._breaks is not None:
            self.filter.sde.breaks = self._breaks.to(sequences.device)[sequences]
        prior = prior_of(self._prior, sequences) if self._own_priors else self._prior
        t0 = None if data.t0 is None else data.t0[sequences]
        return {"y": y, "t": data.t[sequences], "inputs": inputs, "t0": t0, "prior": prior}

    def run(self, sequences: Tensor, effects: Tensor, **keywords: Any) -> FilterOutput:
        """Nodes far out in the tails may fail or be inexact, which is no cause for a warning."""
        with muted():
            return self.filter.forward(**self.arguments(sequences, effects) | keywords)

    def log_likelihood(self, sequences: Tensor, effects: Tensor) -> Tensor:
        """For effects `(n, K, q)`, in float64 `(n, K)`. It is −∞ where a reading is impossible, and NaN on failure."""
        owners, flat = sequences.repeat_interleave(effects.shape[1]), effects.flatten(0, 1)
        size = self.nodes_at_once(torch.is_grad_enabled())
        if len(flat) <= 2 * size:
            return self._total(owners, flat).view(effects.shape[:2])
        with Runner(self._arguments[0]).active():
            parts = [recomputed(self._total, *own) for own in zip(owners.split(size), flat.split(size), strict=True)]
        return torch.cat(parts).view(effects.shape[:2])

    def nodes_at_once(self, with_gradient: bool = False) -> int:
        return max(_FEWEST_NODES, (_ROWS_WITH_GRADIENT if with_gradient else _ROWS) // self.data.t.shape[1])

    def _total(self, sequences: Tensor, effects: Tensor) -> Tensor:
        out = self.run(sequences, effects)
        total = out.step_log_likelihood.sum(1, dtype=torch.float64).masked_fill(out.status != 0, torch.nan)
        return total.masked_fill(out.status == Status.NON_FINITE_UPDATE, -torch.inf)
