"""Densities whose logarithm is a polynomial, kept integrable by a sum of squares."""
