"""Has machine code built for a program that runs lone sequences, where the interpreter's time goes on decoding.

The build runs in the background, and the code gives the interpreter's results to the last bit. So a caller does not
wait for the compiler, and cannot tell from its results when the code took over.
"""

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import struct
import threading
from collections.abc import Callable
from pathlib import Path

from ...._status import warn
from ...ir.schedule import Schedule
from ..source.blocks import Blocks
from ..source.maps import with_maps
from ..source.passes import statement_operands
from ..source.unit import Unit
from ..storage import make_room, mark_used
from . import toolchain
from .background import Build, BuildError
from .encoding import Code

# Nothing is fused but by `fma`, and no power is turned into a product, as either would change the last bits.
_FLAGS = ["-x", "c", "-std=c99", "-O2", "-ffp-contract=off", "-fno-builtin-pow"]
_FLAGS += ["-ftree-vectorize", "-fno-tree-slp-vectorize"]  # vectors serve the loops, but only slow the statements
_MOST_OPERANDS = 300_000  # past which the code takes a minute to build, and is too long for the processor's cache
_MOST_WORDS = 2_000_000  # of instructions, past which the schedule is not worth its memory
_LEAST_SECONDS, _SECONDS_EACH = 0.3, 7e-5  # roughly what a build takes, and then for each operand
_PATIENCE = 0.1  # the share of a build's time that is first spent interpreting, as a sign that more will follow
_MOST_ITERATIONS = 10_000  # in one step. A pass with a longer one is left to the interpreter, which Ctrl-C can stop.

# The routines that the library has faster or other forms of, in the order of its `routines`.
_BORROWED = {
    "pf_layer": "void (*pf_layer)(double *, const double *, const double *, long, long, long);",
    "pf_add_product": "void (*pf_add_product)(double *, long, const double *, const double *, long, long, long);",
    "pf_tanh": "double (*pf_tanh)(double);",
    "pf_tanh_each": "void (*pf_tanh_each)(double *, const double *, long);",
    "pf_digamma": "double (*pf_digamma)(double);",
}
_FUSED = {"pf_tanh_backward": "pf_INLINE double pf_tanh_backward(double g, double y) { return g * fma(-y, y, 1); }"}

_FORWARD = """\
long forward(const double *uniform, double *work, double *outputs, double *tape, long tape_length) {
  pf_context context = {uniform, pf_codes(), %d, 0, tape, 0, tape_length};
  return pf_forward(&context, work, outputs) ? context.tape_used : -1;
}"""
_BACKWARD = """\
void backward(const double *uniform, double *work, double *grad_inputs, double *tape, double *gradients) {
  pf_context context = {uniform, pf_codes(), 0, gradients, tape, 0, 0};
  pf_backward(&context, work, grad_inputs);
}"""

NONE = bytes(32)  # the `Generated` of program.h, for a program that has none


class Generator:
    """Sees one program's code through the cache on disk, its build and its check."""

    def __init__(self, schedule: Schedule, code: Code, library: ctypes.CDLL) -> None:
        self.interpreted = 0.0  # seconds spent on lone sequences, which the caller adds to
        self._schedule = schedule if len(code.words) <= _MOST_WORDS else None  # until the matter is settled
        self._code, self._library, self._entry_points, self._lock = code, library, NONE, threading.Lock()
        self._path: Path | None = None
        self._operands: int | None = None
        self._build: Build | None = None

    def entry_points(self, agrees: Callable[[bytes], bool]) -> bytes:
        """The `Generated` of program.h. New code is used only if it `agrees` with the interpreter."""
        if (mode := os.environ.get("TORCHPF_GENERATE") or "auto") not in ("auto", "always", "never"):
            raise ValueError(f'TORCHPF_GENERATE must be "auto", "always" or "never", but is {mode!r}.')
        if mode == "never":
            return NONE
        if self._lock.acquire(blocking=False):  # else another thread is at it
            try:
                if self._schedule is not None:
                    self._advance(self._schedule, agrees, at_once=mode == "always")
            finally:
                self._lock.release()
        return self._entry_points

    def _advance(self, schedule: Schedule, agrees: Callable[[bytes], bool], at_once: bool) -> None:
        try:
            if (loaded := self._find(schedule, at_once)) is None:
                return
            self._schedule = self._build = None
            if not agrees(entry_points := self._connect(loaded, schedule)):
                raise BuildError("that code's first results differ from the interpreter's")
            self._entry_points = entry_points
        except (BuildError, OSError) as error:
            self._schedule = self._build = None
            warn(f"compile() runs a lone sequence in its interpreter, and not as faster code, because {error}.")

    def _find(self, schedule: Schedule, at_once: bool) -> ctypes.CDLL | None:
        """The code, if it is built. Otherwise this starts the build, if that is due."""
        if self._path is None:
            code = self._code
            parts = code.words, code.blocks, code.uniform.order, code.uniform.constants, code.targets
            digests = [hashlib.sha256(x.tobytes()).digest() for x in parts]
            self._path = toolchain.cached("program", digests, _backends_digest())
            with contextlib.suppress(OSError):  # it is not built yet, or was damaged
                loaded = ctypes.CDLL(str(self._path))
                mark_used(self._path)
                return loaded
        if self._build is None and (at_once or self._is_due(schedule)):
            commands = [[*compiler, *toolchain.flags(), *_FLAGS] for compiler in toolchain.compilers()]
            if not commands or self._count(schedule) > _MOST_OPERANDS:
                self._schedule = None
                return None
            make_room(self._path)
            self._build = Build(commands, _source(schedule, self._code, self._library.fuses()), self._path)
        return self._build.result(wait=at_once) if self._build else None

    def _is_due(self, schedule: Schedule) -> bool:
        budget = self.interpreted / _PATIENCE - _LEAST_SECONDS
        return budget > 0 and budget > self._count(schedule) * _SECONDS_EACH

    def _count(self, schedule: Schedule) -> int:
        if self._operands is None:
            passes = (own for block in schedule.blocks for own in (block.forward, block.backward))
            self._operands = sum(statement_operands(with_maps(own, self._code.uniforms)) for own in passes)
        return self._operands

    def _connect(self, loaded: ctypes.CDLL, schedule: Schedule) -> bytes:
        """Lends the code the library's routines. ctypes never unloads it, so its addresses stay valid."""
        routines = (ctypes.c_void_p * len(_BORROWED)).in_dll(self._library, "routines")
        for name, address in zip(_BORROWED, routines, strict=True):
            if hasattr(loaded, name):
                ctypes.c_void_p.in_dll(loaded, name).value = address
        functions = (ctypes.cast(getattr(loaded, x, 0), ctypes.c_void_p).value or 0 for x in ("forward", "backward"))
        return struct.pack("4q", *functions, loaded.work(), len(schedule.blocks[-1].outputs))


def _source(schedule: Schedule, code: Code, fused: bool) -> str:
    """The interpreter's layout already has a place for all that the code reads and adds to."""
    unit, differentiate = (
        Unit(schedule, code.uniforms, code.accumulators, fused),
        bool(schedule.blocks[-1].grad_outputs),
    )
    work = Blocks(unit, differentiate, budget=math.inf).work
    unit.define_array("pf_code", "pf_codes", map(str, unit.codes))
    unit.declare(f"int work(void) {{ return {work}; }}")
    unit.declare(_FORWARD % _MOST_ITERATIONS)
    if differentiate:
        unit.declare(_BACKWARD)
    return unit.text("pf", _BORROWED | (_FUSED if fused else {}))


@functools.cache
def _backends_digest() -> bytes:
    """Of all the files that write the code, or that it works with."""
    paths = sorted(x for x in Path(__file__).parents[1].rglob("*") if x.suffix in (".py", ".h", ".cpp"))
    return hashlib.sha256(b"".join(x.read_bytes() for x in paths)).digest()
