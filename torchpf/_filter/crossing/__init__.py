"""The ways to carry a density across the interval between two readings."""
