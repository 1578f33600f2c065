"""Builds a C file into a shared library while Python goes on."""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import tempfile
import weakref
from pathlib import Path

from . import toolchain


class BuildError(Exception):
    """Its message completes a sentence that ends in "because"."""


class Build:
    """Tries the commands in turn. One that is still running when this is dropped, or Python exits, is ended."""

    def __init__(self, commands: list[list[str]], text: str, path: Path) -> None:
        self._commands, self._path, self._owner = commands.copy(), path, os.getpid()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._folder = Path(tempfile.mkdtemp(dir=path.parent))
        except OSError:  # without a cache, each process builds its own
            self._folder = Path(tempfile.mkdtemp())
            self._path = self._folder / path.name
        self._processes: list[subprocess.Popen[bytes]] = []
        self._clean = weakref.finalize(self, _clean, self._owner, self._processes, self._folder, self._path)
        (self._folder / "source.c").write_text(text, encoding="utf-8")
        self._start()

    def result(self, wait: bool) -> ctypes.CDLL | None:
        """The library, once it is built. A forked process never gets it, as the compiler is its parent's."""
        if os.getpid() != self._owner:
            return None
        while (status := self._processes[-1].wait() if wait else self._processes[-1].poll()) is not None:
            if not status:
                loaded = ctypes.CDLL(str((self._folder / "built.so").replace(self._path)))
                self._clean()
                return loaded
            if not self._commands:
                output = (self._folder / "output").read_text(errors="replace")
                self._clean()
                raise BuildError(f"the compiler fails ({toolchain.first_error(output, status)})")
            self._start()
        return None

    def _start(self) -> None:
        """In a session of its own, which a Ctrl-C at the terminal does not reach."""
        command = [*self._commands.pop(0), str(self._folder / "source.c"), "-o", str(self._folder / "built.so")]
        with (self._folder / "output").open("wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._processes.append(subprocess.Popen(command, start_new_session=True, **streams))  # type: ignore[call-overload]


def _clean(owner: int, processes: list[subprocess.Popen[bytes]], folder: Path, path: Path) -> None:
    if os.getpid() != owner:
        return
    for process in processes[-1:]:
        with contextlib.suppress(OSError):  # it has just ended, or its result was taken
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM) if hasattr(os, "killpg") else process.terminate()
                process.wait()
            elif not process.returncode:
                (folder / "built.so").replace(path)  # for the next process
    shutil.rmtree(folder, ignore_errors=True)
