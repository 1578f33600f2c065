"""The C that is written from a schedule gives torch's results, however it is written, and is clean."""

import functools
import shutil
import subprocess

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compiler import programs
from tests.compiler.programs import eagerly, flat, traced
from tests.support import close
from torchpf._compiler.backends.source import write_function
from torchpf._compiler.ir.schedule import FUNCTIONS

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined"
BUDGETS = pytest.mark.parametrize("budget", [0, 10**6], ids=["tables", "statements"])
MAIN = """
#include <stdio.h>
int main(void) {
  double inputs[%d], outputs[%d], work[%d];
  while (fread(inputs, sizeof inputs, 1, stdin)) {
    for (size_t i = 0; i < sizeof work / sizeof *work; ++i) work[i] = NAN;
    if (!step(inputs, outputs, work)) return 7;
    fwrite(outputs, sizeof outputs, 1, stdout);
  }
  return 0;
}
"""


def built(folder, written):
    """A function that runs the C on each row of inputs."""
    (folder / "main.c").write_text(written.text + MAIN % (written.inputs, written.outputs, written.work))
    subprocess.run(["gcc", *STRICT, "-fno-sanitize-recover=all", "main.c", "-lm"], cwd=folder, check=True)

    def run(inputs):
        done = subprocess.run([folder / "a.out"], input=inputs.numpy().tobytes(), stdout=subprocess.PIPE, check=True)
        return torch.tensor(np.frombuffer(done.stdout)).view(len(inputs), -1)

    return run


def compare(folder, function, constants, arguments, **options):
    _, schedule, _, shared = traced(function, constants, arguments)
    written = write_function(schedule, shared, "step", **options)
    close(built(folder, written)(flat(arguments)), flat(function(constants, *arguments)), 1e-11)
    return schedule, written


def one_step(batch):
    *states, pushes, rounds = programs.looped_arguments(batch, 1)
    return *states, pushes[:, 0], rounds[:, 0]


@BUDGETS
def test_every_function(tmp_path, budget):
    x = torch.rand(40, 3, requires_grad=True)
    schedule, _ = compare(tmp_path, programs.every_function, (torch.randn(4, requires_grad=True),), [x], budget=budget)
    assert {x.function for x in schedule.blocks[-1].forward} >= set(FUNCTIONS) - {"tanh_backward"}


@BUDGETS
def test_loops_around_a_network(tmp_path, budget):
    compare(tmp_path, programs.looped, programs.network_weights(8, 20), one_step(12), budget=budget)


@settings(max_examples=4)
@given(*(st.integers(1, n) for n in (4, 20, 40)), st.sampled_from([torch.tanh, F.silu, F.relu]), st.integers(0, 4000))
def test_a_network_of_any_size(tmp_path_factory, rows, width, hidden, activation, budget):
    torch.manual_seed(0)
    constants, x = programs.network_weights(width, hidden + 1), torch.randn(3, rows, width)

    def function(constants, x):
        return (programs.network(constants, x, activation),)

    compare(tmp_path_factory.mktemp("network"), function, constants, [x], budget=budget)


def test_a_wider_network_takes_no_more_code():
    def lines(hidden):
        def function(weights, x):
            return (functools.reduce(lambda x, weight: (x @ weight).tanh().square(), weights, x),)

        weights = tuple(
            torch.randn(shape, requires_grad=True) for shape in ((4, hidden), (hidden, hidden), (hidden, 4))
        )
        _, schedule, _, shared = traced(function, weights, [torch.randn(2, 4, 4)])
        return write_function(schedule, shared, "step").text.count(";")

    assert lines(32) == lines(96)


def test_tables_too_long_for_short_codes(tmp_path):
    def function(constants, x):
        return ((constants[0] / x).sum(1),)

    weights = torch.randn(33_000, requires_grad=True)
    with torch.no_grad():
        _, written = compare(tmp_path, function, (weights,), [torch.randn(2, 1)], budget=0)
    assert "typedef unsigned step_code" in written.text


def test_loops_stop_at_their_bound(tmp_path):
    arguments = one_step(2)
    _, schedule, _, shared = traced(programs.looped, programs.network_weights(8, 4), arguments)
    run, inputs = (
        built(tmp_path, write_function(schedule, shared, "step", most_iterations=20, budget=0)),
        flat(arguments),
    )
    inputs[:, -1] = 10
    assert run(inputs).isfinite().all()
    inputs[:, -1] = torch.inf
    with pytest.raises(subprocess.CalledProcessError, match="status 7"):
        run(inputs)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_two_functions_build_side_by_side_as_cuda(tmp_path):
    every = programs.every_function, (torch.randn(4, requires_grad=True),), [torch.rand(2, 3)]
    text = ""
    for name, case in {
        "every": every,
        "looped": (programs.looped, programs.network_weights(8, 20), one_step(2)),
    }.items():
        _, schedule, _, shared = traced(*case)
        text += write_function(schedule, shared, name, budget=300).text
    kernel = "__global__ void both(double *x) { every(x, x, x + 999); looped(x, x, x + 999); }"
    (tmp_path / "both.cu").write_text(text + kernel)
    subprocess.run(["nvcc", "-arch=sm_80", "-cubin", "-Werror=all-warnings", "both.cu"], cwd=tmp_path, check=True)
    assert (tmp_path / "both.cubin").stat().st_size


def test_a_bound_step_carries_its_state_and_equals_a_pass():
    constants, arguments = programs.network_weights(8, 20), programs.looped_arguments(5, 4)
    _, _, backend, shared = traced(programs.looped, constants, arguments, carried=2)
    step, expected = backend.bind(shared, 5), flat(eagerly(programs.looped, constants, arguments, 2), 2)
    step.inputs[:, :32] = flat(arguments[:2]).numpy()
    for row, results in zip(flat(arguments[2:], 2).unbind(1), expected.unbind(1), strict=True):
        step.inputs[:, 32:] = row.numpy()
        step.run()
        close(torch.tensor(step.outputs), results, 1e-11)
