"""Families of densities, each with its flow, its update and its smoother.

family.py says what a family must do, and abilities.py what it may. moves.py turns one into the three moves that the
driver makes. framed.py is the base of the built-in families, whose densities begin with a mean and a log-Cholesky ν.
"""
