"""Writes a function for each block of a schedule, in either direction.

    int pf_forward(pf_context *c, pf_slot *f, pf_slot *outputs)        the inputs start the frame
    void pf_backward(pf_context *c, pf_slot *f, pf_slot *grad_inputs)  the gradients of the outputs start the frame

The first returns 0 if it runs out of iterations or of tape. The tape holds what one step saves for its backward pass:
first the step's own values, and then a record for each iteration of a loop. That starts with the place of the record
before it, or −1. A loop's history is the place of its last record. Only a slot that is a double can be differentiated.
"""

from ...ir.schedule import Block
from .maps import with_maps
from .passes import Pass, statement_operands
from .unit import Unit, indented

_CONTEXT = """\
typedef struct {
  const double *uniform;
  const pf_code *codes;
  long iterations; /* that the loops may still make */
  double *gradients, *tape;
  long tape_used, tape_length;
} pf_context;"""


class Blocks:
    """Defines the functions in the unit. `work` is then the length of the frame that either direction needs.

    Args:
        differentiate: Whether to write the backward pass, and to save values for it.
        budget: How many operands may be written as statements. The smallest passes are, and the rest become tables.
    """

    def __init__(self, unit: Unit, differentiate: bool, budget: float) -> None:
        self._unit, self._differentiate = unit, differentiate
        blocks = unit.schedule.blocks
        self._steps = {(i, False): with_maps(x.forward, unit.uniforms) for i, x in enumerate(blocks)}
        if differentiate:
            self._steps |= {(i, True): with_maps(x.backward, unit.uniforms) for i, x in enumerate(blocks)}
        self._unrolled = set()
        for key in sorted(self._steps, key=lambda key: statement_operands(self._steps[key])):
            if (budget := budget - statement_operands(self._steps[key])) >= 0:
                self._unrolled.add(key)
        self._sizes: dict[bool, dict[int, int]] = {False: {}, True: {}}  # of the frames, by direction and block

        unit.declare(_CONTEXT)
        *loops, step = blocks
        for index, block in enumerate(loops):
            self._loop(index, block)
        self.work = self._forward(len(loops), step)
        if differentiate:
            for index in self._reached_backward():
                self._loop_backward(index, blocks[index])
            self.work = max(self.work, self._backward(len(loops), step))

    def _pass(self, index: int, backward: bool, inputs: list[int | None], kept: list[int]) -> Pass:
        key = index, backward
        return Pass(self._unit, inputs, self._steps[key], kept, key in self._unrolled, self._sizes[backward])

    def _saved(self, block: Block) -> list[int]:
        return block.saved if self._differentiate else []

    def _reached_backward(self) -> list[int]:
        """The loops that the backward pass runs through, each after those inside it."""
        blocks = self._unit.schedule.blocks
        reached = {len(blocks) - 1}
        for index in reversed(range(len(blocks))):
            if index in reached:
                reached |= {x.block for x in blocks[index].backward if x.block >= 0}
        return sorted(reached)[:-1]

    def _forward(self, index: int, block: Block) -> int:
        saved = self._saved(block)
        own = self._pass(index, False, [*block.inputs], [*block.outputs, *saved])
        lines = [f"c->tape_used = {len(saved)};", "if (c->tape_used > c->tape_length) return 0;", *own.lines]
        lines += [*own.move("c->tape", saved), *own.move("outputs", block.outputs), "return 1;"]
        self._unit.define("pf_FUNCTION int pf_forward(pf_context *c, pf_slot *f, pf_slot *outputs)", lines)
        return own.size

    def _backward(self, index: int, block: Block) -> int:
        own = self._pass(index, True, [*block.grad_outputs, *block.saved], block.grad_inputs)
        lines = [f"pf_copy(f + {len(block.grad_outputs)}, c->tape, {len(block.saved)});", *own.lines]
        lines += own.move("grad_inputs", block.grad_inputs)
        self._unit.define("pf_FUNCTION void pf_backward(pf_context *c, pf_slot *f, pf_slot *grad_inputs)", lines)
        return own.size

    def _loop(self, index: int, block: Block) -> None:
        """The inputs start the frame. They end as what is carried, and then the history."""
        saved, (going, *carried) = self._saved(block), block.outputs
        own = self._pass(index, False, [*block.inputs], [*block.outputs, *saved])
        body = ["if (c->iterations-- <= 0) return 0;", *own.lines]
        if self._differentiate and block.grad_outputs:
            body += [
                f"if (c->tape_used + {1 + len(saved)} > c->tape_length) return 0;",
                "c->tape[c->tape_used] = history;",
                *own.move("c->tape + c->tape_used + 1", saved),
                "history = (double)c->tape_used;",
                f"c->tape_used += {1 + len(saved)};",
            ]
        spare = own.spare(len(carried))  # since a result may be one of the inputs
        body += [f"going = {own.condition(going)};", *own.move(f"f + {spare}", carried)]
        body.append(f"pf_copy(f, f + {spare}, {len(carried)});")
        lines = ["double history = -1;", "for (int going = 1; going;) {", *indented(body), "}"]
        lines += [f"f[{len(carried)}] = history;", "return 1;"]
        self._unit.define(f"pf_FUNCTION int pf_loop_{index}(pf_context *c, pf_slot *f)", lines)
        self._sizes[False][index] = own.size

    def _loop_backward(self, index: int, block: Block) -> None:
        """The gradients of what is carried start the frame. They end as those of all the inputs."""
        carried, count = block.carried_grads, len(block.grad_inputs)
        sums: list[int | None] = [None] * (count - carried)
        own = self._pass(index, True, [*block.grad_outputs, *sums, *block.saved], block.grad_inputs)
        spare = own.spare(count)
        body = [
            f"pf_copy(f + {count}, c->tape + record + 1, {len(block.saved)});",
            *own.lines,
            *own.move(f"f + {spare}", block.grad_inputs),
            f"pf_copy(f, f + {spare}, {carried});",
            f"for (long i = {carried}; i < {count}; ++i) f[i] += f[{spare} + i];",
        ]
        lines = [
            "int wanted = 0;",
            f"for (long i = 0; i < {carried}; ++i) wanted |= f[i] != 0;",
            f"for (long i = {carried}; i < {count}; ++i) f[i] = 0;",
            "for (; wanted && record >= 0; record = (long)c->tape[record]) {",
            *indented(body),
            "}",
        ]
        self._unit.define(f"pf_FUNCTION void pf_loop_backward_{index}(pf_context *c, pf_slot *f, long record)", lines)
        self._sizes[True][index] = own.size
