"""How a pure function of a batch is run: eagerly, compiled, along a sequence, or again in the backward pass."""
