"""Lets a forked process run after its parent has used threads.

A fork copies no threads, but GNU OpenMP in the child would wait for its pool of them for ever. So the pool is ended
before a fork, and each process starts another when it next needs one.
"""

import ctypes
import functools
import os

import torch

from .internals import EXTENSION_PATH

_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft, which keeps its settings


def survive_forks(library: ctypes.CDLL) -> None:
    """Sees to the OpenMP that this library is linked with. LLVM's and Intel's see to themselves."""
    is_gnu = hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_get_blocktime")
    if not (is_gnu and hasattr(os, "register_at_fork")):
        return
    if hasattr(library, "omp_pause_resource_all"):
        os.register_at_fork(before=functools.partial(library.omp_pause_resource_all, _SOFT_PAUSE))
    else:  # before OpenMP 5
        os.register_at_fork(after_in_child=functools.partial(torch.set_num_threads, 1))


if hasattr(os, "register_at_fork"):
    survive_forks(ctypes.CDLL(EXTENSION_PATH))  # an eager pass uses torch's threads
