"""The default solver for a Gaussian, in which each sequence chooses its own methods and steps."""
