"""A picture of the readings that a model expects, between the rows of the data too."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_integer
from .._fitting.calls import Batch, filter_output, has_own_starts, modules_of
from .._inference.module import ProjectionFilter
from .._model.prior import AnyPrior
from .._model.records import WIDTH, has_records, own_inputs, without_events
from .._population.module import Population
from .._timeline.data import prepare
from .labels import as_labels
from .plots import _array, _axes_over_time, _require_index


@torch.no_grad()
def plot_prediction(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    sequence: int = 0,
    channel: int = 0,
    level: float = 0.9,
    free_run: bool = False,
    until: float = math.inf,
    constants: str | None = None,
    points: int = 100,
    label: str = "prediction",
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Draws one channel's predicted median and central band over time, and its readings as dots. Returns the axes.

    Args:
        model, y, t, inputs, t0, prior: As for `fit`. A `Predictive` adds the parameters' uncertainty to the band.
        sequence, channel: Which of y to draw.
        level: The probability that the band holds.
        free_run: Predict from the prior and the inputs alone. The default uses the readings before each time.
        until: Use no reading after this time, so that the rest is a forecast.
        constants: For a `Population`: "typical" draws a sequence with no effects, and "individual" this one with its
            most probable constants. The default averages over what the readings before each time say of them.
        points: Draw at about this many times between the rows too. A model with a `jump` would take one at each, so it
            is drawn at the rows alone.
        label: The line's name in the legend.
        labels: What `from_table` returned, to show its columns' names and its dates. Or a name for each channel.
        ax: The matplotlib axes to draw on. The default is a new figure's.
    """
    if not isinstance(model, nn.Module) or not (filters := modules_of(model, ProjectionFilter)):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")
    inputs = None if inputs is None else as_tensor("inputs", inputs)
    data = prepare(y, t, None if inputs is None else own_inputs(inputs), t0, None, resumed=False, hold="constant")
    for name, index, size in (("sequence", sequence, len(data.y)), ("channel", channel, data.y.shape[-1])):
        require_integer(name, index, -size)
        _require_index(name, index, size)
    require_integer("points", points, 0)
    names = as_labels(labels, data.y.shape[-1])
    last = until.item() if isinstance(until, Tensor) and until.numel() == 1 else until
    if not isinstance(last, numbers.Real) or math.isnan(last):
        raise ValueError(f"until must be one time, as a number on the clock of t, but is {until!r}. NaN pads t.")
    if not (valid := data.valid[sequence]).any():
        raise ValueError(f"Sequence {sequence} has no step to plot: it is all padding.")
    if constants not in (None, "typical", "individual") or (constants and not modules_of(model, Population)):
        raise ValueError(
            f'constants must be None, or for a Population "typical" or "individual", but is {constants!r}.'
        )
    if constants == "individual" and free_run:
        raise ValueError("A sequence's individual constants come from its readings, which free_run leaves out.")
    times, readings = data.t[sequence, valid], data.y.masked_fill(~data.observed, torch.nan)[sequence, valid]

    fine, row, share = _refined(times, 0 if any(part.sde.jump is not None for part in filters) else points)
    # The other sequences stay in the batch with one row each, since a prior, t0 or breaks may differ by sequence.
    fine_t = fine.new_full((len(data.t), len(fine)), torch.nan)
    fine_t[:, 0], fine_t[sequence] = data.t[:, 0], fine
    fine_y = readings.new_full((*fine_t.shape, readings.shape[-1]), torch.nan)
    if not free_run:
        fine_y[sequence, share == 0] = readings.masked_fill((times > float(last)).unsqueeze(-1), torch.nan)
    if (u := data.inputs) is not None:
        if inputs.ndim < as_tensor("y", y).ndim:
            u = u[:, 0]
        elif any(part.hold == "linear" for part in filters):
            u = u[:, row].lerp(u[:, (row + 1).clamp(max=len(times) - 1)], share.to(u).unsqueeze(-1))
        else:
            u = u[:, row]
        if has_records(inputs):
            records = inputs.reshape(*data.t.shape, -1)[:, row, -WIDTH:].to(u)
            u = torch.cat([u, torch.where((share == 0).unsqueeze(-1), records, without_events(records))], -1)
    batch = Batch.of(y=fine_y, t=fine_t, inputs=u, t0=t0)
    if isinstance(model, Population) and not has_own_starts(model, prior):  # each of the others would take its nodes
        batch, sequence = batch.take(torch.tensor([sequence])), 0
    out = filter_output(batch.run(model, prior))
    out = getattr(out, constants) if constants else out

    low, high = (_array(end[sequence, :, channel]) for end in out.prediction.interval(level))
    ax, clock = _axes_over_time(ax, names, names.channels[channel]), names.times(_array(fine))
    (line,) = ax.plot(clock, _array(out.prediction.quantile(0.5)[sequence, :, channel]), label=label)
    ax.fill_between(clock, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    name = "_again" if "readings" in ax.get_legend_handles_labels()[1] else "readings"  # a legend skips "_..."
    size = 5 if len(times) < 300 else 1
    ax.plot(names.times(_array(times)), _array(readings[:, channel]), "k.", markersize=size, label=name, zorder=1.5)
    ax.legend()
    return ax


def _refined(times: Tensor, points: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the times with about `points` more between, the row that each follows, and its share of that gap."""
    gaps = times.diff(append=times[-1:])
    counts = (gaps / gaps.sum() * points).nan_to_num().ceil().clamp(min=1).long()
    row = torch.repeat_interleave(counts)
    share = (torch.arange(len(row)).to(times) - (counts.cumsum(0) - counts)[row]) / counts[row]
    return times[row] + share * gaps[row], row, share
