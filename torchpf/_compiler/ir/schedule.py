"""The scheduled IR: ordered scalar operations for one sequence, forward and backward, as plain data.

A value is named by an integer and written once. It is a float64, with 1 for true and 0 for false. A *uniform* value is
the same for all sequences and may be read anywhere: it is a constant, or a *shared* number that comes with each call,
such as a weight. Any other value is local to one pass of one block.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import torch

ZERO, ONE = 0, 1  # the values that are those constants

# The functions of `Kind.APPLY`. Each is torch's of that name, but for "float", which rounds to float32.
UNARY = (
    *("abs", "ceil", "floor", "round", "trunc", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "erf", "erfc", "lgamma", "digamma", "tanh", "float"),
)
BINARY = ("pow", "atan2", "hypot", "fmod", "nextafter")
COMPARISONS = ("eq", "ne", "lt", "le")
FUNCTIONS = (*COMPARISONS, "div", "maximum", "minimum", "tanh_backward", "where", *UNARY, *BINARY)


class Kind(enum.Enum):
    """What an `Operation` does. Matrices are listed row by row.

    A loop reads whether to enter, and its block's inputs. It runs the block until the first output is false, and writes
    what is carried, then a handle to the history: the `saved` values of each iteration. Its backward reads that handle
    and the gradients of what is carried, runs through the history in reverse, and writes the block's `grad_inputs`.
    Those of the inputs that are not carried are summed over the iterations. If all the gradients that it reads are
    zero it runs nothing, so that a NaN in a result that was discarded does no harm.
    """

    APPLY = "apply"  # function(*reads)
    DOT = "dot"  # a·b + c·d + ... of the reads, added in that order. Terms whose second factor is uniform come last.
    LAYER = "layer"  # the reads (rows × depth) times the `table` (depth × columns)
    LOOKUP = "lookup"  # table[index], or NaN if the index that it reads is out of range
    SEARCH = "search"  # how many entries of the sorted `table` lie below what it reads
    LOOP = "loop"
    LOOP_BACKWARD = "loop_backward"
    # These write nothing, but add to the gradients of the shared numbers in `targets`.
    ACCUMULATE = "accumulate"  # a DOT
    ACCUMULATE_PRODUCT = "accumulate_product"  # A Bᵀ, where it reads A (rows × depth) and then B (columns × depth)
    SCATTER = "scatter"  # reads a value and an index, and adds the value to targets[index] if that is in range


class Sizes(NamedTuple):
    rows: int = 0
    columns: int = 0
    depth: int = 0  # the number of terms in each entry of the product


class Operation(NamedTuple):
    kind: Kind
    reads: Sequence[int]
    writes: Sequence[int] = ()
    function: str = ""  # one of FUNCTIONS
    sizes: Sizes = Sizes()
    table: tuple[int, ...] = ()  # uniform values
    targets: Sequence[int | None] = ()  # positions in `Schedule.shared`, or None to discard a term
    block: int = -1  # a loop's body, by its position in `Schedule.blocks`


class Block(NamedTuple):
    """A loop's body, or one step of the function. `backward` recomputes from `saved`, which is faster than saving all.

    Going back, the gradients of the carried inputs become those of the carried outputs of the iteration before. In the
    outermost block, where every step's outputs are results too, the two are added.
    """

    inputs: list[int]
    forward: list[Operation]
    outputs: list[int]  # in a loop's body, whether to go on comes before the others
    carried: int  # this many of the first outputs replace the first inputs for the next iteration
    saved: list[int]  # the inputs and results of inner loops that `backward` reads
    grad_outputs: list[int]  # the other inputs of `backward`: the gradients of the differentiable outputs
    backward: list[Operation]
    grad_inputs: list[int]  # its results: the gradients of the differentiable inputs
    carried_grads: int  # this many at the front of both lists of gradients belong to what is carried


class TensorType(NamedTuple):
    shape: torch.Size  # for one sequence at one step
    dtype: torch.dtype
    differentiable: bool


class Signature(NamedTuple):
    """The tensors whose entries, in order, are the inputs and outputs of the outermost block."""

    arguments: list[TensorType]
    results: list[TensorType]
    carried: int  # this many of the first results replace the first arguments at the next step


class Schedule(NamedTuple):
    signature: Signature
    blocks: list[Block]  # each after the loops that it runs. The last is the outermost, and runs once for each step.
    shared: list[int]
    constants: dict[int, float]
