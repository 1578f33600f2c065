"""A CPU backend for small batched functions. It knows nothing of filters."""
