"""Pictures of a filter's output. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from .._bundles import map_tensors
from .._checks import as_tensor, require_integer
from .._families.posterior import checked_levels
from .._inference.output import FilterOutput, Moments
from .labels import Labels, as_labels

_LIGHTEST = 1e-3  # the weight of a mode that a default range must hold
_TAIL = _LIGHTEST / 10
_REGIONS = (0.99, 0.9, 0.5)
_CELLS, _BLOCK = 200, 2**14


@torch.no_grad()
def plot_states(
    out: Moments,
    y: Any = None,
    *,
    state: int = 0,
    channel: int = 0,
    sequence: int = 0,
    level: float = 0.9,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """One state's mean and central band over time, with one channel of y as dots. It takes smoothed moments too."""
    t, pick = _picker(out, sequence, state)
    y = None if y is None else as_tensor("y", y).to(out.t.device)
    if y is not None and y.shape[:-1] != out.t.shape:
        raise ValueError(f"y must have shape {(*out.t.shape, 'm')} to go with out, but has {tuple(y.shape)}.")
    names = as_labels(labels, None if y is None else y.shape[-1])
    t = names.times(t)
    checked_levels(level, out.mean)
    ends = [(1 - level) / 2, (1 + level) / 2]
    if isinstance(out, FilterOutput):
        low, high = _posterior(out, pick, "quantile").quantile(ends)
    else:
        mean, std = pick(out.mean).double(), pick(out.std).double()
        family = out._family.like(mean)
        low, high = (family.from_normal(mean, std, torch.special.ndtri(mean.new_tensor(q))) for q in ends)
    ax = _axes_over_time(ax, names, f"state {state}")
    (line,) = ax.plot(t, _array(pick(out.mean)[:, state]), label="mean")
    band = _array(low[:, state]), _array(high[:, state])
    ax.fill_between(t, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    if y is not None:
        _require_index("channel", channel, y.shape[-1])
        name = "readings" if labels is None else names.channels[channel]
        ax.plot(t, _array(pick(y)[:, channel]), "k.", markersize=5, label=name)
    ax.legend()
    return ax


@torch.no_grad()
def plot_density(
    out: FilterOutput, *, state: int = 0, sequence: int = 0, values: Any = None, labels: Any = None, ax: Any = None
) -> Any:
    """One state's marginal density over time, each step shaded relative to its own peak.

    A mixture's shades go by the square root, so that light modes show.
    """
    _require_filtered(out)
    t, pick = _picker(out, sequence, state)
    mixed = isinstance(posterior := _posterior(out, pick, "marginal_density"), MixtureSameFamily)
    if values is None and mixed:
        values, density = _cells(posterior, state)
    else:
        if values is None:
            mean, std = posterior.mean.double(), posterior.stddev.double()
            low, high = (_array(out._family.from_normal(mean, std, mean.new_tensor(u))) for u in (-3, 3))
            values = np.linspace(np.nanmin(low[:, state]), np.nanmax(high[:, state]), _CELLS)
        density = _array(posterior.marginal_density(state, values))
    ax = _axes_over_time(ax, names := as_labels(labels), f"state {state}")
    shade = (density / density.max(1, keepdims=True).clip(min=1e-30)).T
    ax.pcolormesh(names.times(t), _array(as_tensor("values", values)), shade, shading="nearest", **_shades(mixed, 1))
    return ax


@torch.no_grad()
def plot_joint(
    out: FilterOutput,
    states: Sequence[int] = (0, 1),
    step: int = -1,
    sequence: int = 0,
    ax: Any = None,
    *,
    limits: Any = None,
    labels: Any = None,
) -> Any:
    """The density over two states at one step, with lines around the densest 50%, 90% and 99% of the mass.

    Args:
        states: Those along x and along y. Any others are integrated out.
        step: Among the sequence's own, so that -1 is its last before any padding.
        limits: `((left, right), (bottom, top))`. The default holds every mode with a thousandth of the mass.
    """
    _require_filtered(out)
    pair = _checked_pair(states, out.mean.shape[-1])
    t, pick = _picker(out, sequence, pair[0])
    require_integer("step", step, -len(t))
    _require_index("step", step, len(t))
    if not (mean := pick(out.mean)[step].double()).isfinite().all():
        raise ValueError(f"Sequence {sequence} had failed by step {step}. Plot an earlier one.")
    mixed = isinstance(posterior := _posterior(out, lambda x: pick(x)[step].double(), "quantile"), MixtureSameFamily)
    each = posterior.component_distribution if mixed else posterior
    if not hasattr(each, "_pair_density"):
        raise ValueError(
            f"plot_joint is for the built-in families, and not {out._family}. Plot out.posterior.log_prob."
        )
    weights = posterior.mixture_distribution.probs if mixed else mean.new_ones(1)

    def on_grid(ends: Tensor) -> tuple[np.ndarray, ...]:
        """Each component has points of its own besides, since it may be narrower than a cell."""
        count = 37 if mixed and len(weights) <= 8 else 13
        own = each.quantile(torch.special.ndtr(torch.linspace(-3.6, 3.6, count).to(ends)))
        own = own.view(len(own), len(weights), -1)[:, weights > _TAIL / 10][..., pair].flatten(0, 1)
        x, y = (_line(end, points) for end, points in zip(ends, own.T, strict=True))
        blocks = torch.cartesian_prod(y, x).flip(1).split(_BLOCK)
        z = torch.cat([weights @ each._pair_density(pair, block).view(len(weights), -1) for block in blocks])
        return _array(x), _array(y), _array(z.view(len(y), len(x)))

    x, y, z = whole = on_grid(posterior.quantile([_TAIL, 1 - _TAIL])[:, pair].T)
    if limits is not None:
        x, y, z = on_grid(_checked_limits(limits).to(mean))
    ax = _axes(ax, f"state {pair[0]}", f"state {pair[1]}")
    mesh = ax.pcolormesh(x, y, z, shading="gouraud", rasterized=True, **_shades(mixed, max(z.max(), whole[2].max())))
    if levels := [level for level in _levels(*whole) if z.min() < level < z.max()]:
        ax.contour(x, y, z, levels, colors="navy", linewidths=0.6)
    ax.set(title=as_labels(labels).moment(t[step]), facecolor=mesh.cmap(0.0))
    if limits is None:
        ax.use_sticky_edges = False  # a margin, so that a narrow mode is not lost under the frame
        ax.autoscale_view()
    return ax


@torch.no_grad()
def plot_calibration(out: FilterOutput, *, labels: Any = None, ax: Any = None) -> Any:
    """For each channel, how often the readings fell inside their predicted central intervals."""
    _require_filtered(out)
    ranks, levels = _array(out.prediction.cdf(out._y).flatten(0, -2)), np.linspace(0, 1, 51)
    ax = _axes(ax, "predicted probability of the interval", "share of readings inside")
    ax.plot([0, 1], [0, 1], "k--", linewidth=1, label="calibrated")
    for name, column in zip(as_labels(labels, ranks.shape[1]).channels, ranks.T, strict=True):
        if len(needed := np.abs(2 * column[~np.isnan(column)] - 1)):
            ax.plot(levels, (needed[:, None] <= levels).mean(0), label=f"{name} ({len(needed):,} readings)")
    ax.legend()
    return ax


def _cells(mixture: Any, state: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of cells that span all modes, and each step's mass in them: a mode may be narrower than a cell."""
    ends = _array(mixture.quantile([_TAIL, 1 - _TAIL])[..., state])
    low, high = float(np.nanmin(ends)), float(np.nanmax(ends))
    edges = np.linspace(low - (high - low) / 40, high + (high - low) / 40, _CELLS + 1)
    each, weights = mixture.component_distribution, mixture.mixture_distribution.probs
    below = [(weights * each._marginal_cdf(torch.full_like(each.mean, x))[..., state]).sum(-1) for x in edges]
    return (edges[1:] + edges[:-1]) / 2, _array(torch.stack(below, -1).diff().clamp(min=0))


def _line(ends: Tensor, points: Tensor) -> Tensor:
    low, high = ends.tolist()
    even = torch.linspace(low, high, _CELLS // 2, dtype=points.dtype, device=points.device)
    return torch.cat([even, points[(low < points) & (points < high)]]).unique()


def _levels(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The densities above which lie those shares of the mass."""
    order = np.argsort(-z, axis=None)
    mass = (z * np.outer(np.gradient(y), np.gradient(x))).ravel()[order].cumsum()
    return np.unique(z.ravel()[order[np.searchsorted(mass, mass[-1] * np.array(_REGIONS))]])


def _shades(mixed: bool, top: float) -> dict[str, Any]:
    from matplotlib import colors

    return {"cmap": "Blues", "norm": colors.PowerNorm(0.5, 0, top) if mixed else colors.Normalize(0, top)}


def _checked_pair(states: Any, d: int) -> list[int]:
    if d < 2:
        raise ValueError("plot_joint needs two states, but the model has one. Use plot_density.")
    pair = list(states) if isinstance(states, Sequence | np.ndarray) else []
    for state in pair:
        require_integer("Each of states", state, -d)
        _require_index("Each of states", state, d)
    if len(pair) != 2 or pair[0] % d == pair[1] % d:
        raise ValueError(f"states must be two different states, such as (0, 1), but is {states!r}.")
    return [int(state) % d for state in pair]


def _checked_limits(limits: Any) -> Tensor:
    ends = as_tensor("limits", limits)
    if ends.shape != (2, 2) or not (ends.isfinite().all() and (ends[:, 0] < ends[:, 1]).all()):
        raise ValueError(f"limits must be ((left, right), (bottom, top)), finite and rising, but is {ends.tolist()}.")
    return ends


def _picker(out: Moments, sequence: int, state: int) -> tuple[np.ndarray, Any]:
    """One sequence's times, and a function that takes its unpadded steps from a result."""
    batched = out.t.ndim == 2
    _require_index("sequence", sequence, len(out.t) if batched else 1)
    _require_index("state", state, out.mean.shape[-1])
    t = out.t[sequence] if batched else out.t
    steps = t.argsort(stable=True)[: int((~t.isnan()).sum())]  # `at=` may have asked for them in any order

    def pick(tensor: Tensor) -> Tensor:
        return (tensor[sequence] if batched else tensor)[steps]

    if not pick(out.mean).isfinite().any():
        raise ValueError(f"Sequence {sequence} has no step to plot: it is all padding, or it failed.")
    return _array(pick(out.t)), pick


def _posterior(out: FilterOutput, pick: Any, needed: str) -> Any:
    """That of the steps which `pick` takes. It must have the method that is `needed`."""
    posterior = out._family.like(pick(out.mean)).distribution(map_tensors(pick, out._densities))
    if not hasattr(posterior, needed):
        raise ValueError(f"This plot needs `{needed}`, which the distribution of {out._family} lacks.")
    return posterior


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
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def _axes_over_time(ax: Any, labels: Labels, y_label: str) -> Any:
    ax = _axes(ax, labels.time, y_label)
    if labels.dated:
        from matplotlib import dates

        ax.xaxis.axis_date(zone := labels.origin.tzinfo)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), zone))
    return ax


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
