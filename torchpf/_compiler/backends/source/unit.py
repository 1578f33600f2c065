"""A translation unit while it is written. Its own names start with `pf_`, for which the finished text has another.

Throughout the code, `f` is the frame of a block's values, `u` the array of uniform values, and `g` the accumulators
of their gradients.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

from ...ir.schedule import Schedule
from ..layout import Accumulators, Uniforms
from . import expressions

_PRELUDE = """\
#include <math.h>

#if defined(__CUDACC__)
#define pf_FUNCTION static __host__ __device__ __noinline__
#define pf_INLINE static __host__ __device__ inline
#elif defined(__GNUC__)
#define pf_FUNCTION static __attribute__((noinline))
#define pf_INLINE static inline
#else
#define pf_FUNCTION static
#define pf_INLINE static inline
#endif
#ifdef __cplusplus
#define pf_RESTRICT __restrict
#else
#define pf_RESTRICT restrict
#endif

typedef double pf_slot; /* of a frame */"""

_PARAMETERS = {
    "to": "pf_slot *pf_RESTRICT to",
    "f": "pf_slot *pf_RESTRICT f",
    "u": "const double *pf_RESTRICT u",
    "g": "double *pf_RESTRICT g",
}
_ARGUMENTS = {"f": "f", "u": "c->uniform", "g": "c->gradients"}

# Runs instructions, each an opcode, the place of the result, and the operands. A dot has first the counts of its terms
# without and with a uniform second factor. Its sum starts from -0, which adding leaves no trace of.
_RUN = """\
pf_FUNCTION void pf_run(pf_slot *f, const double *u, double *g, const pf_code *p, long count) {
  for (; count > 0; --count) {
    const pf_code opcode = p[0], place = p[1];
    if (opcode < 2) {
      double sum = -0.0;
      pf_code varying = p[2], uniform = p[3];
      for (p += 4; varying > 0; --varying, p += 2) sum += f[p[0]] * f[p[1]];
      for (; uniform > 0; --uniform, p += 2) sum += pf_operand(f, u, p[0]) * u[p[1]];
      if (opcode == 0) f[place] = sum;
      else g[place] += sum;
      continue;
    }
    switch (opcode) {
%s    default: break;
    }
  }
}"""
DOT, ACCUMULATE = 0, 1  # those opcodes


class Unit:
    """With `fused`, sums of products call `fma`, and round as the interpreter's do on a processor that has it."""

    def __init__(self, schedule: Schedule, uniforms: Uniforms, accumulators: Accumulators, fused: bool = False) -> None:
        self.schedule, self.uniforms, self.accumulators, self.fused = schedule, uniforms, accumulators, fused
        self.codes: list[int] = []
        self._definitions: list[str] = []
        self._pieces: dict[str, str] = {}  # the name of each, by its body
        self._opcodes: dict[str, int] = {}

    @property
    def code_bytes(self) -> int:
        return 2 if max(self.codes, default=0) < 2**16 else 4

    def define(self, heading: str, lines: Iterable[str]) -> None:
        self._definitions.append(function(heading, lines))

    def piece(self, lines: Sequence[str], to: str = "") -> str:
        """Makes a function of these statements, and returns a call of it. They may write to the array `to`."""
        body = "\n".join(lines)
        names = [name for name in _PARAMETERS if re.search(rf"\b{name}\b", body)]
        if body not in self._pieces:
            self._pieces[body] = f"pf_piece_{len(self._pieces)}"
            self.define(
                f"pf_FUNCTION void {self._pieces[body]}({', '.join(map(_PARAMETERS.__getitem__, names))})", lines
            )
        return f"{self._pieces[body]}({', '.join(_ARGUMENTS.get(name, to) for name in names)});"

    def opcode(self, function: str) -> int:
        return self._opcodes.setdefault(function, 2 + len(self._opcodes))

    def text(self, prefix: str, replaced: Mapping[str, str] | None = None, prelude: str = _PRELUDE) -> str:
        """All that has been defined, after the routines that it needs. Some of those may be `replaced`, by name."""
        parts = self._definitions.copy()
        wanted = set(re.findall(r"\bpf_\w+", "".join(parts)))
        for name, routine in reversed((_routines() | {"pf_run": self._run()} | dict(replaced or {})).items()):
            if name in wanted:
                parts.insert(0, routine)
                wanted.update(re.findall(r"\bpf_\w+", routine))
        # C promises an int only 16 bits, but a long has 64 on most computers.
        wide = "#if defined(__SIZEOF_INT__) && __SIZEOF_INT__ < 4\ntypedef unsigned long pf_code;\n#else\n%s\n#endif"
        code = "typedef unsigned short pf_code;" if self.code_bytes == 2 else wide % "typedef unsigned pf_code;"
        return re.sub(r"\bpf_", f"{prefix}_", "\n\n".join([prelude, code, *parts])) + "\n"

    def _run(self) -> str:
        cases = ""
        for name, opcode in self._opcodes.items():
            operands = [f"pf_operand(f, u, p[{2 + i}])" for i in range(expressions.arity(name))]
            value = expressions.applied(name, operands)
            cases += f"    case {opcode}: f[place] = {value}; p += {2 + len(operands)}; break;\n"
        return _RUN % cases

    def define_array(self, kind: str, name: str, entries: Iterable[str]) -> None:
        """Defines a function that gives a constant array. CUDA then has it on both the host and the device."""
        words = [f"{entry}," for entry in entries] or ["0"]
        width = max(1, 110 // (1 + max(map(len, words))))
        rows = ["  " + " ".join(words[i : i + width]) for i in range(0, len(words), width)]
        lines = [f"static const {kind} entries[] = {{", *rows, "};", "return entries;"]
        self.define(f"pf_FUNCTION const {kind} *{name}(void)", lines)

    def declare(self, text: str) -> None:
        self._definitions.append(text)


def function(heading: str, lines: Iterable[str]) -> str:
    return "\n".join([f"{heading} {{", *indented(lines), "}"])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


@functools.cache
def _routines() -> dict[str, str]:
    _, *paragraphs = files(__package__).joinpath("routines.h").read_text("utf-8").strip().split("\n\n")
    return {re.findall(r"(pf_\w+)\(", paragraph)[0]: paragraph for paragraph in paragraphs}
