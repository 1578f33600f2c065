"""What a stream's step returns."""

import functools
from collections.abc import Callable

from torch import Tensor

from ..._status import Status


class Estimate:
    """The state's moments after one row. Later steps do not change it. If y was `(m,)`, there is no B.

    Attributes:
        mean, std, covariance: `(B, d)`, `(B, d)` and `(B, d, d)`, given the readings so far.
        log_likelihood: `(B,)`, of this row's reading given the earlier ones.
        status: `(B,)`. If it is not 0 the row was dropped: its log-likelihood is 0, and the moments are the state's.
        gated: `(B,)`, true where the sensor's gate turned the reading away. The status is then 0.
    """

    def __init__(self, read: Callable[[str], Tensor]) -> None:
        self._read = read  # a tensor costs as much to make as a small filter's step, so each waits until it is wanted

    @functools.cached_property
    def mean(self) -> Tensor:
        return self._read("mean")

    @functools.cached_property
    def std(self) -> Tensor:
        return self._read("std")

    @functools.cached_property
    def covariance(self) -> Tensor:
        return self._read("covariance")

    @functools.cached_property
    def log_likelihood(self) -> Tensor:
        return self._read("log_likelihood")

    @functools.cached_property
    def status(self) -> Tensor:
        return self._read("status")

    @functools.cached_property
    def gated(self) -> Tensor:
        return self._read("gated")

    @property
    def reasons(self) -> dict[int, str]:
        """Why each dropped row was dropped."""
        return {i: Status(code).reason for i, code in enumerate(self.status.flatten().tolist()) if code}

    def __repr__(self) -> str:
        parts = (f"{name}={getattr(self, name)}" for name in ("mean", "std", "log_likelihood", "status"))
        return f"Estimate({', '.join(parts)})"
