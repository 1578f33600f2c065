"""Finds this computer's C++ compilers, and names what they build."""

import importlib.util
import os
import platform
import shlex
import shutil
from pathlib import Path

import torch

from .. import storage

_FLAGS = ["-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_SIMD_FLAGS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mfma"]}


def compilers() -> list[list[str]]:
    """The commands to try, in order: the one that `CXX` names, or else those on the PATH and then Zig's."""
    if named := os.environ.get("CXX"):
        commands = [split_command(named)]
    else:
        on_path = next(filter(shutil.which, ("g++", "clang++")), "c++")
        commands = [[on_path], *_zig()]
    return [command for command in commands if command and shutil.which(command[0])]


def split_command(command: str) -> list[str]:
    """As a shell would, but that a backslash is part of a path, and the path of a program needs no quotes."""
    if shutil.which(command):
        return [command]
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError:  # a quote is left open, so it names no program
        return []


def _zig() -> list[list[str]]:
    """The package `ziglang` holds clang. Left to itself it builds for this very processor, whatever the flags."""
    spec = importlib.util.find_spec("ziglang")
    program = shutil.which("zig", path=os.path.dirname(spec.origin)) if spec and spec.origin else None
    return [[program, "c++", "-mcpu=baseline"]] if program else []


def is_zig(command: list[str]) -> bool:
    return any(Path(word).stem in ("zig", "ziglang") for word in command)


def flags() -> list[str]:
    """Those of any shared library for this computer."""
    if platform.system() == "Windows":
        # Python does not look on the PATH for MinGW's own libraries, and MinGW misaligns AVX's vectors on the stack.
        return [*_FLAGS, "-static"]
    return [*_FLAGS, *_SIMD_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])]


def cached(kind: str, *contents: object) -> Path:
    """Where the library that is made of these contents is kept, once it is built for this computer."""
    computer = os.environ.get("CXX"), flags(), platform.machine(), platform.system(), platform.libc_ver()
    return storage.cached(kind, ".so", contents, computer)


def first_error(output: str, status: int) -> str:
    return next((line.strip() for line in output.splitlines() if "error" in line), f"status {status}")
