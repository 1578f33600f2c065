"""The filter's moves for a family that is made of components."""
