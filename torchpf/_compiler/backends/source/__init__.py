"""Writes a `Schedule` as C99 for one sequence, which builds as C++ and CUDA too.

The code allocates nothing, keeps no state and needs only `math.h`. A compiler's time grows faster than the length of a
function, and is long for any large program. So arithmetic is written in three ways: as loops, for layers and what acts
on their entries; as statements, in short functions; and past a budget as a table, which one small loop runs.

    function.py      a whole step as one function, with its weights
    blocks.py        a function for each loop and for the step, forward and backward
    passes.py        the operations of one of those, and where their values lie
    maps.py          finds the operations that a loop can do
    expressions.py   C for a scalar operation
    unit.py          collects functions and tables into a translation unit, with what they need of `routines.h`
"""

from .function import Function, write_function

__all__ = ["Function", "write_function"]
