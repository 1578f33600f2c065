"""Ready-made model parts with networks, and the filter as a layer."""
