"""Builds `machine.cpp` once for this computer."""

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

from .graph import BINARY, UNARY, Unsupported
from .tape import OPERATIONS

_FLAGS = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing"]
_VECTORS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mfma"]}
_EXTRAS: tuple[list[str], ...] = ["-fopenmp", "-DVECTOR_LIBM"], ["-fopenmp"], []  # the first that works is taken
_FILES = "lanes.h", "machine.cpp", "ward.cpp"
_FUNCTIONS = {"abs": "fabs", "round": "rint", "float": "to_float"}  # where C's name is not torch's


def library() -> ctypes.CDLL:
    """The machine, from the cache if it is there."""
    folder = os.environ.get("TORCHPF_CACHE_DIR") or os.path.join(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchpf"
    )
    found = _load(os.environ.get("CXX"), folder)
    if isinstance(found, str):
        raise Unsupported(found)
    return found


@functools.cache
def _load(named: str | None, folder: str) -> ctypes.CDLL | str:
    """The library, or why there is none, so that a build that fails is tried only once."""
    source, vectors = _source(), _VECTORS.get(torch.backends.cpu.get_cpu_capability(), [])
    key = repr((source, named, _FLAGS, vectors, platform.machine(), platform.system(), platform.libc_ver()))
    path = Path(folder, f"machine-{hashlib.sha256(key.encode()).hexdigest()[:16]}.so")
    try:
        return ctypes.CDLL(str(path))
    except OSError:  # it is not built yet, or was damaged
        pass
    compiler = shlex.split(named or next(filter(shutil.which, ("g++", "clang++")), "c++"))
    if not (compiler and shutil.which(compiler[0])):
        return "it found no C++ compiler (install g++, or set CXX)"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return _build([*compiler, *_FLAGS, *vectors], source, path)
    except OSError:  # without a cache, each process builds its own
        pass
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
            return _build([*compiler, *_FLAGS, *vectors], source, Path(private, path.name))
    except OSError as error:
        return f"torchpf's own backend cannot be built and loaded ({error})"


def _build(command: list[str], source: str, path: Path) -> ctypes.CDLL | str:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        text, built = Path(folder, "machine.cpp"), Path(folder, path.name)
        text.write_text(source, encoding="utf-8")
        for extras in _EXTRAS:
            done = subprocess.run(
                [*command, *extras, text, "-o", built], capture_output=True, text=True, errors="replace"
            )
            if not done.returncode:
                built.replace(path)  # at once, since another process may be looking
                return ctypes.CDLL(str(path))
    first = next((line for line in done.stderr.splitlines() if "error" in line), f"status {done.returncode}")
    return f"the C++ compiler fails on torchpf's own backend ({first.strip()})"


def _source() -> str:
    macros = [f"#define OPERATIONS(X) {' '.join(f'X({name})' for name in OPERATIONS)}"]
    for key, names in (("UNARY", (*UNARY, "float")), ("BINARY", BINARY)):
        macros.append(f"#define {key}(X) {' '.join(f'X({name}, {_FUNCTIONS.get(name, name)})' for name in names)}")
    header, text, ward = (files(__package__).joinpath(name).read_text("utf-8") for name in _FILES)
    return "\n".join([*macros, text.replace('#include "lanes.h"', header), ward])
