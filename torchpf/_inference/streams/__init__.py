"""Filtering one reading at a time, with all preparation done once.

`stream.py` is what users call. Its step is one native call (`native.py`) of the program in `program.py`, which checks a
reading and then runs the filter's own row (`rows.py`, with `cuts.py` for what happens in time). A model or a reading
that the program cannot take goes through an ordinary call (`ordinary.py`). `c_file.py` writes the same program as C.
"""
