"""What can be proved of a sensor that returns a distribution: which directions of the state it reads, and how."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, Normal

from .._checks import has_values
from .._model.channels import KINDS, Channels, LinearNormal, parameters_of
from .._model.distributions import tensors_of
from .._model.likelihood import Likelihood, Reduced, Sensor
from .._model.modes import Unvalidated
from .._timeline.data import Data
from .model import is_affine, reading_examples, simplified
from .predictors import Split
from .structure import ModelFunction

_IN_X = 0, 1, 0  # degrees that count x alone
_NODES = 2  # at which a function is recorded for a proof
# By ATen's names, the operations that can turn NaN into a number, besides those that give or take integers or booleans.
_HIDE_NAN = {
    *("sign", "sgn", "heaviside", "copysign", "fmax", "fmin", "nan_to_num", "nansum", "nanmedian"),
    *("threshold", "hardshrink", "softshrink", "hardsigmoid", "grid_sampler_2d", "grid_sampler_3d"),
}


class _Proved(NamedTuple):
    split: Split
    examples: list[Tensor]  # t, s and u
    owners: tuple[int, ...] | None  # the one predictor that each channel reads, if none reads more


def analysed(sensor: Likelihood, data: Data, mean: Tensor, nodes: int) -> Sensor:
    """The sensor in the form that gives a normal density its cheapest update. Unproved, it stays as it is."""
    if not (has_values(data.y) and data.observed.any()):
        return sensor
    examples = reading_examples(data, mean)
    if (kind := _kind(sensor, examples)) is None:
        return sensor
    if kind is Normal and getattr(noise := simplified(sensor, data, mean, nodes), "linear", False):
        return noise
    if kind in (MultivariateNormal, LowRankMultivariateNormal) and (linear := _linear_normal(sensor, kind, examples)):
        return sensor._replace(traceable=linear)
    found = _best_splits(sensor, kind, examples)
    channels = next((_channels(sensor, kind, examples, x) for x in found if x.owners), None)
    reduced = tuple(_reduced(sensor, x) for x in found if len(x.split.kept) < mean.shape[-1])
    return sensor._replace(reduced=reduced, traceable=channels)


def analysed_by_state(sensor: Likelihood, data: Data, mean: Tensor) -> Likelihood:
    """As `analysed`, for states with bounds. Each channel must read one, since a sum of them has no normal variable."""
    if not (has_values(data.y) and data.observed.any()):
        return sensor
    examples = reading_examples(data, mean)
    if (kind := _kind(sensor, examples)) is None or kind not in KINDS:
        return sensor
    if (proved := next(_splits(sensor, kind, examples, ["state"]), None)) is None or proved.owners is None:
        return sensor
    parameters = ModelFunction(
        functools.partial(parameters_of, sensor.of, kind, KINDS[kind].parameters), examples, _IN_X
    )
    return sensor._replace(traceable=Channels(None, parameters, kind, proved.owners, proved.split.kept))


def reduced_by_channel(sensor: Likelihood, examples: list[Tensor]) -> Reduced | None:
    """The form in which each channel alone depends on the fewest variables, if those are fewer than the states."""
    found = [] if (kind := _kind(sensor, examples)) is None else _best_splits(sensor, kind, examples)
    reduced = [_reduced(sensor, x) for x in found]
    best = min(reduced, key=lambda x: x.joint_size, default=None)
    return best if best is not None and best.joint_size < len(examples[1]) else None


def _kind(sensor: Likelihood, examples: list[Tensor]) -> type | None:
    try:
        with torch.no_grad(), Unvalidated():
            return type(sensor.of(*_arguments(examples, _NODES)))
    except Exception:  # the caller will meet the same error, where its place is known
        return None


def _reduced(sensor: Likelihood, proved: _Proved) -> Reduced:
    split = proved.split
    return Reduced(
        split.predictors, Likelihood(split.distribution, sensor.channels), len(split.kept), bool(proved.owners)
    )


def _best_splits(sensor: Likelihood, kind: type, examples: list[Tensor]) -> list[_Proved]:
    """The smallest first. The search ends once no further split could be cheaper to integrate."""
    found: list[_Proved] = []
    for proved in _splits(sensor, kind, examples, ["state", "narrowest", "last"]):
        found.append(proved)
        if len(proved.split.kept) == 1 or (len(found) > 1 and any(x.owners for x in found)):
            break
    return sorted(found, key=lambda proved: len(proved.split.kept))


def _linear_normal(sensor: Likelihood, kind: type, examples: list[Tensor]) -> LinearNormal | None:
    """A multivariate normal in the form for Kalman's update, if its mean is affine and its covariance ignores x."""
    parts = (functools.partial(parameters_of, sensor.of, kind, (name,)) for name in ("loc", "scale_tril"))
    loc, root = (ModelFunction(part, examples, _IN_X) for part in parts)
    try:
        return LinearNormal(loc, root) if is_affine(loc, len(examples[1]) + 1) and not root.traits(1).reads_x else None
    except Exception:  # it cannot be recorded
        return None


def _splits(sensor: Likelihood, kind: type, examples: list[Tensor], places: Sequence[str]) -> Iterator[_Proved]:
    """The splits at these places that are sound: at the state, or at the narrowest or the last affine tensors."""
    seen = []
    for place in places:
        try:
            with torch.inference_mode(False), torch.no_grad():  # in inference mode, tensors have no versions
                if place == "state":
                    split = Split.at_state(sensor.function, len(examples[1]))
                else:
                    split = Split.proposed(sensor.function, place == "narrowest", *_arguments(examples, _NODES))
                is_new = split.numbers and split.numbers not in seen
                seen.append(split.numbers)
                proved = _proved(split, sensor.channels, kind, examples) if is_new else None
        except Exception:  # it cannot be recorded, or not split there
            continue
        if proved is not None:
            yield proved


def _proved(split: Split, channels: int | None, kind: type, examples: list[Tensor]) -> _Proved | None:
    """The split without the predictors that nothing reads, or None unless h is affine and g ignores x."""
    t, _, *u = examples
    s = split.predictors(*_arguments(examples, 1))[0, 0]

    def held(t: Tensor, s: Tensor, *u: Tensor, x: Tensor | None = None) -> Tensor:
        with Unvalidated():
            tensors = tensors_of(split.distribution(t, s, *u, x=x))
        return sum((_by_node(tensor, s).sum(-1, keepdim=True) for tensor in tensors), torch.zeros_like(s[..., :1]))

    if split.numbers != (0,):
        bypass = ModelFunction(lambda t, x, *u: held(t, s.repeat(*x.shape[:-1], 1), *u, x=x), examples, _IN_X)
        if not is_affine(ModelFunction(split.predictors, examples, _IN_X), _NODES) or bypass.traits(_NODES).reads_x:
            return None
    function = _parameters(split, channels, kind) if kind in KINDS else held
    reads = _dependence(ModelFunction(function, [t, s, *u], _IN_X))
    kept = tuple(reads.any(-1).nonzero()[:, 0].tolist()) or (0,)
    owners = None
    if kind in KINDS and channels:
        reads = reads[list(kept)].view(len(kept), -1, channels).any(1)
        owners = tuple(reads.int().argmax(0).tolist()) if (reads.sum(0) <= 1).all() else None
    return _Proved(split._replace(kept=kept), [t, s[list(kept)], *u], owners)


def _by_node(tensor: Tensor, s: Tensor) -> Tensor:
    """Its entries at each of the nodes s. One that has no row for each counts for all."""
    leading = s.shape[:-1]
    return tensor.reshape(*leading, -1) if tensor.shape[: len(leading)] == leading else tensor.reshape(1, 1, -1)


def _dependence(function: ModelFunction) -> Tensor:
    """Whether each entry of the result `(k, entries)` may depend on each predictor: where a NaN in that one shows."""
    t, s, *u = function.arguments(torch.Size((1, k := len(function.examples[1]))))
    passes = _passes_nan(function)
    found = function.function(t, s.masked_fill(torch.eye(k, dtype=torch.bool, device=s.device), torch.nan), *u)[0]
    return found.isnan() if passes else torch.ones_like(found, dtype=torch.bool)


def _passes_nan(function: ModelFunction) -> bool:
    """Whether every operation between x and the result gives NaN for NaN, at the same places whatever t and u are."""
    record = function.record(torch.Size((1, _NODES)))
    from_x, suspect = {1}, set[int]()  # storages. That of x is 1.
    for call in record.calls:
        operands = [x for x in call.operands() if x.shared is None]
        if any(x.storage in from_x for x in operands):
            from_x.update(call.results)
            discrete = not all(x.is_floating_point for x in (*call.results.values(), *(x.dtype for x in operands)))
            if discrete or call.name in _HIDE_NAN or any(x.storage in suspect for x in operands):
                suspect.update(call.results)
    return record.result.storage not in suspect


def _channels(sensor: Likelihood, kind: type, examples: list[Tensor], proved: _Proved) -> Channels:
    parameters = ModelFunction(_parameters(proved.split, sensor.channels, kind), proved.examples, _IN_X)
    assert proved.owners is not None
    return Channels(ModelFunction(proved.split.predictors, examples, _IN_X), parameters, kind, proved.owners)


def _parameters(split: Split, channels: int | None, kind: type) -> Callable[..., Tensor]:
    return functools.partial(parameters_of, Likelihood(split.distribution, channels).of, kind, KINDS[kind].parameters)


def _arguments(examples: list[Tensor], nodes: int) -> list[Tensor]:
    return [x.repeat(1, nodes, 1) for x in examples]
