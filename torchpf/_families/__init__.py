"""Families of densities, each with its flow, its update and its smoother."""
