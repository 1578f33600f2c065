"""The predictive distribution of each reading, given the readings before it."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._algebra.linalg import cholesky, diagonal, identity
from .._algebra.sigma_points import Groups
from .._analysis.distributions import reduced_by_channel
from .._bundles import map_tensors
from .._checks import as_tensor
from .._execution.recompute import without_autocast
from .._families.abilities import Gates, GroupsNodes, Predicts
from .._families.family import Family
from .._families.framed import FramedFamily
from .._families.posterior import checked_levels, normal_quantile
from .._model.calling import Reading, When
from .._model.likelihood import Likelihood, Reduced, Sensor
from .._model.limits import Limits
from .._model.modes import Seeded
from .._model.sensor import GaussianNoise
from .._model.tails import clipped
from .._status import ModelError

_DRAWS, _BLOCK = 4000, 128  # the samples for each step, and the steps that are processed at once
_NODES = 2**13  # the most nodes at once for a distribution's moments, since each may take hundreds of points
_NUMBERS = 2**20  # about this many are held at once for Gaussian noise


class BasePrediction(abc.ABC):
    """Each channel's distribution at each step, given the steps before. All results are shaped like y.

    Padded and failed steps are NaN. Everything is computed on first use, with the parameters as they are then.
    """

    _usable: Tensor  # false at padded and failed steps

    @property
    @abc.abstractmethod
    def mean(self) -> Tensor: ...

    @property
    @abc.abstractmethod
    def std(self) -> Tensor: ...

    @property
    def covariance(self) -> Tensor:
        """Between the channels of each step, `(..., m, m)`. Its diagonal is the square of `std`."""
        return self._covariance.to(self.mean.dtype)

    @abc.abstractmethod
    def quantile(self, q: Any) -> Tensor:
        """The quantiles at the levels q, of shape `(*q.shape, *y.shape)`."""

    @abc.abstractmethod
    def cdf(self, y: Any) -> Tensor:
        """The probability of a reading below y, with ties broken at random. It is uniform if the model is right."""

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds this probability."""
        checked_levels(level, self._usable)
        low, high = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return low, high

    @abc.abstractmethod
    def _standardise(self, y: Tensor) -> Tensor:
        """The innovations: y minus its predicted mean, in predicted standard deviations."""

    @property
    def _covariance(self) -> Tensor:
        """`covariance` in float64."""
        raise ValueError("This prediction describes each channel alone, and has no covariance between them.")

    def _squared_distance(self, y: Tensor) -> Tensor:
        """Mahalanobis's, over the channels of y that are not NaN. It is NaN where there are none."""
        read = ~y.isnan() & self._usable.unsqueeze(-1)
        error = self._standardise(y).double().masked_fill(~read, 0) * self.std.double().masked_fill(~read, 1)
        root = cholesky(torch.where(read.unsqueeze(-1) & read.unsqueeze(-2), self._covariance, identity(error)))
        white = torch.linalg.solve_triangular(root, error.unsqueeze(-1), upper=False)
        return white.square().sum((-2, -1)).masked_fill(~read.any(-1), torch.nan).to(y.dtype)

    def _gated(self, y: Tensor) -> Tensor:
        """The steps at which the sensor's gate turns y away."""
        return torch.zeros_like(self._usable)

    def _near(self, centre: Tensor, values: Tensor) -> Tensor:
        """The values, with any angles moved by whole turns to beside the centre."""
        return values


class SomeRows(BasePrediction):
    """A prediction at just the `rows` `(B, T)` of the user's readings, when `at=` has added others between them."""

    def __init__(self, whole: BasePrediction, rows: Tensor) -> None:
        self._whole, self._rows, self._usable = whole, rows, whole._usable.gather(-1, rows)

    @property
    def mean(self) -> Tensor:
        return self._picked(self._whole.mean)

    @property
    def std(self) -> Tensor:
        return self._picked(self._whole.std)

    def quantile(self, q: Any) -> Tensor:
        return self._picked(self._whole.quantile(q))

    def cdf(self, y: Any) -> Tensor:
        y = as_tensor("y", y).to(self._rows.device)
        if y.shape[:-1] != self._rows.shape:
            raise ValueError(f"y must have shape {tuple(self.mean.shape)}, but has {tuple(y.shape)}.")
        return self._picked(self._whole.cdf(self._spread_out(y.double())))

    def _standardise(self, y: Tensor) -> Tensor:
        return self._picked(self._whole._standardise(self._spread_out(y)))

    @property
    def _covariance(self) -> Tensor:
        whole = self._whole._covariance
        return self._picked(whole.flatten(-2)).unflatten(-1, whole.shape[-2:])

    def _squared_distance(self, y: Tensor) -> Tensor:
        return self._whole._squared_distance(self._spread_out(y)).gather(-1, self._rows)

    def _gated(self, y: Tensor) -> Tensor:
        return self._whole._gated(self._spread_out(y)).gather(-1, self._rows)

    def _near(self, centre: Tensor, values: Tensor) -> Tensor:
        return self._whole._near(centre, values)

    def _picked(self, values: Tensor) -> Tensor:
        return values.gather(-2, self._rows.unsqueeze(-1).expand(*values.shape[:-2], -1, values.shape[-1]))

    def _spread_out(self, y: Tensor) -> Tensor:
        blank = y.new_full((*self._whole._usable.shape, y.shape[-1]), torch.nan)
        return blank.scatter(-2, self._rows.unsqueeze(-1).expand_as(y), y)


class Prediction(BasePrediction):
    """The distribution of the sensor's reading when the state has its predicted density.

    `mean` and `std` are sums over nodes, and differentiable. Quantiles are those of a normal for the Gaussian
    family with a `GaussianSensor`, and otherwise come from 4,000 seeded draws.
    The quantiles of an angle lie within half a turn of its mean. For a sensor with limits, everything describes the
    reading clipped to them, which has a point mass at each limit.
    """

    def __init__(self, family: Family, sensor: Sensor, density: Tensor, when: When, usable: Tensor) -> None:
        self._family, self._sensor, self._density, self._when, self._usable = family, sensor, density, when, usable
        self._normal = family.normal and isinstance(sensor, GaussianNoise)

    @property
    def mean(self) -> Tensor:
        return self._finite_moment(0, "mean")

    @property
    def std(self) -> Tensor:
        return self._finite_moment(1, "variance")

    def quantile(self, q: Any) -> Tensor:
        if self._normal:
            found = normal_quantile(self._moments[..., -2], self._moments[..., -1], q)
            return found if self._limits is None else self._limits.clip(found)
        q = checked_levels(q, self._density)
        found = self._from_draws(lambda draws: draws.quantile(q.flatten(), -2, interpolation="nearest").movedim(0, -1))
        return found.movedim(-1, 0).reshape(q.shape + found.shape[:-1])

    def cdf(self, y: Any) -> Tensor:
        y = as_tensor("y", y).to(self._density)
        shape = (*self._usable.shape, self._channels)
        if y.shape != shape:
            raise ValueError(f"y must have shape {shape}, but has {tuple(y.shape)}.")
        if self._normal:
            return torch.special.ndtr(self._standardise(y)) if self._limits is None else self._censored_cdf(y)
        y, _ = self._censored(y)

        def rank(draws: Tensor, values: Tensor) -> Tensor:
            error = values.unsqueeze(-2) - draws
            below, ties = (error > 0).sum(-2), (error == 0).sum(-2)
            ranks = (below + torch.rand_like(values) * (ties + 1)) / (_DRAWS + 1)
            return ranks.masked_fill(draws.isnan().all(-2), torch.nan)

        if self._described.period is not None:
            y = self._near(self.mean, y)
        return self._from_draws(rank, y).masked_fill(y.isnan(), torch.nan)

    def _squared_distance(self, y: Tensor) -> Tensor:
        """One Gaussian gives the distance that its gate goes by, from a root of the covariance."""
        family, sensor = self._family, self._sensor
        if not (isinstance(family, Gates) and isinstance(sensor, GaussianNoise) and sensor.limits is None):
            return super()._squared_distance(y)

        def distance(density: Tensor, when: When, y: Tensor) -> Tensor:
            return family.squared_distance(sensor, Reading(when, y.nan_to_num(0), ~y.isnan()), density)

        found = self._over_steps(distance, y, size=self._block(sensor))
        return found.masked_fill(y.isnan().all(-1), torch.nan).to(y.dtype)

    def _gated(self, y: Tensor) -> Tensor:
        if not isinstance(self._sensor, GaussianNoise) or self._sensor.gate is None:
            return super()._gated(y)
        with torch.no_grad():
            return self._sensor.gate.turns_away(self._squared_distance(y), ~y.isnan())

    @functools.cached_property
    def _covariance(self) -> Tensor:
        sensor, std = self._sensor, self.std.double()
        if isinstance(sensor, GaussianNoise) and sensor.limits is None:
            return self._over_steps(functools.partial(self._gaussian_covariance, sensor), size=self._block(sensor))
        # Only the correlations are left to find, which are less exact than the deviations.
        if std.shape[-1] == 1 or not self._usable.any():
            return std.unsqueeze(-1) * std.unsqueeze(-2)
        rough = self._summed_covariance(sensor) if isinstance(sensor, Likelihood) else None
        if rough is None:
            rough = self._from_draws(lambda draws: _covariance_of(draws.double(), draws.new_tensor([1 / _DRAWS])))
        unusable = ~self._usable[..., None, None]
        rough, std = rough.masked_fill(unusable, 1), std.masked_fill(unusable[..., 0], 1)
        scale = std / diagonal(rough).where(diagonal(rough) > 0, 1).sqrt()
        found = torch.where(
            identity(std) > 0, std.square().unsqueeze(-1), rough * scale[..., None] * scale[..., None, :]
        )
        return found.masked_fill(unusable, torch.nan)

    def _gaussian_covariance(self, sensor: GaussianNoise, density: Tensor, when: When) -> Tensor:
        x, weights = self._nodes(density)
        _, _, groups = self._grouped(sensor, density, when, x, weights)
        within = groups.spread.flatten(-3, -2)
        found = _covariance_of(groups.means, groups.weights)
        found = found + (groups.spread * groups.weights[..., None, None]).flatten(-3, -2).mT @ within
        if sensor.cov is not None:
            first = (cov := sensor.covariances(when, x))[:, :1]
            return found + first[:, 0] + (weights.double()[..., None, None] * (cov - first)).sum(1)
        if sensor.independent:
            return found + (groups.weights.unsqueeze(-1) * groups.noises).sum(1).diag_embed()
        return found + sensor.root @ sensor.root.mT

    def _summed_covariance(self, sensor: Likelihood) -> Tensor | None:
        """By the law of total covariance, if the distribution says what it is given the state."""

        def summed(density: Tensor, when: When) -> Any:
            x, weights = self._nodes(density)
            if (given := sensor.joint_moments(when, x)) is None:
                return None
            mean, covariance, weights = (part.double() for part in (*given, weights))
            return _covariance_of(mean, weights) + (weights[..., None, None] * covariance).sum(1)

        density, when = self._first_step
        with without_autocast(density.device):
            if summed(density, when) is None:
                return None
        return self._over_steps(summed, size=max(1, _NODES // self._nodes(density)[1].shape[-1]))

    @functools.cached_property
    def _limits(self) -> Limits | None:
        """Those at each step."""
        if not isinstance(self._sensor, GaussianNoise) or self._sensor.limits is None:
            return None
        with without_autocast(self._density.device):
            return self._sensor.limits.at(self._when, self._family.centre(self._density).unsqueeze(-2))

    @property
    def _first_step(self) -> tuple[Tensor, When]:
        """The first that is usable, as a batch of one."""
        return map_tensors(lambda x: x[self._usable][:1].detach(), (self._density, self._when))

    def _block(self, sensor: GaussianNoise) -> int:
        """How many steps to process at once."""
        m, nodes = len(sensor.root), self._nodes(self._density.detach().flatten(0, -2)[:1])[1].shape[-1]
        return max(_BLOCK, _NUMBERS // ((nodes + m) * (self._family.d + m)))

    def _censored(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns y clipped to the limits, and for each entry −1 at the low limit, 1 at the high one, or else 0."""
        if self._limits is None:
            return y, torch.zeros_like(y)
        values, side = self._limits.censor(y, ~y.isnan())
        return values.to(y), side

    def _censored_cdf(self, y: Tensor) -> Tensor:
        y, side = self._censored(y)
        below = torch.special.ndtr(self._scaled(y, self._moments[..., -2], self._moments[..., -1]))
        with Seeded(y.device):
            share = torch.rand_like(below)
        return torch.where(side == 0, below, share * below + (1 - share) * (side > 0))

    def _standardise(self, y: Tensor) -> Tensor:
        y, _ = self._censored(y)
        return self._scaled(y, self.mean, self.std)

    def _scaled(self, y: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """(y − mean) / std. NaN is kept out of the arithmetic, so that the other entries have finite gradients."""
        missing = y.isnan() | ~self._usable.unsqueeze(-1)
        error = self._described.wrap((y - mean).masked_fill(missing, 0))
        return (error / std.masked_fill(missing, 1)).masked_fill(missing, torch.nan)

    def _near(self, centre: Tensor, values: Tensor) -> Tensor:
        """Shifts each angle by whole periods to lie nearest the centre. Other channels stay exactly as they are."""
        offset = values - centre
        return values + (self._described.wrap(offset) - offset)

    def _finite_moment(self, index: int, name: str) -> Tensor:
        values = self._moments[..., index]
        if isinstance(self._sensor, Likelihood) and values.isinf().any():
            assert isinstance(self._described, Likelihood)
            raise ModelError(
                f"The sensor's {self._described.name} has no finite {name} near the predicted state, or tails too "
                "heavy to sum. Use the prediction's quantile, interval and cdf, which need none."
            )
        return values

    @property
    def _channels(self) -> int:
        return (self._sensor.channels if isinstance(self._sensor, Likelihood) else None) or self.mean.shape[-1]

    @functools.cached_property
    def _described(self) -> Sensor:
        """The sensor, with its distribution's name and period filled in, which takes one call of it."""
        if not isinstance(self._sensor, Likelihood) or not self._usable.any():
            return self._sensor
        density, when = map_tensors(lambda x: x[self._usable], (self._density, self._when))
        with without_autocast(density.device):
            return self._sensor.described(when, self._family.centre(density).unsqueeze(1))

    @functools.cached_property
    def _moments(self) -> Tensor:
        """The reading's mean and std on the last axis. With Gaussian noise, the last two are those before clipping."""
        if isinstance(sensor := self._sensor, Likelihood):
            return self._distribution_moments(sensor)
        return self._over_steps(functools.partial(self._gaussian_moments, sensor), size=self._block(sensor))

    def _nodes(self, density: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(self._family, Predicts):
            raise ValueError(f"{self._family} has no method `weighted_nodes`, which a prediction's moments need.")
        return self._family.weighted_nodes(density, self._sensor)

    def _grouped(
        self, sensor: GaussianNoise, density: Tensor, when: When, x: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Groups]:
        """A reference value of h, the noise's deviations at the nodes, and the moments of h's offsets from that."""
        centre, offsets = sensor.around(when, self._family.centre(density).unsqueeze(1), x)
        deviations = sensor.deviations(when, x)
        group = self._family.group_nodes if isinstance(self._family, GroupsNodes) else Groups.of_nodes
        # A missing channel's std need not be finite.
        return centre, deviations, group(weights.double(), offsets, deviations.nan_to_num(1, 1, 1))

    def _gaussian_moments(self, sensor: GaussianNoise, density: Tensor, when: When) -> Tensor:
        x, weights = self._nodes(density)
        centre, deviations, (weights, offsets, rows, noise) = self._grouped(sensor, density, when, x, weights)
        within = rows.square().sum(-2)
        shift = (weights := weights.unsqueeze(-2)) @ offsets
        mean, spread = centre + shift, weights @ ((offsets - shift).square() + within)
        if sensor.noise_function is None and sensor.limits is None:
            return torch.stack([mean, (sensor.variances(sensor.root) + spread).sqrt()], -1).squeeze(1).to(density.dtype)

        def root(variance: Tensor) -> Tensor:
            """Never zero, so that a reading which is sure to be at its limit has an innovation of 0."""
            return variance.clamp(min=1e-60 if density.dtype == torch.float32 else 1e-300).sqrt()

        variance = weights @ noise + spread
        unknown = ~deviations.isfinite().all(-2, keepdim=True) | (variance < 0)
        parts = [mean, (std := root(variance)).masked_fill(unknown, torch.nan)]
        if sensor.limits is not None:
            limits = sensor.limits.at(when, x).over_nodes()
            unknown = unknown if limits.faulty is None else unknown | limits.faulty
            if self._normal:
                middle, variance = clipped(mean, std, *limits.values)
            else:
                means, variances = clipped(centre + offsets, root(noise + within), *limits.values)
                anchor = limits.clip(mean.detach())
                middle = anchor + weights @ (means - anchor)
                variance = weights @ (variances + (means - middle).square())
            limited = limits.values.isfinite().any(0)
            middle = torch.where(limited, middle.masked_fill(unknown, torch.nan), mean)
            parts = [middle, torch.where(limited, root(variance), std).masked_fill(unknown, torch.nan), *parts]
        return torch.stack(parts, -1).squeeze(1).to(density.dtype)

    def _distribution_moments(self, sensor: Likelihood) -> Tensor:
        if not self._usable.any():
            return self._density.new_full((*self._usable.shape, sensor.channels or 1, 2), torch.nan)
        family, first = self._family, self._first_step
        reduced = self._reduced(sensor, *first)

        def nodes(density: Tensor, when: When) -> tuple[Tensor, Tensor]:
            if reduced is None or not isinstance(family, FramedFamily):
                return self._nodes(density)
            return reduced.nodes(when, family.frame(density.double()), density.dtype)

        def moments(density: Tensor, when: When) -> Tensor:
            mean, variance = (sensor if reduced is None else reduced.sensor).averaged(when, *nodes(density, when))
            return torch.stack([mean, variance.sqrt()], -1)

        return self._over_steps(moments, size=max(1, _NODES // nodes(*first)[1].shape[-1]))

    def _reduced(self, sensor: Likelihood, density: Tensor, when: When) -> Reduced | None:
        """The sensor in fewer variables, as a call at this one step proves it, if the family can use that."""
        if not self._family.reduces_sensors or self._family.d == 1:
            return None
        inputs = [] if when.inputs is None else [when.inputs[0]]
        with without_autocast(density.device):
            return reduced_by_channel(sensor, [when.t.to(density.dtype), self._family.centre(density)[0], *inputs])

    def _from_draws(self, statistic: Callable[..., Tensor], *others: Tensor) -> Tensor:
        def on_block(density: Tensor, when: When, centre: Tensor | None, *values: Tensor) -> Tensor:
            if not self._usable.any():
                return statistic(density.new_zeros(len(density), 1, self._channels), *values)
            x = self._family.distribution(density).sample(torch.Size([_DRAWS])).transpose(0, 1)
            draws = self._sensor.sample(when, x)
            return statistic(draws if centre is None else self._near(centre.unsqueeze(-2), draws), *values)

        centres = None if self._described.period is None else self.mean  # cached, so it must keep its gradient
        with torch.no_grad(), Seeded(self._density.device):
            return self._over_steps(on_block, centres, *others)

    def _over_steps(self, function: Callable[..., Tensor], *others: Tensor | None, size: int = _BLOCK) -> Tensor:
        """Apply `function` to the usable steps, a block at a time."""
        usable = self._usable.flatten()
        rows = usable.nonzero().squeeze(1) if usable.any() else usable.new_zeros(1, dtype=torch.int64)
        given = map_tensors(lambda x: x.flatten(0, self._usable.ndim - 1), (self._density, self._when, *others))
        with without_autocast(usable.device):
            parts = [function(*map_tensors(lambda x, block=block: x[block], given)) for block in rows.split(size)]
        found = torch.cat(parts)
        whole = found.new_zeros(len(usable), *found.shape[1:]).index_copy(0, rows, found)
        whole = whole.masked_fill(~usable.view(-1, *[1] * (whole.ndim - 1)), torch.nan)
        return whole.unflatten(0, self._usable.shape)


def _covariance_of(values: Tensor, weights: Tensor) -> Tensor:
    """Of points `(..., n, m)` with weights `(..., n)`."""
    centred = values - (weights.unsqueeze(-1) * values).sum(-2, keepdim=True)
    return (weights.unsqueeze(-1) * centred).mT @ centred
