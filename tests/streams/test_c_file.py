"""The C file builds cleanly, and gives what the filter does."""

import shutil
import subprocess

import numpy as np
import pytest
import torch

import torchpf as pf
from tests.streams.models import NATIVE, ORDINARY, dosed, model_of, network, readings
from tests.support import NAN, close

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
SANITIZED = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
# Reads t, y and the inputs of each row. Writes the status, whether the state changed, and the results.
MAIN = """
#include <stdio.h>
#include <string.h>
#include <math.h>
#include "made.h"

int main(void) {
  double row[1 + MADE_CHANNELS + MADE_INPUTS], found[4 + 2 * MADE_STATES];
  made_state state, before;
  made_start(&state, NAN);
  while (fread(row, sizeof row, 1, stdin) == 1) {
    const double *inputs = MADE_INPUTS ? row + 1 + MADE_CHANNELS : NULL;
    before = state;
    found[0] = made_step(&state, row[0], row + 1, inputs, found + 4, found + 4 + MADE_STATES, found + 3);
    found[1] = memcmp(&before, &state, sizeof state) != 0;
    found[2] = state.gated;
    fwrite(found, sizeof found, 1, stdout);
  }
  return 0;
}
"""


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, check=False, **options)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def built(folder, *flags):
    """A function of one sequence's rows, which gives the columns that MAIN writes."""
    (folder / "main.c").write_text(MAIN)
    run(tool("gcc"), *STRICT, *flags, "main.c", "made.c", "-lm", "-o", "main", cwd=folder)

    def call(y, t, inputs=None):
        rows = torch.cat([t[:, None], y, y[:, :0] if inputs is None else inputs], 1)
        found = torch.tensor(np.frombuffer(run(folder / "main", input=rows.numpy().tobytes()))).view(len(t), -1)
        return *found[:, :4].T, *found[:, 4:].chunk(2, 1)

    return call


def case(name):
    if name == "dosed":
        return dosed(lag=lambda t, x, u: u / 200)
    return network(solver=pf.Solver("midpoint")) if name == "network" else NATIVE[name](), readings(1)


@pytest.mark.parametrize("name", ["linear", "stiff", "dosed", "network", "gate", "prior from the first row"])
def test_it_equals_the_filter_under_the_sanitizers(name, tmp_path):
    model, (y, t, inputs) = case(name)
    pf.to_c(model, tmp_path / "made", y[:, :2], t[:, :2], inputs=inputs[:, :2])
    with torch.no_grad():
        whole = model(y[0], t[0], inputs=inputs[0])
    status, _, gated, log_likelihood, mean, std = built(tmp_path, *SANITIZED)(y[0], t[0], inputs[0])
    assert not status.any()
    assert torch.equal(gated > 0, whole.gated)
    for found, expected in ((log_likelihood, whole.step_log_likelihood), (mean, whole.mean), (std, whole.std)):
        close(found, expected, 1e-9)


def test_a_bad_row_gives_a_status_and_changes_no_byte_of_the_state(tmp_path):
    model = model_of(lambda t, x: 50 * (-(((t - 8) / 0.01) ** 2)).exp() - x)
    pf.to_c(model, tmp_path / "made.c", [[0.0]], [0.0])
    y, t = torch.tensor([[0.5, torch.inf, 0, 0, 1e200, 0, 0.2], [1, 2, 0.5, NAN, 2, 9, 2]])
    status, changed, _, log_likelihood, mean, _ = built(tmp_path)(y[:, None], t)
    assert status.tolist() == [0, 10, 10, 10, pf.Status.NON_FINITE_UPDATE, 100, 0]
    assert changed.tolist() == (status == 0).tolist() == (log_likelihood != 0).tolist()
    close(mean, model([[0.5], [0.2]], [1.0, 2.0]).mean[[0] * 6 + [1]], 1e-12)


@pytest.fixture
def written(tmp_path):
    y, t, inputs = readings(1)
    pf.to_c(NATIVE["jump and linear hold"](), tmp_path / "made", y, t, inputs=inputs)
    return tmp_path


def test_it_has_no_writable_data_and_calls_only_the_maths_library(written):
    run(tool("gcc"), *STRICT, "-O2", "-fno-stack-protector", "-c", "made.c", cwd=written)
    symbols = [line.split()[-2:] for line in run(tool("nm"), "made.o", cwd=written).decode().splitlines()]
    assert {kind for kind, _ in symbols} <= {"T", "t", "r", "U"}
    assert {name for kind, name in symbols if kind == "T"} == {"made_start", "made_step"}
    copies = {"memcpy", "memset", "memmove"}  # which a compiler may put for a loop
    assert {name for kind, name in symbols if kind == "U"} - copies <= {"ceil", "exp", "log", "log2", "pow", "sqrt"}
    fast = subprocess.run([tool("gcc"), "-ffast-math", "-E", "made.c"], cwd=written, capture_output=True, check=False)
    assert b"without -ffast-math" in fast.stderr


def test_it_builds_for_a_microcontroller(written):
    run(tool("arm-none-eabi-gcc"), *STRICT, "-mcpu=cortex-m7", "-mfloat-abi=hard", "-c", "made.c", cwd=written)


def test_a_cuda_kernel_can_call_it(written):
    kernel = "__global__ void all(made_state *s, double *x) { made_start(s, 0); made_step(s, 1, x, x, x, x, x); }"
    (written / "kernel.cu").write_text(f'#include "made.c"\n{kernel}\n')
    run(tool("nvcc"), "--cubin", "-Werror", "all-warnings", "kernel.cu", cwd=written)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (ORDINARY["mixture"], "MixtureFamily"),
        (ORDINARY["dopri5"], "torchdiffeq"),
        (ORDINARY["python branch"], "branches on values"),
        (lambda: model_of(lambda t, x, u: (-(((t - 0.8) / 0.01) ** 2)).exp() - x), "smooth pulse"),
        (lambda: model_of(prior=pf.Prior([[0.0, 0.0]] * 2, 1.0)), "prior is for several"),
        (lambda: torch.nn.GRU(1, 1), "must be a ProjectionFilter"),
    ],
)
def test_a_model_that_cannot_be_written_is_refused_with_the_reason(model, reason, tmp_path):
    y, t, inputs = readings()
    with pytest.raises(ValueError, match=reason):
        pf.to_c(model(), tmp_path / "made", y, t, inputs=inputs)
    assert not list(tmp_path.iterdir())


def test_a_bad_name_a_steady_state_and_an_example_that_fails_are_refused(tmp_path):
    with pytest.raises(ValueError, match="must be an identifier"):
        pf.to_c(model_of(), tmp_path / "my-filter", [[0.0]], [0.0])
    with pytest.raises(pf.FilterError, match="at step 1"):
        pf.to_c(model_of(), tmp_path / "made", [[0.0], [1e200]], [0.0, 1.0])
    model, (y, t, inputs) = dosed({"TIME": 9, "AMT": 5, "SS": 1, "II": 2, "EVID": 1, "CMT": 1})
    with pytest.raises(ValueError, match="steady state"):
        pf.to_c(model, tmp_path / "made", y, t, inputs=inputs)
