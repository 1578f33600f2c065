"""The live components of a batch of mixtures as one list, so that a sequence pays only for those that it has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._bundles import Bundle, map_tensors
from ..._status import Status
from ..moves import Update

UNUSED = -1e4  # the log-weight of a slot that holds no component
_NEGLIGIBLE = 1e-6  # a lighter component is dropped if it fails
_NOTABLE = 0.02  # a heavier one passes its warning on to the sequence


class Layout(NamedTuple):
    sizes: Tensor  # each sequence's number of components
    starts: Tensor  # its first row
    places: Tensor  # each component's place within its sequence


class Components(NamedTuple):
    """Each sequence has at least one, and they are listed sequence by sequence."""

    owner: Tensor  # (N,), the sequence of each
    log_weight: Tensor  # (N,), in float64
    density: Tensor  # (N, size), of the component family
    sequences: int

    @classmethod
    def of(cls, slots: Tensor) -> "Components":
        """From `(B, K, size + 1)`: in each slot, a density and then its log-weight."""
        live = (slots[..., -1] > UNUSED / 2).flatten().nonzero()[:, 0]
        density, log_weight = slots.flatten(0, 1).index_select(0, live).split([slots.shape[-1] - 1, 1], -1)
        return cls(live // slots.shape[1], log_weight[:, 0].double(), density, len(slots))

    def slots(self, count: int) -> Tensor:
        """The reverse of `of`, with the heaviest first. Unused slots repeat its density, to stay valid."""
        sizes, starts, _ = self.layout()
        order = self.padded(self.log_weight.detach(), -torch.inf, count).argsort(dim=1, descending=True, stable=True)
        unused = order >= sizes.unsqueeze(1)
        rows = (starts.unsqueeze(1) + torch.where(unused, order[:, :1], order)).flatten()
        whole = torch.cat([self.density, self.log_weight.to(self.density.dtype).unsqueeze(1)], 1).index_select(0, rows)
        last = torch.arange(whole.shape[1], device=rows.device) == whole.shape[1] - 1
        return whole.view(self.sequences, count, -1).masked_fill(unused.unsqueeze(2) & last, UNUSED)

    def layout(self) -> Layout:
        sizes = torch.bincount(self.owner, minlength=self.sequences)
        starts = sizes.cumsum(0) - sizes
        return Layout(sizes, starts, torch.arange(len(self.owner), device=sizes.device) - starts[self.owner])

    def padded(self, values: Tensor, fill: float, width: int) -> Tensor:
        """Values `(N, ...)` as `(B, width, ...)`."""
        whole = values.new_full((self.sequences * width, *values.shape[1:]), fill)
        return whole.index_copy_(0, self.owner * width + self.layout().places, values).unflatten(0, (-1, width))

    def take(self, rows: Tensor) -> "Components":
        owner, log_weight, density = (x.index_select(0, rows) for x in (self.owner, self.log_weight, self.density))
        return Components(owner, log_weight, density, self.sequences)

    def spread(self, by_sequence: Bundle) -> Bundle:
        """The same with a row for each component."""
        return map_tensors(lambda x: x.index_select(0, self.owner), by_sequence)

    def total(self, values: Tensor) -> Tensor:
        """This and the next two reduce over each sequence's components."""
        return values.new_zeros(self.sequences).index_add(0, self.owner, values)

    def greatest(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.sequences).scatter_reduce(0, self.owner, values, "amax", include_self=False)

    def log_total(self, log_values: Tensor) -> Tensor:
        top = self.greatest(log_values.detach())
        return top + self.total((log_values - top[self.owner]).exp()).log()

    def shares(self, log_values: Tensor) -> Tensor:
        """The softmax over each sequence's components."""
        return (log_values - self.log_total(log_values)[self.owner]).exp()

    def moved(self, move: Callable[..., Update], *given: Any) -> tuple["Components", Tensor]:
        """The components after `move(density, *given)`, which adds its evidence to their weights; and a status `(B,)`.

        A component with no evidence is dropped, and so is a negligible one that fails. The others then move again
        without them, since a NaN would reach the shared gradients.
        """
        density, gain, code = move(self.density, *given)
        if not (code.any() or gain.isneginf().any()):
            return self._replace(density=density, log_weight=self.log_weight + gain), code.new_zeros(self.sequences)
        weight = self.log_weight.detach().exp()
        dropped = gain.isneginf() | ((code > 0) & (weight < _NEGLIGIBLE))
        dropped &= (self.total((~dropped).long()) > 0)[self.owner]
        if dropped.any():
            return self.take((~dropped).nonzero()[:, 0]).moved(move, *map_tensors(lambda x: x[~dropped], given))
        code = code.masked_fill(gain.isneginf(), int(Status.NON_FINITE_UPDATE))
        log_weight = self.log_weight + gain.masked_fill(code > 0, 0)
        notable = self.shares(log_weight.detach()) > _NOTABLE
        fault, caution = self.greatest(code), -self.greatest(-code * notable)
        density = torch.where((code > 0).unsqueeze(1), self.density, density)
        return self._replace(density=density, log_weight=log_weight), torch.where(fault > 0, fault, caution)
