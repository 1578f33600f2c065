"""Compiles a torch function that treats each sequence of a batch separately. It knows nothing of filters.

On small matrices, torch spends its time dispatching operations. So the function is run once, on one sequence, and its
scalar arithmetic is written down with that of its backward pass. A backend then replays this for whole batches:

    function --trace/--> expression graph --ir/--> schedule --backends/--> results and gradients

Start at `cache.py`, which drives those stages and keeps the result. `checking.py` compares a new program with the eager
function, and `program.py` makes it a node of autograd. The function must branch and loop through `control.py`.
"""

from .backends.cpu.build import library
from .backends.cpu.calls import ward
from .backends.cuda import driver as cuda
from .backends.cuda.calls import Kernel
from .cache import ProgramCache
from .errors import Unsupported
from .trace.recording import UserFunction

__all__ = ["Kernel", "ProgramCache", "Unsupported", "UserFunction", "cuda", "library", "ward"]
