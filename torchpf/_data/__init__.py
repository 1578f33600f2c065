"""Data from tables, and from simulation.

`tables.py` has `from_table`. It takes any library's table through `frames.py`, reads cells with `columns.py`, and sorts
the rows with `ordering.py`. Those three import pandas, so they are imported on first use.
"""
