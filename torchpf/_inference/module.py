"""The filter as a module."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from .._algebra.quadrature import Quadrature
from .._checks import as_tensor, require_degree, require_integer, require_type
from .._compiler.internals import is_transformed
from .._execution.backends import Compiler
from .._execution.recompute import without_autocast
from .._families.family import Family
from .._families.flow import Flow
from .._families.gaussian.family import GaussianFamily
from .._families.mixture.family import MixtureFamily
from .._families.mixture.moves import require_adaptive
from .._families.polynomial.gram import GramFamily
from .._families.polynomial.sos import SOSFamily
from .._model.prior import AnyPrior, Prior, as_prior
from .._model.sde import SDE
from .._model.sensor import GaussianSensor
from .._solvers.settings import Solver
from .._status import FilterError
from .call import Call
from .cautions import review_held_inputs
from .failures import require_policy
from .output import FilterOutput, Moments
from .state import FilterState, no_readings, require_known_version


class ProjectionFilter(nn.Module):
    """Tracks the density of an SDE's state through noisy readings, and gives their likelihood.

    Args:
        sde: The state's dynamics.
        sensor: A `GaussianSensor`, or any callable `(t, x)` that returns a `torch.distributions.Distribution`.
        prior: The state's density at `t0`. It fixes the number of states. With `components`, it may be a
            `Prior` with weights, or a `MixtureSameFamily` of normals.
        degree: 2 is Gaussian. 4, 6, ... hold skewed and multimodal densities, in up to three dimensions.
        solver: How to cross the intervals between readings.
        on_failure: "raise" a `FilterError`, or "mask" the sequence that fails and go on with the rest.
        quadrature: The Gaussian family's rule for expectations.
        resolution: At degree 4 and up, multiplies the nodes on each axis: more is slower and more accurate.
        family: A family such as `SOSFamily(d, degree)`, in place of `degree`, `quadrature` and `resolution`.
        hold: Between two rows, inputs stay "constant" at the first, or run "linear" to the second.
        components: A mixture of up to this many Gaussians, for several modes in any number of states.

    >>> import torchpf as pf
    >>> sde, sensor = pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0)
    >>> out = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0))([[2.0], [0.5]], [0.0, 0.3])
    >>> round(out.mean[0].item(), 6)
    1.0
    """

    _version = 1  # of the state_dict
    hold = "constant"  # for a model that was pickled without one

    def __init__(
        self,
        sde: SDE,
        sensor: Any,
        prior: AnyPrior,
        degree: int = 2,
        solver: Solver = Solver(),  # noqa: B008
        on_failure: Literal["raise", "mask"] | str = "raise",
        *,
        quadrature: Quadrature | None = None,
        resolution: float | None = None,
        family: Family | None = None,
        hold: Literal["constant", "linear"] | str = "constant",
        components: int | None = None,
    ) -> None:
        super().__init__()
        prior = as_prior(prior)
        require_type("solver", solver, Solver)
        if not callable(sensor):
            raise ValueError(f"sensor must be a GaussianSensor or a callable, but is a {type(sensor).__name__}.")
        require_policy(on_failure)
        if hold not in ("constant", "linear"):
            raise ValueError(f'hold must be "constant" or "linear", but is {hold!r}.')
        self.sde, self.sensor, self.prior, self.solver, self.on_failure = sde, sensor, prior, solver, on_failure
        self.hold = hold
        self.family = _choose_family(prior._dimension, degree, quadrature, resolution, family, components)
        self._compiler: Compiler | None = None
        if self.flow.family.d != prior._dimension:
            raise ValueError(f"The prior has {prior._dimension} states, but the family has {self.family.d}.")
        if isinstance(self.family, SOSFamily) and isinstance(sensor, GaussianSensor) and sensor.low is not None:
            raise ValueError(f"A sensor with low or high is not conjugate to {self.family}. Use degree=2 or degree=4.")
        if self.family.component is not None:
            require_adaptive(solver)
        if sde._limits is not None or prior.weights is not None:
            self.flow.initial(prior)  # which refuses one outside the bounds, or that the family cannot hold

    @property
    def flow(self) -> Flow:
        """The module that carries the density between readings."""
        return Flow(self.sde, self.family)

    def extra_repr(self) -> str:
        return f"family={self.family}, solver={self.solver.method!r}, on_failure={self.on_failure!r}"

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Run compiled from now on. The model's functions must then be pure.

        The CPU has a backend of its own. On other devices, or given any `options`, `torch.compile` does the work.
        """
        self._compiler = Compiler(options)
        return self

    def forward(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        sync: bool = True,
    ) -> FilterOutput:
        """Filter readings y at times t, in the dtype and on the device of y.

        Args:
            y: `(B, T, m)`, or `(T, m)` for one sequence. NaN marks a missing channel.
            t: `(T,)` or `(B, T)`, non-decreasing. Trailing NaN marks padding.
            inputs: `(B, T, k)`, of which row j is their value at t_j; or `(B, k)`, constant.
            t0: When the prior holds: a number or `(B,)`. The default is each sequence's first time.
            prior: Replaces the model's prior.
            state: `out.state` of an earlier call, to go on from there.
            sync: If false, the host never waits for the device, so the call can be captured in a CUDA graph. Bad
                values and failures then show only in `status`, and there are no warnings. It needs fixed steps, a
                `GaussianSensor` at degree 2, `on_failure="mask"` and no gradient.
        """
        # In a compiled network, tracing would unroll the whole loop. `is_compiling` would answer for other threads too.
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(y, t, inputs=inputs, t0=t0, prior=prior, state=state, sync=sync)
        with self._calling(y):
            return Call(self, y, t, inputs, t0, _given(prior), state, sync).filtered()

    def smooth(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
    ) -> Moments:
        """The state's moments given all of y, from the same arguments as a call. They carry no gradient."""
        with torch.inference_mode(False), torch.no_grad(), self._calling(y):
            return Call(self, y, t, inputs, t0, _given(prior), state).smoothed()

    def sample_paths(
        self,
        y: Any,
        t: Any,
        *,
        samples: int = 1,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
    ) -> Tensor:
        """Whole trajectories `(samples, B, T, d)` given all of y, from torch's global generator, with no gradient."""
        require_integer("samples", samples, 1)
        with torch.inference_mode(False), torch.no_grad(), self._calling(y):
            return Call(self, y, t, inputs, t0, _given(prior), state).paths(samples)

    def forecast(self, state: FilterState, t: Any, *, inputs: Any = None) -> FilterOutput:
        """Carry `state` to later times with no readings. Without `inputs`, the state's last ones hold.

        Each time is a row, so a model with a `jump` takes one there. If that repeats a dose, there is a warning.
        """
        y = no_readings(state, t := as_tensor("t", t))
        out = self(y, t, inputs=state.inputs if inputs is None else inputs, state=state)
        if inputs is None and self.sde.jump is not None:
            review_held_inputs(self.sde.jump, state, self.family.d)
        return out

    @contextlib.contextmanager
    def _calling(self, y: Any) -> Iterator[None]:
        try:
            with without_autocast(y.device if isinstance(y, Tensor) else torch.device("cpu")):
                yield
        except RuntimeError as error:
            branched = re.search("vmap:|Batching rule" if is_transformed() else "data-dependent", str(error))
            if isinstance(error, FilterError) or not branched:
                raise
            raise RuntimeError(
                "Under vmap or export, the filter cannot branch on values. Use fixed steps, such as "
                'Solver("rk4", steps=8), with a GaussianSensor at degree 2; or a batch, with what differs in inputs.'
            ) from error
        if self._compiler is not None:
            self._compiler.report()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        require_known_version("state_dict", local_metadata.get("version", 1), self._version)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


def _given(prior: AnyPrior | None) -> Prior | None:
    return None if prior is None else as_prior(prior)


def _choose_family(
    d: int,
    degree: int,
    quadrature: Quadrature | None,
    resolution: float | None,
    family: Family | None,
    components: int | None,
) -> Family:
    require_degree(degree, 2)
    if family is not None:
        if (degree, quadrature, resolution, components) != (2, None, None, None):
            raise ValueError(
                "family replaces degree, quadrature, resolution and components: give those to the family itself."
            )
        return family
    if degree == 2:
        if resolution is not None:
            raise ValueError("resolution is for degree 4 and up. At degree 2, choose a quadrature.")
        return GaussianFamily(d, quadrature) if components is None else MixtureFamily(d, components, quadrature)
    if components is not None:
        raise ValueError(f"components are Gaussians, so they cannot go with degree={degree}. Give one or the other.")
    if quadrature is not None:
        raise ValueError("quadrature is for degree 2. At degree 4 and up, choose a resolution.")
    return GramFamily(d, degree, 1.0 if resolution is None else resolution)
