"""What a smoothing layer returns: the smoother's moments beside the filter's likelihood, from one forward pass."""

import dataclasses
import functools
from typing import Any

from torch.distributions import Distribution

from .._algebra.linalg import cholesky
from .._families.posterior import NormalPosterior
from .call import Arguments, Call
from .filter import Filter
from .output import FilterOutput


class SmoothedOutput(FilterOutput):
    """The moments and the posterior are given all readings. The likelihood, prediction and state are the filter's."""

    @functools.cached_property
    def posterior(self) -> Distribution:
        lower = cholesky(self.covariance.double()).to(self.mean)
        return NormalPosterior(self.mean, scale_tril=lower, validate_args=False)


def smoothed_output(model: Filter, given: Arguments) -> SmoothedOutput:
    return model._given_all_readings(given, True, _both)


def _both(call: Call) -> SmoothedOutput:
    results: dict[str, Any] = vars(call.filtered()) | vars(call.smoothed()) | {"_densities": None}
    return SmoothedOutput(**{field.name: results[field.name] for field in dataclasses.fields(SmoothedOutput)})
