"""The scheduled IR is enough by itself: a plain Python backend that knows nothing else gives torch's results."""

import bisect
import functools
import math
import operator

import torch
import torch.nn.functional as F

from tests.support import close
from torchpf._compiler import ProgramCache, cache
from torchpf._compiler.control import current
from torchpf._compiler.ir.schedule import Kind

FUNCTIONS = {
    "div": operator.truediv,
    "where": lambda condition, a, b: a if condition else b,
    "tanh_backward": lambda grad, tanh: grad * (1 - tanh * tanh),
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tanh")},
}


def dot(left, right):
    return sum(a * b for a, b in zip(left, right, strict=True))


def lines(numbers, length):
    return [numbers[i : i + length] for i in range(0, len(numbers), length)]


class Evaluator:
    """Walks a schedule for one sequence, on Python's floats."""

    def __init__(self, schedule, shared):
        self.blocks, self.shared_grads = schedule.blocks, [0.0] * len(shared)
        self.uniform = schedule.constants | dict(zip(schedule.shared, shared, strict=True))

    def forward(self, block, inputs, history):
        values = self.run(block.forward, block.inputs, inputs)
        history.append([values[x] for x in block.saved])
        return [values[x] for x in block.outputs]

    def backward(self, block, saved, grads):
        values = self.run(block.backward, block.saved + block.grad_outputs, saved + grads)
        return [values[x] for x in block.grad_inputs]

    def run(self, operations, names, numbers):
        values = self.uniform | dict(zip(names, numbers, strict=True))
        for operation in operations:
            assert values.keys().isdisjoint(operation.writes)
            results = self.compute(
                operation, [values[x] for x in operation.reads], [values[x] for x in operation.table]
            )
            if not operation.targets:
                values.update(zip(operation.writes, results, strict=True))
            for target, term in zip(operation.targets, results, strict=False):
                if target is not None:
                    self.shared_grads[target] += term
        return values

    def compute(self, operation, reads, table):
        sizes = operation.sizes
        match operation.kind:
            case Kind.APPLY:
                return [FUNCTIONS[operation.function](*reads)]
            case Kind.DOT | Kind.ACCUMULATE:
                return [dot(reads[::2], reads[1::2])]
            case Kind.LAYER:
                return [
                    dot(row, table[j :: sizes.columns])
                    for row in lines(reads, sizes.depth)
                    for j in range(sizes.columns)
                ]
            case Kind.ACCUMULATE_PRODUCT:
                both = lines(reads, sizes.depth)
                return [dot(row, column) for row in both[: sizes.rows] for column in both[sizes.rows :]]
            case Kind.LOOKUP:
                return [table[int(reads[0])]]
            case Kind.SEARCH:
                return [bisect.bisect_left(table, reads[0])]
            case Kind.SCATTER:
                return [reads[0] * (reads[1] == index) for index in range(len(operation.targets))]
            case Kind.LOOP:
                block, (going, *inputs), history = self.blocks[operation.block], reads, []
                while going:
                    going, *inputs[: block.carried] = self.forward(block, inputs, history)
                return [*inputs[: block.carried], history]
            case Kind.LOOP_BACKWARD:
                block, (history, *grads) = self.blocks[operation.block], reads
                sums = [0.0] * (len(block.grad_inputs) - block.carried_grads)
                for saved in reversed(history if any(grads) else []):
                    found = self.backward(block, saved, grads)
                    grads, sums = found[: len(grads)], list(map(operator.add, sums, found[len(grads) :]))
                return grads + sums


def read(tensors, *index):
    return [number for x in tensors for number in x[index].flatten().tolist()]


def write(tensors, numbers, *index):
    for x, part in zip(tensors, torch.tensor(numbers).split([x[index].numel() for x in tensors]), strict=True):
        x[index] = part.view_as(x[index])


class Reference:
    """A backend for functions that carry one differentiable tensor from step to step."""

    def __init__(self, schedule):
        self.schedule, self.step = schedule, schedule.blocks[-1]

    @staticmethod
    def require():
        """Python is always there."""

    def run(self, shared, arguments, results, leading):
        batch, steps = leading
        histories = [[] for _ in range(batch)]
        evaluator = Evaluator(self.schedule, shared.tolist())
        for b, history in enumerate(histories):
            state = read(arguments[:1], b)
            for j in range(steps):
                outputs = evaluator.forward(self.step, state + read(arguments[1:], b, j), history)
                write(results, outputs, b, j)
                state = outputs[: self.step.carried]
        return functools.partial(self.backward, shared.tolist(), histories)

    def backward(self, shared, histories, grad_results, grad_arguments):
        evaluator, carried = Evaluator(self.schedule, shared), self.step.carried_grads
        for b, history in enumerate(histories):
            later = [0.0] * carried
            for j in reversed(range(len(history))):
                grads = read(grad_results, b, j)
                grads[:carried] = map(operator.add, grads, later)
                found = evaluator.backward(self.step, history[j], grads)
                write(grad_arguments[1:], found[carried:], b, j)
                later = found[:carried]
            write(grad_arguments[:1], later, b)
        return torch.tensor(evaluator.shared_grads)


def loop(going, function, state, *given):
    if current.tracer is not None:
        return current.tracer.loop(going, function, state, given)
    while going.any():
        again, *new = function(*state, *given)
        state, going = [torch.where(going[:, None], *pair) for pair in zip(new, state, strict=True)], going & again
    return state


def step(constants, value, push, rounds):
    weight, bias, gains = constants

    def body(value, left, push):
        return left[:, 0] > 1, F.linear(value, weight, bias).tanh() + push.sin(), left - 1

    value, _ = loop(rounds[:, 0] > 0, body, (value, rounds), push)
    return value, gains[torch.bucketize(value.detach(), torch.tensor([-0.5, 0.5]))] * value / (2 + push * push)


def test_a_plain_python_backend_agrees_with_torch_on_a_loop_around_a_layer():
    shapes = (12, 12), (12,), (3,), (4, 12), (4, 3, 12)
    *constants, first, pushes = leaves = [torch.randn(shape, requires_grad=True) for shape in shapes]
    arguments = first, pushes, torch.arange(12).view(4, 3, 1) % 4
    bound = ProgramCache(step, 1, Reference).bind(tuple(constants), arguments, lambda: [x[:2] for x in arguments])
    found = torch.cat(bound(*arguments), -1)

    value, rows = first, []
    for push, rounds in zip(*(x.unbind(1) for x in arguments[1:]), strict=True):
        value, scaled = step(constants, value, push, rounds)
        rows.append(torch.cat([value, scaled], -1))
    expected, weights = torch.stack(rows, 1), torch.randn_like(found)
    close(found, expected, 1e-12)
    for own, theirs in zip(*(torch.autograd.grad(x, leaves, weights) for x in (found, expected)), strict=True):
        close(own, theirs, 1e-11)
    blocks = cache._entries[0].program.backend.schedule.blocks
    assert {operation.kind for block in blocks for operation in block.forward + block.backward} == set(Kind)
