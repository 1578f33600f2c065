"""Writes a program's kernel. In each array that it reads or writes, neighbouring threads have neighbouring numbers."""

from typing import NamedTuple

import numpy as np

from ...ir.schedule import Schedule
from ..layout import Accumulators, UniformArray, Uniforms
from ..source.blocks import Blocks
from ..source.unit import Unit

WARP = 32
BLOCK = 4 * WARP  # threads
_BUDGET = 25_000  # operands that are written as statements, which NVRTC builds far more slowly than gcc does

# NVRTC has the functions of math.h, but no headers. A thread's own arrays would be coalesced too, but the driver sets
# memory aside for them in all the threads that the device can hold, whatever the batch.
_PRELUDE = f"""\
#ifndef NAN
#define NAN __longlong_as_double(0x7ff8000000000000LL)
#define INFINITY __longlong_as_double(0x7ff0000000000000LL)
#endif
#define pf_FUNCTION static __device__ __noinline__
#define pf_INLINE static __device__ inline
#define pf_RESTRICT __restrict__

/* A number of one thread's frame. The frames of a warp are interleaved. */
struct pf_slot {{
  double value, of_other_threads[{WARP - 1}];
  __device__ operator double() const {{ return value; }}
  __device__ void operator=(double other) {{ value = other; }}
  __device__ void operator=(const pf_slot &other) {{ value = other.value; }}
}};"""

_KERNEL = """\
/* `first` is (carried, batch), `rows` is (steps, other inputs, batch), and `results` is (steps, outputs, batch). */
extern "C" __global__ void __launch_bounds__({block}) run(const double *uniform, const pf_code *codes,
    const double *first, const double *rows, double *results, double *work, long long batch, long long steps) {{
  const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  pf_slot *f = (pf_slot *)(work + thread / {warp} * {warp} * {slots} + thread % {warp}), *outputs = f + {frame};
  for (long long b = thread; b < batch; b += (long long)gridDim.x * blockDim.x) {{
    for (long i = 0; i < {carried}; ++i) f[i] = first[i * batch + b];
    for (long long step = 0; step < steps; ++step) {{
      pf_context context = {{uniform, codes, 2147483647, 0, 0, 0, 0}};
      for (long i = 0; i < {others}; ++i) f[{carried} + i] = rows[(step * {others} + i) * batch + b];
      if (!pf_forward(&context, f, outputs)) __trap();
      for (long i = 0; i < {outputs}; ++i) results[(step * {outputs} + i) * batch + b] = outputs[i];
      pf_copy(f, outputs, {carried});
    }}
  }}
}}"""


class Source(NamedTuple):
    text: str
    uniform: UniformArray
    codes: np.ndarray  # as signed integers of the same bits, which torch can hold
    slots: int  # of `work`, for each thread. It also needs WARP numbers at its end.


def write_kernel(schedule: Schedule) -> Source:
    """The weights and the tables are arguments, so the text stays short, and serves any values of the weights."""
    unit, step = Unit(schedule, Uniforms(schedule), Accumulators(schedule)), schedule.blocks[-1]
    frame, outputs = Blocks(unit, differentiate=False, budget=_BUDGET).work, len(step.outputs)
    sizes = {"carried": step.carried, "others": len(step.inputs) - step.carried, "outputs": outputs}
    unit.declare(_KERNEL.format(block=BLOCK, warp=WARP, frame=frame, slots=frame + outputs, **sizes))
    codes = np.array([*unit.codes, 0], dtype=f"u{unit.code_bytes}").view(f"i{unit.code_bytes}")
    return Source(unit.text("pf", prelude=_PRELUDE), unit.uniforms.finish(), codes, frame + outputs)
