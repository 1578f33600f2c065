"""What the operations of a user's function prove about it."""

from typing import NamedTuple


class Structure(NamedTuple):
    """What a model's operations prove about it."""

    linear: bool  # the drift is affine in all that moves within an interval, and the diffusion is constant there
    timed: bool  # one of them reads t
    single: bool  # the drift computes in float32 somewhere
    rough: bool  # it may have a kink or a jump
