"""Keeps the packages that `fit` and `summary` use from leaving changes in the process."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def without_sympy_filter() -> Iterator[None]:
    """Takes back the warning filter that sympy adds, if torch first imports it here, for an optimiser or a trace."""
    imported = "sympy" in sys.modules
    try:
        yield
    finally:
        if not imported and (exceptions := sys.modules.get("sympy.utilities.exceptions")):
            filters: Any = warnings.filters
            with contextlib.suppress(ValueError, AttributeError):  # another thread has removed it, or is importing
                filters.remove(("once", None, exceptions.SymPyDeprecationWarning, None, 0))
