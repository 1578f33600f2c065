"""The states given all the readings, averaged over each sequence's constants."""

import torch
from torch import Tensor

from .._bundles import map_tensors
from .._checks import require_memory
from .._inference.output import Moments, Spread
from .._status import muted
from .._timeline.breaks import rows_at
from .integral import even_levels
from .marginal import Marginal
from .mixtures import Samples, covariance_of
from .output import Request

_DRAWS = 256  # of each sequence's effects


def smoothed(whole: Marginal, asked: Request) -> Moments:
    data, levels = whole.given.data, even_levels(_DRAWS, whole.peak)
    effects, given, parts = whole.drawn(levels), whole.given, []
    # Without noise, later readings say nothing more of the state once the constants are given.
    run = given.filter.forward if given.is_an_ode else given.filter.smooth
    for sequences in data.everyone.split(max(1, given.nodes_at_once(True) // _DRAWS)):
        owners = sequences.repeat_interleave(_DRAWS)
        arguments, at = given.arguments(owners, effects[sequences].flatten(0, 1)), asked.at
        with muted():
            out = run(**arguments, at=None if at is None else at[owners])
        means, covariances = (x.unflatten(0, (-1, _DRAWS)).movedim(1, 2) for x in (out.mean, out.covariance))
        status = out.status.view(-1, _DRAWS).amax(1)
        parts.append((means.mean(2), covariance_of(means) + covariances.mean(2), status))
    mean, covariance, status = map(torch.cat, zip(*parts, strict=True))
    mean, covariance, status = asked.selected(mean), asked.selected(covariance), status.maximum(whole.status)
    t = rows_at(data.t, asked.rows) if asked.at is None else asked.at
    results = t, mean, status, Spread(covariance.diagonal(dim1=-2, dim2=-1).sqrt(), covariance)
    return Moments(*(map_tensors(lambda x: x[0], results) if data.single else results), Samples())


def paths(whole: Marginal, asked: Request, samples: int) -> Tensor:
    data, given = whole.given.data, whole.given.afresh(with_covariances=True)
    require_memory(f"{samples:,} paths", 64 * samples * data.t.numel() * given.filter.family.d**2, data.y.device)
    effects = whole.drawn(torch.rand(len(data.y), samples, dtype=torch.float64, device=data.y.device))
    owners = data.everyone.repeat_interleave(samples)
    with muted():
        at = None if asked.at is None else asked.at[owners]
        (found,) = given.filter.sample_paths(**given.arguments(owners, effects.flatten(0, 1)), at=at)
    found = asked.selected(found.unflatten(0, (-1, samples)).movedim(1, 2)).movedim(2, 0)
    return found[:, 0] if data.single else found
