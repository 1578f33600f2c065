"""The propagation between readings, as a module for torchdiffeq."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._algebra.frame import Frame
from .._algebra.tables import constant
from .._checks import has_values, require_entries
from .._model.calling import When
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .family import Family


class Flow(nn.Module):
    """The Fokker–Planck equation of `sde`, projected onto `family`. The filter's own is `model.flow`.

    Its state `(..., size)` is the mean, then ν = vecl(L) for L Lᵀ = ½Σ⁻¹, then whatever else the family needs.

    >>> import torchdiffeq, torchpf as pf
    >>> flow = pf.Flow(pf.SDE(lambda t, x: -x, 1.0), pf.GaussianFamily(1))
    >>> path = torchdiffeq.odeint(flow, flow.initial(pf.Prior([3.0], 0.1)), torch.tensor([0.0, 20.0]))
    >>> round(flow.distribution(path[-1]).variance.item(), 4)
    0.5
    """

    def __init__(self, sde: SDE, family: Family) -> None:
        super().__init__()
        if not isinstance(sde, SDE):
            raise ValueError(f"sde must be an SDE(drift, diffusion), but is a {type(sde).__name__}.")
        if not isinstance(family, Family):
            raise ValueError(f"family must be a family such as GaussianFamily(d), but is {family!r}.")
        if sde.jump is not None and not family.takes_jumps:
            raise ValueError(f"{family} cannot take a jump. Use degree=2 or degree=4.")
        self.sde, self.family = sde, family if sde._limits is None else family.within(sde._limits)

    def extra_repr(self) -> str:
        return f"family={self.family}"

    def forward(
        self, t: Tensor | float, state: Tensor, inputs: Tensor | None = None, step: Tensor | None = None
    ) -> Tensor:
        """The state's rate. `t` is a number or has the state's leading shape, and `inputs` is `(..., k)`.

        A solver with a fixed step may pass it, shaped like `t`. `GramFamily` then damps what that step cannot follow.
        """
        if not isinstance(t, Tensor):
            t = torch.tensor(t, dtype=torch.float64, device=state.device)
        return self._family_for(state).rate(self.sde._bind(), When(t, inputs), state, step)

    @staticmethod
    def norm(error: Tensor) -> Tensor:
        """For `odeint(..., options={"norm": flow.norm})`, which is advisable above degree 2.

        torchdiffeq's own norm averages over the batch, and ends the solve if a trial step overflows. This one
        takes the worst member, and has such a step tried again.
        """
        return error.detach().square().mean(-1).sqrt().nan_to_num(torch.inf, torch.inf).max()

    def initial(self, prior: AnyPrior) -> Tensor:
        """The state that stands for `prior`, in float64."""
        mean, whitener = (prior := as_prior(prior))._factored()
        if mean.shape[-1] != self.family.d:
            raise ValueError(f"The prior has {mean.shape[-1]} states, but the model has {self.family.d}.")
        if self.sde._limits is not None:
            low, high = constant(self.sde._limits, mean.device)
            require_entries("The prior's mean", mean, (low <= mean) & (mean <= high), "within the bounds, low and high")
        family, frame = self.family.like(mean), Frame.of(mean, whitener)
        if prior.weights is None:
            return family.start(frame)
        weights = prior._shares().to(mean).expand(mean.shape[:-1])
        return family.of_components(*_heaviest_first((family.component or family).start(frame), weights))

    def split(self, state: Tensor) -> tuple[Tensor, ...]:
        """The mean `(..., d)`, ν `(..., d(d+1)/2)`, and the family's other coordinates; of a state or a rate."""
        return state.split(self._family_for(state).sizes, -1)

    def distribution(self, state: Tensor) -> Distribution:
        return self._family_for(state).distribution(state)

    def _family_for(self, state: Tensor) -> Family:
        if state.shape[-1:] != (size := sum(self.family.sizes),):
            raise ValueError(f"state must have shape (..., {size}) for {self.family}, but has {tuple(state.shape)}.")
        return self.family.like(state)


def _heaviest_first(densities: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The densities and log-weights that count. A sequence with fewer repeats its heaviest, with no weight."""
    weights, order = weights.sort(dim=-1, descending=True, stable=True)
    live = weights > 0
    count = int(live.sum(-1).max()) if has_values(live) else live.shape[-1]
    order, log_weights = order.where(live, order[..., :1]), weights.where(live, 1).log().where(live, -torch.inf)
    return densities.take_along_dim(order[..., :count, None], -2), log_weights[..., :count]
