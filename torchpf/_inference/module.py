"""The projection filter as a module."""

from typing import Any, Literal

import torch

from .._algebra.quadrature import Quadrature
from .._checks import require_degree, require_type
from .._compiler.internals import has_hooks
from .._families.family import Family
from .._families.flow import Flow
from .._families.gaussian.family import GaussianFamily
from .._families.mixture.family import MixtureFamily
from .._families.polynomial.gram import GramFamily
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._solvers.settings import Solver
from .call import Arguments
from .cautions import review_held_inputs
from .dosed import DosedCall
from .filter import Filter
from .output import FilterOutput
from .projection import ProjectionCall
from .state import FilterState, require_known_version
from .streams.adapters import ProjectionAdapter

# Sequences of a small model. The CPU backend takes about 2.5 µs for a reading of each, and as much again for each 1,000
# weights. A GPU takes some 4,000 launches of 10 µs for that reading, however many there are.
_FILLS_A_GPU = 16_000


class ProjectionFilter(Filter):
    """Tracks the density of an SDE's state through noisy readings, and gives their likelihood.

    Args:
        sde: The state's dynamics.
        sensor: A `GaussianSensor`, or any callable `(t, x)` that returns a `torch.distributions.Distribution`.
        prior: The state's density at `t0`. It fixes the number of states. With `components`, it may be a
            `Prior` with weights, or a `MixtureSameFamily` of normals.
        degree: 2 is Gaussian. 4, 6, ... hold skewed and multimodal densities, in up to three dimensions.
        solver: How to propagate the density between readings.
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
    _adapter = ProjectionAdapter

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
        super().__init__(on_failure)
        prior = as_prior(prior)
        require_type("solver", solver, Solver)
        if not callable(sensor):
            raise ValueError(f"sensor must be a GaussianSensor or a callable, but is a {type(sensor).__name__}.")
        if hold not in ("constant", "linear"):
            raise ValueError(f'hold must be "constant" or "linear", but is {hold!r}.')
        self.sde, self.sensor, self.prior, self.solver, self.hold = sde, sensor, prior, solver, hold
        self.family = _choose_family(prior._dimension, degree, quadrature, resolution, family, components)
        if self.flow.family.d != prior._dimension:
            raise ValueError(f"The prior has {prior._dimension} states, but the family has {self.family.d}.")
        self.family.require_support(sensor, solver)
        if prior._is_constant and (sde._limits is not None or prior.weights is not None):
            self.flow.initial(prior, dtype=torch.float64)  # which refuses one out of bounds, or too rich for the family

    @property
    def flow(self) -> Flow:
        """The module that propagates the density between readings. It follows `sde` and `family` if they are replaced.

        It is not a registered child, which would list the SDE's parameters twice in the `state_dict`.
        """
        flow = vars(self).get("_flow") or vars(self).setdefault("_flow", Flow(self.sde, self.family))
        flow._set_parts(self.sde, self.family)
        return flow

    def extra_repr(self) -> str:
        return f"family={self.family}, solver={self.solver.method!r}, on_failure={self.on_failure!r}"

    def forecast(self, state: FilterState, t: Any, *, inputs: Any = None) -> FilterOutput:
        """Carry `state` to later times with no readings. Without `inputs`, the state's last ones hold.

        Each time is a row, so a model with a `jump` takes one there. If that repeats a dose, there is a warning.
        """
        out = super().forecast(state, t, inputs=inputs)
        if inputs is None and self.sde.jump is not None:
            review_held_inputs(self.sde.jump, state, self.family)
        return out

    def _is_small(self) -> bool:
        return self.family.d <= self.family.most_compiled_states and sum(p.numel() for p in self.parameters()) <= 50_000

    def _is_faster_on_the_cpu(self, sequences: int) -> bool:
        weights = sum(p.numel() for p in self.parameters())
        return self._is_small() and not has_hooks(self.flow) and sequences * max(1, weights / 1000) <= _FILLS_A_GPU

    def _call(self, given: Arguments) -> ProjectionCall:
        if self.sde.doses is not None:
            return DosedCall(self, given)
        if getattr(given.state, "doses", None) is not None:
            raise ValueError("state comes from a model with doses, some of which may be pending, but the SDE has none.")
        return ProjectionCall(self, given)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        require_known_version("state_dict", local_metadata.get("version", 1), self._version)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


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
