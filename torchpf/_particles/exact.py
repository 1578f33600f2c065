"""Tells whether a filter is the Kalman filter of its model, so that there is nothing to check."""

import torch

from .._analysis.model import simplified
from .._analysis.structure import ModelFunction
from .._inference.call import Arguments
from .._inference.module import ProjectionFilter
from .._model.prior import as_prior


@torch.no_grad()
def is_exact(model: ProjectionFilter, given: Arguments) -> bool:
    """Whether the prior is Gaussian, and all else is proved affine in x with additive noise, whatever it does in t."""
    if model.sde._limits is not None or as_prior(given.prior or model.prior).weights is not None:
        return False
    call = model._call(given._replace(sync=True))
    nodes, dynamics = call.family.recorded_nodes, call.dynamics
    sensor = simplified(call.sensor, call.timeline.data, call.family.centre(call.start), nodes)
    if not getattr(sensor, "linear", False):
        return False
    parts = (dynamics.drift_function, 1), (dynamics.diffusion_term, 0), (dynamics.jump_function, 1)
    try:
        return all(
            ModelFunction(part.function, part.examples, (0, 1, 0)).traits(nodes).degree <= most
            for part, most in parts
            if isinstance(part, ModelFunction)
        )
    except Exception:  # they cannot be recorded, so nothing is proved
        return False
