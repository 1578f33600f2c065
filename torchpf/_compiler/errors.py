"""The compiler's refusals. A message completes the sentence "The function runs eagerly, because ..."."""


class Unsupported(Exception):
    """The function cannot be compiled."""


class Branching(Unsupported):
    """The function reads a value out of a tensor, as a Python `if` does."""


class Impure(Unsupported):
    """The function has side effects, or draws random numbers."""
