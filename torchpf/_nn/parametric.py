"""A plain function with named constants to learn, which a network may make depend on covariates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_entries, require_integer
from .._model.parameters import PLAIN, Positive, current, read, stored
from .._model.records import own_inputs
from .layers import Standardise, tanh_layers


class Parametric(nn.Module):
    """`function(t, x, **constants)`, or `function(t, x, u, **constants)`, as a drift, diffusion, jump, h or std.

    Each constant is learned under its own name, and is passed with shape `(..., 1)`, as t is. The function gets those
    that it names, or all if it takes `**`. `share` makes other parts on the same constants.

    With `covariates`, each constant is multiplied by exp(network(covariates)). That factor starts at 1, and stays 1 at
    the covariates' mean. The network does not see x, so a linear model stays linear.

    Args:
        function: A callable or module.
        constants: Each one's name and initial value. A number is learned as a `Positive`, an `nn.Parameter` with
            either sign, and a `Fraction` between 0 and 1. Covariates multiply a fraction's odds.
        covariates: The columns of the inputs that the network sees.
        inputs: The training inputs `(..., k)`. The covariates are standardised by their mean and deviation in these.
        hidden: The widths of the network's tanh layers. With none, each logarithm is linear in the covariates.

    >>> decay = Parametric(lambda t, x, rate: -rate * x, {"rate": 0.5})
    >>> decay(torch.zeros(1), torch.tensor([4.0])).tolist(), decay.rate.value.item()
    ([-2.0], 0.5)
    """

    _taken: tuple[str, ...] | None = None  # the constants that the function gets. In an old pickle, it gets all.

    def __init__(
        self,
        function: Callable[..., Any],
        constants: Mapping[str, Any],
        *,
        covariates: Sequence[int] = (),
        inputs: Any = None,
        hidden: Sequence[int] = (8,),
    ) -> None:
        super().__init__()
        if not isinstance(constants, Mapping) or not constants:
            raise ValueError(
                f'constants must give names and first values, as in {{"rate": 0.5}}, but is {constants!r}.'
            )
        if not isinstance(covariates, Sequence) or isinstance(covariates, str):
            raise ValueError(f"covariates must list columns of the inputs, as in [1, 2], but is {covariates!r}.")
        if bool(covariates) == (inputs is None):
            raise ValueError("covariates and inputs go together: the columns, and the data that standardise them.")
        self.function, self._names = function, tuple(constants)
        rows = own_inputs(as_tensor("inputs", inputs)) if covariates else None
        self.network = None if rows is None else _Effects(covariates, rows, hidden, len(constants))
        for name, given in constants.items():
            if not isinstance(name, str) or not name.isidentifier() or hasattr(self, name):
                raise ValueError(f"A constant cannot be named {name!r}. Use an identifier that a module does not have.")
            setattr(self, name, _learned(name, given))
        self._taken = _taken_by(function, self._names)

    def share(self, function: Callable[..., Any]) -> "Shared":
        """Another part on the same constants, such as a sensor that divides by the drift's volume.

        >>> drift = Parametric(lambda t, x, rate: -rate * x, {"rate": 0.5, "volume": 4.0})
        >>> level = drift.share(lambda t, x, volume: x / volume)
        >>> level(torch.zeros(1), torch.tensor([2.0])).tolist()
        [0.5]
        """
        return Shared(self, function)

    def constants(self, inputs: Any = None) -> dict[str, Tensor]:
        """Returns each constant `(..., 1)` at these `inputs` `(..., k)`, or without them at the covariates' mean."""
        inputs = None if inputs is None else as_tensor("inputs", inputs)
        if inputs is not None and self.network is not None and inputs.shape[-1:] != (self.network.width,):
            inputs = own_inputs(inputs)
        leading = () if inputs is None else inputs.shape[:-1]
        values = self._values(self._names, inputs)  # within a population's call, the random ones have a batch already
        return {name: x.expand(torch.broadcast_shapes(x.shape, (*leading, 1))) for name, x in values.items()}

    def forward(self, t: Tensor, x: Tensor, *u: Tensor) -> Any:
        return self.function(t, x, *u, **self._keywords(self._names if self._taken is None else self._taken, x, *u))

    def _keywords(self, names: tuple[str, ...], x: Tensor, *u: Tensor) -> dict[str, Tensor]:
        if self.network is not None and not u:
            raise ValueError("This part has covariates, but the filter was given no inputs.")
        return {name: value.to(x.dtype).expand(*x.shape[:-1], 1) for name, value in self._values(names, *u).items()}

    def _values(self, names: tuple[str, ...], inputs: Tensor | None = None) -> dict[str, Tensor]:
        """Those constants, with the covariates' effects and any random ones."""
        values, logarithms = {}, None
        if self.network is not None and inputs is not None and names:
            logarithms = self.network(inputs.to(self.network.get_buffer("0.centre")))
        for name in names:
            number, link = stored(held := getattr(self, name))
            if logarithms is not None:
                own = logarithms.narrow(-1, self._names.index(name), 1)
                number = number * own.exp() if link is PLAIN else number + own
            if current.effects is not None and id(held) in current.effects:
                number = number + current.effects[id(held)]
            values[name] = link.value(number)
        return values


class Shared(nn.Module):
    """What `Parametric.share` returns: a function of the constants of `source`."""

    def __init__(self, source: Parametric, function: Callable[..., Any]) -> None:
        super().__init__()
        self.source, self.function, self._taken = source, function, _taken_by(function, source._names)

    def share(self, function: Callable[..., Any]) -> "Shared":
        return self.source.share(function)

    def forward(self, t: Tensor, x: Tensor, *u: Tensor) -> Any:
        return self.function(t, x, *u, **self.source._keywords(self._taken, x, *u))


def _learned(name: str, given: Any) -> nn.Parameter | Positive:
    if (value := as_tensor(f"The constant {name}", read(given))).ndim:
        raise ValueError(f"The constant {name} must be one number, but has shape {tuple(value.shape)}.")
    if not isinstance(given, nn.Parameter) and value <= 0:
        raise ValueError(
            f"The constant {name} must be positive, but is {value.item():g}. To learn it with either sign, "
            f"give nn.Parameter(torch.tensor({float(value)}))."
        )
    require_entries(f"The constant {name}", value, value.isfinite(), "finite")
    return given if isinstance(given, nn.Parameter | Positive) else Positive(given)


def _taken_by(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[str, ...]:
    """The constants that the function names. It must need nothing else, but for t, x and u."""
    if not callable(function):
        raise ValueError(f"function must be a callable, but is a {type(function).__name__}.")
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # a built-in has none
        return names
    takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    taken = names if takes_all else tuple(name for name in names if name in signature.parameters)
    for leading in (2, 3):
        try:
            signature.bind(*[None] * leading, **dict.fromkeys(taken))
        except TypeError as error:
            if leading == 2 or "missing" in str(error):
                fault = error
        else:
            return taken
    raise ValueError(
        f"function must take the constants {', '.join(names)} as keywords after x, or some of them, and need nothing "
        f"else: {fault}."
    )


class _Effects(nn.Sequential):
    """Gives the logarithms of the constants' factors. They are zero at the mean, so the constants stay identified."""

    def __init__(self, columns: Sequence[int], inputs: Tensor, hidden: Sequence[int], size: int) -> None:
        rows = _covariates(columns, inputs)
        first = Standardise(len(columns), rows.mean(0), rows.std(0, correction=0))
        super().__init__(first, *tanh_layers(len(columns), hidden, size, bias=False))
        self.columns, self.width = [int(column) for column in columns], inputs.shape[-1]

    def forward(self, u: Tensor) -> Tensor:
        if u.shape[-1:] != (self.width,):
            raise ValueError(f"This part was built for inputs of shape (..., {self.width}), but got {tuple(u.shape)}.")
        chosen = torch.stack([u[..., column] for column in self.columns], -1)
        return super().forward(chosen) - super().forward(self.get_buffer("0.centre"))


def _covariates(columns: Sequence[int], inputs: Tensor) -> Tensor:
    """Returns those columns of the inputs in float64, without the rows that are padding."""
    if inputs.ndim < 2:
        raise ValueError(f"inputs must have shape (B, T, k) or (B, k), but has {tuple(inputs.shape)}.")
    for column in columns:
        require_integer("Each of covariates", column, 0)
        if column >= inputs.shape[-1]:
            raise ValueError(f"covariates has column {column}, but the inputs have only {inputs.shape[-1]}.")
    rows = inputs.detach().double().flatten(0, -2)[:, list(columns)]
    rows = rows[rows.isfinite().all(-1)]
    for column, values in zip(columns, rows.T, strict=True):
        if len(values.unique()) < 2:
            raise ValueError(f"Column {column} of inputs does not vary, so it cannot be a covariate.")
    return rows
