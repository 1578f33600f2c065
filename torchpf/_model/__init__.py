"""The SDE, the sensors and the prior. It knows nothing of families."""
