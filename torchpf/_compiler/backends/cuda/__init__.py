"""A CUDA kernel for each program, with one sequence in each thread. It has no backward pass.

`kernel.py` writes it, `driver.py` builds and launches it through NVIDIA's `cuda.core`, and `calls.py` is the `Backend`
that hands it tensors.
"""
