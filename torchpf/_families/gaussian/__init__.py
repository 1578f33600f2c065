"""Normal densities: degree 2."""
