"""Draws of the parameters from the approximate posterior that a summary describes."""

import math

import torch
from torch import Tensor

from .._status import warn
from .charts import chart_of
from .estimates import Shape
from .parameters import Block, joined
from .table import Summary

_LEAST_FREEDOM = 2.0
_POWER_OF_NOISE = -2 / 3  # a normal's deviation is nearly normal in this power: Wilson and Hilferty's cube root of χ²
_FAR = math.log(100)  # a draw past the end of a power's range stands this far from the estimate, in the logarithm


def draw_parameters(summary: Summary, blocks: list[Block], count: int) -> dict[Block, Tensor]:
    """Quasi-random draws `(count, ...)`, about normal in each block's chart, or in a power of a `Positive`."""
    if summary.covariance is None or summary._shape is None:
        raise ValueError("This summary is from an earlier release, and has no covariance. Call summary again.")
    if summary.names != (names := [name for block in blocks for name in block.labels(block.reported)]):
        raise ValueError(f"The summary is of {summary.names}, but the model learns {names}. Call summary again.")
    if not summary.at_maximum:
        raise ValueError("The summary is not at a maximum, so its covariance does not hold. Run fit further.")
    if not blocks:
        raise ValueError("The model has no parameters to be uncertain of. Networks and frozen ones do not count.")
    if summary.unidentified:
        warn(
            f"The data do not determine {', '.join(summary.unidentified)}. The draws take these as known, so a band "
            "may be too narrow. Give them priors in fit and summary, or freeze them with requires_grad_(False)."
        )
    charts, centres, jacobians = [chart_of(block) for block in blocks], [], []
    for block, chart in zip(blocks, charts, strict=True):
        entries = summary.estimate[block.name].to("cpu", torch.float64)[block.reported]
        centres.append(chart.encode(block.shaped(entries)))
        jacobian = torch.autograd.functional.jacobian(lambda x, b=block, c=chart: c.encode(b.shaped(x)), entries)
        jacobians.append(jacobian.masked_fill(chart.sums.unsqueeze(1), 0))
    jacobian = torch.block_diag(*jacobians)
    covariance = jacobian @ summary.covariance.nan_to_num(0, posinf=0) @ jacobian.T
    shape = Shape(*summary._shape)
    offsets = _offsets(covariance, jacobian @ shape.with_noise, summary.readings, count)
    pivots = joined([block.is_positive() & block.symmetric for block in blocks]).bool()
    points = joined(centres) + _from_powers(offsets, shape.power.masked_fill(pivots, _POWER_OF_NOISE))
    parts = points.split([len(centre) for centre in centres], 1)
    return {b: torch.stack(list(map(c.decode, part))) for b, c, part in zip(blocks, charts, parts, strict=True)}


def _from_powers(offsets: Tensor, powers: Tensor) -> Tensor:
    """Undoes Box and Cox's transformation: the changes in logarithms that change these powers by `offsets`, to scale.

    A capacity K that acts through 1 / K is normal in that, and so has a long tail upwards and a short one downwards.
    """
    farthest = offsets.abs().clamp(min=_FAR)
    changes = ((powers * offsets).clamp(min=-1).log1p() / powers).clamp(-farthest, farthest)
    return changes.where(powers != 0, offsets)


def _offsets(covariance: Tensor, with_noise: Tensor, readings: int, count: int) -> Tensor:
    """Normal draws with this covariance, widened as Student's t is where few readings have fixed the noise.

    In a regression with p coefficients and n readings, σ² is its estimate times n / χ²(n − p), and the coefficients'
    errors grow with σ. Here n is the number of readings that would fix σ as well as the model's noise is fixed.
    """
    scale = covariance.diagonal().sqrt()
    inverse = scale.reciprocal().nan_to_num(posinf=0)
    values, vectors = torch.linalg.eigh(covariance * inverse.outer(inverse))
    if not (kept := values > 1e-15).any():
        return covariance.new_zeros(count, len(covariance))
    roots, vectors = values[kept].sqrt(), vectors[:, kept]
    uniform = torch.quasirandom.SobolEngine(len(roots), scramble=True, seed=0).draw(count, dtype=torch.float64)
    z = torch.special.ndtri(uniform.cpu().clamp(0.5 / count, 1 - 0.5 / count))

    noise = (with_noise * inverse) @ vectors / roots  # the gradient of log σ by z
    if (variance := float(noise @ noise)) > 1e-8:
        n, direction = max(0.5 / variance, readings), noise / noise.norm()
        freedom, along = max(n - (len(roots) - 1), _LEAST_FREEDOM), z @ direction
        cube_root = 1 - 2 / (9 * freedom) - along * math.sqrt(2 / (9 * freedom))  # of χ² over its degrees of freedom
        power = cube_root.clamp(min=0.1) * min(freedom / n, 1) ** (1 / 3)  # of σ over its estimate
        moved = (power - 1) / _POWER_OF_NOISE * math.sqrt(2 * n)
        z = (z - along.outer(direction)) * power.unsqueeze(1) ** (1 / _POWER_OF_NOISE) + moved.outer(direction)
    return (z * roots) @ vectors.T * scale
