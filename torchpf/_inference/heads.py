"""The filter of a layer with heads."""

import math

import torch
from torch import Tensor, nn

from .._checks import require_integer
from .._model.parameters import Positive
from .call import Arguments
from .filter import Filter
from .heads_call import HeadsCall
from .streams.adapters import HeadsAdapter

# At the start, in units of the time scale: the slowest and fastest decay, and the lowest and highest frequency.
_RATES, _FREQUENCIES = (0.005, 0.5), (0.01, 1.0)
_INFORMATION = 6.0  # of one reading, over a head's rate. It then remembers for about a quarter of its time constant.
_GOLDEN = (5**0.5 - 1) / 2


class HeadsFilter(Filter):
    """`heads` filters of `size` states. Each takes its group's features for `offset + loadings x + noise`.

    It is called as a `ProjectionFilter` is. Its prior is N(0, I) unless one is given.

    Attributes:
        rate, frequency: λ and ω of each pair of states, `(heads, pairs)`, in units of `time_scale`.
        loadings, noise: `(heads, features / groups, size)`, and the noise's deviations `(heads, features / groups)`.
        pull: `(inputs, heads · size)`. The states decay towards the inputs times this.
    """

    _adapter = HeadsAdapter
    # Defaults for a model that was stored without these.
    groups: int = 1
    parallel: bool | None = None
    _reads_std = False  # whether the inputs end with each reading's own deviation. See `_nn/deviations.py`.

    def __init__(
        self,
        features: int,
        heads: int,
        size: int,
        *,
        inputs: int,
        groups: int,
        time_scale: float,
        parallel: bool | None,
        on_failure: str,
    ) -> None:
        super().__init__(on_failure)
        require_integer("inputs", inputs, 0)
        require_integer("groups", groups, 1)
        if features % groups or heads % groups:
            raise ValueError(f"groups must divide features and heads, but they are {groups}, {features} and {heads}.")
        if not (isinstance(time_scale, int | float) and 0 < time_scale < math.inf):
            raise ValueError(f"time_scale must be a positive number, but is {time_scale!r}.")
        if parallel is not None and not isinstance(parallel, bool):
            raise ValueError(f"parallel must be True, False or None, but is {parallel!r}.")
        self.heads, self.size, self.time_scale, self.parallel = heads, size, time_scale, parallel
        self.groups, read, together = groups, features // groups, heads // groups
        count = together * ((size + 1) // 2)  # each group starts with the whole range of rates
        place = torch.arange(count, dtype=torch.get_default_dtype()).view(-1, together).T.repeat(groups, 1) + 0.5
        rate = _between(_RATES, place / count)
        self.rate = Positive(rate.contiguous())
        frequency = _between(_FREQUENCIES, place[:, : size // 2] * _GOLDEN % 1)
        self.frequency = Positive(frequency.contiguous()) if size > 1 else None
        loadings, noise = torch.randn(heads, read, size), torch.ones(heads, read)
        if groups == 1:
            loadings *= (_INFORMATION / read * rate).sqrt().repeat_interleave(2, 1)[:, None, :size]
        else:  # a feature of its own may be read seldom, so a head starts by following each reading closely
            loadings, noise = nn.functional.normalize(loadings * loadings[:, :1].sign(), dim=-1) / read**0.5, noise / 2
        self.loadings, self.noise = nn.Parameter(loadings), Positive(noise)
        self.offset = nn.Parameter(torch.zeros(features))
        self.pull = nn.Parameter(torch.randn(inputs, heads * size) / inputs**0.5) if inputs else None

    def extra_repr(self) -> str:
        shown = "heads", "size", "groups", "time_scale", "parallel", "on_failure"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)

    def _is_small(self) -> bool:
        return self.size <= 32  # tracing then takes about 5 s, whatever the number of heads

    def _call(self, given: Arguments) -> HeadsCall:
        return HeadsCall(self, given)


def _between(ends: tuple[float, float], share: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** share
