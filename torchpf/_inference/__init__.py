"""The driver, the filters as modules, and what they return."""
