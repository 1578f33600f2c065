"""An interpreter in C++, with one sequence in each SIMD lane. One build serves every model.

`encoding.py` turns a schedule into its instructions, `build.py` compiles it, and `calls.py` is the `Backend` that hands
it tensors. `library.cpp` has the entry points, and lists the headers with their jobs.
"""
