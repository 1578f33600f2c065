"""Mixtures of Gaussians, which split where the model bends and merge back."""
