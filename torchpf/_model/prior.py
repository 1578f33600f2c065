"""The state's density before any reading."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, MultivariateNormal, Normal

from .._algebra.frame import rounding
from .._algebra.linalg import invert_lower
from .._algebra.projection import SOSProjection
from .._checks import as_tensor, may_read, require, require_entries
from .._compiler.internals import is_transformed
from .calling import When, broadcast_result, checked_result
from .covariance import keep_positive_definite
from .parameters import Part, Positive, checked_cholesky, read, register, require_one_of

_NEEDS_WIDTH = (
    "The prior has a state known exactly, from which the flow in log-Cholesky coordinates cannot start. Use degree=2 "
    "or components with the default Solver(), or give that state a small positive deviation."
)


class MeanAndWhitener(NamedTuple):
    mean: Tensor
    whitener: Tensor  # the Cholesky factor of the precision


class Prior(Part):
    """A Gaussian density for the state at `t0`, or with `weights` a mixture of K.

    Args:
        mean: `(d,)`, or `(B, d)` to give each sequence its own. An `nn.Parameter` or a `Positive` learns it. It may
            be a function `(t, x)` or `(t, x, u)` of each sequence's starting time and first inputs, which gets zeros
            as x. Then `std` or `cov` must have an entry for each state.
        std: The standard deviations: a number, `(d,)`, `(B, d)`, or a `Positive`. A state known exactly has 0.
        cov: The covariance `(d, d)` or `(B, d, d)`, in place of `std`. An `nn.Parameter` stays positive definite.
        weights: `(K,)` or `(B, K)`, for a filter with `components`. Only their ratios count, and a `Positive` learns
            them. `mean` is then `(K, d)` or `(B, K, d)`, and `std` or `cov` is one for each component, or for all.

    >>> prior = Prior([[-1.0], [1.0]], 0.2, weights=[0.3, 0.7])
    >>> at_baseline = Prior(lambda t, x, u: torch.cat([x[..., :1], u[..., :1]], -1), [0.0, 0.5])
    """

    mean: Tensor | Positive | Callable[..., Tensor]
    std: Tensor | Positive | None
    cov: Tensor | None
    weights: Tensor | Positive | None

    def __init__(self, mean: Any, std: Any = None, *, cov: Any = None, weights: Any = None) -> None:
        super().__init__()
        require_one_of("Prior", std=std, cov=cov)
        if isinstance(cov, Positive):
            raise ValueError("Prior takes a Positive as its std, not as its cov.")
        if _is_function(mean):
            self.mean = mean
        else:
            register(self, "mean", mean)
        for name, value in (("std", std), ("cov", cov), ("weights", weights)):
            register(self, name, value)
        self._dimension = self._shape[-1]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        keep_positive_definite(self.cov)

    @classmethod
    def from_natural(cls, theta_l: Tensor, theta_u: Tensor) -> "Prior":
        """The density proportional to exp(θ_l·x + θ_u·(x², xy, y², …)), differentiable in both.

        `theta_l` is `(..., d)` and `theta_u` is `(..., d(d+1)/2)`. Any finite values will do, such as a
        network's output: `SOSProjection` moves `theta_u` to the nearest that gives a density.

        >>> Prior.from_natural(torch.tensor([2.0]), torch.tensor([-0.5])).mean.tolist()
        [2.0]
        """
        theta_l, theta_u = as_tensor("theta_l", theta_l), as_tensor("theta_u", theta_u)
        if theta_l.ndim not in (1, 2) or theta_u.shape[:-1] != theta_l.shape[:-1]:
            raise ValueError(
                "theta_l must have shape (d,) or (B, d), and theta_u the same leading dimension, "
                f"but they have shapes {tuple(theta_l.shape)} and {tuple(theta_u.shape)}."
            )
        require_entries("theta_l", theta_l, theta_l.isfinite(), "finite")
        # The covariance stays in float64: where theta_u had to be moved, its condition number is about 1e6.
        _, gram = SOSProjection(theta_l.shape[-1], 1)(theta_u.double())
        cov = torch.cholesky_inverse(torch.linalg.cholesky(2 * gram))
        return cls((cov @ theta_l.double().unsqueeze(-1)).squeeze(-1), cov=cov)

    @property
    def _is_constant(self) -> bool:
        return not _is_function(self.mean)

    @property
    def _shape(self) -> torch.Size:
        """`(d,)`, or `(B, d)` if it is for B sequences."""
        if self._is_constant:
            shape = self._mean_and_whitener().mean.shape
            return shape if self.weights is None else shape[:-2] + shape[-1:]
        spread = read(self.std) if self.std is not None else self.cov
        if self.weights is not None or spread is None or not spread.ndim:
            raise ValueError(
                "A prior whose mean is a function takes no weights, and needs a std or a cov with an entry for each "
                "state, such as [0.0, 0.0, 1.0], to tell how many there are."
            )
        return self._with_mean(spread.new_zeros(spread.shape[-1]))._shape

    def _values(self) -> tuple[Any, ...] | None:
        """A key that is equal for priors of equal numbers; or None if it is learned, large, or not on the CPU."""
        parts: tuple[Any, ...] = self.mean, self.std, self.cov, self.weights
        given = [x for x in parts if x is not None]
        if not all(type(x) is Tensor and x.dtype == torch.float64 and x.is_cpu and x.numel() <= 1024 for x in given):
            return None
        if is_transformed() or any(x.requires_grad or not may_read(x) for x in given):
            return None
        return tuple(None if x is None else (x.shape, x.numpy().tobytes()) for x in parts)

    def _at(self, start: When, begun: Tensor, dtype: torch.dtype) -> "Prior":
        """Itself, with any function for its mean evaluated. `begun` `(B,)` says which sequences have a first row."""
        if not _is_function(function := self.mean):
            return self
        require(begun, lambda b: f"The prior's mean is a function of the first row, but sequence {b} is all padding.")
        x = start.t.new_zeros(len(start.t), 1, d := self._dimension, dtype=dtype)
        mean = start.call("the prior's mean", lambda *given: broadcast_result(function, d, *given), x)
        fits = torch.is_tensor(mean) and mean.shape == x.shape
        return self._with_mean(checked_result("The prior's mean", mean, x, fits, f"shape (..., {d})")[:, 0])

    def _with_mean(self, mean: Tensor) -> "Prior":
        return Prior(mean, self.std, cov=self.cov)

    def _mean_and_whitener(self, dtype: torch.dtype | None = torch.float64) -> MeanAndWhitener:
        """Both are broadcast together, in float64. For a mixture they are `(..., K, d)` and `(..., K, d, d)`.

        A whitener cannot stand for a deviation of 0, so a state known exactly gets that of its rounding in `dtype`.
        With no `dtype`, it is refused.
        """
        if not isinstance(self.mean, Tensor | Positive):
            raise ValueError("This needs a prior whose mean is a number for each state, and not a function.")
        mean = torch.atleast_1d(read(self.mean)).double()
        axes: tuple[str, ...] = ("sequence",)
        if mixed := self.weights is not None:
            mean, axes = _means_per_component(self._normalised_weights(), mean), ("sequence", "component")
        elif mean.ndim > 2 or not mean.shape[-1]:
            raise ValueError(f"The prior's mean must have shape (d,) or (B, d), but has {tuple(mean.shape)}.")
        require_entries("The prior's mean", mean, mean.abs() < torch.inf, "finite")
        d = mean.shape[-1]
        if self.std is not None:
            name, spread = "std", read(self.std).to(mean)
            require_entries("The prior's std", spread, (spread >= 0) & (spread < torch.inf), "finite and at least 0")
            batch = _common_shape(mean.shape[:-1], spread.shape[:-1]) if spread.shape[-1:] in ((), (1,), (d,)) else None
        else:
            assert self.cov is not None
            keep_positive_definite(self.cov)
            name, spread = "cov", self.cov.to(mean)
            batch = _common_shape(mean.shape[:-1], spread.shape[:-2]) if spread.shape[-2:] == (d, d) else None
        if batch is None or len(batch) > len(axes) or (mixed and batch[-1] != mean.shape[-2]):
            raise ValueError(
                f"The prior's {name} has shape {tuple(spread.shape)}, "
                f"which does not fit its mean of shape {tuple(mean.shape)}."
            )
        known = spread == 0 if self.std is not None else (spread == 0).all(-1)
        if dtype is None:
            require(~known, lambda *_: _NEEDS_WIDTH)
        least = rounding(mean.detach().abs(), dtype or mean.dtype)
        if self.std is not None:
            whitener = torch.where(known, least, spread).reciprocal().diag_embed()
        else:
            whitener = _precision_factor(spread + known.diag_embed(), axes) / least.where(known, 1).unsqueeze(-1)
        return MeanAndWhitener(mean.expand(*batch, d), whitener.expand(*batch, d, d))

    def _normalised_weights(self) -> Tensor:
        """A mixture's weights in float64, with a sum of 1."""
        assert self.weights is not None
        weights = read(self.weights).double()
        if weights.ndim not in (1, 2) or not weights.numel():
            raise ValueError(f"The prior's weights must have shape (K,) or (B, K), but have {tuple(weights.shape)}.")
        require_entries("The prior's weights", weights, (weights >= 0) & (weights < torch.inf), "finite and at least 0")
        require(
            (total := weights.sum(-1)) > 0,
            lambda *i: "The prior's weights are all zero" + (f" for sequence {i[0]}." if i else "."),
        )
        return weights / total.unsqueeze(-1)


AnyPrior = Prior | MixtureSameFamily


def as_prior(prior: Any, constant: bool = False) -> Prior:
    """Converts a `MixtureSameFamily` of normals to a `Prior`, with detached tensors if `constant`."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, MixtureSameFamily):
        raise ValueError(f"prior must be a torchpf.Prior or a MixtureSameFamily, but is a {type(prior).__name__}.")
    if len(prior.batch_shape) > 1:
        raise ValueError(
            f"prior must have batch shape () or (B,), but has {tuple(prior.batch_shape)}. "
            "Of a posterior, take one step."
        )
    each, parts = prior.component_distribution, {"weights": prior.mixture_distribution.probs}
    if isinstance(each, MultivariateNormal):
        lower = each.scale_tril.double()
        parts |= {"mean": each.loc, "cov": lower @ lower.mT}
    elif isinstance(each, Independent) and isinstance(each.base_dist, Normal) and len(each.event_shape) == 1:
        parts |= {"mean": each.base_dist.loc, "std": each.base_dist.scale}
    elif isinstance(each, Normal):
        parts |= {"mean": each.loc.unsqueeze(-1), "std": each.scale.unsqueeze(-1)}
    else:
        raise ValueError(
            "The prior's components must be MultivariateNormal, Independent(Normal, 1) or, for one state, Normal, "
            f"but are {type(each).__name__}. Give their moments to Prior(mean, cov=, weights=)."
        )
    return Prior(**{name: part.detach() if constant else part for name, part in parts.items()})


def _is_function(mean: Any) -> TypeGuard[Callable[..., Tensor]]:
    return callable(mean) and not isinstance(mean, Positive)


def _means_per_component(weights: Tensor, mean: Tensor) -> Tensor:
    """A mixture's means, checked against its weights and broadcast to their batch shape."""
    batch = _common_shape(weights.shape, mean.shape[:-1])
    if batch is None or mean.ndim not in (2, 3) or mean.shape[-2] != weights.shape[-1] or not mean.shape[-1]:
        raise ValueError(
            f"With weights of shape {tuple(weights.shape)}, the prior's mean must have shape "
            f"({weights.shape[-1]}, d) or (B, {weights.shape[-1]}, d), but has {tuple(mean.shape)}."
        )
    return mean.expand(*batch, -1)


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def _precision_factor(cov: Tensor, axes: tuple[str, ...]) -> Tensor:
    """The lower W with W Wᵀ = cov⁻¹. Factoring with rows and columns reversed gives the upper W⁻ᵀ directly."""
    return invert_lower(checked_cholesky("The prior's cov", cov.flip(-2, -1), axes).flip(-2, -1).mT)
