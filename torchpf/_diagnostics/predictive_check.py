"""The visual predictive check: do studies that are simulated from the model look like the real one?"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import require_integer, require_memory
from .._data.simulation import simulate
from .._fitting.calls import has_own_starts
from .._model.prior import AnyPrior
from .._population.state import PopulationState
from .labels import as_labels
from .likelihood import require_level
from .plots import _array, _axes_over_time, _require_index

_BAND = 0.025, 0.975  # of the simulated studies' percentiles
_ROWS = 2**18  # that are simulated at once


@torch.no_grad()
def plot_predictive_check(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    channel: int = 0,
    level: float = 0.8,
    bins: int = 10,
    studies: int = 200,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Draws three percentiles of one channel's readings over time, each in the band where the model expects it.

    The bands hold 95% of simulated studies that have the same times, inputs and missing readings. So a line should
    leave its band at about one bin in twenty. It uses torch's global generator, and returns the axes.

    Args:
        model: A `Population` or a `ProjectionFilter`.
        y, t, inputs, t0, prior: As in a call of the model.
        level: The share of the readings between the outer two percentiles. The third is the median.
        bins: At most this many stretches of time, with about equally many readings in each.
        studies: How many to simulate.
        channel, labels, ax: As for `plot_prediction`.
    """
    data = PopulationState.of(y, t, inputs, t0, prior)
    require_integer("channel", channel, -data.y.shape[-1])
    _require_index("channel", channel, data.y.shape[-1])
    require_integer("bins", bins, 1)
    require_integer("studies", studies, 20)
    require_level(level)
    names = as_labels(labels, data.y.shape[-1])
    if not (read := ~data.y[..., channel].isnan()).any():
        raise ValueError(f"Channel {channel} has no readings to check.")
    require_memory(f"{studies:,} studies", 32 * studies * int(read.sum()), data.y.device)
    times, readings = _array(data.t[read]), _array(data.y[..., channel][read])
    simulated = np.concatenate([_array(part[..., channel][:, read]) for part in _studies(model, data, studies)])

    ordered = np.sort(times)
    which = np.searchsorted(np.unique(ordered[np.arange(bins) * len(times) // bins]), times, side="right")
    members, levels = [which == each for each in np.unique(which)], [(1 - level) / 2, 0.5, (1 + level) / 2]
    clock = names.times(np.array([np.median(times[own]) for own in members]))
    found = np.stack([np.quantile(readings[own], levels) for own in members], -1)
    expected = np.stack([np.quantile(simulated[:, own], levels, axis=1) for own in members], -1)

    ax = _axes_over_time(ax, names, names.channels[channel])
    ax.plot(names.times(times), readings, ".", color="0.6", markersize=4, label="readings")
    outer = f"{100 * levels[0]:.3g}% and {100 * levels[2]:.3g}%"
    for i, (name, colour, style) in enumerate(((outer, "C0", "--"), ("median", "C1", "-"), ("", "C0", "--"))):
        low, high = np.quantile(expected[i], _BAND, axis=0)
        ax.fill_between(clock, low, high, color=colour, alpha=0.25, linewidth=0, label=name and f"{name}, simulated")
        ax.plot(clock, found[i], style, color=colour, label=name and f"{name}, observed")
    ax.legend()
    return ax


def _studies(model: Any, data: PopulationState, count: int) -> list[Tensor]:
    """Their readings, in parts `(studies, B, T, m)`."""
    batch, parts = len(data.t), []
    together = 1 if has_own_starts(model, data.prior) else max(1, _ROWS // data.t.numel())
    for first in range(0, count, together):
        some = data.take(torch.arange(batch, device=data.t.device).repeat(min(together, count - first)))
        drawn = simulate(model, some.t, inputs=some.inputs, t0=some.t0, prior=some.prior).y
        parts.append(drawn.unflatten(0, (-1, batch)))
    return parts
