"""Ready-made modules with networks: a drift, a diffusion, and the whole filter as a layer."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from .._checks import as_tensor, require_entries, require_integer
from .._inference.call import Arguments
from .._inference.filter import Filter
from .._inference.heads import HeadsFilter
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._inference.smoothed_output import smoothed_output
from .._inference.state import FilterState
from .._model.parameters import Positive, require_positive
from .._model.prior import AnyPrior, Prior
from .._model.sde import SDE
from .._model.sensor import GaussianSensor
from .._solvers.settings import Solver
from .deviations import with_deviations
from .layer_stream import LayerStream

_SOLVER = Solver(rtol=1e-4, atol=1e-4)


def tanh_layers(features: int, hidden: Sequence[int], results: int, bias: bool = True) -> list[nn.Module]:
    """Returns the layers of a tanh network whose output starts at zero. `bias` says whether the last has one."""
    if not isinstance(hidden, Sequence):
        raise ValueError(f"hidden must list the layers' widths, as in [32, 32], but is {hidden!r}.")
    for width in hidden:
        require_integer("hidden", width, 1)
    sizes = [features, *hidden]
    layers = [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), nn.Tanh())]
    last = nn.Linear(sizes[-1], results, bias)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return [*layers, last]


class Standardise(nn.Module):
    """(x − centre) / spread, as a network's first layer."""

    centre: Tensor
    spread: Tensor

    def __init__(self, size: int, centre: Any, spread: Any) -> None:
        super().__init__()
        for name, given in (("centre", centre), ("spread", spread)):
            value = as_tensor(name, given).detach()
            if value.shape not in ((), (size,)):
                raise ValueError(
                    f"{name} must be a number or have shape ({size},), for the states and then the inputs that the "
                    f"network sees, but has shape {tuple(value.shape)}."
                )
            require_entries(name, value, value.isfinite(), "finite")
            self.register_buffer(name, torch.empty(size).copy_(value))
        require_positive("spread", self.spread)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.spread


class _Network(nn.Sequential):
    """A tanh network of x and u whose output starts at zero. Being smooth and bounded, it is easy to integrate."""

    def __init__(self, d: int, inputs: int, hidden: Sequence[int], centre: Any, spread: Any) -> None:
        require_integer("d", d, 1)
        if isinstance(inputs, Tensor):
            raise ValueError("inputs is the number of inputs that the network sees, as in data.inputs.shape[-1].")
        require_integer("inputs", inputs, 0)
        layers = tanh_layers(d + inputs, hidden, d)
        if centre is not None or spread is not None:
            layers.insert(0, Standardise(d + inputs, 0 if centre is None else centre, 1 if spread is None else spread))
        super().__init__(*layers)
        self.inputs = inputs

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        if self.inputs:
            if u is None or u.shape[-1] != self.inputs:
                given = "none" if u is None else u.shape[-1]
                raise ValueError(f"This part was built for {self.inputs} inputs, but the filter was given {given}.")
            x = torch.cat([x, u], -1)
        return super().forward(x.to(next(self.parameters()).dtype)).to(x.dtype)


class HybridDrift(nn.Module):
    """physics(t, x) + scale · network(x), where the network starts at zero.

    Args:
        d: The number of states.
        physics: A callable or module, called as a drift is. None leaves the network alone.
        hidden: The widths of the network's tanh layers.
        inputs: The number of inputs, if the network is to see them too.
        scale: The correction's typical size: a number or `(d,)`.
        centre, spread: The network sees (x − centre) / spread, which should be of order 1. Each is a number or
            `(d + inputs,)`, for the states and then the inputs.
    """

    scale: Tensor

    def __init__(
        self,
        d: int,
        physics: Callable[..., Tensor] | None = None,
        hidden: Sequence[int] = (32,),
        inputs: int = 0,
        scale: Any = 1.0,
        *,
        centre: Any = None,
        spread: Any = None,
    ) -> None:
        super().__init__()
        self.physics, self.network = physics, _Network(d, inputs, hidden, centre, spread)
        self.register_buffer("scale", torch.as_tensor(scale, dtype=torch.get_default_dtype()))

    def forward(self, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
        correction = self.network(x, *u)
        if self.physics is None:
            return self.scale * correction
        known = self.physics(t, x, *u)
        return known.addcmul(self.scale, correction) if isinstance(known, Tensor) else known + self.scale * correction


class NeuralDiffusion(nn.Module):
    """Independent noise on each state, of size scale · exp(network(x)), where the network starts at zero.

    Args:
        d, hidden, inputs, centre, spread: As for `HybridDrift`.
        scale: The initial size, a number or `(d,)`. It is learned too.
    """

    def __init__(
        self,
        d: int,
        scale: Any = 1.0,
        hidden: Sequence[int] = (16,),
        inputs: int = 0,
        *,
        centre: Any = None,
        spread: Any = None,
    ) -> None:
        super().__init__()
        self.scale, self.network = Positive(scale), _Network(d, inputs, hidden, centre, spread)

    def forward(self, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
        return self.scale.value * self.network(x, *u).exp()


class _Readout(nn.Linear):
    def forward(self, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x.to(self.weight.dtype))


def _decay(t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
    return -0.1 * x


class FilterLayer(nn.Module):
    """A filter with learned dynamics, placed like `nn.GRU(features, states, batch_first=True)`.

    It takes its input as noisy linear readings of a hidden state, and returns that state's filtered mean. The second
    result is the filter's output: `-out.log_likelihood` is an auxiliary loss, and `out.state` starts the next call.

    Args:
        features: The input's last dimension.
        states: The output's last dimension.
        hidden, inputs: For the `HybridDrift`, whose physics is a slow decay.
        degree, solver, on_failure: For the `ProjectionFilter`, which is `layer.filter`.
        heads: That many small linear filters side by side, of `states / heads` states each, in place of one with a
            network. The cost is then linear in the width. Two states a head is a good choice.
        time_scale: With heads, a typical gap between steps. Their initial time constants are 2 to 200 of those.
        groups: Splits the features and the heads into this many equal runs, as `nn.Conv1d` does its channels. A head
            then reads only its own group's features, which suits many features that are each seldom read.
        parallel: With heads, whether to run all steps at once, by an associative scan. By default, off the CPU.
        smooth: Whether each result is given the whole sequence, as with `nn.GRU(..., bidirectional=True)`.

    >>> filtered, out = FilterLayer(5, 3)(torch.randn(2, 7, 5))
    >>> tuple(filtered.shape), tuple(out.log_likelihood.shape)
    ((2, 7, 3), (2,))
    """

    smooth: bool = False  # for a model that was stored without it

    def __init__(
        self,
        features: int,
        states: int,
        hidden: Sequence[int] = (32,),
        inputs: int = 0,
        *,
        degree: int = 2,
        solver: Solver = _SOLVER,
        on_failure: str = "raise",
        heads: int | None = None,
        time_scale: float = 1.0,
        groups: int = 1,
        parallel: bool | None = None,
        smooth: bool = False,
    ) -> None:
        super().__init__()
        require_integer("features", features, 1)
        require_integer("states", states, 1)
        if not isinstance(smooth, bool):
            raise ValueError(f"smooth must be True or False, but is {smooth!r}.")
        self.smooth = smooth
        self.filter: ProjectionFilter | HeadsFilter
        if heads is not None:
            require_integer("heads", heads, 1)
            if states % heads:
                raise ValueError(f"states must be a multiple of heads, but they are {states} and {heads}.")
            if hidden not in ((32,), [32], (), []) or (degree, solver) != (2, _SOLVER):
                raise ValueError("Heads are linear and solved exactly, so they take no hidden, degree or solver.")
            options: dict[str, Any] = {"groups": groups, "time_scale": time_scale, "parallel": parallel}
            self.filter = HeadsFilter(features, heads, states // heads, inputs=inputs, on_failure=on_failure, **options)
            return
        if time_scale != 1:
            raise ValueError("time_scale is for a layer with heads. Without them, divide t by it.")
        if groups != 1 or parallel:
            raise ValueError("groups and parallel are for a layer with heads.")
        if smooth and degree != 2:
            raise ValueError(f"smooth=True needs degree=2, whose smoother has gradients, but degree is {degree}.")
        sde = SDE(HybridDrift(states, _decay, hidden, inputs), Positive([0.5] * states))
        sensor = GaussianSensor(_Readout(states, features), Positive([1.0] * features))
        prior = Prior(nn.Parameter(torch.zeros(states)), Positive([1.0] * states))
        self.filter = ProjectionFilter(sde, sensor, prior, degree, solver, on_failure)

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compiles `layer.filter`. The `options` are as for `ProjectionFilter.compile`."""
        self.filter.compile(**options)
        return self

    def forward(
        self,
        features: Tensor | PackedSequence,
        t: Any = None,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        sync: bool = True,
        std: Any = None,
        at: Any = None,
    ) -> tuple[Any, FilterOutput]:
        """Returns the state's mean and the filter's output. `features` is its y, and all but `std` are its own.

        Without t, steps are one unit of time apart. `std` is shaped like the features, and is each reading's own
        deviation, in place of the one that the layer learns.

        If `features` is a `PackedSequence`, then so is the mean, unless it is `at` other times. t, `inputs` and `std`
        may then be packed too. The output is padded.
        """
        if not sync and isinstance(features, PackedSequence):
            raise ValueError("sync=False needs padded features: the lengths of a PackedSequence are on the host.")
        if not sync and self.smooth and isinstance(self.filter, ProjectionFilter):
            raise ValueError("sync=False with smooth=True needs heads: the other smoother chooses its own steps.")
        y, lengths = pad_packed_sequence(features, True) if isinstance(features, PackedSequence) else (features, None)
        t, inputs, std = (_padded(x, lengths) for x in (t, inputs, std))
        if t is None and y.ndim > 1:
            t = torch.arange(y.shape[-2], dtype=torch.float64, device=y.device)
            if isinstance(state, FilterState):
                t = t + 1 + state.time.nan_to_num(-1).unsqueeze(-1)
        if lengths is not None:
            t = as_tensor("t", t).to(y.device, torch.float64)
            if t.ndim not in (1, 2) or t.shape[-1] < y.shape[1] or t.shape[:-1] not in ((), (1,), y.shape[:1]):
                shape = tuple(y.shape[:2])
                raise ValueError(f"t must have shape {shape} for the packed features, but has {tuple(t.shape)}.")
            present = (torch.arange(y.shape[1]) < lengths.unsqueeze(1)).to(y.device)
            t = torch.where(present, t[..., : y.shape[1]], torch.nan)
            if isinstance(std, Tensor) and std.ndim == 3:
                std = std[:, : y.shape[1]]
        out = self._output(Arguments(y, t, inputs, t0, prior, state, sync, at), std)
        if at is not None or lengths is None or not isinstance(features, PackedSequence):
            return out.mean, out
        order = features.sorted_indices
        mean, lengths = (out.mean, lengths) if order is None else (out.mean[order], lengths[order.cpu()])
        return features._replace(data=pack_padded_sequence(mean, lengths, batch_first=True).data), out

    def stream(
        self,
        sequences: int = 1,
        *,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        compile: bool = True,
        std: bool = False,
    ) -> LayerStream:
        """As `ProjectionFilter.stream`, but a step needs no t. With `std`, each step takes its readings' deviations."""
        return LayerStream(self._streamed(), self._features if std else 0, sequences, t0, prior, state, compile)

    @property
    def _features(self) -> int:
        return len(self.filter.offset) if isinstance(self.filter, HeadsFilter) else self.filter.sensor.h.out_features

    def extra_repr(self) -> str:
        return "smooth=True" if self.smooth else ""

    def _streamed(self) -> Filter:
        if self.smooth:
            raise ValueError(
                "A layer with smooth=True needs the whole sequence, so it cannot take one reading at a time. "
                "layer.filter can, and gives the filtered moments."
            )
        return self.filter

    def _output(self, given: Arguments, std: Any) -> FilterOutput:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._output)(given, std)
        run = smoothed_output if self.smooth else _filtered_output
        return run(self.filter, given) if std is None else with_deviations(run, self.filter, given, std)


def _filtered_output(model: Filter, given: Arguments) -> FilterOutput:
    keywords = given._asdict()
    return model(keywords.pop("y"), keywords.pop("t"), **keywords)


def _padded(value: Any, lengths: Tensor | None) -> Any:
    """Pads a `PackedSequence`, which must have the features' `lengths`. Anything else is returned as it is."""
    if not isinstance(value, PackedSequence):
        return value
    if lengths is None:
        raise ValueError("t, inputs and std can be packed only if the features are.")
    padded, its_lengths = pad_packed_sequence(value, batch_first=True)
    if not torch.equal(its_lengths, lengths):
        raise ValueError("Packed features, times, inputs and std must have the same lengths.")
    return padded
