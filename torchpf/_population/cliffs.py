"""Finds the effects along which a likelihood jumps near its peak, as when a bolus's lag passes a reading.

A gradient at the nodes would miss the jump's part. Nodes that stand still in those constants need none.
"""

import torch
from torch import Tensor

from .conditional import Conditional
from .effects import Normal
from .modes import Peaks

_REACH, _POINTS = 3.0, 9  # widths to each side of the peak, and the points along that line
_ODD = 1.5  # a second difference between those that earns a closer look. A parabola's is at most 0.56.
_DEPTH = 8.0  # below the peak, in log-likelihood, where a jump no longer matters
_FINE, _SHARE = 17, 0.5  # a jump is a fall that has this share in one step between so many points


def find_cliffs(given: Conditional, normal: Normal, sequences: Tensor, peak: Peaks) -> Tensor:
    """A mask `(n, q)`."""
    centre, axes = normal.effects(peak.position), peak.width.diag_embed()
    line = torch.linspace(-_REACH, _REACH, _POINTS).to(centre)
    effects = centre[:, None, None] + line.unsqueeze(1) * axes.unsqueeze(2)
    values = _heights(given, sequences, effects.flatten(1, 2)).unflatten(1, (-1, _POINTS))
    near_top = values[..., 1:].maximum(values[..., :-1]) > values[..., _POINTS // 2, None] - _DEPTH
    falls, steepest = (values.diff().abs() * near_top).max(-1)
    suspects = (values.diff(n=2).abs().amax(-1) > _ODD) & (falls > _ODD / 2)
    if suspects.any():
        sequence, axis = suspects.nonzero(as_tuple=True)
        start, end = (effects[sequence, axis, steepest[suspects] + k].unsqueeze(1) for k in (0, 1))
        closer = start.lerp(end, torch.linspace(0, 1, _FINE).to(centre).unsqueeze(1))
        steps = _heights(given, sequences[sequence], closer).diff().abs()
        suspects[sequence, axis] = steps.amax(1) > _SHARE * steps.sum(1)
    return suspects


def _heights(given: Conditional, sequences: Tensor, effects: Tensor) -> Tensor:
    """A failure counts as a great fall."""
    return given.log_likelihood(sequences, effects).nan_to_num(-1e100, neginf=-1e100)
