"""What tests/compiler/test_processes.py runs in a process of its own."""

import multiprocessing
import signal
import sys

import torch

from torchpf._compiler import ProgramCache
from torchpf._compiler.control import repeat

torch.set_default_dtype(torch.float64)
torch.set_num_threads(2)


def count_down(constants, x, left):
    """Adds 1 to x, `left` times. Its backward pass, through `Slow`, is far longer than its forward pass."""
    x, _ = repeat(left > 0, lambda own: (own[1] > 1, (Slow.apply(own[0]) + 1, own[1] - 1)), (x, left))
    return (x,)


class Slow(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        for _ in range(1000):
            gradient = (gradient.abs() + 1).lgamma().sin() + 1
        return gradient


def run(*counts, grad=False):
    """One sequence for each count, in 400 steps, which is enough work to be given a thread each."""
    x, left = torch.zeros(2, requires_grad=grad), torch.zeros(2, 400)
    left[:, 0] = torch.tensor(counts)
    program = ProgramCache(count_down, carried=1).bind((), (x, left), lambda: (x, torch.ones(2, 1)))
    return program(x, left)[0][:, -1]


def interrupted(work):
    try:
        signal.alarm(20)  # ends the process, if the pass does not stop
        print("running", flush=True)
        work()
    except KeyboardInterrupt:
        print("stopped", flush=True)
    assert run(3, 5).tolist() == [3, 5]


def compiled():
    assert run(3, 5).tolist() == [3, 5]


def eager():
    assert torch.ones(10**6).sum() == 10**6  # on torch's own threads


def forked(work):
    work()
    (child := multiprocessing.get_context("fork").Process(target=work, daemon=True)).start()
    child.join(60)
    work()
    return child.exitcode


if __name__ == "__main__":
    if sys.argv[1] == "fork":
        print(forked(eager), forked(compiled))
    else:
        run(3, 5, grad=True), run(3, 5)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts by ignoring it
        for counts in (1e15, 1e15), (1, 1e15), (1e15, 1):  # the calling thread may be at work, or waiting for the other
            interrupted(lambda counts=counts: run(*counts))
        total = run(1e6, 1e6, grad=True).sum()
        interrupted(total.backward)
