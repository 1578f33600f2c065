"""Inference with no gradient, from one sequence to a million: a device against the CPU backend and cd-dynamax."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

import torchpf as pf

from .shared import harness
from .shared.speed_cases import is_here, make, time_torchpf
from .shared.speed_peer import time_peer
from .shared.timing import isolated

_DISTINCT = 1024  # sequences that are simulated. A larger batch repeats them.
_PEER_SETTINGS = {"lorenz": ("Tsit5", 1), "mlp": ("Euler", 1)}  # the fastest that `speed` finds accurate


@dataclass(frozen=True)
class Config:
    models: list[str]  # "lorenz" or "mlp"
    batches: list[int]
    steps: int
    repeats: int
    device: str = "cuda"  # The peer runs wherever JAX puts it.
    peer: bool = True
    most_seconds: float = 10  # a side whose call takes longer is given no larger batch


def run(config: Config) -> None:
    if set(config.models) - set(_PEER_SETTINGS):
        raise harness.InputError(f'models must be "lorenz" or "mlp", but is {config.models}.')
    if config.peer and find_spec("cd_dynamax") is None:
        raise harness.InputError('The peer is not installed. Run: pip install -e ".[peers]", or set peer = false.')
    if not (found := is_here(config.device)):
        print(f"torch finds no device {config.device!r} here, so it is not timed.")
    sides = [*dict.fromkeys(["cpu", *[config.device] * found]), *["cd-dynamax"] * config.peer]
    harness.row("Model", "Batch", *(f"{side}, seconds" for side in sides))
    for name in config.models:
        whole, seconds = make(name, min(_DISTINCT, max(config.batches)), config.steps), dict.fromkeys(sides, 0.0)
        for batch in sorted(config.batches):
            case = whole._replace(y=np.resize(whole.y, (batch, *whole.y.shape[1:])))
            for side, last in seconds.items():
                if not last <= config.most_seconds:
                    seconds[side] = np.nan
                elif side == "cd-dynamax":
                    seconds[side] = isolated(time_peer, case, "EKF", _PEER_SETTINGS[name], False, config.repeats).warm
                else:
                    own = case._replace(device=side)
                    seconds[side] = isolated(time_torchpf, own, pf.Solver(), True, False, config.repeats).warm
            harness.row(name, f"{batch:,}", *("" if np.isnan(x) else f"{x:.3g}" for x in seconds.values()))


if __name__ == "__main__":
    harness.main(run, Config)
