"""What a stream's step returns."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._status import Status


def _field(name: str) -> Any:
    return property(lambda self: self._read(self._report, self._index, name))


class Estimate:
    """The state's moments after one row. Later steps do not change it. If y was `(m,)`, there is no B.

    Attributes:
        mean, std, covariance: `(B, d)`, `(B, d)` and `(B, d, d)`, given the readings so far.
        log_likelihood: `(B,)`, of this row's reading given the earlier ones.
        status: `(B,)`. If it is not 0 the row was dropped: its log-likelihood is 0, and the moments are the state's.
        gated: `(B,)`, true where the sensor's gate turned the reading away. The status is then 0.
    """

    __slots__ = "_index", "_read", "_report"

    # Making all these tensors would take as long as a small filter's step, so each is made when it is wanted.
    mean: Tensor = _field("mean")
    std: Tensor = _field("std")
    covariance: Tensor = _field("covariance")
    log_likelihood: Tensor = _field("log_likelihood")
    status: Tensor = _field("status")
    gated: Tensor = _field("gated")

    def __init__(self, read: Callable[[Any, Any, str], Tensor], report: Any, index: Any) -> None:
        self._read, self._report, self._index = read, report, index

    @property
    def reasons(self) -> dict[int, str]:
        """Why each dropped row was dropped."""
        return {i: Status(code).reason for i, code in enumerate(self.status.flatten().tolist()) if code}

    def __repr__(self) -> str:
        parts = (f"{name}={getattr(self, name)}" for name in ("mean", "std", "log_likelihood", "status"))
        return f"Estimate({', '.join(parts)})"
