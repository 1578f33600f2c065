"""One step of a program, for one sequence and fixed weights, as a C function that can be shipped."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...ir.schedule import Schedule
from ..layout import Accumulators, Uniforms
from .blocks import Blocks
from .expressions import literal
from .unit import Unit, function

BUDGET = 50_000  # operands that are written as statements


class Function(NamedTuple):
    """`text` defines `static int NAME(const double *inputs, double *outputs, double *work)`.

    The first two arrays hold the entries of all the program's arguments and results, and may overlap. `work` holds
    nothing between calls. It returns 1, or 0 if its loops make too many iterations, and then writes no output.
    """

    text: str
    inputs: int  # the lengths of those three arrays
    outputs: int
    work: int
    constant_bytes: int  # of its weights and tables


def write_function(
    schedule: Schedule, shared: Tensor | np.ndarray, name: str, *, most_iterations: int = 10**7, budget: int = BUDGET
) -> Function:
    """Every name that the text defines starts with `name`. `most_iterations` bounds the loops of a call together."""
    if not 0 <= most_iterations < 2**31:
        raise ValueError(f"most_iterations must fit in 31 bits, but is {most_iterations}.")
    unit, step = Unit(schedule, Uniforms(schedule), Accumulators(schedule)), schedule.blocks[-1]
    work = max(1, Blocks(unit, differentiate=False, budget=budget).work)
    uniform = unit.uniforms.finish()(shared.detach().numpy() if isinstance(shared, Tensor) else shared)
    unit.define_array("double", "pf_uniform", map(literal, uniform.tolist()))
    unit.define_array("pf_code", "pf_codes", map(str, unit.codes))
    lines = [
        f"{name}_context context = {{{name}_uniform(), {name}_codes(), {most_iterations}, 0, 0, 0, 0}};",
        f"for (long i = 0; i < {len(step.inputs)}; ++i) work[i] = inputs[i];",
        f"return {name}_forward(&context, work, outputs);",
    ]
    entry = function(f"{name}_FUNCTION int {name}(const double *inputs, double *outputs, double *work)", lines)
    constant_bytes = uniform.nbytes + len(unit.codes) * unit.code_bytes
    return Function(f"{unit.text(name)}\n{entry}\n", len(step.inputs), len(step.outputs), work, constant_bytes)
