"""Loops and branches give what a plain loop over each member does, eagerly and in a program."""

from collections import namedtuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchpf._compiler import ProgramCache
from torchpf._compiler.control import attempt, branch, repeat, repeat_times

Trial = namedtuple("Trial", ["error", "root"])


def step(weight, value, push, rounds):
    def inner(value, push):
        return (value @ weight + push).tanh()

    def outer(state, push):
        value, left = state
        value = branch(value[:, 0] > 0, lambda *own: repeat_times(2, inner, *own), value / 2, value, push)
        return left > 1, (value + push, left - 1)

    value, _ = repeat(rounds > 0, outer, (value, rounds), push)
    return value, (value * push).sum(-1)


def plainly(weight, value, pushes, rounds):
    for push, count in zip(pushes, rounds, strict=True):
        for _ in range(count):
            value = (((value @ weight + push).tanh() @ weight + push).tanh() if value[0] > 0 else value / 2) + push
        yield torch.cat([value, (value * push).sum(-1, keepdim=True)])


@given(st.integers(1, 3), st.integers(1, 80), st.sampled_from([2, 12]), st.integers(1, 3))
def test_nested_loops_along_a_sequence(steps, batch, width, threads):
    torch.manual_seed(batch)
    shapes = (width, width), (batch, width), (batch, steps, width)
    weight, first, pushes = leaves = [torch.randn(shape, requires_grad=True) for shape in shapes]
    rounds = (torch.rand(batch, steps) ** 3 * 6).long()  # most finish early, and a few straggle
    expected = torch.stack(
        [torch.stack(list(plainly(weight, *own))) for own in zip(first, pushes, rounds, strict=True)]
    )

    torch.set_num_threads(threads)
    try:
        members = first, pushes, rounds
        values, sums = ProgramCache(step, carried=1).bind(weight, members, lambda: [x[:2] for x in members])(*members)
    finally:
        torch.set_num_threads(1)
    found, seed = torch.cat([values, sums.unsqueeze(-1)], -1), torch.randn_like(expected)
    close(found, expected, 1e-11)
    close(step(weight, first, pushes[:, 0], rounds[:, 0])[0], expected[:, 0, :-1], 1e-11)
    both = (torch.autograd.grad(x, leaves, seed, materialize_grads=True) for x in (found, expected))
    for own, theirs in zip(*both, strict=True):
        close(own, theirs, 1e-9)


def root_or_itself(weight, x):
    def trial(x):
        root = (weight * x).sqrt()
        return Trial(root.detach() - root.detach(), root)

    error, root = attempt(x == x, trial, Trial(x.detach(), x), x)
    return (torch.where(error == 0, root, x),)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_trial_that_is_nan_and_dropped_spoils_no_gradient(compiled):
    weight, x = torch.tensor(4.0, requires_grad=True), torch.tensor([1.0, -1.0, 9.0], requires_grad=True)
    (found,) = ProgramCache(root_or_itself).bind(weight, [x], lambda: [x])(x) if compiled else root_or_itself(weight, x)
    found.sum().backward()
    close(torch.cat([found, x.grad, weight.grad[None]]), [2, -1, 6, 1, 1, 1 / 3, 1], 1e-14)
