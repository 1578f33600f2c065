"""The filter's moves on a batch of mixtures, made from those of their components."""

from typing import Any

import torch
from torch import Tensor

from ..._algebra.linalg import matmul
from ..._analysis.model import is_affine, simplified
from ..._compiler.control import when
from ..._execution.backends import Compiler
from ..._execution.recompute import Snapshot, recomputed
from ..._inference.steps import Steps, update
from ..._model.calling import When
from ..._model.likelihood import Sensor
from ..._model.sde import Dynamics
from ..._solvers.settings import FIXED_TABLEAUS, Solver
from ..._timeline.data import Data
from ..gaussian.family import GaussianFamily
from .bending import Bend, Stencil
from .components import Components
from .family import MixtureFamily
from .rounds import Rounds

_SCOUTING = 1e-2  # the solver's tolerance, when it only looks ahead


def require_adaptive(solver: Solver) -> None:
    if solver.method in FIXED_TABLEAUS:
        raise ValueError(
            f"components cannot go with the fixed steps of {solver.method!r}: a split makes narrow Gaussians, whose "
            "flow those cannot follow. Use the default Solver()."
        )


class MixedSteps(Steps):
    """The same moves as `Steps`, from the same arguments. `each` moves the components."""

    family: MixtureFamily

    def __init__(
        self,
        watched: Dynamics,
        family: MixtureFamily,
        sensor: Sensor,
        solver: Solver,
        stop_at_first: bool,
        compiler: Compiler | None,
        data: Data,
        density: Tensor,
    ) -> None:
        def steps_by(solver: Solver) -> Steps:
            return Steps(watched, family.component, simple, solver, False, compiler, data, first)

        require_adaptive(solver)
        first, nodes = family.slots(density)[0][:, 0], family.recorded_nodes
        simple = simplified(sensor, data, first[:, : family.d], nodes)
        self.each = steps_by(solver._with_tolerance(family.default_tolerance))
        self.automatic_each = self.each if self.each.automatic else steps_by(Solver())
        self._plain, self._native = family, self.each.whole is not None and self.each.whole.has_backend()
        self.family = self.fresh_family()
        self.sensor, self.solver, self.stop_at_first, self.adaptive = sensor, solver, stop_at_first, True
        self._reading = self.family, self.each._reading[1]
        self._update, self._jumping = update, self.each._jumping
        crossing = self.automatic_each.constants
        self.rounds = Rounds(self.family, crossing._replace(rtol=_SCOUTING, atol=_SCOUTING), self.move)
        self._straight_jump = watched.g is None or is_affine(watched.g, nodes)
        straight = crossing.form.linear and self._straight_jump and getattr(simple, "linear", False)
        self._straight = straight and family.component.affine_nodes

    def predict(self, density: Tensor, status: Tensor, *interval: Any, first_step: Tensor) -> tuple[Tensor, ...]:
        moved, code = when(status == 0, self.rounds.cross, (density, status), density, *interval)
        return torch.where((code <= 0).unsqueeze(1), moved, density), code, first_step

    def update(self, density: Tensor, *reading: Tensor | None) -> tuple[Tensor, ...]:
        """Any other likelihood takes hundreds of nodes for each child, so the backward pass finds those again."""
        if getattr(self._reading[1], "steady", False):
            return super().update(density, *reading)
        return recomputed(self.snapshot, super().update, density, *reading)

    def jump(self, density: Tensor, t: Tensor, inputs: Tensor | None) -> tuple[Tensor, ...]:
        parts, code = self.before_jump(density, t, inputs).moved(self.leap, t, inputs)
        return torch.where((code <= 0).unsqueeze(1), self.family.merged(parts)[0], density), code

    def before_jump(self, density: Tensor, t: Tensor, inputs: Tensor | None) -> Components:
        """The components, split where the jump bends."""
        family, parts = self.family, self.family.live(density)
        if self._straight_jump or family.components == 1:
            return parts
        with torch.no_grad():
            constants = family.component, family.stencil, self.rounds.scouting.dynamics
            bend = Bend(*family.run(landing)(constants, parts.density, *parts.spread(t, inputs)))
            plan = family.plan(bend, parts.log_weight.exp())
        return family.split(parts, bend, plan)

    def sweep(self, density: Tensor, status: Tensor, *series: Any) -> tuple[Tensor, ...] | None:
        """If nothing can bend a lone Gaussian, the pass is that Gaussian's."""
        each = self.family.slots(density, trimmed=True)[0] if self._straight else None
        if each is None or each.shape[1] > 1 or (swept := self.each.sweep(each[:, 0], status, *series)) is None:
            return None

        def embedded(alone: Tensor) -> Tensor:
            return self.family.of_components(alone.unsqueeze(-2), torch.zeros_like(alone[..., :1]))

        return embedded(swept[0][:, -1:]), swept[1], embedded(swept[2]), embedded(swept[3]), *swept[4:]

    def fresh_family(self) -> MixtureFamily:
        """If it is compiled, its programs then serve densities of one dtype."""
        return self._plain.on_backend(self.each.wrap) if self._native else self._plain

    def keep(self, snapshot: Snapshot) -> None:
        self.snapshot = self.each.snapshot = snapshot

    def move(self, density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
        zero, whole = torch.zeros_like(interval[0]), torch.ones((), dtype=torch.float64, device="cpu")
        moved, code, _ = self.each.predict(density, zero.long(), *interval, first_step=whole)
        return moved, zero, code

    def leap(self, density: Tensor, t: Tensor, inputs: Tensor | None) -> tuple[Tensor, ...]:
        moved, code = self.each.jump(density, t, inputs)
        return moved, torch.zeros_like(t), code


def landing(
    constants: tuple[GaussianFamily, Stencil, Dynamics], density: Tensor, t: Tensor, inputs: Tensor | None
) -> tuple[Tensor, ...]:
    """The jump's `Bend`, in the deviations of where it lands."""
    (family, stencil, dynamics), row = constants, When(t, inputs)
    start, end = (family.unpack(x.double())[0] for x in (density, family.jump(dynamics, row, density)))
    values = dynamics.jump(row, stencil.place(family, start).to(density.dtype)).double()
    return stencil.bend(family, start, stencil.differences(matmul(values - values[:, :1], end.whitener)).beyond_linear)
