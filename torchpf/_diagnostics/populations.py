"""Standard errors for a model with a `Population`, whose likelihood is costly and has a little noise."""

import torch
from torch import Tensor, nn

from .._fitting.calls import modules_of
from .._fitting.nodes import HeldNodes
from .._inference.output import FilterOutput
from .._model.parameters import stored
from .._population.module import Population
from .differences import Derivatives, Scheme, differentiate_by, steps_for
from .information import Errors, standard_errors
from .likelihood import Likelihood
from .parameters import logarithms

# The steps are long, since any node may cross a kink, such as where a lag meets a reading.
_SCHEME = Scheme(0.4, most_bend=0.2, longest_in_log=0.2, noisy_below=0.2)
_OF_NODES = 3e-4  # the relative error that they leave in a curvature


def measure_population(likelihood: Likelihood, nodes: HeldNodes) -> tuple[Derivatives, Errors]:
    """Finds the steps on the few nodes that `likelihood` was made with, and then takes each of them once, on all.

    A score for each sequence is too few to show which parameters are confounded, so a root of the information stands
    in for the scores.
    """
    is_log = logarithms(likelihood.blocks)
    steps = steps_for(likelihood, likelihood.centre, is_log, _SCHEME)
    nodes.renew(fine=True)
    centre = likelihood(likelihood.centre.position) or likelihood.centre
    prior_rows, found = likelihood.prior_rows(), differentiate_by(likelihood, centre, steps)
    information = (found.information + found.information.T) / 2
    size = information.diagonal().abs().sqrt().clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(information / size.outer(size))
    scores: Tensor = (vectors * values.abs().sqrt()).T * size
    error = (_OF_NODES * size.square()).diag()
    found = found._replace(information_error=error, scores=scores, score_error=torch.zeros_like(scores))
    return found, standard_errors(found, centre, is_log, prior_rows, None)


def sequences_behind(model: nn.Module, out: FilterOutput) -> dict[int, int]:
    """By the id of each random constant's parameter, how many sequences that typical value is the mean of."""
    count = int(((out.status == 0) & ~out._y.isnan().flatten(-2).all(-1)).sum())
    return {id(stored(held)[0]): count for each in modules_of(model, Population) for held in each._constants()}
