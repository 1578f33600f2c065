"""Builds `library.cpp` once for this computer, and loads it."""

import contextlib
import ctypes
import functools
import itertools
import os
import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path

from ...errors import Unsupported
from ...forks import survive_forks
from ...ir.schedule import BINARY, UNARY
from . import toolchain
from .encoding import OPCODES

_FLAGS = ["-std=c++17", "-O2", "-fno-strict-aliasing"]
# Tried in this order. A compiler may be newer than the C++ library that Python has loaded, as conda's often is.
_OPTIONAL_FLAGS = "-fopenmp -DVECTOR_LIBM", "-fopenmp -static-libstdc++", "-fopenmp", "-pthread"
_C_NAMES = {"abs": "fabs", "round": "rint", "float": "to_float"}  # where they are not torch's


def library() -> ctypes.CDLL:
    """The C++ library, from the cache on disk if it is there. Raises `Unsupported` if it cannot be built."""
    if isinstance(found := _load(os.environ.get("CXX"), os.environ.get("TORCHPF_CACHE_DIR")), str):
        raise Unsupported(found)
    return found


@functools.cache
def _load(*settings: str | None) -> ctypes.CDLL | str:
    """The library, or why there is none. That is returned and not raised, so that a failed build is cached too."""
    sources = _sources()
    path = toolchain.cached("cpu", sorted(sources.items()), _FLAGS)
    with contextlib.suppress(OSError):  # it is not built yet, or was damaged
        return _open(path)
    if not toolchain.compilers():
        return 'it found no C++ compiler (pip install "torchpf[compiler]" brings one; or install g++, or set CXX)'
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return _build(sources, path)
        except OSError:  # without a cache, each process builds its own
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
                return _build(sources, Path(private, path.name))
    except OSError as error:
        return f"torchpf's own C++ backend cannot be built ({error})"


def _build(sources: dict[str, str], path: Path) -> ctypes.CDLL | str:
    """Raises `OSError` if the folder will not do, as when no library in it may be loaded."""
    failure: OSError | str = ""
    with tempfile.TemporaryDirectory(dir=path.parent, ignore_cleanup_errors=True) as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        for compiler, flags in itertools.product(toolchain.compilers(), map(str.split, _OPTIONAL_FLAGS)):
            if "-fopenmp" in flags and toolchain.is_zig(compiler):  # it has none, and would be slow to say so
                continue
            paths = str(Path(folder, "library.cpp")), "-o", str(built := Path(folder, path.name))
            command = [*compiler, *toolchain.flags(), *_FLAGS, *flags, *paths]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode:
                error = toolchain.first_error(done.stderr, done.returncode)
                failure = f"the C++ compiler fails on torchpf's own backend ({error})"
                continue
            try:
                return _open(built.replace(path))  # an atomic move, since another process may be looking
            except OSError as unloaded:  # linking leaves symbols to be found, and they may not be
                failure = unloaded
                path.unlink(missing_ok=True)
    if isinstance(failure, OSError):
        raise failure
    return failure


def _sources() -> dict[str, str]:
    """The text of every C++ file in this folder, and of `opcodes.h`, which keeps them in step with the encoding."""
    lines = [f"enum Opcode {{ {', '.join(f'op_{name}' for name in OPCODES)}, op_short_dots }};"]
    for macro, names in (("UNARY", [name for name in UNARY if name != "tanh"]), ("BINARY", BINARY)):
        lines.append(f"#define {macro}(X) {' '.join(f'X({name}, {_C_NAMES.get(name, name)})' for name in names)}")
    found = {x.name: x.read_text("utf-8") for x in files(__package__).iterdir() if x.name.endswith((".h", ".cpp"))}
    return found | {"opcodes.h": "\n".join([*lines, ""])}


def _open(path: Path) -> ctypes.CDLL:
    """Loads the library, and declares the entry points of `library.cpp`."""
    loaded, api = ctypes.PyDLL(str(path)), ctypes.pythonapi  # a PyDLL raises any exception that a call leaves set
    pointer, size, flag = ctypes.c_void_p, ctypes.c_int64, ctypes.c_bool
    loaded.forward.argtypes, loaded.forward.restype = (*[pointer] * 3, *[size] * 4, flag), pointer
    loaded.backward.argtypes, loaded.backward.restype = (*[pointer] * 3, size, pointer, size, size, pointer, flag), flag
    loaded.step.argtypes, loaded.step.restype = (ctypes.c_char_p,), None
    loaded.release.argtypes, loaded.release.restype = (pointer,), None
    loaded.ward.argtypes, loaded.ward.restype = (*[pointer] * 4, *[size] * 3, ctypes.c_double, size, flag), flag
    errors = api.PyErr_CheckSignals, api.PyErr_Occurred, api.PyErr_NoMemory
    loaded.connect_python(api.PyEval_SaveThread, api.PyEval_RestoreThread, *errors)
    survive_forks(loaded)
    return loaded
