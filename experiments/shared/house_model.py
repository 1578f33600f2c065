"""A test house's model, at a rough start, and its data."""

from pathlib import Path

import torch
from torch import Tensor, nn

import torchpf as pf

from . import files

# Two resistances, two capacities, the wall's noise and the sensor's. Time is in days.
START = 0.01, 0.001, 115.74, 11.574, 0.29, 0.01
PRIOR = [26.594539, 26.7], 0.1


class _Heat(nn.Module):
    """The wall and the room, driven by the outdoor temperature and the heater."""

    def __init__(self) -> None:
        super().__init__()
        self.outer, self.inner, self.wall, self.room, self.wall_noise = map(pf.Positive, START[:5])

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        (wall, room), (outside, heat) = x.unbind(-1), u.unbind(-1)
        flux, loss = (room - wall) / self.inner.value, (wall - outside) / self.outer.value
        return torch.stack([(flux - loss) / self.wall.value, (heat - flux) / self.room.value], -1)

    def noise(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.wall_noise.value * x.new_tensor([1.0, 0.0]).expand_as(x)


def house(solver: pf.Solver = pf.Solver()) -> pf.ProjectionFilter:  # noqa: B008
    heat, sensor = _Heat(), pf.GaussianSensor(lambda t, x, u: x[..., 1:], pf.Positive(START[5]))
    return pf.ProjectionFilter(pf.SDE(heat, heat.noise), sensor, pf.Prior(*PRIOR), solver=solver, hold="linear")


def read(data: Path) -> tuple[Tensor, Tensor, Tensor]:
    """y, t and the inputs, without the last row, as in the published fit."""
    seconds, outside, heat, inside = (x[:-1] for x in files.read_columns(data, ["Time", "T_ext", "P_hea", "T_int"], 10))
    return inside.unsqueeze(-1), seconds / 86400, torch.stack([outside, heat], -1)
