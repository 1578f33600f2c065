"""Builds `library.cpp` once for this computer, and loads it."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path

import torch

from ...errors import Unsupported
from ...forks import survive_forks
from ...ir.schedule import BINARY, UNARY
from .encoding import OPCODES

_FLAGS = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing"]
_SIMD_FLAGS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mfma"]}
_OPTIONAL_FLAGS: tuple[list[str], ...] = ["-fopenmp", "-DVECTOR_LIBM"], ["-fopenmp"], []  # tried in this order
_C_NAMES = {"abs": "fabs", "round": "rint", "float": "to_float"}  # where they are not torch's


def library() -> ctypes.CDLL:
    """The C++ library, from the cache on disk if it is there. Raises `Unsupported` if it cannot be built."""
    if isinstance(found := _load(os.environ.get("CXX"), os.environ.get("TORCHPF_CACHE_DIR")), str):
        raise Unsupported(found)
    return found


@functools.cache
def _load(cxx: str | None, folder: str | None) -> ctypes.CDLL | str:
    """The library, or why there is none. That is returned and not raised, so that a failed build is cached too."""
    folder = folder or os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchpf")
    sources, flags = _sources(), [*_FLAGS, *_SIMD_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])]
    key = repr((sorted(sources.items()), cxx, flags, platform.machine(), platform.system(), platform.libc_ver()))
    path = Path(folder, f"cpu-{hashlib.sha256(key.encode()).hexdigest()[:16]}.so")
    try:
        return _open(path)
    except OSError:  # it is not built yet, or was damaged
        compiler = shlex.split(cxx or next(filter(shutil.which, ("g++", "clang++")), "c++"))
    if not (compiler and shutil.which(compiler[0])):
        return "it found no C++ compiler (install g++, or set CXX)"
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return _build([*compiler, *flags], sources, path)
        except OSError:  # without a cache, each process builds its own
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
                return _build([*compiler, *flags], sources, Path(private, path.name))
    except OSError as error:
        return f"torchpf's own backend cannot be built and loaded ({error})"


def _build(command: list[str], sources: dict[str, str], path: Path) -> ctypes.CDLL | str:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        for flags in _OPTIONAL_FLAGS:
            full = [*command, *flags, str(Path(folder, "library.cpp")), "-o", str(built := Path(folder, path.name))]
            done = subprocess.run(full, capture_output=True, text=True, errors="replace")
            if not done.returncode:
                return _open(built.replace(path))  # an atomic move, since another process may be looking
    first = next((line for line in done.stderr.splitlines() if "error" in line), f"status {done.returncode}")
    return f"the C++ compiler fails on torchpf's own backend ({first.strip()})"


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
