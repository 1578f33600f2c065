"""The two intermediate representations. Neither knows of tensors' layouts, nor of any backend.

The tracer builds the unordered expressions of `graph.py`. `scheduler.py` drops those that are unused, decides what the
backward pass needs saved, and orders the rest. The result is the plain data of `schedule.py`, all that a backend sees.
"""
