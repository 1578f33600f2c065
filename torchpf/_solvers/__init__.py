"""The ways to propagate a density across the interval between two rows."""
