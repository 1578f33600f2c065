import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchpf._compiler.program import Program
from torchpf._compiler.scan import Link, scan


def move(value, push, weight):
    moved = (value @ weight + push).tanh()
    return moved, (moved * value).sum(-1), moved[:, 0] > 0


@given(st.integers(1, 5), st.integers(1, 40), st.integers(1, 3), st.sampled_from([0.1, 0.7, 1]))
def test_it_gives_the_values_and_gradients_of_a_loop(steps, batch, count, share):
    torch.manual_seed(0)
    shapes = (batch, 2), (count, steps, batch, 2), (2, 2)
    first, pushes, weight = inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    active = torch.rand(count, steps, batch) < share
    bound = Program(move, [first[:1], pushes[0, 0, :1]], [weight]).bind([weight])
    spoiled = pushes.masked_fill(~active.unsqueeze(-1), torch.nan)  # which must never be read
    found = scan([Link(bound, mask, [push]) for mask, push in zip(active, spoiled, strict=True)], first)

    value, rows = first, [[] for _ in range(count)]
    for step in range(steps):
        for mask, push, own in zip(active[:, step], pushes[:, step], rows, strict=True):
            moved, *others = move(value, push, weight)
            value = torch.where(mask.unsqueeze(-1), moved, value)
            own.append((value, *(x * mask for x in others)))
    expected = [[torch.stack(column) for column in zip(*own, strict=True)] for own in rows]

    both = [torch.cat([x.flatten().double() for link in results for x in link]) for results in (found, expected)]
    close(*both, 1e-12)
    seed = torch.randn_like(both[0])
    for own, theirs in zip(*(torch.autograd.grad(x, inputs, seed) for x in both), strict=True):
        close(own, theirs, 1e-12)
