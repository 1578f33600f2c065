"""The ways to propagate a density across the interval between two rows.

Each is a `Method` (method.py) in a file of its own. `Solver` (settings.py) holds the user's choice, and the table of
methods by name.
"""
