"""The names of a model's parameters, and priors on them.

A name is as in `named_parameters()`, but a `Positive` stands under its module's name. A prior is a density of the value
that the user sees, such as a `Positive`'s `.value`, and not of the logarithm that is stored.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from .._model.covariance import is_covariance
from .._model.parameters import LOG, LOGIT, PLAIN, Link, Positive
from .._nn.parametric import Shared
from .._population.effects import CORRELATIONS, Correlations


class Named(NamedTuple):
    parameter: Tensor
    link: Link = PLAIN
    entries: Sequence[str] = ()  # a label for each number, in place of its index

    @property
    def is_log(self) -> bool:
        """Whether it is the logarithm that a `Positive` stores, or a `Fraction`'s log-odds."""
        return self.link in (LOG, LOGIT)

    @property
    def value(self) -> Tensor:
        """In the user's units, with a gradient."""
        return self.link.value(self.parameter)


def named_parameters(model: nn.Module) -> dict[str, Named]:
    """Every parameter, frozen or not, in the order of `model.parameters()`.

    A constant that several parts share stands under the part that declared it, whichever torch meets first.
    """
    borrowed = tuple(
        f"{path}.source." for path, part in model.named_modules(remove_duplicate=False) if isinstance(part, Shared)
    )
    paths: dict[int, str] = {}
    for path, parameter in sorted(
        model.named_parameters(remove_duplicate=False), key=lambda item: item[0].startswith(borrowed)
    ):
        paths.setdefault(id(parameter), path)
    named = {id(parameter): Named(parameter) for parameter in model.parameters()}
    for part in model.modules():
        if isinstance(part, Positive | Correlations) and (key := id(getattr(part, part._stored_as))) in named:
            paths[key] = paths[key].removesuffix(f".{part._stored_as}")
            named[key] = Named(named[key].parameter, part._link, () if isinstance(part, Positive) else part._pairs())
    return {paths[key]: each for key, each in named.items()}


class Priors:
    """Independent priors on some of a model's trained parameters. It is false if there are none.

    Args:
        priors: None, or a torch distribution for each of some names. One for a single number serves each entry of a
            tensor, or each in the lower triangle of a covariance. A Dirichlet takes a `Positive` over its sum.
    """

    def __init__(self, model: nn.Module, priors: Any) -> None:
        if not isinstance(priors := {} if priors is None else priors, Mapping):
            raise ValueError(
                'priors must map names to torch distributions, as in {"sensor.std": LogNormal(0.0, 1.0)}, but is a '
                f"{type(priors).__name__}. The density of the first state goes in prior=."
            )
        self.distributions: dict[str, Distribution] = dict(priors)
        self.named = named_parameters(model)
        for name, distribution in self.distributions.items():
            self._check(name, distribution)

    def __bool__(self) -> bool:
        return bool(self.distributions)

    def log_prob(self) -> Tensor:
        """The sum at the parameters' present values, as a float64 scalar on the CPU. It is −∞ outside a support."""
        terms = [_log_prob(distribution, self.named[name]) for name, distribution in self.distributions.items()]
        return sum(terms, torch.zeros((), dtype=torch.float64, device="cpu"))

    def require_possible(self) -> None:
        """Raises unless each prior has a finite density at its parameter's present value."""
        for name, distribution in self.distributions.items():
            if not _log_prob(distribution, self.named[name]).isfinite():
                value = self.named[name].value.tolist()
                raise ValueError(f"{name} is {value}, where its prior {distribution} has no finite density.")

    def bounds(self, name: str) -> tuple[Tensor, Tensor]:
        """The ends of the prior's support for each number as it is stored. They are infinite where it sets none."""
        (parameter, link, _), distribution = self.named[name], self.distributions.get(name)
        matrix = is_covariance(parameter) or link is CORRELATIONS
        support = None if distribution is None or matrix else _support(distribution)
        support = getattr(support, "base_constraint", support)
        ends = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
        low, high = (torch.as_tensor(end, dtype=torch.float64, device="cpu").detach() for end in ends)
        if self.named[name].is_log:
            low, high = (link.stored(end.clamp(0, 1 if link is LOGIT else None)) for end in (low, high))
        return low.broadcast_to(parameter.shape), high.broadcast_to(parameter.shape)

    def _check(self, name: str, distribution: Any) -> None:
        trained = [key for key, named in self.named.items() if named.parameter.requires_grad]
        if name not in trained:
            why = "is frozen" if name in self.named else "is not a parameter"
            raise ValueError(f"priors names {name!r}, which {why}. The model learns: {', '.join(trained)}.")
        if not isinstance(distribution, Distribution):
            kind = type(distribution).__name__
            raise ValueError(f"The prior of {name} must be a torch distribution, but is a {kind}.")
        if _support(distribution).is_discrete:
            raise ValueError(f"The prior of {name} must be continuous, but is {distribution}.")
        shape, own = self.named[name].parameter.shape, distribution.batch_shape + distribution.event_shape
        fits = all(size in (1, wanted) for size, wanted in zip(reversed(own), reversed(shape), strict=False))
        events = distribution.event_shape == shape[max(0, len(shape) - len(distribution.event_shape)) :]
        if not (fits and events and own.numel() <= shape.numel()):
            raise ValueError(f"The prior of {name} has shape {tuple(own)}, but the parameter has {tuple(shape)}.")


def _support(distribution: Distribution) -> Any:
    try:
        return distribution.support or constraints.real
    except NotImplementedError:  # a user's own distribution need not declare one
        return constraints.real


def _log_prob(distribution: Distribution, named: Named) -> Tensor:
    value, support, covariance = named.value, _support(distribution), is_covariance(named.parameter)
    if covariance:
        value = (value + value.mT) / 2
    elif named.is_log and support is constraints.simplex:
        value = value / value.sum(-1, keepdim=True)
    if not support.check(value).all():
        return torch.tensor(-torch.inf, dtype=torch.float64, device="cpu")
    terms = distribution.log_prob(value)
    return (terms.tril() if covariance and not distribution.event_shape else terms).to("cpu", torch.float64).sum()
