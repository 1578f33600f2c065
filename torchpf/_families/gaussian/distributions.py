"""The update of a normal density by a sensor that returns a distribution, in the directions that the sensor reads.

Only those are integrated. The reading says nothing more of the others, so they follow by Gaussian conditioning.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, identity, invert_lower, log_det, matmul, triangularise, vecmat
from ..._algebra.nodes import dense_nodes
from ..._bundles import map_tensors
from ..._compiler.control import branch
from ..._execution.runners import compilable
from ..._model.calling import Reading
from ..._model.channels import Channels, LinearNormal
from ..._model.likelihood import Likelihood, Reduced, Sensor, linearised
from ..._model.sensor import factor_rows, log_normaliser
from ..._model.tails import normal_log_pdf
from ..._status import INEXACT, TOO_MANY_DIRECTIONS
from ..bayes.lines import Normals, integrate
from ..bayes.points import is_level, slight
from ..bayes.propagation import Approximation, Predictors, propagate
from ..bayes.target import LogLikelihood
from ..bayes.update import bayes_update
from ..moves import Update, checked
from .bounded_channels import condition_bounded
from .conditioning import condition_whitened

_GRID_DIMENSIONS = 3  # up to here the adaptive update has a grid, and is far more accurate than on scattered points
_TOLERANCE, _SCATTERED_TOLERANCE = 1e-3, 0.02  # on the estimated error of expectation propagation, in those two cases
_MOST_SEARCHED = 8  # directions. In more, scattered points are no help where expectation propagation fails.
_DEPENDENT = 1e-4  # the share of a predictor's deviation that must be left, given the others


def update(family: Any, sensor: Sensor | Channels | LinearNormal, reading: Reading, density: Tensor) -> Update:
    """The sensor's traceable form goes first. The adaptive update takes over where that cannot vouch for itself."""
    if isinstance(sensor, Channels | LinearNormal):
        return _traceable((family, sensor), density, reading)
    if not isinstance(sensor, Likelihood) or reading.tilt is not None:
        return family.search(sensor, reading, density)
    search = functools.partial(_search, family, sensor, sensor.reduced)
    if sensor.traceable is None:
        return search(density, reading)
    found = (first := functools.partial(_traceable, (family, sensor.traceable)))(density, reading)
    if isinstance(sensor.traceable, LinearNormal) or not found.status.any():
        return found
    few = min([family.d, *(x.size for x in sensor.reduced)]) <= _MOST_SEARCHED
    searched = found.status != 0 if few else found.status > 0
    if found.log_evidence.requires_grad:  # again without those, since a NaN in one would reach shared gradients
        found = branch(~searched, first, map_tensors(Tensor.detach, found), density, reading)
    return branch(searched, search, found, density, reading)


@compilable("update", graph=False)
def _traceable(constants: tuple[Any, Channels | LinearNormal], density: Tensor, reading: Reading) -> Update:
    family, sensor = constants
    if isinstance(sensor, LinearNormal):
        return _kalman(family, sensor, reading, density)
    return _by_channels(family, sensor, reading, density)


def _result(family: Any, density: Tensor, posterior: Frame, log_evidence: Tensor, status: Tensor | None) -> Update:
    return checked(family, Update(family.start(posterior).to(density.dtype), log_evidence.to(density.dtype), status))


def _kalman(family: Any, sensor: LinearNormal, reading: Reading, density: Tensor) -> Update:
    frame, observed = family.frame(density.double()), reading.observed.unsqueeze(-2)
    centre, slope = linearised(sensor.mean, reading.when, frame, reading.y.dtype)
    root = reading.when.call("sensor", sensor.root, frame.mean.unsqueeze(-2).to(reading.y.dtype)).double()
    root = root[:, 0].unflatten(-1, (observed.shape[-1], -1)).tril()
    root = torch.where(diagonal(root).unsqueeze(-1) > 0, root, torch.nan)
    # Each missing channel becomes an independent standard normal that is read at 0.
    noise = factor_rows(torch.cat([torch.where(observed, root.mT, 0), identity(root) * ~observed], -2), None)
    rows = torch.where(observed, torch.cat([slope, reading.y.unsqueeze(-2) - centre], -2), 0)
    inner, log_evidence = condition_whitened(matmul(invert_lower(noise), rows.mT))
    log_evidence = log_evidence - log_normaliser(log_det(noise), reading.observed)
    return _result(family, density, frame.compose(inner), log_evidence, None)


def _by_channels(family: Any, sensor: Channels, reading: Reading, density: Tensor) -> Update:
    """By integrals on lines. The status is negative wherever those cannot vouch for the result."""
    frame = family.frame(density.double())
    if sensor.states:
        found, dimensions = condition_bounded(family.bounds, sensor, reading, frame), family.d
    else:
        found, dimensions = _condition(sensor, reading, frame), min(family.d, max(sensor.owners) + 1)
    few = dimensions <= _GRID_DIMENSIONS
    tolerance, caution = (_TOLERANCE, INEXACT) if few else (_SCATTERED_TOLERANCE, TOO_MANY_DIRECTIONS)
    return _result(family, density, found.frame, found.log_evidence, ~(found.error < tolerance) * caution)


def _condition(sensor: Channels, reading: Reading, frame: Frame) -> Approximation:
    centre, slope = linearised(sensor.predictors, reading.when, frame, reading.y.dtype)
    # A predictor whose channels are all missing may be anything, as may their inputs.
    read = sensor.totals(reading.observed.unsqueeze(-2).double()) > 0
    centre, slope = torch.where(read, centre, 0), torch.where(read, slope, 0)
    constant = (variance := slope.square().sum(1, keepdim=True)) == 0
    narrow = read & (variance <= (tiny := slight(centre.detach().abs(), reading.y.dtype)).square())
    none = _Points(torch.zeros_like(narrow), tiny, torch.zeros_like(centre[:, 0, 0]))
    points = branch(narrow.any(2)[:, 0], functools.partial(_points, sensor), none, centre, variance, narrow, reading)
    std = torch.where(constant, points.width.detach().square(), variance).sqrt()
    predictors = Predictors(torch.where(points.level, centre.detach(), centre), std, slope / std, constant)
    found = (_along_one if centre.shape[-1] == 1 else propagate)(sensor, reading, predictors)
    return found._replace(frame=frame.compose(found.frame), log_evidence=found.log_evidence + points.slope)


class _Points(NamedTuple):
    level: Tensor  # the predictors across which the likelihood is level. See `bayes.points`.
    width: Tensor  # of the nodes for one with no variance, as under weights of zero: they give only its derivatives
    slope: Tensor  # (batch,): zero, with the log-likelihood's gradient in the level ones


def _points(sensor: Channels, centre: Tensor, variance: Tensor, narrow: Tensor, reading: Reading) -> _Points:
    def log_likelihood(s: Tensor) -> Tensor:
        return sensor.totals(sensor.terms(reading, s).log_density)

    with torch.no_grad():
        at, dtype = centre.detach(), reading.y.dtype
        tiny = slight(at.abs(), dtype)
        # In small units even that is wide. The bias is of second order, so a hundred times level will do.
        too_wide = ~is_level(log_likelihood, at, tiny / 100, dtype) & (at != 0)
        width = torch.where(too_wide, torch.finfo(dtype).eps * at.abs(), tiny)
        level = narrow & is_level(log_likelihood, at, torch.where(variance == 0, width, variance.sqrt()), dtype)
    moving, still = log_likelihood(torch.cat([torch.where(level, centre, at), at], 1)).split(1, 1)
    return _Points(level, width, torch.where(level, moving - still, 0).sum((1, 2)))


def _along_one(sensor: Channels, reading: Reading, predictors: Predictors) -> Approximation:
    found = integrate(sensor, reading, Normals(predictors.mean, predictors.std), None, 2)
    (first, second), scale = found.moments.split(1, 1), found.origin.std / predictors.std
    mean = (found.origin.mean - predictors.mean) / predictors.std + scale * first
    inner = _extended(predictors.directions, mean[:, 0], (scale * (second - first.square()).sqrt()).reciprocal())
    return Approximation(inner, found.log_evidence[:, 0, 0], torch.where(found.accurate, 0.0, torch.inf))


def _extended(directions: Tensor, mean: Tensor, whitener: Tensor) -> Frame:
    """The posterior of z ~ N(0, I), given the mean and the whitener of its coordinates along orthonormal directions."""
    rows = identity(directions.mT) + matmul(matmul(directions, whitener.mT - identity(whitener)), directions.mT)
    return Frame.of(vecmat(mean, directions.mT), triangularise(rows))


def _search(family: Any, sensor: Likelihood, reduced: tuple[Reduced, ...], density: Tensor, reading: Reading) -> Update:
    """The adaptive update, in the first of the `reduced` forms whose predictors are independent, or else in x."""
    if not reduced:
        return family.search(sensor, reading, density)
    with torch.no_grad():
        _, slope = linearised(reduced[0].predictors, reading.when, family.frame(density.double()), reading.y.dtype)
        prior = Frame.of_moments(slope[:, 0], matmul(slope.mT, slope))
        independent = (diagonal(prior.root) > _DEPENDENT * prior.std).all(-1)
    found = Update(density, torch.zeros_like(density[:, 0]), torch.zeros_like(independent, dtype=torch.int64))
    found = branch(independent, functools.partial(_search_along, family, reduced[0]), found, density, reading)
    return branch(~independent, functools.partial(_search, family, sensor, reduced[1:]), found, density, reading)


def _search_along(family: Any, reduced: Reduced, density: Tensor, reading: Reading) -> Update:
    frame = family.frame(density.double())
    centre, slope = linearised(reduced.predictors, reading.when, frame, reading.y.dtype)
    prior, likelihood = Frame.of_moments(centre[:, 0], matmul(slope.mT, slope)), LogLikelihood(reduced.sensor, reading)
    found = bayes_update(dense_nodes(reduced.size).like(centre), prior, lambda z: normal_log_pdf(z).sum(-1), likelihood)
    mean, whitener = vecmat(found.frame.mean - prior.mean, prior.whitener), matmul(prior.root, found.frame.whitener)
    inner = _extended(matmul(slope, prior.whitener), mean, whitener)
    return _result(family, density, frame.compose(inner), found.log_evidence, found.status)
