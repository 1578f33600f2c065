"""Warns of a gradient that leaves out how the crossing of a switch on the state moves."""

import torch
from torch import Tensor

from .._analysis.switches import Bracket, Switches, jumps_between
from .._bundles import map_tensors
from .._families.family import Family, StateMoments
from .._model.sde import Dynamics
from .._timeline.breaks import Timeline
from .failures import Outcome

_REACH = 2.0  # deviations: about as far out as the nodes that count
_MESSAGE = (
    "the state crosses a switch in the model, and this solver's gradient leaves out how that crossing moves. Use the "
    "default Solver() at degree 2 or with components, smooth the switch with a sigmoid, or call under torch.no_grad()."
)


def review_switches(
    outcome: Outcome, timeline: Timeline, family: Family, dynamics: Dynamics, switches: Switches, start: Tensor
) -> None:
    """Looks along two lines for each interval, from one edge of the density at its start to the other at its end."""
    result, data = outcome.result, timeline.data
    if not (switches.learned or result.predicted.requires_grad):
        return
    moving = data.moving & ~outcome.lost
    with torch.no_grad():
        before = torch.cat([start.unsqueeze(1), result.filtered[:, :-1]], 1)
        first, last = (StateMoments(*family.moments(x[moving].double())) for x in (before, result.predicted))
        signs = 1 - 2 * (torch.arange(family.d, device=start.device) % 2).double()
        z = _REACH * torch.stack([torch.ones_like(signs), -signs])
        ends = (family.from_normal(x.mean[:, None], x.std[:, None], side * z) for x, side in ((first, -1), (last, 1)))
        interval = map_tensors(lambda x: x[moving], data.interval)
        middle = interval.at(torch.full_like(interval.length, 0.5))
        found = jumps_between(dynamics, switches, middle, Bracket(*(x.to(start.dtype) for x in ends)))
    timeline.warn(moving.masked_scatter(moving, found), _MESSAGE)
