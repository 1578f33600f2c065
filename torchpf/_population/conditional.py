"""The filter given each sequence's effects. They travel as the first columns of its inputs, so it compiles as usual."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._execution.recompute import recomputed
from .._execution.runners import Compiler, Runner
from .._families.point import PointFamily
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.parameters import Positive
from .._model.parts import wrapped
from .._model.prior import Prior
from .._status import Status, muted
from .effects import acting
from .state import PopulationState, prior_of

_ROWS, _ROWS_WITH_GRADIENT = 2**17, 2**15  # in one pass. Beyond, fresh pages of memory cost more than the arithmetic.
_FEWEST_NODES = 256  # in one pass, however long the sequences are, to fill the processor's vectors


def _with_effects(constants: tuple[int, ...], has_inputs: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    """Calls a user's function with the user's own inputs, while the constants with these ids have their effects."""

    def call(t: Tensor, x: Tensor, u: Tensor) -> Any:
        with acting(constants, u):
            return function(t, x, u[..., len(constants) :]) if has_inputs else function(t, x)

    return call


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
        wrap = functools.partial(_with_effects, tuple(map(id, constants)), data.inputs is not None)
        self.filter = twin = wrapped(model, wrap)
        twin._compiler, twin.on_failure = compiler, "mask"
        self._prior = twin.prior if data.prior is None else wrapped(data.prior, wrap)
        self._breaks = model.sde._break_times()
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
