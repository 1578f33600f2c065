"""Scatters the starts of a fit, with random numbers of its own."""

import numpy as np

from .layout import Layout

_SPREAD = 1.5  # the deviation of a logarithm, so that two in three starts are within a factor of 4.5 of the guess


def scattered(layout: Layout, guess: np.ndarray, fitted: np.ndarray, seed: int) -> np.ndarray:
    """A position around the user's `guess`, from which a fit has led to `fitted`.

    A number with units is spread by its size at either. A layer's weights are spread by their size at the guess, so a
    layer that starts at zero still does.
    """
    sizes = np.maximum(np.abs(guess), np.abs(fitted))
    layers = np.sqrt(np.bincount(layout.owner, guess**2) / np.bincount(layout.owner).clip(1))[layout.owner]
    choices = [_SPREAD, layers, np.where(sizes > 0, sizes, 1)]
    spread = np.select([layout.is_log, layout.is_weight, layout.has_units], choices, 1.0)
    return guess + spread * np.random.default_rng(seed).normal(size=len(guess))
