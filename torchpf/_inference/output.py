"""What the filter returns."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._status import Status
from .prediction import SomeRows
from .state import FilterState


class Spread(NamedTuple):
    std: Tensor
    covariance: Tensor


@dataclass(eq=False)
class Moments:
    """The state's mean and deviation `(B, T, d)` and covariance `(B, T, d, d)`, at times `t` `(B, T)`.

    For one sequence there is no B. Padded steps have NaN for a time, and repeat the last moments. `status` `(B,)`
    is 0 for success, and otherwise a `Status`; the moments are NaN from the step at which a sequence failed.
    """

    t: Tensor
    mean: Tensor
    status: Tensor
    _spread: Any = field(repr=False)  # has `std` and `covariance`, which heads compute only when they are asked for
    _family: Any = field(repr=False)

    @functools.cached_property
    def std(self) -> Tensor:
        return self._spread.std

    @functools.cached_property
    def covariance(self) -> Tensor:
        return self._spread.covariance

    @property
    def reasons(self) -> dict[int, str]:
        """Why each failed sequence failed."""
        return {i: Status(code).reason for i, code in enumerate(self.status.flatten().tolist()) if code}

    def _by_time(self) -> "Moments":
        """As much of this result as is at the times `t`."""
        return self


@dataclass(eq=False)
class FilterOutput(Moments):
    """The moments given the readings up to each step, and what the filter made of those readings.

    With `at=`, the moments and the posterior are at those times, and all else is still for the readings.

    Attributes:
        log_likelihood: `(B,)`, the log-probability of each sequence's readings.
        step_log_likelihood: `(B, T)`, that of each step given those before.
        state: Where the stream stands after the last step.
        prediction: What was expected of each reading before it was seen.
    """

    log_likelihood: Tensor
    step_log_likelihood: Tensor
    state: FilterState
    prediction: Any = field(repr=False)  # a `BasePrediction`
    _y: Tensor = field(repr=False)
    _densities: Any = field(repr=False)

    @functools.cached_property
    def posterior(self) -> Distribution:
        """The filtered densities, of batch shape `(B, T)`, with `marginal_density` and `quantile` besides."""
        return self._family.distribution(self._densities)

    @functools.cached_property
    def innovations(self) -> Tensor:
        """(y − prediction.mean) / prediction.std, and NaN where there is no reading."""
        return self.prediction._standardise(self._y)

    @functools.cached_property
    def squared_distance(self) -> Tensor:
        """Mahalanobis's `(B, T)`, of each reading from its prediction, over the channels that were read; or NaN."""
        return self.prediction._squared_distance(self._y)

    @functools.cached_property
    def gated(self) -> Tensor:
        """`(B, T)`: true where the sensor's gate turned the reading away."""
        return self.prediction._gated(self._y)

    def _by_time(self) -> Moments:
        if isinstance(self.prediction, SomeRows):
            return Moments(self.t, self.mean, self.status, self._spread, self._family)
        return self

    @property
    def _accepted(self) -> Tensor:
        """The readings that the filter took in, with NaN for the rest."""
        return self._y.masked_fill(self.gated.unsqueeze(-1), torch.nan)
