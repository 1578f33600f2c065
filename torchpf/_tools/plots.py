"""Pictures of a filter's output. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor
from .._families.posterior import checked_levels
from .._filter.output import FilterOutput, Moments


@torch.no_grad()
def plot_states(
    out: Moments,
    y: Any = None,
    *,
    state: int = 0,
    channel: int = 0,
    sequence: int = 0,
    level: float = 0.9,
    ax: Any = None,
) -> Any:
    """One state's mean and central band over time, with one channel of y as dots. It takes smoothed moments too."""
    t, pick = _picker(out, sequence, state)
    checked_levels(level, out.mean)
    ends = [(1 - level) / 2, (1 + level) / 2]
    if isinstance(out, FilterOutput):
        low, high = out._family.distribution(pick(out._densities)).quantile(ends)  # type: ignore[attr-defined]
    else:
        mean, std = pick(out.mean).double(), pick(out.std).double()
        low, high = (
            out._family.like(mean).from_normal(mean, std, torch.special.ndtri(mean.new_tensor(q))) for q in ends
        )
    ax = _axes(ax, "time", f"state {state}")
    (line,) = ax.plot(t, _array(pick(out.mean)[:, state]), label="mean")
    band = _array(low[:, state]), _array(high[:, state])
    ax.fill_between(t, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    if y is not None:
        y = as_tensor("y", y).to(out.t.device)
        if y.shape[:-1] != out.t.shape:
            raise ValueError(f"y must have shape {(*out.t.shape, 'm')} to go with out, but has {tuple(y.shape)}.")
        _require_index("channel", channel, y.shape[-1])
        ax.plot(t, _array(pick(y)[:, channel]), "k.", markersize=5, label="readings")
    ax.legend()
    return ax


@torch.no_grad()
def plot_density(out: FilterOutput, *, state: int = 0, sequence: int = 0, values: Any = None, ax: Any = None) -> Any:
    """One state's marginal density over time, each step shaded relative to its own peak."""
    _require_filtered(out)
    t, pick = _picker(out, sequence, state)
    posterior = out._family.distribution(pick(out._densities))
    if values is None:
        mean, std = posterior.mean.double(), posterior.stddev.double()
        low, high = (_array(out._family.from_normal(mean, std, mean.new_tensor(u))) for u in (-3, 3))
        values = np.linspace(np.nanmin(low[:, state]), np.nanmax(high[:, state]), 200)
    density = _array(posterior.marginal_density(state, values))  # type: ignore[attr-defined]
    ax = _axes(ax, "time", f"state {state}")
    shade = (density / density.max(1, keepdims=True).clip(min=1e-30)).T
    ax.pcolormesh(t, _array(as_tensor("values", values)), shade, shading="nearest", cmap="Blues", vmin=0, vmax=1)
    return ax


@torch.no_grad()
def plot_calibration(out: FilterOutput, *, ax: Any = None) -> Any:
    """For each channel, how often the readings fell inside their predicted central intervals."""
    _require_filtered(out)
    ranks, levels = _array(out.prediction.cdf(out._y).flatten(0, -2)), np.linspace(0, 1, 51)
    ax = _axes(ax, "predicted probability of the interval", "share of readings inside")
    ax.plot([0, 1], [0, 1], "k--", linewidth=1, label="calibrated")
    for channel, column in enumerate(ranks.T):
        if len(needed := np.abs(2 * column[~np.isnan(column)] - 1)):
            ax.plot(levels, (needed[:, None] <= levels).mean(0), label=f"channel {channel} ({len(needed):,} readings)")
    ax.legend()
    return ax


def _picker(out: Moments, sequence: int, state: int) -> tuple[np.ndarray, Any]:
    """One sequence's times, and a function that takes its unpadded steps from a result."""
    batched = out.t.ndim == 2
    _require_index("sequence", sequence, len(out.t) if batched else 1)
    _require_index("state", state, out.mean.shape[-1])

    def pick(tensor: Tensor) -> Tensor:
        return tensor[sequence][~out.t[sequence].isnan()] if batched else tensor[~out.t.isnan()]

    if not pick(out.mean).isfinite().any():
        raise ValueError(f"Sequence {sequence} has no step to plot: it is all padding, or it failed.")
    return _array(pick(out.t)), pick


def _require_filtered(out: Any) -> None:
    if not isinstance(out, FilterOutput):
        raise ValueError("out must come from a call of the model or a forecast: smoothing gives moments only.")


def _require_index(name: str, index: int, size: int) -> None:
    if not -size <= index < size:
        raise ValueError(f"{name} must be less than {size}, but is {index}.")


def _axes(ax: Any, x_label: str, y_label: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError('Plots need matplotlib: install "torchpf[plots]".') from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
