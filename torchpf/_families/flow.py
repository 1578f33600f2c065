"""The propagation between readings, as a module for torchdiffeq."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._algebra.frame import Frame
from .._algebra.tables import constant
from .._checks import require_entries
from .._model.calling import When
from .._model.prior import AnyPrior, as_prior
from .._model.sde import SDE
from .._solvers.method import Equation
from .abilities import TakesBounds, TakesMixtures
from .family import Family, FlowFamily
from .moves import like_result


class Flow(nn.Module):
    """The Fokker–Planck equation of `sde`, projected onto `family`. The filter's own is `model.flow`.

    For the built-in families its state `(..., size)` is the mean, then ν = vecl(L) for L Lᵀ = ½Σ⁻¹, then whatever else
    the family needs.

    Args:
        sde: The state's dynamics.
        family: The densities to project onto, such as `GaussianFamily(d)`.

    >>> import torchdiffeq, torchpf as pf
    >>> flow = pf.Flow(pf.SDE(lambda t, x: -x, 1.0), pf.GaussianFamily(1))
    >>> path = torchdiffeq.odeint(flow, flow.initial(pf.Prior([3.0], 0.1)), torch.tensor([0.0, 20.0]))
    >>> round(flow.distribution(path[-1]).variance.item(), 4)
    0.5
    """

    def __init__(self, sde: SDE, family: Family) -> None:
        super().__init__()
        self._set_parts(sde, family)

    def _set_parts(self, sde: SDE, family: Family) -> None:
        """Checks them, and takes the family's variant for the SDE's bounds."""
        if not isinstance(sde, SDE):
            raise ValueError(f"sde must be an SDE(drift, diffusion), but is a {type(sde).__name__}.")
        if not isinstance(family, Family):
            raise ValueError(f"family must be a family such as GaussianFamily(d), but is {family!r}.")
        if (parts := (sde, family, sde._jumps, sde._limits)) == vars(self).get("_parts"):
            return
        if sde._jumps and not family.takes_jumps:
            raise ValueError(
                f"{family} cannot take a jump or doses: it has no method `jump`. Use degree=2 or degree=4."
            )
        if (box := sde._limits) is not None:
            if not isinstance(family, TakesBounds):
                raise ValueError(
                    f"low and high need degree=2, but the family is {family}. Or write the model in log x."
                )
            family = family.within(box)
        self.sde, self.family, self._parts = sde, family, parts

    def extra_repr(self) -> str:
        return f"family={self.family}"

    def forward(
        self,
        t: Tensor | float,
        state: Tensor,
        inputs: Tensor | None = None,
        step: Tensor | None = None,
        *,
        equation: Equation | None = None,
        inflow: Tensor | None = None,
    ) -> Tensor:
        """The state's rate. `t` is a number or has the state's leading shape, and `inputs` is `(..., k)`.

        A solver with a fixed step may pass it, shaped like `t`. `GramFamily` then damps what that step cannot follow.
        The filter's solvers pass the `equation` too, which saves binding the SDE anew at each evaluation,
        and the `inflow` `(..., d)` of any infusions, which is added to the drift.
        """
        if not isinstance(t, Tensor):
            t = torch.tensor(t, dtype=torch.float64, device=state.device)
        if equation is None:
            if not isinstance(family := self._family_for(state), FlowFamily):
                raise ValueError(f"{family} has no flow: only a FlowFamily does.")
            equation = Equation(self.sde._bind(), family, state.dtype, None)
        return equation.evaluate(When(t, inputs, inflow), state, step)

    @staticmethod
    def norm(error: Tensor) -> Tensor:
        """For `odeint(..., options={"norm": flow.norm})`, which is advisable above degree 2.

        torchdiffeq's own norm averages over the batch, and ends the solve if a trial step overflows. This one
        takes the worst element of the batch, and has such a step tried again.
        """
        return error.detach().square().mean(-1).sqrt().nan_to_num(torch.inf, torch.inf).max()

    def initial(self, prior: AnyPrior, *, dtype: torch.dtype | None = None) -> Tensor:
        """The state that stands for `prior`, in float64.

        The flow cannot start from a deviation of 0, which is refused. Given a `dtype`, it becomes that type's rounding.
        """
        mean, whitener = (prior := as_prior(prior))._mean_and_whitener(dtype)
        if mean.shape[-1] != self.family.d:
            raise ValueError(f"The prior has {mean.shape[-1]} states, but the model has {self.family.d}.")
        if self.sde._limits is not None:
            low, high = constant(self.sde._limits, mean.device)
            require_entries("The prior's mean", mean, (low <= mean) & (mean <= high), "within the bounds, low and high")
        family, frame = self.family.like(mean), Frame.of(mean, whitener)
        if prior.weights is None:
            return like_result(
                family, "start", family.start(frame), mean[..., :1].expand(*mean.shape[:-1], sum(family.sizes))
            )
        weights = prior._normalised_weights().to(mean).expand(mean.shape[:-1])
        if not isinstance(family, TakesMixtures):
            raise ValueError(
                f"The prior is a mixture, which {family} cannot hold. "
                f"Give the filter components={int((weights > 0).sum(-1).max())} or more, or a prior of one Gaussian."
            )
        return family.start_mixture(frame, weights)

    def split(self, state: Tensor) -> tuple[Tensor, ...]:
        """The mean `(..., d)`, ν `(..., d(d+1)/2)`, and the family's other coordinates; of a state or a rate."""
        return state.split(self._family_for(state).sizes, -1)

    def distribution(self, state: Tensor) -> Distribution:
        """The density that a state stands for."""
        return self._family_for(state).distribution(state)

    def _family_for(self, state: Tensor) -> Family:
        if state.shape[-1:] != (size := sum(self.family.sizes),):
            raise ValueError(f"state must have shape (..., {size}) for {self.family}, but has {tuple(state.shape)}.")
        return self.family.like(state)
