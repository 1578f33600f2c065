"""An interpreter in C++, with one sequence in each SIMD lane. One build serves every model.

`encoding.py` turns a schedule into its instructions, `build.py` compiles it, and `calls.py` is the `Backend` that hands
it tensors. `library.cpp` has the entry points, and lists the headers with their jobs.

`generated.py` has faster code built for a program that runs many lone sequences, by `background.py`. `toolchain.py`
finds the compilers for both kinds of build.
"""
