"""The profile likelihood of a parameter, and the interval that it gives."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._fitting import lbfgs
from .._fitting.calls import is_rough
from .._fitting.compiling import TemporaryCompilation
from .._fitting.curvature import Space
from .._fitting.nodes import HeldNodes
from .._fitting.priors import Priors
from .._model.prior import AnyPrior
from .._status import warn
from .charts import chart_of
from .likelihood import Likelihood, copied, require_level, require_model, trying_parameters
from .parameters import Block, joined, select_parameters, unknown_name
from .plots import _array, _axes
from .profile_search import PopulationRefitter, Refitter, Walk, is_higher

_PASSES = 300  # over the data, that a profile takes at least
_MOST_NUMBERS = 200  # to fit again at each point
_MOST_RESTARTS = 4  # from a higher point that the profile has come upon


@dataclass(eq=False, repr=False)
class Profile:
    """The greatest log-likelihood at each of some values of a parameter. Its tensors are in float64.

    Attributes:
        estimate: The value at the maximum: one number, or shaped like the parameter if all of it was named.
        interval: The lower and upper ends. One that the data do not bound is the end of the parameter's range.
        values, log_likelihood: The curve, with one more dimension than `estimate`, at the end. NaN pads a shorter one.
    """

    name: str
    level: float
    estimate: Tensor
    interval: tuple[Tensor, Tensor]
    values: Tensor
    log_likelihood: Tensor
    _entries: dict[str, tuple[int, ...]]  # the label and index of each curve
    _positive: bool

    def __repr__(self) -> str:
        low, high = self.interval
        return "\n".join(
            f"{label} = {self.estimate[i]:.5g}, with a {100 * self.level:g}% profile interval from {low[i]:.5g} to "
            f"{high[i]:.5g}"
            for label, i in self._entries.items()
        )

    def plot(self, ax: Any = None) -> Any:
        """Draws the drop from the maximum, and the line at which the interval ends. Returns the axes."""
        ax = _axes(ax, self.name, "log-likelihood, less its maximum")
        for label, index in self._entries.items():
            heights = _array(self.log_likelihood[index])
            (line,) = ax.plot(_array(self.values[index]), heights - np.nanmax(heights), ".-", label=label)
            for end in (float(ends[index]) for ends in self.interval):
                if math.isfinite(end) and (end or not self._positive):
                    ax.axvline(end, color=line.get_color(), linestyle=":", linewidth=1)
        name = f"{100 * self.level:g}% interval"
        ax.axhline(-(_target(self.level) ** 2) / 2, color="k", linestyle="--", linewidth=1, label=name)
        if self._positive and np.nanmax(values := _array(self.values)) > 10 * np.nanmin(values):
            ax.set_xscale("log")
        ax.legend()
        return ax


class _Curve(NamedTuple):
    estimate: Tensor
    low: Tensor
    high: Tensor
    values: Tensor
    log_likelihood: Tensor


def profile(
    model: nn.Module,
    y: Any,
    t: Any,
    name: str,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    priors: Mapping[str, Any] | None = None,
    level: float = 0.95,
    compile: bool | None = None,
) -> Profile:
    """The interval of a fitted model's parameter over which the likelihood, with the others fitted again, stays high.

    Unlike the interval of `summary`, it does not take the log-likelihood for a parabola, so it may be uneven or
    unbounded. Networks and frozen parameters are held fixed, and the model is left unchanged.

    Args:
        model, y, t, inputs, t0, prior, priors, compile: As for `fit`. With `priors` the curve includes their density.
        name: A key of `summary`, or one of its rows, such as "prior.mean[1]". A tensor's key gives each entry's curve.
        level: The probability that the interval holds the true value.
    """
    require_model(model)
    require_level(level)
    _named(select_parameters(model).blocks, name)  # to refuse a wrong name before any work
    with trying_parameters(model):
        data, beliefs = copied(y=y, t=t, inputs=inputs, t0=t0), Priors(model, priors)
        nodes = HeldNodes(model)
        with (compilation := TemporaryCompilation(model, compile, data.y, _PASSES)), nodes:
            likelihood = compilation.with_fallback(lambda: Likelihood(model, data, prior, beliefs))
            if (size := len(likelihood.centre.position)) > _MOST_NUMBERS:
                raise ValueError(
                    f"profile fits the other parameters again at each point, so its limit is {_MOST_NUMBERS} numbers. "
                    f"The model has {size:,}. Hold some fixed with requires_grad_(False)."
                )
            block, entries = _named(likelihood.blocks, name)
            surfaces = (_Surface(likelihood, block, entry, is_rough(model), nodes) for entry in entries.values())
            curves = [surface.curve(level) for surface in surfaces]

    def gathered(parts: tuple[Tensor, ...]) -> Tensor:
        if name != block.name:
            return parts[0]
        rows = nn.utils.rnn.pad_sequence([part.reshape(-1) for part in parts], padding_value=torch.nan)
        whole = torch.stack(list(map(block.shaped, rows)), -1)
        return whole if parts[0].ndim else whole[..., 0]

    estimate, low, high, values, heights = map(gathered, zip(*curves, strict=True))
    positive = all(block.shaped(block.is_positive())[entry] for entry in entries.values()) and not block.is_shares
    indices = {label: entry if name == block.name else () for label, entry in entries.items()}
    return Profile(name, level, estimate, (low, high), values, heights, indices, positive)


def _named(blocks: list[Block], name: Any) -> tuple[Block, dict[str, tuple[int, ...]]]:
    """The block that `name` refers to, and the label and index of each entry that is meant."""
    for block in blocks:
        entries = dict(zip(block.labels(block.reported), map(tuple, block.reported.nonzero().tolist()), strict=True))
        if name == block.name:
            return block, entries
        if meant := {label: i for label, i in entries.items() if label.replace(" ", "") == str(name).replace(" ", "")}:
            return block, meant
    raise unknown_name(name, [label for block in blocks for label in block.labels(block.reported)])


def _target(level: float) -> float:
    """The root of twice the drop at the interval's ends."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


class _Surface:
    """The likelihood over charts of all the blocks, in which one coordinate stands for an `entry` of `block`."""

    def __init__(
        self, likelihood: Likelihood, block: Block, entry: tuple[int, ...], rough: bool, nodes: HeldNodes
    ) -> None:
        self._likelihood, self._block, self._entry, blocks = likelihood, block, entry, likelihood.blocks
        self._charts = {each: chart_of(each, entry if each is block else None) for each in blocks}
        self._sizes, self._label = [int(each.reported.sum()) for each in blocks], block.label(entry)
        self._own = block.labels(block.reported).index(self._label)
        self._index = sum(self._sizes[: blocks.index(block)]) + self._own
        self._movable = joined([~chart.sums | b.free.all() for b, chart in self._charts.items()]).bool().numpy()
        is_log = joined([each.is_positive() | bool(each.limits) for each in blocks]).bool().numpy()
        eps = torch.finfo(torch.float64 if likelihood.is_double else torch.float32).eps
        self._space = Space(is_log, ~is_log, nat=1 / likelihood.readings, rough=rough, eps=eps)
        given = self._evaluate, self._space
        self._refit = PopulationRefitter(*given, nodes) if nodes else Refitter(*given)
        nodes.renew(fine=True)

    def curve(self, level: float) -> _Curve:
        start = self._evaluate(joined([chart.encode(b.value()) for b, chart in self._charts.items()]).numpy())
        if start is None or not self._movable[self._index]:
            raise ValueError(f"{self._label} cannot be moved from its value, {self._block.value()[self._entry]:g}.")
        highest = start
        for _ in range(_MOST_RESTARTS):
            walk = Walk(self._refit, self._movable, self._index, fitted := self._refit(highest, self._movable))
            sides = [walk.side(sign, _target(level)) for sign in (-1, 1)]
            top = walk.top
            points = sorted([*sides[0].points, *sides[1].points[1:]], key=walk.at)
            if not is_higher(highest := min(points, key=lambda point: point.loss), top, walk.space):
                break
        else:
            raise ValueError(f"The likelihood goes on rising as {self._label} moves. Fit the model first.")
        if is_higher(fitted, start, walk.space):
            gain, best = (start.loss - fitted.loss) / self._space.nat, self._value(walk.at(top), top)
            warn(
                f"The model is not at the maximum: the log-likelihood is {gain:.3g} higher at {self._label} = "
                f"{best:.5g}, and the profile is from there. Run fit further or from there, and give profile any "
                "priors that fit had."
            )
        low, high = (self._value(side.end, top) for side in sides)
        for end in (end for end, side in zip((low, high), sides, strict=True) if side.cut):
            warn(
                f"The profile could not go past {self._label} = {end:.5g}, so the interval is cut there. If that is "
                "not the end of the parameter's range, run the model just past it to see why it fails."
            )
        values = torch.stack([self._value(walk.at(point), point) for point in points])
        heights = values.new_tensor([-point.loss / self._space.nat for point in points])
        return _Curve(self._value(walk.at(top), top), low, high, values, heights)

    def _value(self, coordinate: float, point: lbfgs.Point) -> Tensor:
        """The entry in the user's units."""
        if math.isinf(coordinate):
            least, most = self._block.limits or (0.0 if self._space.is_log[self._index] else -math.inf, math.inf)
            return torch.tensor(least if coordinate < 0 else most, dtype=torch.float64, device="cpu")
        position = torch.tensor(point.position, device="cpu")
        position[self._index] = coordinate
        return self._block.shown(self._decoded(position)[self._block])[self._entry]

    def _decoded(self, position: Tensor) -> dict[Block, Tensor]:
        parts = zip(self._charts.items(), position.split(self._sizes), strict=True)
        return {block: chart.decode(part) for (block, chart), part in parts}

    def _evaluate(self, position: np.ndarray) -> lbfgs.Point | None:
        coordinates = torch.tensor(position, device="cpu", requires_grad=True)
        free = joined([block.free_values_at(value) for block, value in self._decoded(coordinates).items()])
        if not free.isfinite().all() or (point := self._likelihood(free.detach())) is None:
            return None
        (gradient,), nat = torch.autograd.grad(free, coordinates, point.gradient), self._space.nat
        return lbfgs.Point(position.copy(), -nat * float(point.terms.sum()), -nat * gradient.numpy(), 0)
