"""A filter's model on the rows of its data, as the path sampler needs it."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._analysis.model import plain, structure_of
from .._analysis.structure import ModelFunction, Structure
from .._analysis.switches import state_switches
from .._families.family import Family
from .._inference.call import Arguments
from .._inference.dosed import DosedCall
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.bounds import Bounds
from .._model.calling import When
from .._model.prior import Prior, as_prior
from .._model.sde import Dynamics
from .._model.sensor import GaussianSensor
from .._status import muted, warn
from .._timeline.breaks import Restarts, Timeline
from .schemes import Equation


class Start(NamedTuple):
    """Each sequence's prior, as a mixture of K Gaussians, and so as a function of standard normal numbers."""

    mean: Tensor  # (B, K, d)
    root: Tensor  # (B, K, d, d): RᵀR is the covariance
    edges: Tensor  # (B, K − 1): the last normal number picks the component by how many of these it exceeds

    @classmethod
    def of(cls, prior: Prior, sequences: int, device: torch.device) -> "Start":
        mean, whitener = (x.to(device) for x in prior._mean_and_whitener())
        eye = torch.eye(d := mean.shape[-1], dtype=mean.dtype, device=device)
        root = torch.linalg.solve_triangular(whitener, eye, upper=False)
        if prior.weights is None:
            mean, root, weights = mean.unsqueeze(-2), root.unsqueeze(-3), mean.new_ones(1)
        else:
            weights = prior._normalised_weights().to(mean)
        edges = torch.special.ndtri(weights.cumsum(-1)[..., :-1].clamp(max=1))
        return cls(mean.expand(sequences, -1, d), root.expand(sequences, -1, d, d), edges.expand(sequences, -1))

    @property
    def width(self) -> int:
        return self.mean.shape[-1] + bool(self.edges.shape[-1])

    def place(self, z: Tensor, bounds: Bounds | None) -> Tensor:
        """The states `(B, N, d)` for the numbers z `(B, N, width)`. With bounds, the density is the filter's own."""
        x = None
        for k, (mean, root) in enumerate(zip(self.mean.split(1, 1), self.root.unbind(1), strict=True)):
            offset = z[..., : mean.shape[-1]] @ root
            own = mean + offset
            if bounds is not None:
                std = root.square().sum(-2, keepdim=True).sqrt()
                own = torch.where(std > 0, bounds.place(bounds.shape(mean, std), offset / std), mean)
            x = own if x is None else torch.where(z[..., -1:] > self.edges[:, k - 1, None, None], own, x)
        assert x is not None
        return x


class Problem(NamedTuple):
    equation: Equation
    structure: Structure
    timeline: Timeline  # with a row for each break, whether the user gave it or the filter's search found it
    start: Start | None  # None if the call goes on from a state
    call: Any  # the `ProjectionCall` that laid the rows out


def bind_problem(model: ProjectionFilter, given: Arguments) -> Problem:
    """Checks the arguments as a call of the model would. The sensor takes no part, so y need not fit it."""
    prior = model.prior if given.prior is None else as_prior(given.prior)
    # The default solver has the call look for pulses. One Gaussian is the cheapest family to do that with.
    family = model.family if given.state is not None or prior.weights is not None else None
    sensor = GaussianSensor(functools.partial(_zeros, given.y.shape[-1] if given.y.ndim else 1), 1.0)
    twin = ProjectionFilter(model.sde, sensor, prior, family=family, hold=model.hold, on_failure="mask")
    with muted():  # its warnings are about filtering
        call = twin._call(given._replace(sync=True))
    data, dynamics, nodes = call.timeline.data, plain(call.dynamics), call.family.recorded_nodes
    x = call.family.centre(call.start)
    bounds = None if model.sde._limits is None else Bounds(model.sde._limits, x.shape[-1]).like(x)
    found = state_switches(call.dynamics, nodes)
    sources, switches = _sources(dynamics, data, x), None if found is None else found.values.function
    equation = Equation(dynamics, bounds, sources, _is_multiplicative(call.dynamics, nodes), switches)
    start = Start.of(call.data.evaluated(prior), len(x), x.device) if given.state is None else None
    structure = structure_of(call.dynamics, data, nodes)
    if sources and not structure.linear and isinstance(call, DosedCall) and call.has_steady_states:
        warn(
            "At a record with SS, paths start from the filter's own steady state, which is approximate for a nonlinear "
            "SDE with noise. To do without it, give the doses that led there, with ADDL."
        )
    return Problem(equation, structure, call.timeline, start, call)


def restarted(x: Tensor, restart: Restarts, family: Family) -> Tensor:
    """The states x `(B, N, d)`, drawn afresh for the sequences that restart at this row."""
    drawn = family.distribution(restart.density[restart.mask]).sample(x.shape[1:2])
    return x.index_put((restart.mask,), drawn.movedim(0, 1).to(x))


def without_gated(given: Arguments, out: FilterOutput) -> Arguments:
    """The particles must condition on the same readings as the filter did."""
    return given._replace(y=out._accepted) if out.gated.any() else given


def _zeros(channels: int, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
    return x.new_zeros(*x.shape[:-1], channels)


def _sources(dynamics: Dynamics, data: Any, x: Tensor) -> int:
    """How many Brownian motions drive the state."""
    if not data.moving.any():
        return 0
    b, j = data.moving.nonzero()[:1].T
    inputs = data.interval.inputs
    diffusion = dynamics.diffusion(
        When(data.interval.start[b, j], None if inputs is None else inputs[b, j]), x[b, None]
    )
    return 0 if diffusion.constant and not diffusion.values.any() else diffusion.values.shape[-1]


def _is_multiplicative(recorded: Dynamics, nodes: int) -> bool:
    if not isinstance(diffusion := recorded.diffusion_term, ModelFunction):
        return False
    try:
        return diffusion.traits(nodes).reads_x
    except Exception:  # it cannot be recorded, so nothing is proved
        return True
