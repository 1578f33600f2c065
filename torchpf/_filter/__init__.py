"""Layer 4: the predict-update loop, with time, masks and status."""
