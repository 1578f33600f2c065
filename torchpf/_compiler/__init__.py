"""A CPU backend for small batched functions. It knows nothing of filters."""

from .build import library
from .capture import ProgramCache
from .graph import Unsupported
from .machine import ward
from .watch import UserFunction

__all__ = ["ProgramCache", "Unsupported", "UserFunction", "library", "ward"]
