"""The parts of a model: the SDE, the sensor and the prior. They know nothing of how the density is approximated."""
