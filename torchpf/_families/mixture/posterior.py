"""A filtered mixture as a `torch.distributions` object."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily

from ..posterior import checked_levels

_BISECTIONS = 60


class MixturePosterior(MixtureSameFamily):
    """A `MixtureSameFamily` with a covariance, marginal densities and quantiles. A spare component has no weight."""

    def __init__(self, log_weights: Tensor, components: Any) -> None:
        # A step that failed is NaN in its components, which is enough to make NaN of all that is asked of it.
        super().__init__(Categorical(logits=log_weights.nan_to_num(0), validate_args=False), components, False)
        self._weights, self._each = self.mixture_distribution.probs.unsqueeze(-1), components

    @property
    def covariance_matrix(self) -> Tensor:
        apart = self._each.mean - self.mean.unsqueeze(-2)
        return (self._weights.unsqueeze(-1) * self._each.covariance_matrix).sum(-3) + (self._weights * apart).mT @ apart

    def marginal_density(self, state: int, values: Any) -> Tensor:
        """The density of one state at `values` `(n,)`, of shape `(*batch, n)`."""
        return (self._weights * self._each.marginal_density(state, values)).sum(-2)

    @torch.no_grad()
    def quantile(self, q: Any) -> Tensor:
        """Each state's quantiles, of shape `(*q.shape, *batch, d)`. They lie between those of the components."""
        ends, q = self._each.quantile(q), checked_levels(q, self._weights)
        low, high, q = ends.amin(-2), ends.amax(-2), q.reshape(q.shape + (1,) * self.mean.ndim)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = (self._weights * self._each._marginal_cdf(middle.unsqueeze(-2))).sum(-2) < q
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return (low + high) / 2
