"""Data from tables, and from simulation.

`tables.py` has `from_table`. It takes any library's table through `frames.py`, reads cells with `columns.py`, and sorts
the rows with `ordering.py`. `nonmem.py` has `from_nonmem`, whose columns `items.py` reads and checks. Those four
helpers import pandas, so they are imported on first use.

`files.py` has `read_table`. It finds the header and the rows with `headers.py`, and reads numbers with `numerals.py`.
"""
