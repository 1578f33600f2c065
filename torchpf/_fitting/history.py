"""What `fit` returns."""

import copyreg
from typing import Any


class History(list[float]):
    """The loss at each iteration: minus the log-likelihood and any log-prior, over the number of values in y.

    Attributes:
        dropped: How many sequences had failed, and so were left out, at each iteration.
        converged: Whether the model is at a maximum. With several, it may not be the highest.
        reason: How the fit ended, in words.
        starts: With several, the log-likelihood and any log-prior where each ended. It is −∞ for one that failed.
        reached: How many of the starts came within 0.1 of the best.
    """

    def __init__(self) -> None:
        super().__init__()
        self.dropped: list[int] = []
        self.converged, self.reason = False, ""
        self.starts: list[float] = []
        self.reached = 1

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """The losses go with the attributes, since `torch.load(weights_only=True)` appends only to a plain list."""
        return copyreg.__newobj__, (type(self),), vars(self) | {"losses": list(self)}  # type: ignore[attr-defined]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Earlier releases appended the losses, and stored `dropped` alone."""
        vars(self).update(vars(History()) | {"reason": "It was stored by a release that did not say."} | stored)
        self.extend(vars(self).pop("losses", ()))
