"""Runs a torch function once, and writes its arithmetic into an expression graph.

`tracer.py` follows the function, its loops and its backward pass. Underneath, `lowering.py` turns each ATen operation
into scalar expressions, with `indexing.py` for indices. `recipes.py` and `matrices.py` reduce the operations that it
has no rule for: to support another, add it to RECIPES. Tracing is slow, and a user's function can change at any time.
So `recording.py` lists such a function's operations cheaply in every pass, which shows whether a trace still holds.
`conditions.py` lists the values for which torch would raise, and for which a user's function gives NaN instead.
"""
