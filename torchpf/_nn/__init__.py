"""Ready parts with networks, and the filter as a layer."""
